"""Checks a result against the user's functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._api.checks.slopes import check_slopes
from jaxgoldstein._api.checks.verification import Verification, misshapen
from jaxgoldstein._api.checks.witnesses import check_witnesses
from jaxgoldstein._api.eager import quick_jit
from jaxgoldstein._core.arrays import count
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._input.flatten import working_dtype
from jaxgoldstein._input.statement import Statement, standard_promotion, state_problem
from jaxgoldstein._jax.batching import as_lane
from jaxgoldstein._jax.control import cond, varying_with
from jaxgoldstein._jax.leaves import is_array, is_concrete
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._output.certificate import is_of_slopes_alone, tolerances_of
from jaxgoldstein._output.result import Multipliers, Result


def verify(
    result: Result,
    fun: Callable[..., Any],
    args: Any = (),
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
) -> Verification:
    """Re-derive a result's certificate from the problem's functions.

    No stored value or gradient is trusted. `ok` means that x is feasible, and stationary in the
    sense of its status, `KKT` or `FRITZ_JOHN`, at its certificate's `delta` and `eps`. Outside
    `jit` and `vmap`, the functions are also called at x as they are, in case their trace differs.

    Args:
        result: From `minimize`. A batch is checked lane by lane against the same `args`; if they
            differ between lanes, put `verify` under `jax.vmap`.
        fun, args, ineq, eq, bounds: The problem, as `minimize` takes it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxgoldstein as jg
        >>> result = jg.minimize(jnp.abs, 3.0)
        >>> print(jg.verify(result, jnp.abs).ok, jg.verify(result, lambda x: jnp.abs(x - 1)).ok)
        True False
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must be what `minimize` returned, not a {type(result).__name__}."
        )
    claim = result._replace(aux=None, history=None, state=None)
    if np.ndim(result.status) == 0:
        statement = state_problem(fun, result.x, args, ineq, eq, bounds, result.aux is not None)
        kinks = result.certificate.kinks
        by_slopes = kinks is not None and (bool(kinks.used) if is_concrete(kinks.used) else None)
        by_slopes = is_of_slopes_alone(result.certificate) or by_slopes
        own = None
        if is_eager() and all(map(is_concrete, [*statement.variables, *statement.arrays])):
            dtype = working_dtype(statement.variables)
            own = statement.own_values([jnp.asarray(a, dtype) for a in statement.variables])
        with standard_promotion():
            return _verify(statement, claim._replace(x=None), own, by_slopes=by_slopes)

    leaves, treedef = jax.tree.flatten(claim._replace(aux=result.aux))

    def one_lane(arrays: list[Array]) -> Verification:
        supply = iter(arrays)
        lane = jax.tree.unflatten(treedef, [next(supply) if is_array(a) else a for a in leaves])
        return verify(lane, fun, args, ineq=ineq, eq=eq, bounds=bounds)

    return jax.vmap(one_lane)([leaf for leaf in leaves if is_array(leaf)])


@functools.partial(quick_jit, static_argnames="by_slopes")
def _verify(
    statement: Statement, claim: Result, own: Array | None, by_slopes: bool | None
) -> Verification:
    """`own` are the callables' values at x; None under a trace, where they cannot be had.

    `by_slopes` is None if the kind of certificate is known only when this runs.
    """
    problem, x, _ = statement.flatten(claim)
    problem, x, claim = lax.stop_gradient((problem, x, claim))
    stated = jax.tree.map(lambda a: jnp.asarray(a, x.dtype), claim.certificate)
    stated = stated._replace(rows=count(claim.certificate.rows))
    sizes = (problem.num_ineq, problem.num_eq, *[problem.size * problem.bounded] * 2)
    multipliers = [
        jnp.concatenate([jnp.zeros(0, x.dtype), *map(jnp.ravel, jax.tree.leaves(part))])
        for part in claim.multipliers
    ]
    tables = (stated.points, stated.gradients, stated.weights, stated.rows)
    slots = stated.weights.size
    found = [a.shape for a in (*tables, stated.eq_tolerance, *multipliers)]
    wanted = [(slots, x.size)] * 2 + [(slots,)] * 2 + [(n,) for n in (problem.num_eq, *sizes)]
    if found != wanted or tolerances_of(problem, stated).size != problem.num_values - 1:
        return misshapen(x)
    claim = claim._replace(certificate=stated, multipliers=Multipliers(*multipliers))
    if own is not None and own.size != problem.num_values:
        return misshapen(x)
    if by_slopes is None:
        return as_lane(_check_either, problem, x, claim, own)
    return as_lane(check_slopes if by_slopes else check_witnesses, problem, x, claim, own)


def _check_either(problem: FlatProblem, x: Array, claim: Result, own: Array | None) -> Verification:
    assert claim.certificate.kinks is not None
    return cond(
        varying_with(claim.certificate.kinks.used != 0, x),
        lambda: check_slopes(problem, x, claim, own),
        lambda: check_witnesses(problem, x, claim, own),
    )
