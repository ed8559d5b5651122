"""Rules for step functions: comparisons, signs, rounding and argmax.

Exactly at a step, each takes the value that it has just ahead along the tangents, so that `where`,
`cond` or an index picks the piece that is about to be active.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgoldstein.oracles._order import exceeds, frozen_keys, keys_of, winner
from jaxgoldstein.oracles._rules.elementwise import elementwise
from jaxgoldstein.oracles._rules.general import general
from jaxgoldstein.oracles._rules.linear import linear
from jaxgoldstein.oracles._tape import Node, Step, Tape, is_inexact, is_real


def _motion(tape: Tape, a: Any, b: Any = 0.0) -> tuple[jax.Array, jax.Array]:
    """Where a − b is about to rise, and where it is about to fall."""
    first, second = keys_of(tape, a)[1:], keys_of(tape, b)[1:]
    return exceeds(first, second, strictly=True), exceeds(second, first, strictly=True)


def _follows(tape: Tape, step: Step) -> bool:
    return tape.jumps.follow and is_real(step.eqn.invars[0].aval)


def _jump(tape: Tape, at_step: jax.Array, ahead: Any, here: jax.Array) -> list[Any]:
    tape.jumps.note(at_step & (ahead != here))
    return [jnp.where(at_step, ahead, here)]


def _is_infinite_constant(a: Any) -> bool:
    return not isinstance(a, Node | jax.core.Tracer) and bool(np.isinf(np.asarray(a)).all())


def compare(tape: Tape, step: Step) -> list[Any]:
    (a, b), (here,) = step.inputs, step.bind(*step.values)
    # The last two cases are how isnan and isinf are written.
    if not _follows(tape, step) or a is b or any(map(_is_infinite_constant, (a, b))):
        return [here]
    rises, falls = _motion(tape, a, b)
    outcomes = {"gt": rises, "ge": rises, "lt": falls, "le": falls, "eq": False, "ne": True}
    tied = step.values[0] == step.values[1]
    return _jump(tape, tied & (rises | falls), outcomes[step.name[:2]], here)


def sign(tape: Tape, step: Step) -> list[Any]:
    (a,) = step.inputs
    if not is_real(a.value):
        return general(tape, step)
    (here,) = step.bind(a.value)
    if not tape.jumps.follow:
        return [here]
    rises, falls = _motion(tape, a)
    return _jump(tape, a.value == 0, rises.astype(here.dtype) - falls.astype(here.dtype), here)


def sign_bit(tape: Tape, step: Step) -> list[Any]:
    """`jnp.signbit`, on which `copysign` is built."""
    (a,), (here,) = step.inputs, step.bind(*step.values)
    if not _follows(tape, step) or here.shape != a.value.shape:
        return [here]
    rises, falls = _motion(tape, a)
    return _jump(tape, (a.value == 0) & (rises | falls), falls, here)


def search_sorted(tape: Tape, step: Step) -> list[Any]:
    """`jnp.searchsorted` among fixed knots, which the newest JAX does not write as comparisons."""
    (knots, a), (here,) = step.inputs, step.bind(*step.values)
    if not tape.jumps.follow:
        return [here]
    rises, falls = _motion(tape, a)
    value, limits = lax.stop_gradient(a.value), jnp.finfo(a.value.dtype)
    # Not nextafter, whose result beside zero is flushed to zero.
    gap = jnp.maximum(limits.eps * abs(value), limits.tiny)
    (ahead,) = step.bind(knots, jnp.where(rises, value + gap, jnp.where(falls, value - gap, value)))
    tape.jumps.note(ahead != here)
    return [ahead]


def rounding(tape: Tape, step: Step) -> list[Any]:
    """floor, ceil, round, and conversion to an integer."""
    (a,), (here,) = step.inputs, step.bind(*step.values)
    if not _follows(tape, step):
        return [here]
    rises, falls = _motion(tape, a)
    value = lax.stop_gradient(a.value)
    # Every step is at a multiple of one half, so a quarter further on is just ahead.
    at_step = (2 * value == lax.floor(2 * value)) & (rises | falls)
    (ahead,) = step.bind(jnp.where(rises, value + 0.25, value - 0.25))
    return _jump(tape, at_step, ahead, here)


def convert(tape: Tape, step: Step) -> list[Any]:
    return (linear if is_inexact(step.eqn.outvars[0].aval) else rounding)(tape, step)


def remainder(tape: Tape, step: Step) -> list[Any]:
    (a, divisor), (out,) = step.inputs, elementwise(tape, step)
    if tape.jumps.follow and not isinstance(divisor, Node):
        # A remainder has the sign of the dividend, so it wraps round when that shrinks.
        rises, falls = _motion(tape, a)
        wraps = (out.value == 0) & (((a.value > 0) & falls) | ((a.value < 0) & rises))
        (out.value,) = _jump(tape, wraps, out.value + jnp.sign(a.value) * abs(divisor), out.value)
    return [out]


def arg_extreme(tape: Tape, step: Step) -> list[Any]:
    (a,), (here,) = step.inputs, step.bind(*step.values)
    if not _follows(tape, step):
        return [here]
    ahead = winner(frozen_keys(tape, a), step.params["axes"], step.name == "argmax")
    return _jump(tape, ~jnp.isnan(a.value).any(step.params["axes"]), ahead.astype(here.dtype), here)
