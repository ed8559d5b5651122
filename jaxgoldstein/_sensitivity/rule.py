"""The differentiation rule of a solve. Whatever has no derivative gets NaN, and never zero."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxgoldstein._core.arrays import count, roundoff, select
from jaxgoldstein._core.problem import FlatProblem, Scales
from jaxgoldstein._jax.batching import as_lane, in_any_lane
from jaxgoldstein._jax.control import cond
from jaxgoldstein._output.certificate import Certificate, is_of_slopes_alone
from jaxgoldstein._output.result import Result
from jaxgoldstein._sensitivity import faults, slopes
from jaxgoldstein._sensitivity.chart import chart_at, generic
from jaxgoldstein._sensitivity.faults import Fault
from jaxgoldstein._sensitivity.sensitivity import Sensitivity, analyse, push_forward

LEVEL_ULPS = 30
MAX_SIZE = 1000  # for witnesses: their rule factorises n×n matrices, and keeps n + 4 pieces


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    mode: str, problem: FlatProblem, start: Array, scales: Scales, result: Result
) -> Result:
    """A flat `result`, found with no regard to derivatives, as a function of the data."""
    return result


def _rule(mode: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Result, Result]:
    problem, _, scales, result = lax.stop_gradient(primals)
    is_lenient = mode == "least-norm"
    fun, x, fault = _tangents(problem, scales, result, _perturbed(tangents[0]), is_lenient)
    has_fun, has_x = faults.what_exists(fault, is_lenient)
    if mode == "warn":
        jax.debug.callback(faults.warn, fault)
    # The start decides nothing about a solution that has derivatives, but does about any other.
    signal = _signal(tangents[:2], result.x.dtype)
    one = _not_differentiable(primals[:2], jnp.ones_like(result.fun))

    def where_known(known: Array, tangent: Array) -> Array:
        doubt = _nan_unless_zero(jnp.broadcast_to(signal, tangent.shape))
        return one * jnp.where(known, tangent, doubt)

    def zero(leaf: Array) -> Any:
        return zero_from_primal(leaf, symbolic_zeros=True)

    def unknown(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating) or leaf.size == 0:
            return zero(leaf)
        return _nan_unless_zero(jnp.broadcast_to(signal, leaf.shape).astype(leaf.dtype))

    fun, x = where_known(has_fun, fun), where_known(has_x, x)
    state = jax.tree.map(zero, result.state)._replace(x=x, fun=fun)
    others = jax.tree.map(unknown, result._replace(x=None, fun=None, state=None))
    return with_derivatives(mode, *primals), others._replace(x=x, fun=fun, state=state)


with_derivatives.defjvp(_rule, symbolic_zeros=True)


def _tangents(
    problem: FlatProblem, scales: Scales, result: Result, varied: dict[int, Array], is_lenient: bool
) -> tuple[Array, Array, Array]:
    """Those of the value and of x, and any fault in them."""
    kinks = result.certificate.kinks

    def by_pieces(is_wanted: Any = True) -> tuple[Array, Array, Array]:
        found = _analysed(problem, scales, result, list(varied))
        fault = jnp.where(result.success & is_wanted, found.fault, count(Fault.NOT_SOLVED))
        has_fun, has_x = faults.what_exists(fault, is_lenient)
        # Masked on the way in as well, since a reverse pass through a failed solve may meet NaN.
        masked = {k: jnp.where(has_fun, t, 0) for k, t in varied.items()}
        fun, x, same = push_forward(found, masked, has_x)
        # Where f is flat in every direction, the chart has magnified its rounding into slopes.
        rounding = LEVEL_ULPS * roundoff(x) * jnp.maximum(scales.first_rows[0], abs(result.fun))
        is_level = (found.chart.units[0] < rounding) & (fault >= Fault.TIPS)
        fault = jnp.where(same | is_level | ~has_fun, fault, count(Fault.UNSETTLED))
        return fun, jnp.where(is_level, 0, x), fault

    def by_slopes() -> tuple[Array, Array, Array]:
        return slopes.push_forward(problem, scales, result, varied, is_lenient)

    def neither() -> tuple[Array, Array, Array]:
        return jnp.zeros_like(result.fun), jnp.zeros_like(result.x), count(Fault.NOT_SOLVED)

    if problem.size <= MAX_SIZE and not is_of_slopes_alone(result.certificate):
        if kinks is None:
            return by_pieces()
        return select(
            kinks.used,
            cond(in_any_lane(kinks.used), by_slopes, neither),
            cond(in_any_lane(~kinks.used), lambda: by_pieces(~kinks.used), neither),
        )
    if kinks is None:
        raise ValueError(
            f"Above {MAX_SIZE:,} variables, a solve can be differentiated only with the default "
            f"method, and if all of its kinks take multipliers. `x0` has {problem.size:,}. To "
            "treat its result as a constant, pass `x0`, `args`, `bounds` and any arrays that the "
            "functions close over through `jax.lax.stop_gradient`."
        )
    return by_slopes()


def _analysed(
    problem: FlatProblem, scales: Scales, result: Result, varied: list[int]
) -> Sensitivity:
    def work(
        problem: FlatProblem, x: Array, extent: Array, certificate: Certificate
    ) -> Sensitivity:
        found = analyse(chart_at(problem, x, extent, varied), certificate)
        # As an output, the problem would be copied for each lane.
        return found._replace(chart=found.chart._replace(problem=None))  # type: ignore[arg-type]

    found = as_lane(work, problem, result.x, scales.extent(result.x), result.certificate)
    return found._replace(chart=found.chart._replace(problem=problem))


def _perturbed(tangents: Any) -> dict[int, Array]:
    """The leaves that are being differentiated, by position."""
    return {
        position: leaf
        for position, leaf in enumerate(jax.tree.leaves(tangents))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0 and leaf.size
    }


def _signal(tangents: Any, dtype: Any) -> Array:
    """A linear function of the tangents. Barring coincidence, it is 0 only if they all are."""
    total = jnp.zeros((), dtype)
    for position, leaf in _perturbed(tangents).items():
        total += jnp.sum(generic(jnp.zeros(leaf.shape, dtype), position) * leaf.real.astype(dtype))
    return total


def _nan_unless_zero(tangent: Array) -> Array:
    """NaN times the tangent, except that zero stays zero, in a reverse pass too.

    An output that the loss ignores or masks then spoils no gradient. A linear solve is the one
    public operation whose transpose can be given, and that also works under `vmap`.
    """

    def times_nan(_: Any, b: Array) -> Array:
        return jnp.where(b == 0, b, jnp.nan)

    return lax.custom_linear_solve(lambda a: a, tangent, times_nan, symmetric=True)


@jax.custom_jvp
def _not_differentiable(data: Any, value: Array) -> Array:
    """`value`, with NaN as its derivative. It keeps second derivatives from being zero."""
    return value


def _nan_rule(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    value = _not_differentiable(*primals)
    return value, (jnp.nan * value) * _signal(tangents[0], value.dtype)


_not_differentiable.defjvp(_nan_rule, symbolic_zeros=True)
