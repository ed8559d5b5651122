"""Between two stages: judge the point, and choose the next merit."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.accuracy import slope_share
from jaxgoldstein._core.arrays import (
    count,
    default_tolerance,
    positive_or_one,
    roundoff,
    select,
)
from jaxgoldstein._core.problem import FlatProblem, Scales
from jaxgoldstein.accelerators._multipliers import rescaling, review
from jaxgoldstein.accelerators._multipliers.merit import Merit, Terms, slacks
from jaxgoldstein.accelerators._multipliers.review import CHEAP, MAX_STEPS, Standing
from jaxgoldstein.accelerators._multipliers.state import (
    FIRST,
    FIRST_DAMPING,
    LOOSEST_FORCING,
    SAME_POINT,
    MultipliersState,
    Schedule,
)
from jaxgoldstein.accelerators._multipliers.units import Units
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._linearize import Linearization

MAX_IDLE = 12  # stages in a row that do not halve the error
SECOND_OPINION = 4  # after this many, the search is asked: the length may be all rounding
SOFTENING = 0.03  # of the stiffness, after a stage whose gradient was all magnified rounding
LOUDEST_NOISE = 1e-3  # in the slope of a kink, while the gap is open
SLACK_ULPS = 4  # the barrier holds a variable at least this far from its bound
MAX_EVALS, MAX_PRODUCTS = 4000, 200_000
SETTLING_FIRMNESS = 100  # the most, while x settles on steep terms and has yet to solve the rest


def next_stage(
    program: Program, problem: FlatProblem, state: MultipliersState, terms: Terms, at: Linearization
) -> MultipliersState:
    x, values, first = state.proposal.x, at.value, state.purpose == FIRST
    gradient, steepness = rescaling.gradients_at(state, terms, at)
    level = jnp.where(first, jnp.inf, review.level_of(program, problem, state, terms))
    scales, has_offsets = rescaling.resized(problem, state, terms, values[0], gradient, steepness)
    scales, sizes, units = rescaling.remeasured(program, problem, state, terms, scales, gradient)
    state = select(has_offsets, rescaling.zoomed(state, scales), state)
    # A stage that outgrew its sizes is judged in the new ones.
    judged = state._replace(merit=state.merit._replace(sizes=jnp.maximum(state.merit.sizes, sizes)))
    standing = review.standing(problem, judged, terms, values, scales, gradient, level)
    schedule, done = _judge(state, standing, jnp.minimum(jnp.abs(values[0]), level))
    failed = schedule.has_failed | ~jnp.isfinite(jnp.where(first, values[0], terms.value))
    schedule = _stiffen(state, schedule, standing, scales.rows[0], level)._replace(
        has_failed=failed
    )
    duals = select(first, state.merit.duals, terms.duals)
    goal = _finest_gap(state, standing, jnp.minimum(jnp.abs(values[0]), level)) / 4

    stiffness, penalties = _stiffnesses(
        program, state, terms, duals.weights, units, schedule, standing.gap, level
    )
    margins = _margins(problem, state, values, duals.weights, scales, goal)
    least = jnp.maximum(_barrier_weight(problem, state, schedule, standing), goal / x.size)
    # Damping is relative to the scale, and must not fall with it.
    damping = state.newton.damping * jnp.maximum(state.schedule.scale / schedule.scale / 2, 1)
    damping = jnp.where(first, state.newton.damping, jnp.minimum(damping, FIRST_DAMPING))
    newton = state.newton._replace(
        steps=count(0), forcing=jnp.full_like(least, LOOSEST_FORCING), damping=damping
    )
    mu, bound_duals = state.merit.mu, state.bound_duals
    if problem.bounded:
        bound_duals = jnp.where(first, least / positive_or_one(slacks(problem, x)), bound_duals)
        # Each slack comes to μ/dual, which x must have the digits to resolve.
        mu = jnp.maximum(least, SLACK_ULPS * roundoff(x) * jnp.abs(x)[None] * bound_duals)
    return state._replace(
        proposal=state.proposal._replace(
            done=(done & ~has_offsets) | failed,
            interior=state.proposal.interior | standing.is_inside,
            eq_prices=2 * jnp.abs(problem.eq_of(duals.weights)),
            scales=scales,
        ),
        purpose=count(SAME_POINT),
        gradient=gradient,
        merit=Merit(duals, stiffness, penalties, margins, mu, sizes),
        bound_duals=bound_duals,
        newton=newton,
        schedule=schedule._replace(mu=least),
    )


def _judge(state: MultipliersState, standing: Standing, f: Array) -> tuple[Schedule, Array]:
    """The record of progress, and whether it is time for a search."""
    schedule, products, first = state.schedule, state.newton.products, state.purpose == FIRST
    gap, length = standing.gap / standing.gap_goal, standing.length / standing.length_goal
    is_feasible = ~first & standing.is_inside & (standing.miss <= 0.5)
    reachable = is_feasible & (jnp.maximum(gap, length) <= schedule.aim / 3)
    reached_at = jnp.where(
        reachable & (schedule.reached_at == 0), products + 1, schedule.reached_at
    )
    is_fine = standing.gap + standing.misfit <= _finest_gap(state, standing, f)
    is_fine &= (length <= schedule.aim / 10) | (products > CHEAP)
    done = reachable & (is_fine | (products > 2 * reached_at) | (schedule.idle >= 2))
    done |= is_feasible & (gap <= 1) & (standing.error <= 1) & (schedule.idle == SECOND_OPINION)

    error = jnp.maximum(standing.error, jnp.where(standing.miss > 0.1, standing.miss / 10, 0))
    error = jnp.where(first, jnp.inf, error)
    # An allowance that has shrunk must not hide the progress made.
    record = schedule.error * jnp.maximum(schedule.allowance / standing.allowance, 1)
    improved = error <= record / 2
    idle = jnp.where(improved, 0, schedule.idle + 1)
    failed = (idle >= MAX_IDLE) | (products > MAX_PRODUCTS) | (schedule.evals > MAX_EVALS)
    error, allowance = select(
        improved, (error, standing.allowance), (schedule.error, schedule.allowance)
    )
    schedule = schedule._replace(error=error, allowance=allowance, idle=idle, reached_at=reached_at)
    return schedule._replace(has_failed=failed), done


def _finest_gap(state: MultipliersState, standing: Standing, f: Array) -> Array:
    """Once digits are dear, f gets one beyond the usual tolerance."""
    goal = standing.gap_goal
    if f.dtype != jnp.float64:
        return state.schedule.aim / 5 * goal  # any less is lost in rounding
    enough = jnp.clip(default_tolerance(f) / 10 * jnp.abs(f), 0.02 * goal, 0.3 * goal)
    finest = jnp.where(state.newton.products > CHEAP, enough, 1e-4 * goal)
    return state.schedule.aim * jnp.maximum(finest, jnp.minimum(standing.rounding, goal) / 20)


def _stiffen(
    state: MultipliersState, schedule: Schedule, standing: Standing, slope: Array, level: Array
) -> Schedule:
    """The easier the last stage was, the stiffer the next."""
    steps, before = state.newton.steps, jnp.where(rescaling.is_cold_start(state), 0, schedule.unit)
    unit = positive_or_one(jnp.maximum(slope, before / 2))
    scale = review.scale_of(unit, level)
    growth = jnp.select(
        [steps <= 3, steps <= 8, steps <= 20, steps < MAX_STEPS], [10, 5, 3, 1.5], 0.5
    )
    # Conjugate gradients slow down as √σ, so once they are dear, stiffen only as progress demands.
    growth = jnp.where(review.is_dear(state), jnp.minimum(growth, 1.5 + 2 * schedule.idle), growth)
    # Once the gap is closed, what is left of the gradient is rounding, which stiffness magnifies.
    is_noisy = (standing.gap <= standing.gap_goal / 3) & (
        standing.length > standing.length_goal / 3
    )
    growth = jnp.where(is_noisy & (schedule.idle > 0) & (standing.miss <= 0.5), SOFTENING, growth)
    # A larger unit stiffens the penalties by itself.
    firmness = schedule.firmness * growth.astype(unit.dtype) * jnp.minimum(2 * before / unit, 1)
    is_settling = scale < schedule.scale / 10
    firmness = jnp.where(
        is_settling,
        jnp.minimum(firmness, jnp.maximum(schedule.firmness, SETTLING_FIRMNESS)),
        firmness,
    )
    # The kinks of a nearly exact fit lie so close that only a noisy stiffness tells them apart.
    is_open = standing.gap > standing.gap_goal
    most = jnp.where(is_open, LOUDEST_NOISE / roundoff(unit), _quiet_firmness(unit))
    firmness = jnp.clip(firmness, 1, most.astype(unit.dtype))
    firmness = jnp.where(state.purpose == FIRST, schedule.firmness, firmness)
    return schedule._replace(firmness=firmness, unit=unit, scale=scale)


def _quiet_firmness(like: Array) -> float:
    """Up to this, the rounding in z that stiffness magnifies stays below the usual tolerance."""
    return default_tolerance(like) / roundoff(like) / 10


def _stiffnesses(
    program: Program,
    state: MultipliersState,
    terms: Terms,
    weights: Array,
    units: Units,
    schedule: Schedule,
    gap: Array,
    level: Array,
) -> tuple[list[Array], Array]:
    """Of each kink, and of each constraint's penalty."""
    x, first = state.proposal.x, state.purpose == FIRST

    def firmness_at(effect: Array) -> Array:
        """Stiffness magnifies the rounding of a term with this effect, which must stay small."""
        # Until the gap has closed, so much noise does no harm.
        harmless = slope_share(x) / default_tolerance(x) * gap
        most = jnp.maximum(slope_share(x) / 10 * level, harmless) / (roundoff(x) * effect)
        # Past the quiet firmness, that limit is what has kept the gap open.
        most *= jnp.maximum(schedule.firmness / _quiet_firmness(x), 1) ** 2
        return jnp.fmin(schedule.firmness, jnp.maximum(most, roundoff(x) ** -0.125))

    stiffness = []
    parts = (terms.cotangents, units.widths, units.kink_offsets)
    for kinks, a, width, offset in zip(program.kinks, *parts, strict=True):
        # Smoothing a concave kink would hide the descent that it offers.
        is_exact = kinks.is_switched | ((a < 0) & ~first)
        firmness = firmness_at(jnp.abs(a) * (width + offset))
        stiffness.append(jnp.where(is_exact, roundoff(x) ** -0.5, firmness) / width)
    own_scales = review.HEADROOM * jnp.abs(weights) * units.rows
    pull = 10 * jnp.clip(own_scales, schedule.scale, schedule.unit) / x.size**0.5
    penalties = firmness_at(pull * (1 + units.offsets / units.rows)) * pull / units.rows**2
    return stiffness, penalties


