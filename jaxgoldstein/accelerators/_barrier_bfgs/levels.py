"""When the barrier's weight μ falls, and when a stage is finished or lost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, roundoff, select
from jaxgoldstein._core.problem import FlatProblem, closeness
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein.accelerators._barrier_bfgs import settings
from jaxgoldstein.accelerators._barrier_bfgs.bfgs import Dense
from jaxgoldstein.accelerators._barrier_bfgs.merit import has_levels
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    SAME_POINT,
    BarrierState,
    Progress,
    knows_rows,
    linearises,
    no_progress,
    objective_scale,
    penalises,
    relative_violation,
)


class _Floors(NamedTuple):
    negligible: Array  # a gain that is lost in rounding
    least_mu: Array
    last_mu: Array  # from which a level is the last


def review(
    problem: FlatProblem, state: BarrierState, predicted: Array, failed: Array
) -> tuple[BarrierState, Array]:
    """Cut μ if little more can be gained at this level. Also return whether the stage is lost."""
    merit, floors, fast = state.merit, _floors(problem, state), _converges_fast(state, failed)
    violation = relative_violation(problem, state.proposal.scales, state.base.values)
    is_met = merit.restoring | (violation <= settings.EQ_ACCURACY)
    is_last = ((merit.mu <= floors.last_mu) & is_met) | (
        state.progress.level >= settings.MAX_LEVELS
    )

    progress = _counted(
        state, floors, is_last & (failed | (predicted <= floors.negligible)), failed
    )
    has_stalled = progress.stalled_lines > _patience(problem, state)
    is_finished = is_last & ((progress.converged_lines >= settings.CONVERGED_LINES) | has_stalled)
    is_lost = is_finished & merit.restoring
    if linearises(problem, state):
        is_far = violation * closeness(violation) > default_tolerance(violation) ** 0.5
        has_strayed = (is_far & (failed | has_stalled)) | (is_finished & (violation > 1))
        is_lost |= has_strayed & ~merit.restoring

    state = _with_forecast(problem, state, predicted, violation)._replace(progress=progress)
    state = state.proposing(done=is_finished & ~is_lost)
    if not has_levels(problem):
        return state, is_lost
    is_solved = failed | has_stalled | (predicted <= jnp.maximum(merit.mu, floors.negligible))
    following = _next_level(problem, state, floors, is_met, fast)
    return select(is_solved & ~is_last & ~is_lost, following, state), is_lost


def _counted(state: BarrierState, floors: _Floors, has_converged: Array, failed: Array) -> Progress:
    """A line whose search failed counts as two that converged."""
    progress, mu, value = state.progress, state.merit.mu, state.bracket.value
    gains = value < progress.best_merit - jnp.maximum(floors.negligible, mu * (mu > floors.last_mu))
    return progress._replace(
        converged_lines=jnp.where(has_converged, progress.converged_lines + 1 + failed, 0),
        stalled_lines=jnp.where(gains, 0, progress.stalled_lines + 1),
        best_merit=jnp.where(gains, value, progress.best_merit),
    )


def _patience(problem: FlatProblem, state: BarrierState) -> int:
    directions = problem.size if isinstance(state.metric, Dense) else 2 * settings.MEMORY
    return settings.STALLED_LINES + 2 * directions


def _converges_fast(state: BarrierState, failed: Array) -> Array:
    """One whole step for a level is a sign of Newton's convergence."""
    bracket, progress = state.bracket, state.progress
    is_whole = ~failed & (bracket.trials == 0) & (bracket.length > settings.WHOLE_STEP)
    return is_whole & jnp.isinf(progress.best_merit) & (progress.level > 0)


