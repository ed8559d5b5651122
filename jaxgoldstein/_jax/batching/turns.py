"""Runs a jaxpr for more lanes than advance together. They take turns, a batch at a time.

All lanes finish one long loop before any begins the next, so a batch never pays for both. Inside
such a loop, waiting lanes replace those that have ended.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._jax.batching.gathering import can_gather, take_turns
from jaxgoldstein._jax.batching.lockstep import for_those_in_need, in_lockstep, loop, takes_mask
from jaxgoldstein._jax.batching.values import Value, batched, blanks, interpret, spread
from jaxgoldstein._jax.jaxprs import frames_long_loops, is_long_loop, length, loop_parts

SHORT_STRETCH = 30  # operations. So few cost less for all lanes at once than to gather a batch.
REFILL_AT = 0.875  # of a batch. A refill costs about as much as one turn of a loop.


def in_turns(
    jaxpr: Any, active: Array, inputs: Sequence[Value], batch_size: int, opens_frames: bool
) -> list[Value]:
    """As `in_lockstep`. With `opens_frames`, lanes also take turns in a loop's inner loops."""
    if active.size <= batch_size:
        return in_lockstep(jaxpr, active, inputs)

    def long_loop(equation: Any, values: list[Value]) -> list[Value]:
        if opens_frames and frames_long_loops(equation):
            run = functools.partial(in_turns, batch_size=batch_size, opens_frames=True)
            return batched(loop(equation, active, values, run)[1])
        if not can_gather(active, values, equation.outvars):
            return batched(loop(equation, active, values)[1])

        def turn(lanes: Array, own: list[Value], others_wait: Array) -> tuple[Array, list[Array]]:
            # Lanes wait only behind a full batch, so each turn ends some lane.
            enough = jnp.where(others_wait, int(REFILL_AT * batch_size), 0)
            return loop(equation, lanes, own, is_worthwhile=lambda going: jnp.sum(going) > enough)

        start = [spread(value, active) for value in loop_parts(equation, values)[2]]
        fixed = values[: len(values) - len(start)]
        return take_turns(turn, active, lambda carry: fixed + batched(carry), start, batch_size)

    def stretch(part: Any, values: list[Value]) -> list[Value]:
        is_slight = length(part.eqns) <= SHORT_STRETCH and not _grows(part)
        if is_slight or not can_gather(active, values, part.outvars):
            return in_lockstep(part, active, values)
        return for_those_in_need(part, active, values, blanks(part.outvars, active), batch_size)

    def rule_for(equation: Any) -> Any:
        is_long = is_long_loop(equation) and takes_mask(equation, active)
        return functools.partial(long_loop, equation) if is_long else None

    return interpret(jaxpr, inputs, rule_for, stretch)


def _grows(jaxpr: Any) -> bool:
    """Whether it may need more memory than its outputs do."""
    largest = max(variable.aval.size for variable in jaxpr.outvars)
    return any(v.aval.size > 4 * largest for equation in jaxpr.eqns for v in equation.outvars)
