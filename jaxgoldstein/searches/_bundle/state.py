"""The default search's variables, and the region that it searches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.stationarity import default_tolerance, lengths
from jaxgoldstein.searches import _min_norm
from jaxgoldstein.searches._base import Outcome, Request
from jaxgoldstein.searches._bundle import settings
from jaxgoldstein.searches._min_norm import Hull


class Ball(NamedTuple):
    """The region searched, {x + delta·shape·u : ‖u‖ <= 1}. It lies within `delta` of x."""

    delta: Array
    shape: Array  # (n,) at most 1
    metric: Array  # (n,) `shape`, but 0 for a variable that is held at a bound
    near: Array  # (2n,) the bounds that the region reaches
    slope: Array  # (2,) a floor for the size of f's gradient: plain, and multiplied by `shape`


class Segment(NamedTuple):
    """The part of the step, as fractions of it, on which a witness is sought by bisection."""

    trial: Array
    low: Array
    high: Array
    rise: Array  # of the tracked value, from `low` to `high`
    low_value: Array
    tracked: Array  # the entry of `values` that is tracked
    null_steps: Array  # trials in a row that neither descended nor shortened ζ


class BundleState(NamedTuple):
    outcome: Outcome
    hull: Hull
    ball: Ball
    segment: Segment
    unit: Array  # the length of the first gradient in the metric
    largest: Array  # (2,) the largest gradient of f met: plain, and multiplied by `shape`
    length: Array  # of the shortest vector, in the metric
    iterations: Array
    looks_ahead: Array  # whether the hull certifies x, unless a long step against ζ gains
    errors: Array  # (K,) each witness's `Candidate.error`


class Candidate(NamedTuple):
    point: Array
    gradient: Array
    row: Array
    sign: Array  # −1 for an equality that is pushed from below
    wanted: Array
    error: Array  # how far its tangent plane is, at x, from f(x) or from the constraint's boundary


def holds_bounds(problem: FlatProblem) -> bool:
    """Whether variables at their bounds are left out of the hull, for want of room."""
    return problem.bounded and problem.size > _min_norm.MAX_FULL_SIZE


def ball_around(problem: FlatProblem, request: Request, delta: Array | None) -> Ball:
    """None stands for the default δ."""
    x, given, scales = request.x, request.tolerances, request.scales
    extent = scales.extent(x)
    size = jnp.max(extent)
    shape = extent / size if given.eps is None else jnp.ones_like(x)
    # A wider ball lifts a step's gain above rounding, at the price of a weaker certificate.
    widening = jnp.where(
        request.setbacks == 0, 1, jnp.where(request.setbacks == 1, *settings.WIDENING)
    )
    delta = default_tolerance(x) * size * widening if delta is None else delta
    near = -problem.bound_values(x) <= delta * jnp.tile(shape, 2)
    held = (near[: x.size] | near[x.size :]) & holds_bounds(problem)
    # At a smooth minimum the gradients nearby are tiny, and say nothing of f's scale. The first
    # gradient alone is too large after a distant start, and |f|/size after adding a constant.
    first = lengths(shape, scales.gradient)
    slope = jnp.minimum(first, jnp.abs(request.values[0]) / size)
    return Ball(delta, shape, jnp.where(held, 0, shape), near, slope)


def bound_weights(ball: Ball, zeta: Array) -> Array:
    """The weights with which the bounds that are held cancel what they can of ζ."""
    return jnp.where(ball.near, jnp.maximum(jnp.concatenate([zeta, -zeta]), 0), 0)


def whole_step(zero: Array) -> Segment:
    return Segment(zero + 1, zero, zero + 1, zero, zero, count(0), count(0))
