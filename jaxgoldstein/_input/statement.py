"""The problem as the user stated it, and its translation into a flat problem."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._core.problem import FlatProblem, Known
from jaxgoldstein._input.flatten import (
    Bounds,
    Layout,
    read_bounds,
    read_variables,
    warn_if_pairs,
    working_dtype,
)
from jaxgoldstein._jax.control import is_sharded_by_hand, varying_with
from jaxgoldstein._jax.leaves import Skeleton, is_array, is_concrete, is_number, partition
from jaxgoldstein._jax.repeats import without_repeats
from jaxgoldstein.oracles._constant import added_constant

# The hashes of skeletons that have been traced, and not yet compared with their own functions.
UNCONFIRMED: set[int] = set()


class Outputs(NamedTuple):
    """What the user's functions return, besides the objective."""

    ineq: Layout
    eq: Layout
    aux: Callable[[list[Array], Array], Any]  # the objective's second output, or None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Statement:
    """A pytree whose leaves are all arrays, so that it can be an argument of `jit`."""

    variables: list[Any]  # the leaves of x0
    arrays: list[Any]  # those inside the functions and their arguments
    bounds: Bounds | None
    skeleton: Skeleton
    layout: Layout = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})
    promotion: Any = dataclasses.field(metadata={"static": True})  # the user's dtype promotion

    def flatten(self, others: Any = ()) -> tuple[FlatProblem, Array, Outputs]:
        """The flat problem and start. `others` is whatever else later values of x depend on."""
        dtype = working_dtype(self.variables)
        x = varying_with(self.layout.join(self.variables, dtype), (self, others))
        lower, upper = (None, None)
        if self.bounds is not None:
            lower, upper = (self.layout.join(side, dtype) for side in self.bounds)

        # The functions are traced once. Every array that they read becomes a parameter.
        traced, (_, aux), layouts = self._trace(x)
        if is_sharded_by_hand():
            x = varying_with(x, traced.consts)
            traced = self._trace(x)[0]

        # These are without the constants, so that they keep no data alive.
        written, merged = traced.jaxpr, without_repeats(traced)

        def evaluate(parameters: list[Array], x: Array, jaxpr: Any = merged) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, parameters, varying_with(x, parameters))

        problem = FlatProblem(
            parameters=list(traced.consts),
            lower=lower,
            upper=upper,
            constant=varying_with(added_constant(traced, x), x),
            function=lambda parameters, x: evaluate(parameters, x)[0],
            as_written=lambda parameters, x: evaluate(parameters, x, written)[0],
            size=x.size,
            num_ineq=layouts[0].size,
            num_eq=layouts[1].size,
            layout=self.layout,
            known=Known([a if is_concrete(a) else None for a in traced.consts]),
        )

        def aux_at(parameters: list[Array], x: Array) -> Any:
            leaves = evaluate(parameters, x)[1:] if jax.tree.leaves(aux) else []
            return jax.tree.unflatten(jax.tree.structure(aux), leaves)

        return problem, x, Outputs(layouts[0], layouts[1], aux_at)

    def own_values(self, x: list[Array]) -> np.ndarray:
        """[f, ineq, eq] from the user's callables themselves, given the leaves of a concrete x."""
        *outputs, _ = self._call(lambda: x, jax.tree.map(jnp.asarray, self.arrays))
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(outputs)]
        return np.concatenate(leaves, dtype=x[0].dtype, casting="unsafe")

    def _call(self, leaves: Callable[[], list[Array]], arrays: list[Any]) -> list[Any]:
        """The objective, `ineq`, `eq`, and the objective's second output."""
        fun, ineq, eq, args = self.skeleton.fill(arrays)

        def call(function: Callable[..., Any]) -> Any:
            with jax.numpy_dtype_promotion(self.promotion):
                # Each function gets its own containers, in case another one changes them.
                return function(self.layout.assemble(leaves()), *args)

        value, aux = read_objective(call(fun), self.has_aux)
        named = (("ineq", ineq), ("eq", eq))
        return [
            value,
            *(f if f is None else read_constraints(call(f), name) for name, f in named),
            aux,
        ]

    def _trace(self, x: Array) -> tuple[Any, Any, list[Layout]]:
        UNCONFIRMED.add(hash(self.skeleton.outline))
        layouts = []

        def functions(flat: Array) -> tuple[Array, Any]:
            value, *constraints, aux = self._call(lambda: self.layout.split(flat), self.arrays)
            values = [jnp.asarray(value, flat.dtype)[None]]
            for leaves, treedef in map(jax.tree.flatten, constraints):
                layouts.append(Layout(treedef, tuple(jnp.shape(leaf) for leaf in leaves)))
                values += [layouts[-1].join(leaves, flat.dtype)] if layouts[-1].size else []
            return jnp.concatenate(values), aux

        jaxpr, shapes = jax.make_jaxpr(functions, return_shape=True)(x)
        return jaxpr, shapes, layouts


