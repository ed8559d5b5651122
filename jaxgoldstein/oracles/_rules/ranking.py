"""Rules for sorting, running extrema and pooling: find where each result came from, and take it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgoldstein.oracles._order import NOWHERE, contest, flat_index, frozen_keys, losers
from jaxgoldstein.oracles._rules.general import general
from jaxgoldstein.oracles._rules.linear import linear_map
from jaxgoldstein.oracles._tape import Node, Step, Tape, is_real, value_of


def _take(tape: Tape, a: Any, index: jax.Array, axis: int) -> Any:
    return linear_map(tape, lambda t: jnp.take_along_axis(t, index, axis), a)


def _note_ties(tape: Tape, ordered: jax.Array, axis: int) -> None:
    """Tied entries may have changed places, which is a jump in whatever was moved with them."""
    later, earlier = (lax.slice_in_dim(ordered, *ends, axis=axis) for ends in [(1, None), (0, -1)])
    tape.jumps.note(later == earlier)


def sort(tape: Tape, step: Step) -> list[Any]:
    axis, sort_keys = step.params["dimension"], step.inputs[: step.params["num_keys"]]
    shape = jnp.shape(step.values[0])
    if 0 in shape or any(isinstance(a, Node) and not is_real(a.value) for a in sort_keys):
        return general(tape, step)
    moves_others = any(step.used[1:])
    keys: list[jax.Array] = []
    for a in sort_keys:
        breaks_ties = isinstance(a, Node) and (tape.jumps.follow or not moves_others)
        keys += frozen_keys(tape, a) if breaks_ties else [lax.stop_gradient(value_of(a))]
    ordered, *_, index = lax.sort((*keys, flat_index(shape, [axis])), axis, num_keys=len(keys))
    if moves_others and len(keys) > len(sort_keys):
        _note_ties(tape, ordered, axis)
    pairs = zip(step.inputs, step.used, strict=True)
    return [_take(tape, a, index, axis) if used else None for a, used in pairs]


def top_k(tape: Tape, step: Step) -> list[Any]:
    (a,) = step.inputs
    axis = step.params.get("axis", a.value.ndim - 1)
    if tape.num_tangents and a.value.size and (tape.jumps.follow or not step.used[1]):
        # Sorted upwards and then reversed, so that NaN and the lower index come first.
        keys = (*frozen_keys(tape, a), -flat_index(a.value.shape, [axis]))
        ordered, *_, negated = lax.sort(keys, axis, num_keys=len(keys))
        index = -lax.slice_in_dim(jnp.flip(negated, axis), 0, step.params["k"], axis=axis)
        if step.used[1]:
            _note_ties(tape, ordered, axis)
    else:
        _, index = step.bind(lax.stop_gradient(a.value))
    return [_take(tape, a, index, axis), index]


def running(tape: Tape, step: Step) -> list[Any]:
    (a,), axis = step.inputs, step.params["axis"]
    if not is_real(a.value):
        return general(tape, step)
    entries = (*frozen_keys(tape, a), flat_index(a.value.shape, [axis]))
    reducer = contest(step.name == "cummax")
    *_, index = lax.associative_scan(reducer, entries, step.params["reverse"], axis)
    return [_take(tape, a, index, axis)]


def pool(tape: Tape, step: Step) -> list[Any]:
    (a,), largest = step.inputs, step.name == "reduce_window_max"
    keys, shape = frozen_keys(tape, a), a.value.shape
    entries = (*keys, flat_index(shape, range(len(shape))))
    identity = losers(keys, largest)
    *_, index = lax.reduce_window(entries, identity, contest(largest), **step.params)
    out = linear_map(tape, lambda t: jnp.take(t.ravel(), index, mode="fill", fill_value=0), a)
    # A window may cover nothing but padding.
    out.value = jnp.where(index == NOWHERE, identity[0], out.value)
    return [out]


def scatter_extreme(tape: Tape, step: Step) -> list[Any]:
    """`.at[].max` and `segment_max`: sort every candidate, and give each place its last one."""
    operand, indices, updates = step.inputs
    shape, update_shape = jnp.shape(step.values[0]), jnp.shape(step.values[2])
    size = math.prod(shape)
    if not is_real(step.eqn.outvars[0].aval) or not 0 < size < 2**24:
        return general(tape, step)

    def add_updates(u: jax.Array) -> jax.Array:
        numbers, mode = step.params["dimension_numbers"], step.params["mode"]
        return lax.scatter_add(jnp.zeros(shape, u.dtype), indices, u, numbers, mode=mode)

    # The transpose of a scatter reads each update's place. Places count from 1, and 0 is none.
    places = jnp.arange(1, size + 1, dtype=np.float32)
    placed, read_back = jax.vjp(add_updates, jnp.zeros_like(step.values[2], np.float32))
    (update_places,) = read_back(jnp.zeros_like(placed) + places.reshape(shape))
    places = jnp.concatenate([places, update_places.reshape(math.prod(update_shape))])

    def join(p: jax.Array, q: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.ravel(p), jnp.ravel(q)])

    candidates = linear_map(tape, join, operand, updates)
    sign = 1 if step.name == "scatter-max" else -1
    keys = [places, *[sign * key for key in frozen_keys(tape, candidates)]]
    ordered, *_, order = lax.sort((*keys, flat_index(places.shape, [0])), num_keys=len(keys))
    index = order[jnp.searchsorted(ordered, places[:size], side="right") - 1]
    return [linear_map(tape, lambda t: t[index].reshape(shape), candidates)]
