"""A weak Wolfe line search, one trial at a time (Lewis and Overton, 2013).

The strong condition cannot be met across a kink. The weak one can, and a step that meets it has
crossed the kink, which is how BFGS learns where the kink is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import roundoff
from jaxgoldstein.accelerators._barrier_bfgs import settings


class Bracket(NamedTuple):
    """Step lengths along a line on which the merit starts at `value` with slope −`decrement`."""

    value: Array
    decrement: Array
    length: Array  # of the trial being evaluated
    short: Array  # the longest step known to be too short
    long: Array  # the shortest step known to be too long
    limit: Array  # the longest step inside the bounds
    trials: Array


def open_bracket(
    value: Array, decrement: Array, first: Array, limit: Array, trials: Array
) -> Bracket:
    zero = jnp.zeros_like(value)
    return Bracket(value, decrement, first, zero, zero + jnp.inf, limit, trials)


def guess_length(last: Bracket, decrement: Array) -> Array:
    """The step that predicts as much decrease as the last did (Nocedal and Wright, section 3.5).

    Between kinks the whole step mostly overshoots. Where Newton's method converges, this is 1.
    """
    guess = 1.01 * last.length * last.decrement / decrement
    return jnp.where(guess > 0, jnp.clip(guess, settings.SHORTEST_GUESS, 1), 1)


def descends(bracket: Bracket, value: Array) -> Array:
    # No share of the slope is asked for: beside a kink, it says little of the whole step.
    return value - bracket.value <= settings.MERIT_ULPS * roundoff(value) * jnp.abs(bracket.value)


def accepts(bracket: Bracket, value: Array, slope: Array, nears_boundary: Array) -> Array:
    flattened = slope >= -settings.CURVATURE * bracket.decrement
    # At a boundary, or with no end in sight, the slope may never flatten.
    cannot = nears_boundary | (bracket.length >= bracket.limit)
    cannot |= bracket.short >= settings.NARROW_BRACKET * bracket.long
    cannot |= bracket.trials >= settings.MAX_EXTRAPOLATIONS
    return descends(bracket, value) & (flattened | cannot)


def narrow(bracket: Bracket, value: Array, slope: Array, boundary: Array) -> Bracket:
    """The next trial. `boundary` estimates the length at which this one left the domain."""
    t, too_short = bracket.length, descends(bracket, value)
    short, long = jnp.where(too_short, t, bracket.short), jnp.where(too_short, bracket.long, t)
    fraction = jnp.where(
        jnp.isfinite(value),
        jnp.clip(_cubic_minimiser(bracket, value, slope), *settings.INTERPOLATION),
        jnp.clip(settings.BOUNDARY_STEP[1] * boundary / t, *settings.BOUNDARY_STEP),
    )
    inside = jnp.where((short > 0) | jnp.isnan(fraction), (short + long) / 2, fraction * t)
    beyond = jnp.where(bracket.trials >= settings.QUICK_EXTRAPOLATION, 4 * t, 2 * t)
    length = jnp.where(jnp.isfinite(long), inside, jnp.minimum(beyond, bracket.limit))
    return bracket._replace(length=length, short=short, long=long, trials=bracket.trials + 1)


def _cubic_minimiser(bracket: Bracket, value: Array, slope: Array) -> Array:
    """As a fraction of the trial, from both ends' values and slopes (Nocedal and Wright, 3.59)."""
    start, end = -1.0, slope / bracket.decrement
    mean = start + end - 3 * (value - bracket.value) / (bracket.length * bracket.decrement)
    root = jnp.sqrt(mean * mean - start * end)
    return 1 - (end + root - mean) / (end - start + 2 * root)


def first_boundary(
    slack: Array, slack_there: Array, rate_there: Array | None, length: Array
) -> Array:
    """Where the first slack reaches zero, by a parabola; NaN if none does.

    The slope at the far end is used, since past a kink the near one belongs to another piece.
    """
    secant = (slack_there - slack) / length
    curvature = 0 if rate_there is None else (rate_there - secant) / length
    rate = secant - curvature * length
    root = 2 * slack / (jnp.sqrt(rate * rate - 4 * curvature * slack) - rate)
    first = jnp.min(jnp.where((slack_there <= 0) & (root > 0), root, jnp.inf), initial=jnp.inf)
    return jnp.where(jnp.isfinite(first), first, jnp.nan)
