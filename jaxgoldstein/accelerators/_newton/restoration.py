"""Minimises the ℓ₁ norm of the violation. Each constraint is then a kink, so the same step serves.

f's weight is 0 meanwhile. If nothing is feasible, the norm leaves only the rows at fault violated.
"""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import tail
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._newton import smoothing
from jaxgoldstein.accelerators._newton.state import NewtonState


def prices_of(state: NewtonState) -> Array:
    """What a unit of each constraint's violation costs."""
    return state.units.natural / state.units.rows


def least_slopes(problem: FlatProblem, like: Array) -> Array:
    """max(g, 0) for an inequality has slopes from 0 to 1, and |c| for an equality from −1."""
    return jnp.where(jnp.arange(problem.num_values - 1) < problem.num_ineq, 0, -jnp.ones_like(like))


def penalty(problem: FlatProblem, state: NewtonState, levels: Array) -> tuple[Array, Array, Array]:
    """The smoothed norm, its gradient in the constraints, and its curvature in each."""
    prices, low = prices_of(state), least_slopes(problem, state.progress.mu)
    slopes, taus = tail(state.point.duals.weights, 1) / prices, state.progress.mu / prices
    kinks = smoothing.interval(low, levels, slopes, taus)
    value = jnp.sum(prices * (jnp.maximum(low * levels, levels) + kinks.rise))
    return value, prices * kinks.slope, prices * kinks.diagonal


def gap(problem: FlatProblem, state: NewtonState, levels: Array) -> Array:
    """The norm, less the multipliers' lower bound on it."""
    terms = prices_of(state) * jnp.maximum(least_slopes(problem, levels[:1]) * levels, levels)
    return jnp.sum(terms - tail(state.point.duals.weights, 1) * levels)


def projected(problem: FlatProblem, state: NewtonState, weights: Array) -> Array:
    """No multiplier can exceed its price."""
    prices = prices_of(state)
    ys = jnp.clip(tail(weights, 1), least_slopes(problem, weights[0]) * prices, prices)
    return jnp.append(weights[0], ys)
