"""The search along a Newton step. The merit is nearly flat between walls, which it must reach."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, count, dot, norm, roundoff, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._multipliers.merit import Terms
from jaxgoldstein.accelerators._multipliers.state import End, Line, MultipliersState

MAX_TRIALS = 20
FLAT = 0.5  # a step is long enough once the slope has lost this share
HIDDEN_ROUNDING = 100  # how far the rounding of terms that cancel may exceed that of their sum
TO_BOUND = 0.995  # no step takes a variable further towards a bound


def open_line(x: Array, step: Array, terms: Terms) -> Line:
    step = jnp.where(all_finite(step), step, 0)
    zero = jnp.zeros_like(terms.value)
    start = End(zero, terms.value, dot(terms.gradient, step), zero)
    return Line(x, step, zero + 1, start, start, start._replace(length=zero + jnp.inf), count(0))


def point_on(problem: FlatProblem, line: Line) -> Array:
    x = line.base + line.length * line.step
    if not problem.bounded:
        return x
    (lower, upper), base = problem.box(x), line.base
    x = jnp.clip(x, base - TO_BOUND * (base - lower), base + TO_BOUND * (upper - base))
    return jnp.where((x > lower) & (x < upper), x, base)


def read_trial(problem: FlatProblem, state: MultipliersState, terms: Terms) -> End:
    line, heading = state.line, state.line.step
    if problem.bounded:
        (lower, upper), move = problem.box(heading), line.length * heading
        room = TO_BOUND * jnp.where(move < 0, line.base - lower, upper - line.base)
        heading = jnp.where(jnp.abs(move) < room, heading, 0)
    scales = state.proposal.scales
    offsets = scales.offsets[0] + norm(scales.gradient * scales.origin)
    rounding = 4 * roundoff(heading) * (terms.noise + state.schedule.unit + offsets)
    # Terms that cancel inside f round by more than shows, which matters once gains are this small.
    rounding *= jnp.where(-line.start.slope <= rounding, HIDDEN_ROUNDING, 1)
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)
    return End(line.length, terms.value, dot(terms.gradient, heading), rounding)


def _descends(line: Line, trial: End) -> Array:
    """Where values are lost in rounding, the mean of the slopes tells (Hager and Zhang)."""
    rise, rounding = trial.value - line.start.value, trial.rounding
    return (rise < -rounding) | ((rise <= rounding) & (trial.slope <= -line.start.slope / 2))


def accepts(line: Line, trial: End) -> Array:
    flattened = trial.slope >= FLAT * line.start.slope
    cornered = (line.short.length >= 0.9 * line.long.length) | (line.trials >= MAX_TRIALS // 2)
    return _descends(line, trial) & (flattened | cornered)


def narrow(line: Line, trial: End) -> Line:
    too_short = _descends(line, trial)
    short, long = select(too_short, (trial, line.long), (line.short, trial))
    # The slope is taken to turn evenly over one end of the bracket, and to be constant elsewhere.
    width, turn = long.length - short.length, long.slope - short.slope
    excess = long.value - short.value - short.slope * width
    bulge = jnp.where(excess > 10 * trial.rounding, 2 * excess / (turn * width), 1)
    share = jnp.where(bulge <= 1, 1 - bulge * long.slope / turn, (2 - bulge) * -short.slope / turn)
    share = jnp.where((long.slope > 0) & (bulge < 2) & jnp.isfinite(long.value + share), share, 0.2)
    least = jnp.where(short.length > 0, 0.1, roundoff(share) ** 0.25)
    inside = short.length + jnp.clip(share, least, 0.9) * width
    length = jnp.where(jnp.isfinite(long.length), inside, 4 * line.length)
    return line._replace(length=length, short=short, long=long, trials=line.trials + 1)
