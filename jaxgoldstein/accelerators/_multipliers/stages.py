"""Between two stages: measure the units, judge the point, and choose the next merit."""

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
from jaxgoldstein.accelerators._multipliers import review
from jaxgoldstein.accelerators._multipliers.merit import Merit, Terms, slacks
from jaxgoldstein.accelerators._multipliers.review import MAX_STEPS, Standing
from jaxgoldstein.accelerators._multipliers.state import (
    FIRST,
    LOOSEST_FORCING,
    SAME_POINT,
    MultipliersState,
    Schedule,
)
from jaxgoldstein.accelerators._multipliers.units import Units, measure
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._linearize import Linearization

MAX_IDLE = 12
MAX_EVALS, MAX_PRODUCTS = 4000, 200_000
CHEAP = 3000  # products, up to which more digits than a certificate needs are worth having


def next_stage(
    program: Program, problem: FlatProblem, state: MultipliersState, terms: Terms, at: Linearization
) -> MultipliersState:
    x, values, first = state.proposal.x, at.value, state.purpose == FIRST
    gradient = at.pullback((jnp.arange(values.size) == 0).astype(x.dtype))
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
    scales, sizes, units = _measure(program, problem, state, values[0], gradient)
    standing = review.standing(problem, state, terms, values, scales, gradient)
    schedule, done = _judge(state, standing, values[0])
    failed = schedule.has_failed | ~jnp.isfinite(jnp.where(first, values[0], terms.value))
    schedule = _stiffen(state, schedule, scales.rows[0])._replace(has_failed=failed)
    duals = select(first, state.merit.duals, terms.duals)
    goal = _finest_gap(state, standing, values[0]) * standing.allowance / 4

    # Smoothing a concave kink would hide the descent that it offers.
    exact = roundoff(x) ** -0.5
    stiffness = [
        jnp.where(kinks.is_switched | ((a < 0) & ~first), exact, schedule.firmness) / width
        for kinks, a, width in zip(program.kinks, terms.cotangents, units.widths, strict=True)
    ]
    penalties = 10 * schedule.firmness * schedule.unit / x.size**0.5 / units.rows**2
    margins = _margins(problem, state, values, duals.weights, scales.rows, goal)
    mu = jnp.maximum(_barrier_weight(problem, state, schedule, standing), goal / x.size)
    bound_duals = state.bound_duals
    if problem.bounded:
        bound_duals = jnp.where(first, mu / positive_or_one(slacks(problem, x)), bound_duals)
    return state._replace(
        proposal=state.proposal._replace(
            done=done | failed,
            interior=state.proposal.interior | standing.is_inside,
            eq_prices=2 * jnp.abs(problem.eq_of(duals.weights)),
            scales=scales,
        ),
        purpose=count(SAME_POINT),
        gradient=gradient,
        merit=Merit(duals, stiffness, penalties, margins, mu, sizes),
        bound_duals=bound_duals,
        newton=state.newton._replace(steps=count(0), forcing=jnp.full_like(mu, LOOSEST_FORCING)),
        schedule=schedule,
    )


def _measure(
    program: Program, problem: FlatProblem, state: MultipliersState, f: Array, gradient: Array
) -> tuple[Scales, Array, Units]:
    """The problem's scales, how far each variable is free to move, and what that moves."""
    x, scales, is_cold = state.proposal.x, state.proposal.scales, _is_cold(state)
    outgrown = jnp.max(jnp.abs(x)) > 3 * jnp.max(scales.variables)
    variables = _units.variable_sizes(problem, state.start, x, f, gradient)
    scales = scales._replace(
        variables=jnp.where(is_cold | outgrown, variables, scales.variables),
        gradient=jnp.where(is_cold, gradient, scales.gradient),
    )
    sizes = _units.within_widths(problem, jnp.where(is_cold, variables, scales.extent(x)))
    if problem.bounded:
        lower, upper = problem.box(x)
        sizes = jnp.where(upper > lower, sizes, 0)
    units = measure(program, problem, x, sizes, state.seed)
    rows = jnp.append(norm(sizes * gradient), jnp.maximum(units.rows, units.totals)[1:])
    first_rows = jnp.where(is_cold, rows, scales.first_rows)
    return scales._replace(rows=rows, first_rows=first_rows), sizes, units


def _is_cold(state: MultipliersState) -> Array:
    return (state.purpose == FIRST) & ~state.is_warm


