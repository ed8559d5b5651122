"""When a stage of the barrier accelerator begins, and with what units, merit and metric."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._core.arrays import (
    count,
    default_tolerance,
    norm,
    positive_or_one,
    select,
)
from jaxgoldstein._core.problem import FlatProblem, Scales, closeness, guess_scales
from jaxgoldstein.accelerators import _units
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
    miss_of,
    no_progress,
)

WARM_DISTANCE = 1e-2  # how far, relative to its size, a nearby problem's solution is taken to be


def scales_at(problem: FlatProblem, state: BarrierState, trial: Trial) -> Scales:
    """The scales, with each row's measured afresh if its gradient is at hand."""
    scales = state.proposal.scales
    if not knows_rows(problem, state):
        return scales
    measured = with_rows(problem, state, scales, trial.point, trial.extent)
    return select(jnp.isfinite(trial.value), measured, scales)


def with_rows(
    problem: FlatProblem, state: BarrierState, scales: Scales, point: Point, sizes: Array
) -> Scales:
    rows, offsets = norm(point.jacobian[None] * jnp.stack([sizes, scales.origin])[:, None])
    if not problem.num_eq:
        return scales._replace(rows=rows, offsets=offsets)
    # One variable's growth must not loosen an equality through the size it lends to the others.
    lent = jnp.minimum(sizes, guess_scales(problem, state.start).variables)
    own, borrowed = (
        norm(problem.eq_of(point.jacobian) * a[None, :]) for a in (point.x - scales.origin, lent)
    )
    eq_rows = jnp.maximum(own, jnp.minimum(borrowed, state.eq_ceilings))
    rows = jnp.concatenate([rows[: 1 + problem.num_ineq], eq_rows])
    return scales._replace(rows=rows, offsets=offsets)


def is_due(problem: FlatProblem, state: BarrierState, trial: Trial, scales: Scales) -> Array:
    """Whether a new stage begins at this trial."""
    restored = state.merit.restoring & _is_inside(problem, state, scales, trial.point)
    # An inherited metric is too tight by far if the kinks have moved.
    unfit = state.warm & (state.bracket.length > 100)
    outgrown = trial.accepted & (unfit | _has_outgrown(scales, trial.point.x))
    return (state.purpose == NEW_STAGE) | ((restored | outgrown) & (state.purpose == TRIAL))


def _is_inside(problem: FlatProblem, state: BarrierState, scales: Scales, point: Point) -> Array:
    """Whether a barrier can start here. Equalities need only be near, unless they were lost."""
    strict = (problem.ineq_of(point.values) <= -scales.margins(problem)) | scales.pinched
    if linearises(problem, state) or not problem.num_eq:
        near = jnp.where(state.strayed, 1, 0.3 * _funnel(problem, state) / closeness(point.x))
    else:
        near = jnp.where(state.proposal.interior, jnp.inf, 1)
    return jnp.all(strict) & (miss_of(problem, scales, point.values) <= near)


def _funnel(problem: FlatProblem, state: BarrierState) -> Array:
    """It narrows after each rescue."""
    zero = jnp.zeros_like(state.pressure)
    if problem.num_eq and not linearises(problem, state):
        return zero + 10
    return 0.3 ** state.kicks.astype(zero.dtype)


def _has_outgrown(scales: Scales, x: Array) -> Array:
    """Whether the start misjudged the size of x, so that μ and the metric are far too small."""
    return jnp.max(jnp.abs(x - scales.origin)) > 30 * jnp.max(scales.variables)


