"""When the barrier's weight μ falls, and when a stage is finished or lost."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, default_tolerance, roundoff, select
from jaxgoldstein._core.problem import FlatProblem, closeness
from jaxgoldstein.accelerators._barrier_bfgs.bfgs import Dense
from jaxgoldstein.accelerators._barrier_bfgs.merit import has_levels
from jaxgoldstein.accelerators._barrier_bfgs.stages import eq_limits
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    SAME_POINT,
    BarrierState,
    knows_rows,
    linearises,
    miss_of,
    no_progress,
    worth_of,
)
from jaxgoldstein.accelerators._base import Proposal

MAX_LEVELS = 40
ROUNDING_ULPS = 20  # a gain of one is then negligible, and the least μ is two


def review(
    problem: FlatProblem, state: BarrierState, promise: Array, failed: Array
) -> tuple[BarrierState, Array]:
    """Cut μ if little more can be gained at this level. Also return whether the stage is lost."""
    merit, progress, value = state.merit, state.progress, state.bracket.value
    miss = miss_of(problem, state.proposal.scales, state.base.values)
    negligible, least, floor = _floors(problem, state)

    improved = value < progress.record - jnp.maximum(negligible, merit.mu * (merit.mu > floor))
    idle = jnp.where(improved, 0, progress.idle + 1)
    bored = idle > 20 + 2 * (problem.size if isinstance(state.metric, Dense) else 20)
    met = merit.restoring | (miss <= 0.1)
    last = ((merit.mu <= floor) & met) | (progress.level >= MAX_LEVELS)
    quiet = jnp.where(last & (failed | (promise <= negligible)), progress.quiet + 1 + failed, 0)
    finished = last & ((quiet >= 3) | bored)
    record = jnp.where(improved, value, progress.record)
    lost = finished & merit.restoring
    if linearises(problem, state):
        far = miss * closeness(value) > default_tolerance(value) ** 0.5
        lost |= ~merit.restoring & ((far & (failed | bored)) | (finished & (miss > 1)))
    state = state._replace(
        proposal=_forecast(problem, state, promise, miss)._replace(done=finished & ~lost),
        progress=progress._replace(quiet=quiet, idle=idle, record=record),
    )
    if has_levels(problem):
        descend = ~last & (failed | bored | (promise <= jnp.maximum(merit.mu, negligible)))
        # One whole step to a level is a sign of Newton's convergence, which allows a longer stride.
        whole = ~failed & (state.bracket.trials == 0) & (state.bracket.length > 0.9)
        easy = whole & jnp.isinf(progress.record) & (progress.level > 0)
        cut = jnp.where(easy, jnp.full_like(floor, 100), 10)
        state = select(descend & ~lost, _next_level(problem, state, floor, least, met, cut), state)
    return state, lost


def _floors(problem: FlatProblem, state: BarrierState) -> tuple[Array, Array, Array]:
    """A gain that is lost in rounding, the least μ, and the μ from which a level is the last."""
    merit, value = state.merit, state.bracket.value
    eps = roundoff(value)
    # One steep term sets `worth_of`, so beyond f's own size only rounding ends the descent.
    worth, offset = worth_of(state), state.proposal.scales.offsets[0]
    rounding = ROUNDING_ULPS * eps**0.25 * (worth + offset)
    worth = jnp.maximum(jnp.minimum(worth, problem.level(state.base.values[0])), rounding)
    floor = eps**0.75 * jnp.where(merit.restoring, jnp.maximum(value, 100 * eps**1.25), worth)
    if linearises(problem, state):
        floor += jnp.where(merit.restoring, 0, eps**1.5 * merit.rho)  # the penalty's own rounding
    # A smaller μ would draw x into the margin that keeps an iterate feasible under rounding.
    margins = state.proposal.scales.margins(problem)
    needed = jnp.max(state.duals[: problem.num_ineq] * margins, initial=0)
    least = jnp.maximum(floor / 10, jnp.where(merit.restoring, 0, 2 * needed))
    return jnp.maximum(2 * eps * jnp.abs(value), floor / 20), least, jnp.maximum(floor, 2 * least)


def _forecast(problem: FlatProblem, state: BarrierState, promise: Array, miss: Array) -> Proposal:
    """The proposal, with what the outer loop needs to rank points and to stop early."""
    merit, proposal = state.merit, state.proposal
    slight = default_tolerance(promise) * worth_of(state)
    settled = ~merit.restoring & (promise <= slight) & (miss <= 100)
    # Just past a kink the promise is too small, so it is believed at once only after a whole step.
    fading = jnp.where(state.bracket.trials == 0, 0.03, 0.7) * proposal.outlook
    outlook = jnp.maximum(promise + merit.mu, jnp.where(jnp.isfinite(fading), fading, 0))
    return proposal._replace(
        eq_prices=2 * jnp.abs(merit.nu) + slight / merit.eq_units,
        eq_limits=jnp.where(settled, eq_limits(problem, proposal.scales), proposal.eq_limits),
        outlook=jnp.where(merit.restoring | (miss > 1), jnp.inf, outlook),
    )


def _next_level(
    problem: FlatProblem, state: BarrierState, floor: Array, least: Array, met: Array, cut: Array
) -> BarrierState:
    merit, progress, c = state.merit, state.progress, problem.eq_of(state.base.values)
    lowering, zero = ~merit.restoring, jnp.zeros_like(floor)
    mu = jnp.where(
        lowering,
        jnp.where(merit.mu > floor, jnp.maximum(merit.mu / cut, least), merit.mu),
        merit.mu / 100,
    )
    penalties = jnp.where(lowering, merit.penalties * cut, merit.penalties)
    merit = merit._replace(mu=mu, margin=merit.margin / 10, penalties=penalties)
    miss = progress.miss
    if problem.num_eq and not linearises(problem, state):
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
