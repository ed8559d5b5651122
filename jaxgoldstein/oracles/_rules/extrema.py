"""Rules for abs, max, min and clamp: choose a branch, then differentiate only that branch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgoldstein.oracles._order import exceeds, flat_index, frozen_keys, keys_of, winner
from jaxgoldstein.oracles._rules.elementwise import diagonal
from jaxgoldstein.oracles._rules.general import general
from jaxgoldstein.oracles._rules.linear import linear_map
from jaxgoldstein.oracles._rules.norms import modulus
from jaxgoldstein.oracles._tape import Node, Step, Tape, is_real, value_of


def absolute(tape: Tape, step: Step) -> list[Any]:
    (a,) = step.inputs
    if not is_real(a.value):
        return modulus(tape, step)
    positive = exceeds(keys_of(tape, a), keys_of(tape, 0.0))

    def signed(t: jax.Array) -> jax.Array:
        return lax.select(positive, t, lax.neg(t))

    # The abs keeps −0.0 out, and the sign inside it holds the branch for second derivatives.
    return [diagonal(tape, lax.abs(signed(a.value) if a.tangents else a.value), [a], [signed])]


def _choose(tape: Tape, first: jax.Array, a: Any, b: Any) -> Any:
    """`a` where `first` holds, and `b` elsewhere."""
    value = jnp.where(first, value_of(a), value_of(b))
    if not isinstance(a, Node) and not isinstance(b, Node):
        return value
    maps = [lambda t: jnp.where(first, t, 0), lambda t: jnp.where(first, 0, t)]
    return diagonal(tape, value, [a, b], maps)


def _better(tape: Tape, a: Any, b: Any, largest: bool) -> Any:
    high, low = (a, b) if largest else (b, a)
    first = exceeds(keys_of(tape, high), keys_of(tape, low)) | jnp.isnan(value_of(a))
    return _choose(tape, first, a, b)


def pairwise(tape: Tape, step: Step) -> list[Any]:
    if not is_real(step.eqn.outvars[0].aval):
        return general(tape, step)
    return [_better(tape, step.inputs[0], step.inputs[1], step.name == "max")]


def clamp(tape: Tape, step: Step) -> list[Any]:
    low, a, high = step.inputs
    return [_better(tape, _better(tape, a, low, largest=True), high, largest=False)]


def reduce(tape: Tape, step: Step) -> list[Any]:
    (a,), axes = step.inputs, step.params["axes"]
    shape = a.value.shape
    if not is_real(a.value):
        return general(tape, step)
    if not axes:
        return [a]
    if 0 in shape:
        return step.bind(lax.stop_gradient(a.value))
    index = winner(frozen_keys(tape, a), axes, step.name == "reduce_max")
    kept = [i for i in range(len(shape)) if i not in axes]
    chosen = flat_index(shape, axes) == lax.broadcast_in_dim(index, shape, kept)
    return [linear_map(tape, lambda t: lax.reduce_sum(jnp.where(chosen, t, 0), axes), a)]