def _floors(problem: FlatProblem, state: BarrierState) -> _Floors:
    merit, scales, value = state.merit, state.proposal.scales, state.bracket.value
    ulp, scale = roundoff(value), objective_scale(state)
    share = ulp**settings.FLOOR_POWER
    # One steep term sets f's scale, so beyond f's own size only rounding ends the descent.
    rounding = settings.ROUNDING_ULPS * ulp / share * (scale + scales.offsets[0])
    scale = jnp.maximum(jnp.minimum(scale, problem.level(state.base.values[0])), rounding)
    # Restoration's merit is a square, which rounds at (10 ulp)².
    floor = share * jnp.where(merit.restoring, jnp.maximum(value, 100 * ulp**2 / share), scale)
    if linearises(problem, state):
        floor += jnp.where(merit.restoring, 0, share**2 * merit.rho)  # the penalty's own rounding
    # A smaller μ would draw x into the margin that keeps an iterate feasible under rounding.
    needed = jnp.max(state.duals[: problem.num_ineq] * scales.margins(problem), initial=0)
    least = jnp.maximum(floor / settings.CUT, jnp.where(merit.restoring, 0, 2 * needed))
    negligible = jnp.maximum(2 * ulp * jnp.abs(value), floor / settings.ROUNDING_ULPS)
    return _Floors(negligible, least, jnp.maximum(floor, 2 * least))


def _with_forecast(
    problem: FlatProblem, state: BarrierState, predicted: Array, violation: Array
) -> BarrierState:
    """What the outer loop needs to rank points and to stop early."""
    merit, proposal = state.merit, state.proposal
    slight = default_tolerance(predicted) * objective_scale(state)
    # Tolerances grow with x. The limits do so only near a solution, and not while x runs away.
    is_settled = (
        ~merit.restoring & (predicted <= slight) & (violation <= settings.SETTLED_VIOLATION)
    )
    limits = settings.EQ_LIMIT * proposal.scales.eq_tolerances(problem)
    fading = jnp.where(state.bracket.trials == 0, *settings.OUTLOOK_FADING) * proposal.outlook
    outlook = jnp.maximum(predicted + merit.mu, jnp.where(jnp.isfinite(fading), fading, 0))
    return state.proposing(
        eq_prices=2 * jnp.abs(merit.nu) + slight / merit.eq_units,
        eq_limits=jnp.where(is_settled, limits, proposal.eq_limits),
        outlook=jnp.where(merit.restoring | (violation > 1), jnp.inf, outlook),
    )


def _next_level(
    problem: FlatProblem, state: BarrierState, floors: _Floors, is_met: Array, fast: Array
) -> BarrierState:
    merit, zero = state.merit, jnp.zeros_like(state.merit.mu)
    cut = jnp.where(fast, zero + settings.FAST_CUT, settings.CUT)
    mu = jnp.where(
        merit.mu > floors.last_mu, jnp.maximum(merit.mu / cut, floors.least_mu), merit.mu
    )
    merit = merit._replace(
        mu=jnp.where(merit.restoring, merit.mu / settings.FAST_CUT, mu),
        margin=merit.margin / settings.CUT,
        penalties=jnp.where(merit.restoring, merit.penalties, merit.penalties * cut),
    )
    progress = no_progress(zero)._replace(level=state.progress.level + 1)
    if penalises(problem, state):  # the method of multipliers
        c, lowers = problem.eq_of(state.base.values) / merit.eq_units, ~merit.restoring
        progress = progress._replace(eq_violation=jnp.max(jnp.abs(c)))
        falls = progress.eq_violation <= state.progress.eq_violation / settings.ENOUGH_FALL
        growth = jnp.where(lowers & ~is_met, jnp.where(falls, *settings.PENALTY_GROWTH), 1)
        nu = merit.nu + lowers * merit.rho * c / merit.eq_units
        merit = merit._replace(nu=nu, rho=merit.rho * growth)
    # Without each constraint's gradient, the new merit's needs a new evaluation.
    purpose = state.purpose if knows_rows(problem, state) else count(SAME_POINT)
    return state._replace(purpose=purpose, merit=merit, progress=progress)
