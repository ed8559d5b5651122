"""Inequalities that leave no interior, on which a barrier would send multipliers to infinity.

Until an interior is found, such a row is relaxed in step with μ (Hinder and Ye, arXiv:1801.03072).
That holds a free multiplier at a limit, and leaves inside every row whose own is below the limit.
"""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.problem import FlatProblem, violation
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.state import NewtonState


def relaxations(problem: FlatProblem, state: NewtonState, blurs: Array) -> Array:
    """`blurs` is how far smoothing may move each inequality."""
    progress, units = state.progress, state.units
    limits = settings.MULTIPLIER_REACH * units.objective / units.rows[: problem.num_ineq]
    pressure = problem.ineq_of(state.point.duals.weights) / limits
    most = jnp.maximum(-state.proposal.scales.margins(problem) / 2, 0)  # 0 unless it is pinched
    relaxed = blurs * jnp.minimum(pressure, settings.MOST_PRESSURE) + jnp.minimum(
        progress.mu / limits, most
    )
    return jnp.where(state.is_restoring | (progress.has_interior & (most == 0)), 0, relaxed)


def with_pinches(
    problem: FlatProblem, state: NewtonState, values: Array, is_feasible: Array
) -> NewtonState:
    """A row that keeps missing by less than an equality's tolerance is granted that tolerance."""
    progress, scales = state.progress, state.proposal.scales
    loose = scales._replace(pinched=jnp.ones_like(scales.pinched))
    is_near = violation(problem, values, settings.NEAR_MISS * loose.tolerances(problem)) == 0
    # An inequality that an equality implies is met or missed with that equality's residual.
    residual = jnp.max(jnp.abs(problem.eq_of(values) / problem.eq_of(scales.rows)), initial=0)
    doubt = settings.IMPLIED * residual * problem.ineq_of(scales.rows)
    is_outside = problem.ineq_of(values) >= -scales.margins(problem) - doubt
    has_interior = progress.has_interior | (is_near & ~jnp.any(is_outside))
    near_misses = jnp.where(is_near & ~has_interior, progress.near_misses + ~is_feasible, 0)
    pinched = scales.pinched | (is_outside & (near_misses >= settings.MAX_NEAR_MISSES))
    return state._replace(
        proposal=state.proposal._replace(scales=scales._replace(pinched=pinched)),
        progress=progress._replace(has_interior=has_interior, near_misses=near_misses),
    )
