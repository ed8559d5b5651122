"""What counts as stationary: both default searches, Newton's stopping test and the output ask here.

x is stationary if a subgradient ζ of the Lagrangian, from within δ of x, has ‖ζ‖ <= ε. By default δ
is a share of x's size, and ε of f's gradient. Lengths come in pairs: plain, and with each variable
in its own size, so that one in small units cannot hide behind a large one.

For a convex problem, a certificate shows that f(y) >= f(x) − gap + ⟨ζ, y − x⟩ for all feasible y.
Tolerances that follow ‖x‖ and f's steepest slope do not make either term small: one variable far
from zero, or one steep term, sets them for all the rest. So both terms are also held to shares of
|f|, or to what rounding leaves of them. `FlatProblem.level` takes an added constant out of |f|.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import norm, roundoff
from jaxgoldstein._core.problem import FlatProblem, Scales, guess_scales

TERM_ULPS = 6  # of the terms of f
MARGIN_ULPS = 64  # iterates keep up to 16 inside each inequality, which costs its multiplier
LEAST_DIGITS = 1e-3  # of a variable's size
OFFSET_EXCUSE = 10  # times the slope that is otherwise allowed
# Of ε: what each search may use. The rest is left for the rounding of whoever checks it.
WITNESS_SHARE, SLOPE_SHARE = 0.5, 0.75
RUNAWAY = 1e6  # `Scales.extent` forgets three of these digits once x has come back


class Noise(NamedTuple):
    """What rounding may leave of ζ, in units in the last place."""

    steepest: float  # of f's steepest gradient
    cancelled: float  # of the terms that cancel in a smooth gradient
    hull: float  # in the shortest vector of a hull, of its longest
    offsets: float  # of what the variables' offsets add to f's terms


ROOMY = Noise(steepest=8192, cancelled=16, hull=500, offsets=500)
TIGHT = Noise(steepest=14, cancelled=4, hull=125, offsets=16)  # float32 has no digits to spare


class Allowance(NamedTuple):
    """In units of f."""

    gap: Array  # infinite if f is 0 as far as rounding shows, and so has no share to speak of
    excess: Array  # for the kinks' part of the gap, which no cancellation in f blurs
    slope: Array  # for ‖extent·ζ‖, the gain in sight if each variable moved by its own size
    rounding: Array  # of the gap


class Goals(NamedTuple):
    """The most that a certificate by slopes may have, where no tolerance is given."""

    size: Array  # of x
    steepness: Array  # (2,) of f
    delta: Array
    eps: Array
    length: Array  # ‖extent·ζ‖
    gap: Array  # what δ and ε allow with each variable in its own size


def default_tolerance(like: Array) -> float:
    """The relative δ and ε of witnesses. A gain of δε must show above rounding."""
    return 1e-6 if like.dtype == jnp.float64 else 1e-3


def loose_tolerances(like: Array) -> tuple[float, float]:
    """The relative δ and ε of slopes. Thousands of kinks must share εδ."""
    return (1e-4, 1e-4) if like.dtype == jnp.float64 else (1e-2, 1e-3)


def lengths(shape: Array, vectors: Array) -> Array:
    """(2, …) plain, and with each entry times its variable's share of the largest size."""
    return norm(jnp.stack([vectors, jnp.broadcast_to(shape, vectors.shape) * vectors]))


def eps_by_witnesses(largest: Array, mean: Array, first: Array, least: Array) -> Array:
    """(2,) from the lengths of f's gradients: the largest, their weighted mean, and the first.

    A steep penalty's gradient has next to no weight, and must not excuse the rest of f's.
    """
    tolerance = default_tolerance(largest)
    # At a smooth minimum the mean vanishes. Over δ the gradient changes by tolerance × first.
    most = jnp.where(first > 0, jnp.maximum(mean / tolerance**0.5, tolerance * first), jnp.inf)
    return tolerance * jnp.maximum(jnp.minimum(largest, most), least)


def goals_by_slopes(
    scales: Scales, x: Array, f: Array, gradient: Array, least: Array, allowed: Allowance
) -> Goals:
    """`least` is a floor on the steepness.

    At a smooth minimum the gradient is tiny, and says nothing of f's scale. The first gradient
    alone is too large after a distant start, and |f|/size after adding a constant.
    """
    extent, (delta, eps) = scales.extent(x), loose_tolerances(x)
    peak, level = jnp.max(extent), jnp.abs(f) / norm(extent)
    first, now = lengths(extent / peak, jnp.stack([scales.gradient, gradient])).T
    # A gradient far above both is a steep penalty's, and must not excuse the rest of f's.
    now = jnp.where(first > 0, jnp.minimum(now, jnp.maximum(first, level) / eps**0.5), now)
    steepness = jnp.maximum(jnp.maximum(now, jnp.minimum(first, level)), least)
    size, length = jnp.maximum(norm(x - scales.origin), peak), eps * steepness[1] * peak
    # Where f is 0, a hull can cancel ζ to rounding, but Newton's multipliers are too noisy.
    finer = jnp.minimum(length, jnp.where(jnp.isinf(allowed.gap), jnp.inf, allowed.slope))
    gap = delta * length * x.size**0.5
    return Goals(size, steepness, delta * size, eps * steepness[0], finer, gap)


