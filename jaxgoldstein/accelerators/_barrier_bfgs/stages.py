"""The barrier accelerator's schedule: where a stage begins, when μ falls, and when it ends."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import (
    count,
    default_tolerance,
    norm,
    positive_or_one,
    roundoff,
    select,
)
from jaxgoldstein._core.problem import FlatProblem, Scales
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs.bfgs import Dense
from jaxgoldstein.accelerators._barrier_bfgs.merit import Merit, has_levels, slacks
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    NEW_STAGE,
    SAME_POINT,
    TRIAL,
    BarrierState,
    Point,
    Trial,
    knows_rows,
    no_progress,
)

MAX_KICKS = 6
MAX_LEVELS = 40
WARM_DISTANCE = 1e-2  # how far, relative to its size, a nearby problem's solution is taken to be


def scales_at(problem: FlatProblem, state: BarrierState, trial: Trial) -> Scales:
    """The scales, with each row's measured afresh if its gradient is at hand."""
    scales = state.proposal.scales
    if not knows_rows(problem, state):
        return scales
    rows = norm(trial.point.jacobian * trial.extent[None, :])
    return scales._replace(rows=jnp.where(jnp.isfinite(trial.value), rows, scales.rows))


def is_due(problem: FlatProblem, state: BarrierState, trial: Trial, scales: Scales) -> Array:
    """Whether a new stage begins at this trial."""
    restored = state.merit.restoring & _is_inside(problem, state, scales, trial.point)
    # An inherited metric is too tight by far if the kinks have moved.
    unfit = state.warm & (state.bracket.length > 100)
    outgrown = trial.accepted & (unfit | _has_outgrown(scales, trial.point.x))
    return (state.purpose == NEW_STAGE) | ((restored | outgrown) & (state.purpose == TRIAL))


def _is_inside(problem: FlatProblem, state: BarrierState, scales: Scales, point: Point) -> Array:
    """Whether a barrier can start here. Equalities need to have been met only once."""
    strict = jnp.all(problem.ineq_of(point.values) <= -scales.margins(problem))
    met = jnp.all(jnp.abs(problem.eq_of(point.values)) <= scales.eq_tolerances(problem))
    return strict & (met | state.proposal.interior)


def _has_outgrown(scales: Scales, x: Array) -> Array:
    """Whether the start misjudged the size of x, so that μ and the metric are far too small."""
    return jnp.max(jnp.abs(x)) > 30 * jnp.max(scales.variables)


def begin_stage(
    problem: FlatProblem, state: BarrierState, point: Point
) -> tuple[BarrierState, Array]:
    """Choose the first merit function and metric. Also return whether the point is unusable."""
    outgrown = _has_outgrown(state.proposal.scales, point.x)
    first = ~state.proposal.interior | outgrown | state.warm
    scales, sizes = _measure(problem, state, point, outgrown | (first & ~state.warm))
    x, values, rows = point.x, point.values, scales.rows
    restoring = ~_is_inside(problem, state, scales, point)
    usable = (restoring | jnp.isfinite(values[0])) & jnp.all(problem.ineq_of(values) < jnp.inf)
    usable &= jnp.all(jnp.isfinite(problem.eq_of(values)))

    slack = slacks(problem, x, values)
    units = jnp.concatenate([problem.ineq_of(rows), *[sizes, sizes] * problem.bounded])
    # Where a gradient vanishes, the violation gives the unit instead.
    reach = jnp.maximum(units, jnp.maximum(2 * slack, -slack / 10))
    reach = jnp.where(jnp.isfinite(reach), reach, 0)
    misses = jnp.abs(problem.eq_of(values))
    eq_units = positive_or_one(jnp.maximum(problem.eq_of(rows), misses / 5))
    # With a constant objective, any unit will do.
    unit = positive_or_one(jnp.maximum(rows[0], state.warm * scales.first_rows[0] * WARM_DISTANCE))
    nearness = jnp.where(state.warm, WARM_DISTANCE, jnp.ones_like(unit))
    margin = jnp.where(first, 0.03 * nearness, 10 * default_tolerance(x))
    mu = jnp.where(first, 0.1 * unit * nearness, jnp.minimum(state.pressure, 0.1 * unit))
    mu = jnp.where(restoring, 0.01 * margin**2, mu) / jnp.maximum(jnp.sum(reach > 0), 1).astype(
        x.dtype
    )
    merit = Merit(
        restoring=restoring,
        mu=mu if has_levels(problem) else jnp.zeros_like(mu),
        margin=margin,
        reach=reach,
        nu=jnp.where(restoring, 0, state.merit.nu),
        rho=jnp.where(restoring, 1, 10 * unit),
        eq_units=eq_units,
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
            interior=state.proposal.interior | (usable & ~restoring), scales=scales
        ),
        purpose=count(TRIAL if knows_rows(problem, state) else SAME_POINT),
        warm=state.warm & (restoring | inherits),
        base=point,
        merit=merit,
        duals=jnp.where((slack > 0) & (reach > 0), duals, 0),
        metric=state.metric.reset(sizes / jnp.sqrt(curvature), inherits),
        bracket=state.bracket._replace(allowance=jnp.zeros_like(mu)),
        progress=no_progress(jnp.zeros_like(mu)),
    )
    return begun, ~usable


