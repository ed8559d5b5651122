"""Sums over chunks that do not drift, and how far rounding can still move what is made of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import roundoff
from jaxgoldstein._jax.jaxprs import apply
from jaxgoldstein._training.rows.program import Operation

# XLA takes a `reduce_sum` as a tree. These may add their terms in turn, and n such terms can drift
# by n/4 ulps, since each addition loses up to half an ulp of the sum so far.
RUNNING_SUMS = ("dot_general", "scatter-add")
TREE_ULPS = 16

Errors = dict[int, Array]  # by an array's number: how far rounding may have moved each entry


class Total(NamedTuple):
    """Of the chunks so far."""

    value: Array
    lost: Array  # what rounding took from it

    def including(self, part: Array, combine: Any) -> "Total":
        """For a sum, Knuth's two-sum gives each addition's error exactly."""
        value = combine(self.value, part)
        if combine is not jnp.add or not is_float(value):
            return Total(value, self.lost)
        before, part, after = lax.stop_gradient((self.value, part, value))
        taken = after - before
        return Total(value, self.lost + _finite((before - (after - taken)) + (part - taken)))

    def corrected(self) -> Array:
        return self.value + self.lost


def error_of_sum(fold: Operation, total: Array, chunk_size: int, whole: list[Any] | None) -> Array:
    """From the exact sum, and from the sum of all rows at once if its `whole` operands are held."""
    ulps = TREE_ULPS + chunk_size / 4 * (fold.name in RUNNING_SUMS)
    error = ulps * roundoff(total) * jnp.abs(total)
    if whole is not None:
        error += jnp.abs(apply(fold.equation, lax.stop_gradient(whole))[0] - total)
    return _finite(lax.stop_gradient(error))


def pass_on(operation: Operation, arguments: list[Any], errors: Errors) -> Errors:
    """The outputs' errors: how far they move as each input moves by its own, either way.

    A derivative would miss the kink of a constraint that is clipped at zero.
    """
    places = [place for place, number in enumerate(operation.inputs) if number in errors]
    if not places or operation.equation.effects:
        return {}
    arguments = lax.stop_gradient(arguments)

    def moved(place: int, sign: int) -> list[Any]:
        value = arguments[place] + sign * errors[operation.inputs[place]]
        return apply(operation.equation, [*arguments[:place], value, *arguments[place + 1 :]])

    pairs = [(moved(place, 1), moved(place, -1)) for place in places]
    passed: Errors = {}
    for i, value in enumerate(apply(operation.equation, arguments)):
        if is_float(value):
            moves = (jnp.fmax(abs(up[i] - value), abs(down[i] - value)) for up, down in pairs)
            passed[operation.outputs[i]] = _finite(sum(moves, roundoff(value) * abs(value)))
    return passed


def is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _finite(error: Array) -> Array:
    """An infinite value has no rounding error, and must not be turned into NaN."""
    return jnp.where(jnp.isfinite(error), error, 0)
