"""Equalities, linearised inside each step, as in sequential quadratic programming.

The step comes from a *model* merit. Its penalty is so stiff that the step solves c + Jd = 0 if it
can, and gives the next multipliers. Being finite, it also copes with equalities that
are redundant or inconsistent (Wright's stabilised SQP, 1998). The line search then uses those
multipliers, and as weak a penalty as it can (Gill, Murray, Saunders and Wright, 1992).
"""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import dot, positive_or_one, roundoff, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein.accelerators._barrier_bfgs import settings
from jaxgoldstein.accelerators._barrier_bfgs.merit import Merit, merit_terms
from jaxgoldstein.accelerators._barrier_bfgs.state import BarrierState


def model_merit(problem: FlatProblem, state: BarrierState) -> Merit:
    merit, rows = state.merit, problem.eq_of(state.proposal.scales.rows)
    violations = jnp.abs(problem.eq_of(state.base.values))
    # The units follow the gradients, but never so fast that the base falls outside the funnel.
    least = jnp.maximum(
        settings.FASTEST_UNIT_CUT * merit.eq_units, 1.01 * violations / merit.funnel
    )
    units = jnp.where(rows + violations > 0, jnp.maximum(rows, least), merit.eq_units)
    slope, multiplier = _slope(state), jnp.max(jnp.abs(merit.nu) * units)
    matching = (slope + multiplier) / jnp.max(violations / units)  # the penalty with their slope
    # The penalty must also outweigh the metric's own curvature across each equality.
    inverses = state.metric.inverse_curvatures(problem.eq_of(state.base.jacobian) / units[:, None])
    most_curvature = 1 / jnp.min(jnp.where(inverses > 0, inverses, jnp.inf))
    least_curvature = jnp.where(jnp.max(inverses) > 0, 1 / jnp.max(inverses), 0)
    rho = settings.MOST_MULTIPLIER_STEP * jnp.maximum(matching, most_curvature)
    # Beyond this, the rounding of c + Jd would swamp ν.
    cap = roundoff(rows) ** -settings.PENALTY_POWER * (slope + multiplier + least_curvature)
    # If the equalities leave the barrier no interior, ν grows as μ/c. So c must wait for μ.
    waits = multiplier > settings.SUSPECT_MULTIPLIER * slope
    waits &= dot(jnp.abs(merit.nu), violations) < settings.CUT * merit.mu
    cap = jnp.where(waits, jnp.minimum(cap, matching), cap)
    model = merit._replace(rho=jnp.minimum(rho, cap), eq_units=units)
    return select(merit.restoring, merit, model)


def line_merit(
    problem: FlatProblem,
    state: BarrierState,
    model: Merit,
    step: Array,
    value_rates: Array,
    decrement: Array,
) -> tuple[Merit, Array, Array, Array]:
    """The merit to search along the model's step, its value and decrement, and the longest step."""
    base, merit, scales = state.base, state.merit, state.proposal.scales
    c, rates = (problem.eq_of(a) / model.eq_units for a in (base.values, value_rates))
    raw = merit.nu * model.eq_units + model.rho * (c + rates)
    # An inconsistent system adds multipliers that cancel. A second solve filters them out.
    normals = problem.eq_of(base.jacobian) / model.eq_units[:, None]
    nu = -model.rho * dot(normals, state.metric.step(state.metric.solve(dot(raw, normals))[0]))
    nu = jnp.where(jnp.max(jnp.abs(c)) > roundoff(c) ** settings.PENALTY_POWER, nu, raw)
    # What is left of the model's decrement without its penalty: d·(B + C)d.
    curvature = jnp.maximum(decrement - model.rho * dot(rates, rates), 0)
    descent, closing = curvature + dot(raw - nu, rates), -dot(c, rates)
    # With this much, the merit would fall even if ν were moved along with x.
    rise = jnp.maximum(2 * dot(c, nu - merit.nu * model.eq_units), 0) + curvature / 2 - descent
    needed = jnp.where(closing > 0, rise / closing, 0)
    rho = jnp.maximum(needed, (_slope(state) + jnp.max(jnp.abs(nu))) / merit.funnel)
    searched = model._replace(nu=nu / model.eq_units, rho=rho)
    merit = select(merit.restoring, merit, searched)
    decrement = jnp.where(merit.restoring, decrement, descent + rho * closing)
    # Past the whole step the equalities are missed again, on the other side.
    returns = jnp.max(jnp.abs(c)) > 0.01 * jnp.max(jnp.abs(step) / scales.extent(base.x))
    longest = jnp.where(returns & ~merit.restoring, 1, jnp.full_like(rho, jnp.inf))
    return merit, merit_terms(problem, merit, base.x, base.values).value, decrement, longest


def _slope(state: BarrierState) -> Array:
    """f's slope, with a floor: at a smooth minimum the equalities must not go slack with it."""
    scales = state.proposal.scales
    return positive_or_one(scales.rows[0] + default_tolerance(scales.rows) * scales.first_rows[0])
