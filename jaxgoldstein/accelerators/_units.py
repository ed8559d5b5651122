"""Measures a problem's own units, so that rescaling it changes nothing that the solver does."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import default_tolerance, noise, norm, roundoff
from jaxgoldstein._core.problem import FlatProblem, guess_scales
from jaxgoldstein.oracles._linearize import linearize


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


def within_widths(problem: FlatProblem, sizes: Array) -> Array:
    """`sizes`, cut to the width of the bounds. A fixed variable keeps its size."""
    if not problem.bounded:
        return sizes
    lower, upper = problem.box(sizes)
    return jnp.where(upper > lower, jnp.minimum(sizes, upper - lower), sizes)


def sampled_row_sizes(problem: FlatProblem, x: Array, extent: Array, seed: Array) -> Array:
    """The norms of the Jacobian's rows, to a small factor, from slopes along four directions."""

    def slopes(index: Array) -> Array:
        direction = extent * jnp.sign(noise(x, seed + index))
        return linearize(problem.values, x, direction).slope  # type: ignore[return-value]

    sizes = norm(jax.vmap(slopes, out_axes=1)(jnp.arange(4, dtype=seed.dtype))) / 2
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
