"""Rules for smooth primitives that act on each entry by itself."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgoldstein._jax import primitives
from jaxgoldstein.oracles._rules.general import (
    active_inputs,
    constant,
    general,
    known_finite,
    restricted,
    times,
)
from jaxgoldstein.oracles._tape import Node, Rule, Step, Tape, is_real


def spread(a: Any, shape: tuple[int, ...]) -> Any:
    return a if np.shape(a) == shape else jnp.broadcast_to(a, shape)


def _gather_back(cotangent: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Undo the broadcasting that elementwise primitives do: of scalars and of axes of size 1."""
    if cotangent.shape == shape:
        return cotangent
    axes = tuple(i for i, size in enumerate(cotangent.shape) if not shape or shape[i] != size)
    return lax.reshape(lax.reduce_sum(cotangent, axes), shape)


def diagonal(
    tape: Tape, value: jax.Array, inputs: Sequence[Any], maps: Sequence[Callable[[Any], Any]]
) -> Node:
    """An elementwise result. `maps` multiply by each input's partial derivative, in either mode."""
    terms = [(a, scale) for a, scale in zip(inputs, maps, strict=True) if isinstance(a, Node)]
    tangents = [
        functools.reduce(lax.add, [scale(spread(a.tangents[k], value.shape)) for a, scale in terms])
        for k in range(tape.num_tangents)
    ]
    return tape.node(
        [a for a, _ in terms],
        value,
        tangents,
        lambda c: [_gather_back(scale(c), a.value.shape) for a, scale in terms],
    )


def scale_by(partial: Any) -> Callable[[Any], Any]:
    if known_finite(partial):
        return lambda t: t * partial
    return lambda t: times(t, partial)


def _identity(t: Any) -> Any:
    return t


def _signed_sum(*maps: Callable[[Any], Any]) -> Rule:
    return lambda tape, step: [diagonal(tape, step.bind(*step.values)[0], step.inputs, maps)]


def _same_real_type(step: Step) -> bool:
    out = step.eqn.outvars[0].aval
    return is_real(out) and all(
        step.inputs[i].value.dtype == out.dtype for i in active_inputs(step)
    )


def elementwise(tape: Tape, step: Step) -> list[Any]:
    if not _same_real_type(step):
        return general(tape, step)
    maps: list[Any] = [None] * len(step.inputs)
    for i in active_inputs(step):
        a = step.inputs[i].value
        (value,), (partial,) = jax.jvp(restricted(step, [i]), (a,), (jnp.ones_like(a),))
        maps[i] = scale_by(partial)
    return [diagonal(tape, value, step.inputs, maps)]


def multiply(tape: Tape, step: Step) -> list[Any]:
    if not _same_real_type(step):
        return general(tape, step)
    a, b = step.values
    (value,) = step.bind(a, b)
    if step.inputs[0] is step.inputs[1]:
        return [diagonal(tape, value, step.inputs[:1], [scale_by(lax.add(a, a))])]
    return [diagonal(tape, value, step.inputs, [scale_by(b), scale_by(a)])]


def _divide(tape: Tape, step: Step) -> list[Any]:
    a, b = step.inputs
    if known_finite(b) and np.all(np.asarray(b) != 0):
        return [diagonal(tape, step.bind(a.value, b)[0], [a], [lambda t: lax.div(t, b)])]
    return elementwise(tape, step)


RULES: dict[str, Rule] = {
    **dict.fromkeys(primitives.FUNCTIONS, elementwise),
    "add": _signed_sum(_identity, _identity),
    "add_any": _signed_sum(_identity, _identity),
    "sub": _signed_sum(_identity, lax.neg),
    "neg": _signed_sum(lax.neg),
    "mul": multiply,
    "div": _divide,
    "stop_gradient": constant,
}