def _judge(state: MultipliersState, standing: Standing, f: Array) -> tuple[Schedule, Array]:
    """The record of progress, and whether it is time for a search."""
    schedule, products, first = state.schedule, state.newton.products, state.purpose == FIRST
    error = jnp.maximum(standing.gap, standing.length)
    reachable = ~first & standing.is_inside & (standing.miss <= 0.5) & (error <= schedule.aim / 3)
    reached_at = jnp.where(
        reachable & (schedule.reached_at == 0), products + 1, schedule.reached_at
    )
    is_fine = standing.gap <= _finest_gap(state, standing, f)
    is_fine &= (standing.length <= schedule.aim / 10) | (products > CHEAP)
    done = reachable & (is_fine | (products > 2 * reached_at) | (schedule.idle >= 2))

    error = jnp.where(first, jnp.inf, jnp.maximum(error, standing.miss / 10))
    improved = error <= schedule.error / 2
    idle = jnp.where(improved, 0, schedule.idle + 1)
    failed = (idle >= MAX_IDLE) | (products > MAX_PRODUCTS) | (schedule.evals > MAX_EVALS)
    error = jnp.where(improved, error, schedule.error)
    return schedule._replace(error=error, idle=idle, reached_at=reached_at, has_failed=failed), done


def _finest_gap(state: MultipliersState, standing: Standing, f: Array) -> Array:
    """As a share of the allowance. Once digits are dear, f gets one beyond the usual tolerance."""
    if f.dtype != jnp.float64:
        return state.schedule.aim / 5  # any less is lost in rounding
    enough = jnp.clip(default_tolerance(f) / 10 * jnp.abs(f) / standing.allowance, 0.02, 0.3)
    return state.schedule.aim * jnp.where(state.newton.products > CHEAP, enough, 1e-4)


def _stiffen(state: MultipliersState, schedule: Schedule, slope: Array) -> Schedule:
    """The easier the last stage was, the stiffer the next."""
    steps, before = state.newton.steps, jnp.where(_is_cold(state), 0, schedule.unit)
    unit = positive_or_one(jnp.maximum(slope, before / 2))
    growth = jnp.select(
        [steps <= 3, steps <= 8, steps <= 20, steps < MAX_STEPS], [10, 5, 3, 1.5], 0.5
    )
    # Conjugate gradients slow down as √σ, so once they are dear, stiffen only as progress demands.
    is_dear = (state.newton.products > CHEAP) & ~state.newton.is_direct
    growth = jnp.where(is_dear, jnp.minimum(growth, 1.5 + 2 * schedule.idle), growth)
    # A larger unit stiffens the penalties by itself.
    firmness = schedule.firmness * growth.astype(unit.dtype) * jnp.minimum(2 * before / unit, 1)
    # Rounding in z is magnified by the stiffness, and must stay below the usual tolerance.
    firmness = jnp.clip(firmness, 1, default_tolerance(unit) / roundoff(unit) / 10)
    firmness = jnp.where(state.purpose == FIRST, schedule.firmness, firmness)
    return schedule._replace(firmness=firmness, unit=unit)


def _margins(
    problem: FlatProblem,
    state: MultipliersState,
    values: Array,
    weights: Array,
    rows: Array,
    goal: Array,
) -> Array:
    """Aim inside by as much as the last stage missed, where few constraints make that cheap."""
    index = jnp.arange(values.size)
    is_ineq = (index > 0) & (index <= problem.num_ineq)
    counts = is_ineq & (weights > 0) & (state.purpose != FIRST)
    misses = jnp.where(counts, values + state.merit.margins, 0)
    price = positive_or_one(jnp.sum(jnp.where(counts, weights * rows, 0)))
    depth = jnp.max(misses / rows)
    depth = jnp.where(depth * price <= 2 * jnp.sum(weights * jnp.abs(misses)), depth, 0)
    least = jnp.minimum(goal / price, default_tolerance(values) ** 1.5)
    depth = jnp.maximum(jnp.clip(depth, least, 1e-3), 16 * roundoff(values))
    return jnp.where(is_ineq, depth * rows, 0)


def _barrier_weight(
    problem: FlatProblem, state: MultipliersState, schedule: Schedule, standing: Standing
) -> Array:
    """μ follows the rest of the gap down. Ahead of that, it would pin variables to wrong bounds."""
    n = problem.size
    carried = state.merit.mu * jnp.maximum(schedule.unit / state.schedule.unit, 1)
    rest = standing.gap * standing.allowance - review.barrier_gap(problem, state)
    later = jnp.clip((rest + standing.misfit) / n / 5, carried / 30, carried / 1.5)
    first = 0.1 * schedule.unit / n**0.5 / schedule.firmness**2
    return jnp.where(state.purpose == FIRST, first, later)