def begin_stage(
    problem: FlatProblem, state: BarrierState, point: Point
) -> tuple[BarrierState, Array]:
    """Choose the first merit function and metric. Also return whether the point is unusable."""
    outgrown = _has_outgrown(state.proposal.scales, point.x)
    # f may have been lowered only by leaving the equalities.
    state = state._replace(strayed=state.strayed | (outgrown & (problem.num_eq > 0)))
    first = ~state.proposal.interior | outgrown | state.warm
    # Restoration may have ended where a pinched set is thinnest, which says nothing of x's size.
    anew = outgrown | (first & ~state.warm & ~jnp.any(state.proposal.scales.pinched))
    scales, sizes = _measure(problem, state, point, anew)
    x, values, rows = point.x, point.values, scales.rows
    restored = state.merit.restoring & (state.purpose == TRIAL) & ~outgrown
    restoring = ~restored & ~_is_inside(problem, state, scales, point)
    usable = (restoring | jnp.isfinite(values[0])) & jnp.all(problem.ineq_of(values) < jnp.inf)
    usable &= jnp.all(jnp.isfinite(problem.eq_of(values)))

    slack = slacks(problem, x, values)
    units = jnp.concatenate([problem.ineq_of(rows), *[sizes, sizes] * problem.bounded])
    # Where a gradient vanishes, the violation gives the unit instead.
    reach = jnp.maximum(units, jnp.maximum(2 * slack, -slack / 10))
    reach = jnp.where(jnp.isfinite(reach), reach, 0)
    pinched = jnp.pad(scales.pinched, (0, slack.size - problem.num_ineq))
    reach = jnp.where(pinched, jnp.maximum(reach, state.merit.reach), reach)
    misses = jnp.abs(problem.eq_of(values))
    eq_sizes = jnp.maximum(problem.eq_of(rows), misses / 5)
    eq_units = positive_or_one(eq_sizes)
    # With a constant objective, any unit will do.
    unit = positive_or_one(jnp.maximum(rows[0], state.warm * scales.first_rows[0] * WARM_DISTANCE))
    nearness = jnp.where(state.warm, WARM_DISTANCE, jnp.ones_like(unit))
    lost = jnp.clip(jnp.max(misses / eq_units, initial=0), 10 * default_tolerance(x), 0.03)
    margin = jnp.where(first, 0.03 * nearness, lost)
    mu = jnp.where(first, 0.1 * unit * nearness, jnp.minimum(state.pressure, 0.1 * unit))
    mu = jnp.where(restoring, 0.01 * margin**2, mu) / jnp.maximum(jnp.sum(reach > 0), 1).astype(
        x.dtype
    )
    is_ineq = np.arange(slack.size) < problem.num_ineq
    penalties = jnp.where(
        restoring, is_ineq.astype(x.dtype), jnp.where(pinched, 10 * unit * (unit / mu), 0)
    )
    merit = Merit(
        restoring=restoring,
        mu=mu if has_levels(problem) else jnp.zeros_like(mu),
        margin=jnp.where(restoring, margin, 0),
        reach=reach,
        nu=jnp.where(restoring | (linearises(problem, state) & ~state.warm), 0, state.merit.nu),
        rho=jnp.where(restoring, 1, unit * (1 if linearises(problem, state) else 10)),
        eq_units=eq_units,
        funnel=_funnel(problem, state),
        penalties=penalties,
    )
    shortfalls = (margin - slack / positive_or_one(reach)) * units / positive_or_one(reach)
    pulls = [shortfalls[: problem.num_ineq], misses * problem.eq_of(rows) / eq_units**2]
    pull = jnp.max(jnp.concatenate(pulls), initial=0)
    # The first step is 0.3 of the variables' size; restoration may take up to 10, as Gauss-Newton.
    curvature = jnp.where(restoring, positive_or_one(pull) / 10, unit / (0.3 * nearness))
    # A dual above f's own slope would only make the barrier stiff, and slow to leave the boundary.
    duals = jnp.minimum(mu / slack, curvature / reach)
    inherits = state.warm & ~restoring & (state.progress.level < 0)
    duals = jnp.where(inherits & (state.duals > 0), state.duals, duals)
    begun = state._replace(
        proposal=state.proposal._replace(
            interior=state.proposal.interior | (usable & ~restoring),
            scales=scales,
            outlook=jnp.full_like(mu, jnp.inf),
            eq_limits=jnp.where(
                state.proposal.interior, state.proposal.eq_limits, eq_limits(problem, scales)
            ),
        ),
        purpose=count(TRIAL if knows_rows(problem, state) else SAME_POINT),
        warm=state.warm & (restoring | inherits),
        strayed=state.strayed & restoring,
        eq_ceilings=jnp.where(
            jnp.isinf(state.eq_ceilings) & (eq_sizes > 0), 100 * eq_sizes, state.eq_ceilings
        ),
        base=point,
        merit=merit,
        duals=jnp.where((slack > 0) & (reach > 0), duals, 0),
        metric=state.metric.reset(
            _units.noticeable(problem, sizes, point.jacobian) / jnp.sqrt(curvature), inherits
        ),
        bracket=state.bracket._replace(allowance=jnp.zeros_like(mu)),
        progress=no_progress(jnp.zeros_like(mu)),
    )
    return begun, ~usable


def eq_limits(problem: FlatProblem, scales: Scales) -> Array:
    """Tolerances grow with x. These do so only near a solution, and not while x runs away."""
    return 10 * scales.eq_tolerances(problem)


def _measure(
    problem: FlatProblem, state: BarrierState, point: Point, anew: Array
) -> tuple[Scales, Array]:
    """The problem's scales at the point, and how far each variable is free to move."""
    x, gradient, scales = point.x, point.jacobian[0], state.proposal.scales
    # While one variable grew, others may have settled, and only an old gradient has their units.
    earlier = jnp.where(_has_outgrown(scales, x), jnp.abs(scales.gradient), 0)
    steepness = jnp.maximum(jnp.abs(gradient), earlier)
    variables = _units.measured_anew(problem, scales, state.start, x, point.values[0], steepness)
    variables = jnp.where(anew, variables, scales.variables)
    # Sizes err on the large side, since BFGS is quick to shrink its steps and slow to grow them.
    sizes = _units.within_widths(problem, jnp.maximum(variables, jnp.abs(x - scales.origin)))
    if knows_rows(problem, state):
        scales = with_rows(problem, state, scales, point, sizes)
    else:
        rows, offsets = _units.sampled_row_sizes(problem, x, [sizes, scales.origin], state.seed)
        scales = scales._replace(rows=rows, offsets=offsets)
    kept = select(anew, (gradient, scales.rows), (scales.gradient, scales.first_rows))
    if problem.bounded:
        lower, upper = problem.box(x)
        sizes = jnp.where(upper > lower, sizes, 0)
    return scales._replace(variables=variables, gradient=kept[0], first_rows=kept[1]), sizes
