"""Gathers the lanes that need some work into batches, and puts their answers back."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._jax.batching.values import Value, batched, where
from jaxgoldstein._jax.control import is_sharded_by_hand, varies_as_much, varying_with

# (the batch's mask, its inputs, whether other lanes wait) -> its unfinished lanes, and its outputs
Turn = Callable[[Array, list[Value], Array], tuple[Array, list[Array]]]


def can_gather(active: Array, inputs: Sequence[Value], outputs: Sequence[Any]) -> bool:
    """Under `shard_map`, each device picks its own lanes, which must not change any type."""
    moved = [value.array for value in inputs if value.is_batched] + [v.aval for v in outputs]
    return not is_sharded_by_hand() or all(varies_as_much(a, (active, moved)) for a in moved)


def take_turns(
    turn: Turn,
    active: Array,
    inputs_for: Callable[[list[Array]], list[Value]],
    outputs: list[Array],
    batch_size: int,
) -> list[Value]:
    """`outputs`, after `turn` has finished each active lane. Its inputs may include them."""

    def one_turn(now: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, outputs = now
        chosen = jnp.argsort(~waiting, stable=True)[:batch_size]

        def take(array: Array, places: Array = chosen) -> Array:
            return array.at[places].get(mode="promise_in_bounds")

        def put(array: Array, part: Array) -> Array:
            return array.at[chosen].set(part, unique_indices=True, mode="promise_in_bounds")

        lanes = take(waiting)
        # Copies of its first lane fill up a short batch, so that a function sees only real inputs.
        sources = jnp.where(lanes, chosen, chosen[0])
        own = [
            Value(take(v.array, sources), True) if v.is_batched else v for v in inputs_for(outputs)
        ]
        unfinished, parts = turn(lanes, own, jnp.sum(waiting) > batch_size)
        parts = where(lanes, batched(parts), [take(array) for array in outputs])
        return put(waiting, unfinished), [put(*pair) for pair in zip(outputs, parts, strict=True)]

    first = (varying_with(active, outputs), outputs)
    return batched(lax.while_loop(lambda now: jnp.any(now[0]), one_turn, first)[1])
