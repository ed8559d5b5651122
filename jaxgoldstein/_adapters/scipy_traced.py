"""A large SciPy problem in JAX, which the solver must see whole to find its kinks."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._adapters.scipy_constraints import Constraint
from jaxgoldstein._adapters.scipy_functions import Function
from jaxgoldstein._loop.method import MAX_SMALL_SIZE


def traced_problem(
    objective: Function, limits: list[Constraint], size: int
) -> dict[str, Any] | None:
    """The functions and `args` for a `Solver`, or None if the problem must stay on the host."""
    functions = [objective.in_jax, *(limit.function.in_jax for limit in limits)]
    if size <= MAX_SMALL_SIZE or None in functions or any(a.keep_feasible.any() for a in limits):
        return None
    rows = [(a.function.in_jax, a.lower, a.upper, a.below, a.above, a.equal) for a in limits]
    return {"fun": _objective, "ineq": _ineq, "eq": _eq, "args": (objective.in_jax, rows)}


def _objective(x: Array, objective: Any, rows: list[Any]) -> Array:
    return objective(x)[0]


def _ineq(x: Array, objective: Any, rows: list[Any]) -> Array:
    parts = [x[:0]]
    for function, lower, upper, below, above, _ in rows:
        values = function(x)
        parts += [lower[below] - values[below]] if below.size else []
        parts += [values[above] - upper[above]] if above.size else []
    return jnp.concatenate(parts)


def _eq(x: Array, objective: Any, rows: list[Any]) -> Array:
    parts = [f(x)[equal] - lower[equal] for f, lower, *_, equal in rows if equal.size]
    return jnp.concatenate([x[:0], *parts])