def is_within(x: Array, distance: Array, delta: Array) -> Array:
    """Whether evidence from this far off counts, given the rounding of x."""
    return distance <= delta + 4 * roundoff(x) * (norm(x) + delta)


def has_run_away(problem: FlatProblem, scales: Scales, start: Array, x: Array) -> Array:
    """Whether the sizes were measured far beyond both the start and x, and so excuse anything."""
    nearby = jnp.maximum(guess_scales(problem, start).variables, jnp.abs(x))
    return jnp.max(scales.variables) > RUNAWAY * jnp.max(nearby)


def slope_share(like: Array) -> float:
    """Of |f|. It is larger than the gap's, since what is left to go is far less than x's size."""
    return 1e-4 if like.dtype == jnp.float64 else 3e-3


def allowance(
    problem: FlatProblem,
    scales: Scales,
    x: Array,
    f: Array,
    gradient: Array,
    constraint_terms: Array,
    curvature: Array | float = jnp.inf,
    noise: Array | float = 0.0,
) -> Allowance:
    """`gradient` is f's steepest near x, and `constraint_terms` is as in `Scales`.

    `curvature` is how much ‖extent·∇f‖ would change if x moved by its size, as seen near x.
    `noise` is rounding that was seen in f's values there.
    """
    ulp, level, extent = roundoff(x), problem.level(f), scales.extent(x)
    ulps = ROOMY if x.dtype == jnp.float64 else TIGHT
    # Only x's own digits round, but one that is 0 must not be chased there for ever.
    digits = jnp.maximum(jnp.abs(x), LEAST_DIGITS * extent)
    steepest = norm(extent * gradient)
    terms = jnp.maximum(jnp.sum(digits * jnp.abs(gradient)), scales.offsets[0])
    rounding = ulp * (TERM_ULPS * (terms + jnp.abs(f)) + MARGIN_ULPS * constraint_terms)
    cancelled = _cancelled(scales, x, level, curvature, ulps.cancelled * ulp)
    floor = jnp.maximum(ulps.steepest * ulp * steepest, cancelled)
    # Terms may cancel at the start's size, but not at one that is borrowed from an offset.
    sizes = jnp.minimum(scales.variables, jnp.maximum(jnp.abs(x), 1))
    may_be_lost = level <= ulp * jnp.sum(sizes * jnp.abs(gradient))
    is_zero = (level <= floor + rounding) | (may_be_lost & (level <= TERM_ULPS * noise))
    floor = jnp.maximum(
        floor, ulp * (ulps.hull * is_zero * steepest + ulps.offsets * scales.offsets[0])
    )
    # Once f is lost in its last digit, no step can show a gain, and curvature leaves √ulp of ζ.
    floor = jnp.maximum(floor, (is_zero & may_be_lost) * ulp**0.5 * steepest)
    gap = jnp.maximum(default_tolerance(x) * level, rounding)
    # Where x and f both fall to 0, no more digits are asked than x had at its first size.
    at_size = TERM_ULPS * ulp * jnp.sum(sizes * jnp.abs(gradient))
    return Allowance(
        gap=jnp.where(is_zero, jnp.inf, gap),
        excess=jnp.maximum(gap, is_zero * jnp.maximum(at_size, noise)),
        slope=jnp.maximum(slope_share(x) * level, floor),
        rounding=rounding,
    )


def _cancelled(
    scales: Scales, x: Array, level: Array, curvature: Array | float, share: float
) -> Array:
    """That share of the terms that have cancelled in the gradient at a smooth minimum.

    Two things overestimate them: the first gradient, after a distant start or beside a steep term,
    and the curvature, at a kink. An offset magnifies both, so it may excuse only a little of f.
    """
    extent = scales.extent(x)

    def rounded_at(sizes: Array) -> Array:
        return share * jnp.fmin(norm(sizes * scales.gradient), curvature * jnp.max(sizes / extent))

    most = jnp.maximum(rounded_at(extent), OFFSET_EXCUSE * slope_share(x) * level)
    return jnp.minimum(rounded_at(jnp.maximum(extent, jnp.abs(x))), most)
