"""When a stage of the barrier accelerator begins, and with what merit and metric."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._core.arrays import all_finite, count, positive_or_one
from jaxgoldstein._core.problem import FlatProblem, Scales, closeness
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs import scaling, settings
from jaxgoldstein.accelerators._barrier_bfgs.merit import Merit, has_levels, slacks
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    NEW_STAGE,
    SAME_POINT,
    TRIAL,
    BarrierState,
    Point,
    Trial,
    knows_rows,
    linearises,
    no_progress,
    penalises,
    relative_violation,
)


def is_due(problem: FlatProblem, state: BarrierState, trial: Trial, scales: Scales) -> Array:
    """Whether a new stage begins at this trial."""
    is_restored = state.merit.restoring & _is_inside(problem, state, scales, trial.point)
    is_unfit = state.warm & (state.bracket.length > settings.UNFIT_LENGTH)
    is_outgrown = trial.accepted & (is_unfit | scaling.is_outgrown(scales, trial.point.x))
    return (state.purpose == NEW_STAGE) | ((is_restored | is_outgrown) & (state.purpose == TRIAL))


def begin_stage(
    problem: FlatProblem, state: BarrierState, point: Point
) -> tuple[BarrierState, Array]:
    """Measure the scales, and choose the merit and metric. Also return if the point is unusable."""
    before, values = state.proposal, point.values
    is_outgrown = scaling.is_outgrown(before.scales, point.x)
    # f may have been lowered only by leaving the equalities.
    state = state._replace(must_restore=state.must_restore | (is_outgrown & (problem.num_eq > 0)))
    # Restoration may have ended where a pinched set is thinnest, which says nothing of x's size.
    anew = is_outgrown | (~before.interior & ~state.warm & ~jnp.any(before.scales.pinched))
    scales, sizes = scaling.at_new_stage(problem, state, point, anew)

    is_restored = state.merit.restoring & (state.purpose == TRIAL) & ~is_outgrown
    restoring = ~is_restored & ~_is_inside(problem, state, scales, point)
    is_usable = (restoring | jnp.isfinite(values[0])) & jnp.all(problem.ineq_of(values) < jnp.inf)
    is_usable &= all_finite(problem.eq_of(values))

    state = state.proposing(scales=scales)._replace(base=point)
    slack = slacks(problem, point.x, values)
    units = jnp.concatenate([problem.ineq_of(scales.rows), *[sizes, sizes] * problem.bounded])
    is_first = ~before.interior | is_outgrown | state.warm
    merit = _first_merit(problem, state, slack, units, restoring, is_first)
    inherits = state.warm & ~restoring & (state.progress.level < 0)
    duals = jnp.where(inherits & (state.duals > 0), state.duals, merit.mu / slack)
    curvature = _first_curvature(problem, state, merit, slack, units)
    steps = _units.noticeable(problem, sizes, point.jacobian) / jnp.sqrt(curvature)

    eq_sizes, limits = _eq_sizes(problem, state), settings.EQ_LIMIT * scales.eq_tolerances(problem)
    has_no_ceiling = jnp.isinf(state.eq_ceilings) & (eq_sizes > 0)
    begun = state.proposing(
        interior=before.interior | (is_usable & ~restoring),
        outlook=jnp.full_like(merit.mu, jnp.inf),
        eq_limits=jnp.where(before.interior, before.eq_limits, limits),
    )._replace(
        purpose=count(TRIAL if knows_rows(problem, state) else SAME_POINT),
        warm=state.warm & (restoring | inherits),
        must_restore=state.must_restore & restoring,
        eq_ceilings=jnp.where(has_no_ceiling, settings.EQ_CEILING * eq_sizes, state.eq_ceilings),
        merit=merit,
        duals=jnp.where((slack > 0) & (merit.reach > 0), duals, 0),
        metric=state.metric.reset(steps, inherits),
        progress=no_progress(jnp.zeros_like(merit.mu)),
    )
    return begun, ~is_usable


def _first_merit(
    problem: FlatProblem,
    state: BarrierState,
    slack: Array,
    units: Array,
    restoring: Array,
    is_first: Array,
) -> Merit:
    """`units` are the slacks' changes over x's sizes. A later stage takes up `next_mu`."""
    # Where a gradient vanishes, the slack or the violation gives the unit instead.
    reach = jnp.maximum(units, jnp.maximum(2 * slack, -slack / 10))
    reach = jnp.where(jnp.isfinite(reach), reach, 0)
    pinched = jnp.pad(state.proposal.scales.pinched, (0, slack.size - problem.num_ineq))
    reach = jnp.where(pinched, jnp.maximum(reach, state.merit.reach), reach)

    unit, distance = _unit_and_distance(state)
    margin, mu = settings.MARGIN * distance, settings.FIRST_BARRIER * unit * distance
    mu = jnp.where(is_first, mu, jnp.minimum(state.next_mu, mu))
    mu = jnp.where(restoring, settings.RESTORING_BARRIER * margin**2, mu)
    mu /= jnp.maximum(jnp.sum(reach > 0), 1).astype(mu.dtype)

    is_ineq = (np.arange(slack.size) < problem.num_ineq).astype(mu.dtype)
    on_pinched = jnp.where(pinched, settings.FIRST_PENALTY * unit * (unit / mu), 0)
    is_linearised = linearises(problem, state)
    return Merit(
        restoring=restoring,
        mu=mu if has_levels(problem) else jnp.zeros_like(mu),
        margin=jnp.where(restoring, margin, 0),
        reach=reach,
        nu=jnp.where(restoring | (is_linearised & ~state.warm), 0, state.merit.nu),
        rho=jnp.where(restoring, 1, unit * (1 if is_linearised else settings.FIRST_PENALTY)),
        eq_units=positive_or_one(_eq_sizes(problem, state)),
        funnel=_funnel(problem, state),
        penalties=jnp.where(restoring, is_ineq, on_pinched),
    )


def _first_curvature(
    problem: FlatProblem, state: BarrierState, merit: Merit, slack: Array, units: Array
) -> Array:
    """The merit's slope over the length of the first step, both in the variables' sizes."""
    reach, rows = positive_or_one(merit.reach), state.proposal.scales.rows
    of_ineq = ((merit.margin - slack / reach) * units / reach)[: problem.num_ineq]
    of_eq = jnp.abs(problem.eq_of(state.base.values)) * problem.eq_of(rows) / merit.eq_units**2
    slope = positive_or_one(jnp.max(jnp.concatenate([of_ineq, of_eq]), initial=0))
    unit, distance = _unit_and_distance(state)
    usual = unit / (settings.FIRST_STEP * distance)
    return jnp.where(merit.restoring, slope / settings.RESTORING_STEP, usual)


def _unit_and_distance(state: BarrierState) -> tuple[Array, Array]:
    """f's scale, or any if it is constant; and how far off the solution is taken to be."""
    scales = state.proposal.scales
    inherited = state.warm * scales.first_rows[0] * settings.WARM_DISTANCE
    unit = positive_or_one(jnp.maximum(scales.rows[0], inherited))
    return unit, jnp.where(state.warm, settings.WARM_DISTANCE, jnp.ones_like(unit))


def _eq_sizes(problem: FlatProblem, state: BarrierState) -> Array:
    """Large enough that the base lies within half of the wide funnel."""
    least = jnp.abs(problem.eq_of(state.base.values)) / (settings.WIDE_FUNNEL / 2)
    return jnp.maximum(problem.eq_of(state.proposal.scales.rows), least)


def _is_inside(problem: FlatProblem, state: BarrierState, scales: Scales, point: Point) -> Array:
    """Whether a barrier can start here. Equalities need only be near, unless they were lost."""
    strict = (problem.ineq_of(point.values) <= -scales.margins(problem)) | scales.pinched
    if penalises(problem, state):
        most = jnp.where(state.proposal.interior, jnp.inf, 1)
    else:
        entry = settings.FUNNEL_ENTRY * _funnel(problem, state) / closeness(point.x)
        most = jnp.where(state.must_restore, 1, entry)
    return jnp.all(strict) & (relative_violation(problem, scales, point.values) <= most)


def _funnel(problem: FlatProblem, state: BarrierState) -> Array:
    zero = jnp.zeros_like(state.next_mu)
    if penalises(problem, state):
        return zero + settings.WIDE_FUNNEL
    return settings.FUNNEL_CUT ** state.perturbations.astype(zero.dtype)
