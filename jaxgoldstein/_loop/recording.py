"""A record of the iterates, in a buffer of fixed size that covers a run of any length.

Every `stride`-th step is kept, and the stride doubles when the buffer fills. Step k goes to slot
k mod N with N odd, so each new entry lands on one that the doubling has made redundant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, one_hot, take
from jaxgoldstein._jax.kernels import MAX_ENTRIES


class History(NamedTuple):
    """Iterates at evenly spaced steps from the start, and then the last, repeated to fill N places.

    Attributes:
        step: (N,) the number of each iterate; the start is 0.
        num_evals: (N,) the evaluations made up to it.
        x: (N, n) the iterate, flattened as `ravel_pytree` does; None with `history="values"`.
        fun: (N,) the objective there.
        violation: (N,) the largest violation of a constraint there; 0 if feasible.
    """

    step: Array
    num_evals: Array
    x: Array
    fun: Array
    violation: Array


class Recorder(NamedTuple):
    slots: History
    stride: Array


def start(length: int, x: Array, fun: Array, violation: Array) -> Recorder:
    """A recorder for a history of `length` entries, of which the last is always the final point."""
    size = length - 1 - length % 2
    first = History(count(0), count(1), x, fun, violation)
    return Recorder(jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), first), count(1))


def record(recorder: Recorder, wanted: Array, step: Array, *entry: Array) -> Recorder:
    size = recorder.slots.step.size
    stride = jnp.where(step // size >= recorder.stride, 2 * recorder.stride, recorder.stride)
    wanted &= step % stride == 0
    slot = step % size

    def write(buffer: Array, value: Array) -> Array:
        if recorder.slots.x.size <= MAX_ENTRIES:
            # Under `vmap`, an indexed write would become a scatter, which no kernel can hold.
            mask = jnp.expand_dims(wanted & one_hot(slot, size), range(1, buffer.ndim))
            return jnp.where(mask, value[None], buffer)
        value = jnp.where(wanted, value, take(buffer, slot))
        return lax.dynamic_update_index_in_dim(buffer, value, slot, 0)

    return Recorder(jax.tree.map(write, recorder.slots, History(step, *entry)), stride)


def in_order(recorder: Recorder, last: History, length: int) -> History:
    """Steps 0, stride, 2·stride and so on, and then `last` in every place that remains."""
    size = recorder.slots.step.size
    places = jnp.arange(length, dtype=jnp.int32)
    reached = (places < size) & (places <= last.step // recorder.stride)
    slots = jnp.where(reached, places * recorder.stride % size, size)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]])[slots], recorder.slots, last)
