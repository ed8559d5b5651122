"""Rules for primitives that are linear in each input."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgoldstein._jax import primitives
from jaxgoldstein.oracles._rules.general import (
    active_inputs,
    general,
    known_finite,
    restricted,
    unmasked,
)
from jaxgoldstein.oracles._tape import Node, Rule, Step, Tape, is_inexact, value_of


def linear_map(tape: Tape, fun: Callable[..., Any], *inputs: Any) -> Any:
    """The result of a function that is linear in all of `inputs` together."""
    values = [value_of(a) for a in inputs]
    value = fun(*values)
    if not any(isinstance(a, Node) for a in inputs):
        return value
    tangents = [fun(*ts) for ts in zip(*map(tape.tangents_of, inputs), strict=True)]
    return tape.node(inputs, value, tangents, lambda c: jax.vjp(fun, *values)[1](c))


def linear(tape: Tape, step: Step) -> list[Any]:
    """A primitive that is linear in its floating-point inputs; the others are indices."""
    varied = [i for i, var in enumerate(step.eqn.invars) if is_inexact(var.aval)]
    fun = restricted(step, varied)
    return [linear_map(tape, lambda *a: fun(*a)[0], *[step.inputs[i] for i in varied])]


def _reshape(tape: Tape, step: Step) -> list[Any]:
    # Indexing is most of a small function, and these two rules halve the time to trace it.
    if step.params.get("dimensions") is not None and step.name == "reshape":
        return linear(tape, step)
    (a,) = step.inputs
    value, *tangents = (step.bind(t)[0] for t in (a.value, *a.tangents))
    return [tape.node([a], value, tangents, lambda c: [lax.reshape(c, a.value.shape)])]


def _slice(tape: Tape, step: Step) -> list[Any]:
    if any(stride != 1 for stride in step.params["strides"] or ()):
        return linear(tape, step)
    (a,) = step.inputs
    value, *tangents = (step.bind(t)[0] for t in (a.value, *a.tangents))
    limits = step.params["start_indices"], step.params["limit_indices"], a.value.shape
    padding = [(start, size - stop, 0) for start, stop, size in zip(*limits, strict=True)]
    zero = np.zeros((), value.dtype)
    return [tape.node([a], value, tangents, lambda c: [lax.pad(c, zero, padding)])]


def _bilinear(tape: Tape, step: Step) -> list[Any]:
    """A matrix product or convolution."""
    active = active_inputs(step)
    values = step.values
    (value,) = step.bind(*values)

    def product(i: int, a: Any, other: Any) -> Any:
        return step.bind(*((a, other) if i == 0 else (other, a)))[0]

    tangents = [
        functools.reduce(
            lax.add, [product(i, step.inputs[i].tangents[k], values[1 - i]) for i in active]
        )
        for k in range(tape.num_tangents)
    ]

    def pull(i: int, c: jax.Array) -> jax.Array:
        other = values[1 - i]
        # Traced constants are trusted, since checking a matrix costs as much as its product.
        trusted = len(active) == 1 and (isinstance(other, jax.core.Tracer) or known_finite(other))
        if not trusted:
            # An entry that is not finite spoils every output it enters, so the outputs tell
            # whether one was wanted.
            other = jnp.where(jnp.isfinite(other), other, 0)
            c = jnp.where((c == 0) | jnp.isfinite(value), c, jnp.nan)
        return jax.vjp(lambda a: product(i, a, other), values[i])[1](c)[0]

    sources = [step.inputs[i] for i in active]
    return [tape.node(sources, value, tangents, lambda c: [pull(i, c) for i in active])]


LINEAR = primitives.names(
    """broadcast_in_dim cumsum dynamic_slice dynamic_update_slice pad reduce_sum reduce_window_sum
    rev scatter-add select_n tile transpose"""
).union(primitives.COPIES, primitives.JOINS)

RULES: dict[str, Rule] = {
    **dict.fromkeys(LINEAR, linear),
    **dict.fromkeys(
        ["gather", "scatter", "split", "unstack"], functools.partial(general, mask=unmasked)
    ),
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "dot_general": _bilinear,
    "conv_general_dilated": _bilinear,
}
