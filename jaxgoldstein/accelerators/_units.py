"""Measures a problem's own units, so that rescaling it changes nothing that the solver does."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import noise, norm, positive_or_one, roundoff, select
from jaxgoldstein._core.problem import FlatProblem, Scales, guess_scales
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein.oracles._linearize import linearize

OFFSET_POWER = 1 / 7  # a size is an offset once it costs this share of the digits
RADIUS_ULPS = 30  # of x, in the default δ, so that witnesses can lie on both sides of a kink


def variable_sizes(
    problem: FlatProblem, start: Array, x: Array, f: Array, gradient: Array
) -> Array:
    """How far each variable may be expected to move, judged at x after starting from `start`.

    A variable much smaller than the rest has small units only if f is that much more sensitive to
    it. Otherwise it just happens to be near zero.
    """
    first = jnp.max(guess_scales(problem, start).variables)
    peak = jnp.maximum(first, jnp.max(jnp.abs(x)))
    effect = jnp.max(jnp.abs(x * gradient))
    sizes = jnp.maximum(jnp.abs(x), effect / jnp.abs(gradient))
    known = (start != 0) | (peak > 30 * first)
    sizes = jnp.where(known & (sizes > 0), jnp.minimum(sizes, peak), peak)
    # If f hardly notices a move of the start's whole size, the start is rounding noise around 0.
    unnoticed = norm(sizes * gradient) < roundoff(x) ** 0.6 * jnp.abs(f)
    sizes = jnp.where(unnoticed & (peak < roundoff(x) ** 0.3), 1, sizes)
    return within_widths(problem, sizes)


def measured_anew(
    problem: FlatProblem, scales: Scales, start: Array, x: Array, f: Array, gradient: Array
) -> Array:
    """`variable_sizes`, from the origin. Once that has moved, the start is no guide."""
    start = jnp.where(jnp.any(scales.origin != 0), x - scales.origin, start)
    return variable_sizes(problem, start, x - scales.origin, f, gradient)


def sizes_in_hindsight(scales: Scales, start: Array, x: Array, gradient: Array) -> Array:
    """The sizes, cut where the answer x shows that the guess at the start was too large.

    A variable's size is at most the move in it that matters as much to f as any variable's value.
    """
    steepness, extent = jnp.maximum(jnp.abs(scales.gradient), jnp.abs(gradient)), scales.extent(x)
    effect = jnp.max(jnp.maximum(jnp.abs(x), jnp.abs(start)) * steepness)
    # If all that matters is near 0, the least influential variable sets the scale.
    effect = jnp.maximum(effect, jnp.min(jnp.where(steepness > 0, extent * steepness, jnp.inf)))
    too_large = extent * steepness > 3 * effect
    return jnp.where(too_large, effect / steepness, scales.variables)


def without_offsets(
    scales: Scales,
    start: Array,
    x: Array,
    steepness: Array,
    gradient: Array,
    level: Array,
) -> tuple[Scales, Array]:
    """The scales with their origin moved to x, if some sizes are offsets; and whether they are.

    A variable's *effect* is its size times its `steepness`. Large units give it a large size alone,
    and a steep term a large effect alone. If both are far above the other variables', and the
    effect is far above the `level` of f, the size is an offset, such as a time since 1970, or is
    borrowed from one.
    """
    extent, known = scales.extent(x), steepness > 0
    # A variable that has not moved shows no size. It keeps a unit: too small a size would hide it.
    travel = jnp.minimum(jnp.maximum(jnp.abs(x - start), 1), extent)
    effect = jnp.maximum(_typical(travel * steepness), level)
    sizes = jnp.where(known, effect / steepness, jnp.abs(x))
    sizes = jnp.minimum(extent, jnp.maximum(sizes, jnp.maximum(_typical(travel), 1)))
    # The default δ must still span this many units in the last place.
    sizes = jnp.maximum(sizes, RADIUS_ULPS * roundoff(x) / default_tolerance(x) * jnp.abs(x))
    has_offsets = jnp.any(known & (extent > roundoff(x) ** -OFFSET_POWER * sizes))
    # Where f is curved, the first gradient grew with the distance that x has since come.
    nearer = jnp.minimum(norm(sizes) / jnp.minimum(norm(extent), norm(x - start)), 1)
    first = jnp.abs(scales.gradient)
    first = jnp.clip(jnp.abs(gradient), nearer * first, first)
    moved = scales._replace(variables=sizes, gradient=first, origin=x - jnp.clip(x, -sizes, sizes))
    return select(has_offsets, moved, scales), has_offsets


def level_from(f: Array) -> Array:
    """Where nothing else shows f's level. It may be mostly a constant, so only a share counts."""
    return default_tolerance(f) ** 0.5 * jnp.abs(f)


