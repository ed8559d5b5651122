"""The batching rule: lanes run one after another, or advance together."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxgoldstein._jax.batching.sharing import default_batch_size
from jaxgoldstein._jax.batching.turns import in_turns
from jaxgoldstein._jax.batching.values import Value, spread
from jaxgoldstein._jax.jaxprs import evaluate, with_inputs_only
from jaxgoldstein._jax.kernels import with_kernels

T = TypeVar("T")


def as_lane(
    function: Callable[..., T],
    *args: Any,
    batch_size: int | None = None,
    has_long_rounds: bool = True,
) -> T:
    """`function(*args)`, in kernels and with its own rule for `vmap`. It has no derivative.

    Args:
        batch_size: How many lanes advance together. By default it depends on the platform.
        has_long_rounds: Whether a loop around other long loops turns seldom.
    """
    # JAX caches the structure of what it traces, and a problem's holds the user's data.
    leaves, structure = jax.tree.flatten(args)

    def on_leaves(*leaves: Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    traced, shapes = jax.make_jaxpr(on_leaves, return_shape=True)(*leaves)
    jaxpr, inputs = with_inputs_only(traced), [*traced.consts, *leaves]
    if traced.effects:
        # `custom_vmap` would hide them from JAX: a print, say, or an exchange between lanes.
        outputs = evaluate(jaxpr, *inputs)
    else:
        compiled = with_kernels(jaxpr, cuts_frames=has_long_rounds)
        outputs = _with_rule(jaxpr, compiled, batch_size, has_long_rounds)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag; under `vmap`, whether any lane has it. A `cond` on that is a real branch."""
    return flag


@in_any_lane.def_vmap
def _in_any_of_these(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags)), False


def _with_rule(
    jaxpr: Any, compiled: Any, batch_size: int | None, has_long_rounds: bool
) -> Callable[..., list[Array]]:
    @custom_vmap
    def call(*inputs: Array) -> list[Array]:
        return evaluate(compiled, *inputs)

    # JAX applies a rule several times inside a loop, and `jit` spares tracing the lane anew.
    # The rule has a lane of its own: if it held `call`, JAX's caches could never drop either.
    lane = functools.cache(lambda: _with_rule(jaxpr, compiled, batch_size, has_long_rounds))

    @call.def_vmap
    def many(size: int, is_batched: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        platform = jax.default_backend()
        wanted = batch_size or default_batch_size(platform, jaxpr, is_batched, size) or size
        if min(wanted, size) <= 1:
            outputs = _one_by_one(lane(), is_batched, inputs)
        else:
            outputs = _together(jaxpr, is_batched, inputs, size, wanted, has_long_rounds)
        return outputs, [True] * len(outputs)

    return jax.jit(call)


def _one_by_one(lane: Any, is_batched: list[bool], inputs: Any) -> list[Array]:
    def run(own: list[Array | None]) -> list[Array]:
        return lane(*(b if a is None else a for a, b in zip(own, inputs, strict=True)))

    return lax.map(run, [a if flag else None for a, flag in zip(inputs, is_batched, strict=True)])


def _together(
    jaxpr: Any,
    is_batched: list[bool],
    inputs: Any,
    size: int,
    batch_size: int,
    has_long_rounds: bool,
) -> list[Array]:
    def run(*arrays: Array) -> list[Array]:
        active, values = jnp.ones(size, bool), list(map(Value, arrays, is_batched))
        return [
            spread(value, active)
            for value in in_turns(jaxpr, active, values, batch_size, has_long_rounds)
        ]

    # The batch is in turn one lane of any `vmap` around it.
    return as_lane(run, *inputs, has_long_rounds=has_long_rounds)
