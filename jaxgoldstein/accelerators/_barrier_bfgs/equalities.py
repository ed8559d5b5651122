"""Equalities, linearised inside each step, as in sequential quadratic programming.

The step comes from a *model* merit. Its penalty is so stiff that the step solves c + Jd = 0 if it
can, and gives the next multipliers. Being finite, it also copes with equalities that
are redundant or inconsistent (Wright's stabilised SQP, 1998). The line search then uses those
multipliers, and as weak a penalty as it can (Gill, Murray, Saunders and Wright, 1992).
"""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import default_tolerance, dot, positive_or_one, roundoff, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._barrier_bfgs.merit import Merit, merit_terms
from jaxgoldstein.accelerators._barrier_bfgs.state import BarrierState

MOST_FORCE = 1e3  # how far ν may move in one step, relative to itself and to f's slope
SUSPECT_FORCE = 10  # relative to f's slope: a larger ν may be fighting the barrier
STIFFEST = 0.625  # the model's penalty is at most this power of 1/roundoff


def model_merit(problem: FlatProblem, state: BarrierState) -> Merit:
    merit, values, rows = state.merit, state.base.values, state.proposal.scales.rows
    misses = jnp.abs(problem.eq_of(values))
    # The units follow the gradients, but never so fast that the base falls outside the funnel.
    least = jnp.maximum(0.3 * merit.eq_units, 1.01 * misses / merit.funnel)
    units = jnp.maximum(problem.eq_of(rows), least)
    units = jnp.where(problem.eq_of(rows) + misses > 0, units, merit.eq_units)
    slope, force = _slope(state), jnp.max(jnp.abs(merit.nu) * units)
    pull = slope + force
    matching = pull / jnp.max(misses / units)  # the penalty whose force equals that pull
    # The penalty must also outweigh the metric's own curvature across each equality.
    give = state.metric.give(problem.eq_of(state.base.jacobian) / units[:, None])
    rho = MOST_FORCE * jnp.maximum(matching, 1 / jnp.min(jnp.where(give > 0, give, jnp.inf)))
    least_curvature = jnp.where(jnp.max(give) > 0, 1 / jnp.max(give), 0)
    # Beyond this, the rounding of c + Jd would swamp ν.
    cap = roundoff(rows) ** -STIFFEST * (pull + least_curvature)
    # If the equalities leave the barrier no interior, ν grows as μ/c. So c must wait for μ.
    waits = (force > SUSPECT_FORCE * slope) & (dot(jnp.abs(merit.nu), misses) < 10 * merit.mu)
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
    # An inconsistent system adds multipliers that exert no force. A second solve filters them out.
    normals = problem.eq_of(base.jacobian) / model.eq_units[:, None]
    nu = -model.rho * dot(normals, state.metric.step(state.metric.solve(dot(raw, normals))[0]))
    nu = jnp.where(jnp.max(jnp.abs(c)) > roundoff(c) ** STIFFEST, nu, raw)
    # What is left of the model's decrement without its penalty: d·(B + C)d.
    curvature = jnp.maximum(decrement - model.rho * dot(rates, rates), 0)
    descent, closing = curvature + dot(raw - nu, rates), -dot(c, rates)
    # With this much, the merit would fall even if ν were moved along with x.
    rise = jnp.maximum(2 * dot(c, nu - merit.nu * model.eq_units), 0) + curvature / 2 - descent
    needed = jnp.where(closing > 0, rise / closing, 0)
    needed = jnp.maximum(needed, (_slope(state) + jnp.max(jnp.abs(nu))) / merit.funnel)
    rho = jnp.maximum(needed, jnp.sqrt(needed) * jnp.sqrt(merit.rho))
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