def _measure(
    problem: FlatProblem, state: BarrierState, point: Point, anew: Array
) -> tuple[Scales, Array]:
    """The problem's scales at the point, and how far each variable is free to move."""
    x, gradient, scales = point.x, point.jacobian[0], state.proposal.scales
    variables = _units.variable_sizes(problem, state.start, x, point.values[0], gradient)
    variables = jnp.where(anew, variables, scales.variables)
    # Sizes err on the large side, since BFGS is quick to shrink its steps and slow to grow them.
    sizes = _units.within_widths(problem, jnp.maximum(variables, jnp.abs(x)))
    if knows_rows(problem, state):
        rows = norm(point.jacobian * sizes[None, :])
    else:
        rows = _units.sampled_row_sizes(problem, x, sizes, state.seed)
    kept = select(anew, (gradient, rows), (scales.gradient, scales.first_rows))
    if problem.bounded:
        lower, upper = problem.box(x)
        sizes = jnp.where(upper > lower, sizes, 0)
    return Scales(variables, kept[0], rows, kept[1]), sizes


def review_level(
    problem: FlatProblem, state: BarrierState, promise: Array, failed: Array
) -> tuple[BarrierState, Array]:
    """Cut μ if little more can be gained at this level. Also return whether restoration failed."""
    merit, progress, scales = state.merit, state.progress, state.proposal.scales
    value, values, eps = state.bracket.value, state.base.values, roundoff(promise)
    worth = jnp.maximum(scales.rows[0], jnp.minimum(scales.first_rows[0], jnp.abs(values[0])))
    floor = eps**0.75 * jnp.where(merit.restoring, jnp.maximum(value, 100 * eps**1.25), worth)
    negligible = jnp.maximum(2 * eps * jnp.abs(value), floor / 20)

    improved = value < progress.record - jnp.maximum(negligible, merit.mu * (merit.mu > floor))
    idle = jnp.where(improved, 0, progress.idle + 1)
    bored = idle > 20 + 2 * (problem.size if isinstance(state.metric, Dense) else 20)
    c = problem.eq_of(values)
    met = merit.restoring | jnp.all(jnp.abs(c) <= scales.eq_tolerances(problem) / 10)
    last = ((merit.mu <= floor) & met) | (progress.level >= MAX_LEVELS)
    quiet = jnp.where(last & (failed | (promise <= negligible)), progress.quiet + 1 + failed, 0)
    finished = last & ((quiet >= 3) | bored)
    record = jnp.where(improved, value, progress.record)
    prices = 2 * jnp.abs(merit.nu) + default_tolerance(value) * worth / merit.eq_units
    state = state._replace(
        proposal=state.proposal._replace(done=finished & ~merit.restoring, eq_prices=prices),
        progress=progress._replace(quiet=quiet, idle=idle, record=record),
    )
    if has_levels(problem):
        descend = ~last & (failed | bored | (promise <= jnp.maximum(merit.mu, negligible)))
        state = select(descend, _next_level(problem, state, floor, met), state)
    return state, finished & merit.restoring


def _next_level(
    problem: FlatProblem, state: BarrierState, floor: Array, met: Array
) -> BarrierState:
    merit, progress, c = state.merit, state.progress, problem.eq_of(state.base.values)
    lowering, zero = ~merit.restoring, jnp.zeros_like(floor)
    mu = jnp.where(lowering, jnp.where(merit.mu > floor, merit.mu / 10, merit.mu), merit.mu / 100)
    merit, miss = merit._replace(mu=mu, margin=merit.margin / 10), progress.miss
    if problem.num_eq:
        miss = jnp.max(jnp.abs(c) / merit.eq_units)
        growth = jnp.where(lowering & ~met, jnp.where(miss > progress.miss / 5, 8, 2), 1)
        nu = merit.nu + lowering * merit.rho * c / merit.eq_units**2
        merit = merit._replace(nu=nu, rho=merit.rho * growth)
    return state._replace(
        # Without each constraint's gradient, the new merit's needs a new evaluation.
        purpose=state.purpose if knows_rows(problem, state) else count(SAME_POINT),
        merit=merit,
        bracket=state.bracket._replace(allowance=zero),
        progress=no_progress(zero)._replace(level=progress.level + 1, miss=miss),
    )


def kick(problem: FlatProblem, state: BarrierState, wanted: Array, origin: Array) -> BarrierState:
    """Begin again from a random point near `origin`, further each time, and in the end give up."""
    distance = jnp.where(state.kicks == 0, 0.01, 0.3 * state.kicks.astype(origin.dtype))
    sizes = jnp.maximum(state.proposal.scales.variables, jnp.abs(origin))
    seed = state.seed + wanted
    x = _units.displaced(problem, origin, sizes, distance, 0.01 * distance, seed)
    done = state.proposal.done | (wanted & (state.kicks >= MAX_KICKS))
    return state._replace(
        proposal=state.proposal._replace(x=x, done=done),
        purpose=jnp.where(wanted, NEW_STAGE, state.purpose),
        kicks=state.kicks + wanted,
        seed=seed,
    )
