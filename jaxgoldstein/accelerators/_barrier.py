"""The primal-dual log barrier's steps, which BFGS and Newton's method share.

Slacks run over the inequalities, and then over any lower and upper bounds. A slack s with the
multiplier λ is on the central path when λ·s = μ. NW stands for Nocedal and Wright (2006).
"""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.problem import FlatProblem


def slack_rates(problem: FlatProblem, of_ineq: Array, dx: Array) -> Array:
    """How the slacks change along a step dx, given how the inequalities' do."""
    return jnp.concatenate([of_ineq, dx, -dx]) if problem.bounded else of_ineq


def next_duals(mu: Array, duals: Array, slacks: Array, rates: Array) -> Array:
    """Newton's step on λ·s = μ (NW, 19.6)."""
    return (mu - duals * rates) / slacks


def near_centre(duals: Array, mu: Array, slacks: Array, least: float, most: float) -> Array:
    """λ, with λ·s kept between these multiples of μ (Wächter and Biegler's (16))."""
    central = mu / slacks
    return jnp.clip(duals, least * central, most * central)


def to_boundary(slacks: Array, rates: Array, counts: Array, share: float) -> Array:
    """For each slack that `counts`, the length that takes this share of it (NW, 19.9)."""
    return jnp.where(counts & (rates < 0), share * slacks / -rates, jnp.inf)


def inside_bounds(problem: FlatProblem, base: Array, x: Array, share: Array | float) -> Array:
    """x, moved back from any bound to which it has gone more than this share of the way."""
    if not problem.bounded:
        return x
    lower, upper = problem.box(x)
    x = jnp.clip(x, base - share * (base - lower), base + share * (upper - base))
    return jnp.where((x > lower) & (x < upper), x, base)  # it may round onto a bound