def _margins(
    problem: FlatProblem,
    state: MultipliersState,
    values: Array,
    weights: Array,
    scales: Scales,
    goal: Array,
) -> Array:
    """Aim inside by as much as the last stage missed, where few constraints make that cheap."""
    index, rows = jnp.arange(values.size), scales.rows
    is_ineq = (index > 0) & (index <= problem.num_ineq)
    counts = is_ineq & (weights > 0) & (state.purpose != FIRST)
    misses = jnp.where(counts, values + state.merit.margins, 0)
    price = positive_or_one(jnp.sum(jnp.where(counts, weights * rows, 0)))
    depth = jnp.max(misses / rows)
    depth = jnp.where(depth * price <= 2 * jnp.sum(weights * jnp.abs(misses)), depth, 0)
    least = jnp.minimum(goal / price, default_tolerance(values) ** 1.5)
    depth = jnp.maximum(jnp.clip(depth, least, 1e-3), 16 * roundoff(values))
    return jnp.where(is_ineq, depth * rows + 16 * roundoff(values) * scales.offsets, 0)


def _barrier_weight(
    problem: FlatProblem, state: MultipliersState, schedule: Schedule, standing: Standing
) -> Array:
    """μ follows the rest of the gap down. Ahead of that, it would pin variables to wrong bounds."""
    n = problem.size
    carried = state.schedule.mu * jnp.maximum(schedule.unit / state.schedule.unit, 1)
    rest = standing.gap - review.barrier_gap(problem, state)
    least_cut = jnp.where(state.newton.steps <= 2, 5, 1.5).astype(rest.dtype)
    later = jnp.clip((rest + standing.misfit) / n / 5, carried / 30, carried / least_cut)
    most = 0.1 * schedule.unit / n**0.5
    return jnp.where(state.purpose == FIRST, most / schedule.firmness**2, jnp.minimum(later, most))
