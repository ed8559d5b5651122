"""How near an iterate is to a certificate, and so when to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core import stationarity
from jaxgoldstein._core.arrays import norm, roundoff, select, tail
from jaxgoldstein._core.problem import FlatProblem, violation, with_bounds
from jaxgoldstein._core.stationarity import default_tolerance, loose_tolerances
from jaxgoldstein.accelerators._newton import barrier, kinks, restoration, settings
from jaxgoldstein.accelerators._newton.model import Reading
from jaxgoldstein.accelerators._newton.state import TRIAL, NewtonState
from jaxgoldstein.oracles._kinks.program import Program


class Errors(NamedTuple):
    """The first seven are in units of f."""

    gap: Array
    length: Array  # ‖sizes·ζ‖, the gain in sight if each variable moved by its size
    weighted_violation: Array  # what the constraints' residuals are worth
    gap_goal: Array  # what a certificate allows
    length_goal: Array
    finest_gap: Array  # what is sought, since further digits are cheap
    balance: Array  # the most length that can be told from the terms in play
    violation: Array  # θ
    num_terms: Array  # in the barrier
    is_feasible: Array  # as the outer loop sees it, with room to spare
    is_inside: Array  # of the inequalities


def errors(
    program: Program, problem: FlatProblem, state: NewtonState, reading: Reading, values: Array
) -> Errors:
    point, units, scales = state.point, state.units, state.proposal.scales
    pairs, weights = barrier.pairs_of(problem, state, point), point.duals.weights
    terms = zip(reading.cotangents, reading.excesses, strict=True)
    excess = sum((jnp.sum(jnp.abs(a) * e) for a, e in terms), jnp.zeros_like(values[0]))
    gap = jnp.sum(pairs.duals * pairs.slacks) + excess
    zeta = with_bounds(reading.gradient, point.bound_duals)
    length = norm(jnp.where(units.sizes > 0, units.sizes * zeta, 0))

    residuals = barrier.residuals_of(problem, state, point, values)
    theta = barrier.violation_of(state, residuals)
    rounding = settings.RESIDUAL_ULPS * roundoff(values) * tail(scales.rows + scales.offsets, 1)
    prices = jnp.abs(tail(weights, 1)) + restoration.prices_of(state)
    weighted_violation = jnp.sum(prices * jnp.maximum(jnp.abs(residuals) - rounding, 0))
    usual = gap, length, weighted_violation, *_goals(problem, state, reading, values, excess)

    gap += restoration.gap(problem, state, barrier.levels_of(problem, state, values))
    goal = default_tolerance(values) * units.natural * theta
    length_goal = loose_tolerances(values)[1] * units.natural * jnp.minimum(theta**0.5, 1)
    restoring = gap, length, 0 * weighted_violation, goal, length_goal, goal, length_goal
    is_inside = jnp.all(problem.ineq_of(values) < -scales.margins(problem))
    is_met = jnp.all(jnp.abs(problem.eq_of(values)) <= scales.eq_tolerances(problem) / 2)
    chosen = select(state.is_restoring, restoring, usual)
    num_terms = barrier.num_terms(program, problem, state)
    return Errors._make((*chosen, theta, num_terms, is_inside & is_met, is_inside))


def _goals(
    problem: FlatProblem, state: NewtonState, reading: Reading, values: Array, excess: Array
) -> tuple[Array, ...]:
    """What the search would ask of the gap and the length; the finest gap; and the balance."""
    x, f, scales, unit = state.point.x, values[0], state.proposal.scales, state.units.objective
    terms = scales.constraint_terms(state.point.duals.weights)
    allowed = stationarity.allowance(problem, scales, x, f, state.gradient, terms)
    least = loose_tolerances(x)[0] * unit / jnp.max(scales.extent(x))
    goals = stationarity.goals_by_slopes(scales, x, f, state.gradient, least, allowed)
    gap, length = jnp.minimum(goals.delta * goals.eps, goals.gap), goals.length
    gap = jnp.minimum(gap, jnp.where(excess > allowed.excess, allowed.excess, allowed.gap))
    balance, has_level = jnp.full_like(unit, jnp.inf), jnp.isfinite(allowed.gap)
    if reading.kinks:
        # Far from the optimum, |f| and a steep kink's slope both dwarf a gradient that matters.
        in_play = settings.BALANCE * (reading.in_play(state.units.widths) + terms)
        balance = jnp.maximum(in_play, roundoff(x) ** settings.BALANCE_POWER * unit)
        balance = jnp.where(has_level, balance, jnp.inf)
        # The rest of f may be in play too, if it is curved. The search will see to that.
        rest = settings.BALANCE * (problem.level(f) - reading.height())
        length = jnp.minimum(length, jnp.maximum(balance, rest) / settings.SPARE)
    finest = jnp.clip(
        allowed.rounding / settings.SPARE, *(share * gap for share in settings.FINEST)
    )
    # Beside a steep term f may only seem to be 0, so the gap is then sought to rounding.
    to_rounding = jnp.minimum(finest, jnp.maximum(allowed.excess, roundoff(x) * unit))
    finest, aim = jnp.where(has_level, finest, to_rounding), state.progress.aim
    return aim * gap, aim * length, aim * finest, balance


def concluded(
    program: Program,
    problem: FlatProblem,
    state: NewtonState,
    reading: Reading,
    values: Array,
    now: Errors,
    changes_phase: Array,
) -> NewtonState:
    """The state, with whether the method is done, and what the outer loop reads of this point."""
    has_converged = ~changes_phase & _has_converged(state, now)
    is_infeasible = has_converged & state.is_restoring
    has_failed = (~changes_phase & _has_failed(state)) | is_infeasible
    done, worst = (has_converged & now.is_feasible) | has_failed, violation(problem, values)
    duals, room = state.point.duals, now.length_goal / settings.SPARE
    exact = kinks.exact_slopes(program, state, reading, room)
    return state._replace(
        proposal=state.proposal._replace(
            done=done,
            interior=state.proposal.interior | now.is_inside,
            eq_prices=2 * jnp.abs(problem.eq_of(duals.weights)),
        ),
        point=state.point._replace(duals=duals._replace(slopes=select(done, exact, duals.slopes))),
        progress=state.progress._replace(
            violation=worst,
            step_length=(state.purpose == TRIAL) * state.line.length,
            has_failed=has_failed,
        ),
        restoration=state.restoration._replace(
            least_violation=jnp.where(is_infeasible, worst, jnp.inf)
        ),
    )


def _has_converged(state: NewtonState, now: Errors) -> Array:
    """With digits to spare; or with enough, and no more to be had."""
    idle = state.progress.idle
    gap = now.gap + now.weighted_violation / settings.SPARE
    is_fine = (gap <= now.finest_gap) & (now.length <= now.length_goal / settings.SPARE)
    is_stuck = (idle >= settings.SECOND_OPINION) | (state.progress.failures > 0)
    # A length that will not fall may be rounding, or lie in variables that their bounds hold.
    is_level = (now.length <= now.length_goal / 2) | (idle >= settings.LAST_OPINION)
    is_enough = is_stuck & is_level & (now.gap <= now.gap_goal)
    return (is_fine | is_enough) & ~state.progress.is_held_back


def _has_failed(state: NewtonState) -> Array:
    progress = state.progress
    is_spent = progress.iterations > settings.MAX_ITERATIONS
    is_spent |= state.effort.products > settings.MAX_PRODUCTS
    is_stuck = (progress.idle > settings.MAX_IDLE) | (progress.failures >= settings.MAX_FAILURES)
    return is_spent | is_stuck | ~jnp.isfinite(progress.error)
