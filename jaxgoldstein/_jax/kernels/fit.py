"""What a kernel can hold.

XLA has no way back if a kernel holds something else, so only what is known to be safe is listed.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._jax.kernels.rewrite import as_equation, with_bodies

MAX_ENTRIES = 40_000  # above this, library routines and threads repay their dispatch
# From here up, XLA hands a reduction to a library. It does so for most matrix products too.
LIBRARY_SIZE = 4096
SHORT_REDUCTION = 32  # terms. For so few, the library is far slower than a plain loop.
TINY_REDUCTION = 4  # terms. Written out, more would take longer to compile.

# Sorts, scatters, decompositions, collectives and callbacks are not among these.
_EMITTABLE = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh
    custom_jvp_call device_put div dot_general dynamic_slice dynamic_update_slice eq erf erf_inv
    erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt
    max min mul ne neg not or pad pow pvary random_bits random_split random_unwrap random_wrap
    reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape reshard rev
    round rsqrt scan select_n shift_right_logical sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)

_COMBINERS: dict[str, Any] = {
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_sum": lax.add,
}


class _UnfitError(Exception):
    """An operation that a kernel cannot hold."""


def fitted(equation: Any, known: dict[Any, Any]) -> Any | None:
    """The equation, rewritten as a kernel needs; None if it cannot fit.

    `known` keeps what has become of each body, since most are met many times.
    """
    try:
        return _fit(equation, known)
    except _UnfitError:
        return None


def _fit(equation: Any, known: dict[Any, Any]) -> Any:
    name, arrays = equation.primitive.name, [a.aval for a in (*equation.invars, *equation.outvars)]
    if name not in _EMITTABLE or not all(_is_plain(array.dtype) for array in arrays):
        raise _UnfitError
    largest = max((array.size for array in arrays), default=0)
    if largest > MAX_ENTRIES:
        raise _UnfitError
    if name.startswith("reduce") and largest >= LIBRARY_SIZE:
        return _fit_reduction(equation, arrays[0])
    if name in _COMBINERS and (call := _respelt(name, equation.params["axes"], arrays[0])):
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if name == "dot_general":
        return _fit_product(equation, *arrays[:2])
    return with_bodies(equation, functools.partial(_fit_body, known=known))


def _is_plain(dtype: Any) -> bool:
    """Whether it is real, or a key of the generator that is written in plain arithmetic."""
    return getattr(dtype, "kind", "") in ("b", "i", "u", "f") or dtype.name == "key<fry>"


def _fit_body(jaxpr: Any, known: dict[Any, Any]) -> Any:
    if jaxpr not in known:
        known[jaxpr] = None
        equations = [_fit(equation, known) for equation in jaxpr.eqns]
        unchanged = all(map(operator.is_, equations, jaxpr.eqns))
        known[jaxpr] = jaxpr if unchanged else jaxpr.replace(eqns=equations)
    if known[jaxpr] is None:
        raise _UnfitError
    return known[jaxpr]


def _fit_reduction(equation: Any, operand: Any) -> Any:
    """Many short reductions, such as a batch of lanes has, in blocks too small for the library."""
    axes = equation.params.get("axes", range(operand.ndim))
    if not 0 < math.prod(operand.shape[axis] for axis in axes) <= SHORT_REDUCTION:
        raise _UnfitError
    axis = min(set(range(operand.ndim)) - set(axes))
    width = (LIBRARY_SIZE - 1) // (operand.size // operand.shape[axis])
    if not width:
        raise _UnfitError

    def by_blocks(a: Array) -> Array:
        blocks = jnp.split(a, list(range(width, a.shape[axis], width)), axis)
        return jnp.concatenate([equation.primitive.bind(b, **equation.params) for b in blocks])

    return as_equation(by_blocks, equation.invars, equation.outvars)


@functools.lru_cache(maxsize=256)
def _respelt(name: str, axes: tuple[int, ...], operand: Any) -> Any | None:
    """An equation for this reduction that costs XLA less, if there is one."""
    combine, lengths = _COMBINERS[name], [operand.shape[axis] for axis in axes]

    def term_by_term(a: Array) -> Array:
        """A reduction has three buffers of its own, which each call of the program sets up."""
        terms = (lax.index_in_dim(a, i, axes[0], keepdims=False) for i in range(lengths[0]))
        return functools.reduce(combine, terms)

    def in_one_loop(a: Array) -> Array:
        """XLA makes three loops of a long reduction, but only one if it has two results."""
        start = getattr(lax, name)(jnp.zeros(0, a.dtype), (0,))
        pair = lax.reduce((a, a), (start, start), lambda *two: tuple(map(combine, *two)), axes)
        return lax.max(*pair)

    # A flag is left a reduction, so that it is computed once. Two copies could round differently.
    is_tiny = operand.dtype != bool and len(axes) == 1 and 1 < lengths[0] <= TINY_REDUCTION
    # Later releases add the terms of such a loop one after another, which loses digits.
    is_accurate = name != "reduce_sum" or jax.__version_info__ < (0, 11)
    if not is_tiny and not (is_accurate and max(lengths, default=0) > SHORT_REDUCTION):
        return None
    return jax.make_jaxpr(jax.jit(term_by_term if is_tiny else in_one_loop))(operand).eqns[0]


def _fit_product(equation: Any, left: Any, right: Any) -> Any:
    (left_sum, right_sum), (left_batch, right_batch) = equation.params["dimension_numbers"]
    left_free = [axis for axis in range(left.ndim) if axis not in (*left_sum, *left_batch)]
    right_free = [axis for axis in range(right.ndim) if axis not in (*right_sum, *right_batch)]
    rows = math.prod(left.shape[axis] for axis in left_free)
    columns = math.prod(right.shape[axis] for axis in right_free)
    # XLA turns a product of two vectors into a reduction.
    if (left_batch or rows == columns == 1) and left.size * columns >= LIBRARY_SIZE:
        raise _UnfitError
    if min(rows, columns) <= 1 or left.size == 0:
        return equation
    if left.size * columns > 10 * MAX_ENTRIES:
        raise _UnfitError
    out = equation.outvars[0].aval

    def by_rows(a: Array, b: Array) -> Array:
        a = a.transpose(*left_free, *left_batch, *left_sum)
        batch, summed = range(len(left_batch)), range(len(left_batch), a.ndim - len(left_free))
        numbers = ((tuple(summed), right_sum), (tuple(batch), right_batch))
        product = lax.map(
            lambda row: lax.dot_general(row, b, numbers, preferred_element_type=out.dtype),
            a.reshape(rows, *a.shape[len(left_free) :]),
        )
        return jnp.moveaxis(product, 0, len(left_batch)).reshape(out.shape)

    return as_equation(by_rows, equation.invars, equation.outvars)