def _typical(sizes: Array) -> Array:
    """A geometric mean of the positive entries, without those that stand far above the rest."""
    logs = jnp.log(positive_or_one(sizes))

    def mean_of(chosen: Array) -> Array:
        return jnp.sum(jnp.where(chosen, logs, 0)) / positive_or_one(
            jnp.sum(chosen, dtype=logs.dtype)
        )

    return jnp.exp(mean_of((sizes > 0) & (logs <= mean_of(sizes > 0) + 1)))


def noticeable(problem: FlatProblem, sizes: Array, jacobian: Array) -> Array:
    """`sizes`, raised until a move of that size shows in some row above the tolerance."""
    effects = jnp.abs(jacobian) * sizes[None, :]
    shares = jnp.max(effects / positive_or_one(jnp.max(effects, axis=1))[:, None], axis=0)
    growth = jnp.clip(30 * default_tolerance(sizes) / positive_or_one(shares), 1, 1e6)
    return within_widths(problem, sizes * growth)


def within_widths(problem: FlatProblem, sizes: Array) -> Array:
    """`sizes`, cut to the width of the bounds. A fixed variable keeps its size."""
    if not problem.bounded:
        return sizes
    lower, upper = problem.box(sizes)
    return jnp.where(upper > lower, jnp.minimum(sizes, upper - lower), sizes)


def unless_fixed(problem: FlatProblem, sizes: Array) -> Array:
    """`sizes`, but 0 for a variable that its bounds fix."""
    if not problem.bounded:
        return sizes
    lower, upper = problem.box(sizes)
    return jnp.where(upper > lower, sizes, 0)


def sampled_row_sizes(problem: FlatProblem, x: Array, extents: list[Array], seed: Array) -> Array:
    """For each extent, the norms of the Jacobian's rows, from slopes along four directions."""

    def row_sizes(extent: Array) -> Array:
        def slopes(index: Array) -> Array:
            direction = extent * jnp.sign(noise(x, seed + index))
            return linearize(problem.values, x, direction).slope  # type: ignore[return-value]

        return norm(jax.vmap(slopes, out_axes=1)(jnp.arange(4, dtype=seed.dtype))) / 2

    sizes = jax.vmap(row_sizes)(jnp.stack(extents))
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


def nudged(problem: FlatProblem, x: Array, depth: float, seed: Array) -> Array:
    """A start, moved a little. Many lie on a kink or a saddle, which symmetry would never leave."""
    guess = guess_scales(problem, x).variables
    sizes = within_widths(problem, jnp.where(x != 0, jnp.abs(x), guess))
    zero = jnp.zeros((), x.dtype)
    return displaced(problem, x, sizes, zero + default_tolerance(x), zero + depth, seed)


def displaced(
    problem: FlatProblem, x: Array, sizes: Array, distance: Array, depth: Array, seed: Array
) -> Array:
    """x moved at random by up to `distance`, then `depth` inside its bounds; both are relative."""
    x = x + distance * sizes * noise(x, seed)
    if not problem.bounded:
        return x
    lower, upper = problem.box(x)
    # A few units in the last place, since a smaller push would round back onto the bound.
    push = jnp.maximum(depth * sizes, 4 * roundoff(x) * jnp.abs(x))
    push = jnp.minimum(push, (upper - lower) / 4)
    return jnp.clip(x, lower + push, upper - push)