def state_problem(
    fun: Any, x0: Any, args: Any, ineq: Any, eq: Any, bounds: Any, has_aux: bool
) -> Statement:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(x, *args)`, not {fun!r}.")
    check_callable(ineq, "ineq")
    check_callable(eq, "eq")
    layout, variables = read_variables(x0)
    arrays, skeleton = partition((fun, ineq, eq, args if isinstance(args, tuple) else (args,)))
    sides = read_bounds(bounds, layout)
    warn_if_pairs(bounds, layout, variables)
    promotion = jax.numpy_dtype_promotion.value
    return Statement(variables, arrays, sides, skeleton, layout, bool(has_aux), promotion)


def standard_promotion() -> AbstractContextManager[Any]:
    """For the solver's own arithmetic, which mixes masks, counts and floats."""
    return jax.numpy_dtype_promotion("standard")


def check_callable(function: Any, name: str) -> None:
    if function is None or callable(function):
        return
    items = function if isinstance(function, list | tuple) else [function]
    advice = f"Return several constraints from it as a pytree: `{name}=lambda x: [g1(x), g2(x)]`."
    if any(isinstance(item, dict) or hasattr(item, "lb") for item in items):
        advice = (
            "SciPy's constraint dicts and objects are not accepted, and their inequalities are "
            ">= 0 where ours are <= 0: write `ineq=lambda x: -c(x)` or `eq=c`."
        )
    raise TypeError(f"`{name}` must be one function `{name}(x, *args)`. {advice}")


def read_objective(output: Any, has_aux: bool, name: str = "fun") -> tuple[Any, Any]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError(f"With `has_aux=True`, `{name}` must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if isinstance(value, tuple | list | dict):
        raise TypeError(
            f"`{name}` must return a scalar, not a {type(value).__name__}. Sum the parts, or pass "
            "`has_aux=True` if it returns (value, aux)."
        )
    _check_real(value, name, "Return the number to minimise.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"`{name}` must return a scalar, not an array of shape {jnp.shape(value)}. Reduce it, "
            "with `jnp.sum` or `jnp.max` for example."
        )
    return value, aux


def read_constraints(output: Any, name: str) -> Any:
    relation = "<=" if name == "ineq" else "=="
    # A missing `return` must not pass for a problem without constraints.
    for leaf in [None] if output is None else jax.tree.leaves(output):
        _check_real(leaf, name, f"For a {relation} b, return a - b.")
    return output


def _check_real(value: Any, name: str, advice: str) -> None:
    dtype = jnp.result_type(value) if is_array(value) or is_number(value) else None
    if dtype is None or not any(
        jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer)
    ):
        found = (
            "booleans" if dtype == jnp.bool_ or isinstance(value, bool) else dtype or repr(value)
        )
        raise TypeError(f"`{name}` must return real numbers, not {found}. {advice}")
