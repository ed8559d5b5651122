"""The phases of a round in which points are proposed. Only better ones become iterates."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, huge, select
from jaxgoldstein._core.problem import FlatProblem, violation
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._loop.method import Method
from jaxgoldstein._loop.variables import (
    ACCELERATE,
    RESTORE,
    SEARCH,
    Iterate,
    Limits,
    Run,
    is_paused,
    is_usable,
    move,
)
from jaxgoldstein.accelerators._base import Accelerator
from jaxgoldstein.oracles._linearize import linearize


def restore(
    problem: FlatProblem, method: Method, restorer: Accelerator, state: Run, limits: Limits
) -> Run:
    """Find a feasible point, for a method that needs one to begin."""

    def propose(state: Run) -> Run:
        state, own = _propose(problem, restorer, state, state.restorer)
        after = SEARCH if method.accelerator is None else ACCELERATE
        phase = jnp.where(is_usable(state.best), after, state.round.phase)
        now = state.round._replace(
            phase=phase, first_eval=state.num_evals, first_value=state.best.values[0]
        )
        return _give_up(state._replace(restorer=own, round=now), own.proposal.done)

    waiting = state.round.phase == RESTORE
    state = while_loop(
        lambda now: _may_propose(problem, now, limits, RESTORE, now.restorer), propose, state
    )
    if method.accelerator is None:
        return state
    begun = method.accelerator.init(problem, state.best.x, state.key[0] ^ state.key[1])
    return state._replace(accelerator=select(waiting, begun, state.accelerator))


def accelerate(problem: FlatProblem, part: Accelerator, state: Run, limits: Limits) -> Run:
    def spent(state: Run) -> Array:
        used = state.num_evals - state.round.first_eval
        return (used >= part.budget(problem)) & is_usable(state.best)

    def propose(state: Run) -> Run:
        state, own = _propose(problem, part, state, state.accelerator)
        return state._replace(accelerator=own)

    state = while_loop(
        lambda now: _may_propose(problem, now, limits, ACCELERATE, now.accelerator) & ~spent(now),
        propose,
        state,
    )
    running = (state.status == Status.RUNNING) & (state.round.phase == ACCELERATE)
    over = running & (state.accelerator.proposal.done | spent(state))
    searching = state.round._replace(phase=count(SEARCH), first_eval=state.num_evals)
    return _give_up(state._replace(round=select(over, searching, state.round)), over)


def _propose(problem: FlatProblem, part: Accelerator, state: Run, own: Any) -> tuple[Run, Any]:
    """Evaluate one proposal, and make it the iterate if it is better."""
    x, best = own.proposal.x, state.best
    at_x = linearize(problem.values, x)
    own = part.update(problem, own, at_x)
    values, scales, prices = at_x.value, own.proposal.scales, own.proposal.eq_prices
    excess = violation(problem, values, scales.eq_tolerances(problem))

    def cost(values: Array) -> Array:
        # Among points that meet the equalities to their tolerance, f alone would favour the worst.
        return values[0] + jnp.sum(prices * jnp.abs(problem.eq_of(values)))

    safe = jnp.all(problem.ineq_of(values) <= -scales.margins(problem)) & jnp.isfinite(values[0])
    lower = (excess == 0) & safe & (~is_usable(best) | (cost(values) < cost(best.values)))
    better = (excess < best.violation) | lower
    state = move(state._replace(num_evals=state.num_evals + 1), better, Iterate(x, values, excess))
    unbounded = lower & ((jnp.max(jnp.abs(x)) > state.horizon) | (values[0] < -(huge(x) ** 0.75)))
    return state._replace(status=jnp.where(unbounded, count(Status.UNBOUNDED), state.status)), own


def _may_propose(problem: FlatProblem, state: Run, limits: Limits, phase: int, own: Any) -> Array:
    running = (state.status == Status.RUNNING) & (state.round.phase == phase) & ~own.proposal.done
    return (
        running & (state.num_evals < _proposal_limit(problem, limits)) & ~is_paused(state, limits)
    )


def _proposal_limit(problem: FlatProblem, limits: Limits) -> Array:
    """Proposals stop a little short of the budget, so that a last search can measure a residual."""
    return limits.max_evals - jnp.minimum((limits.max_evals + 7) // 10, min(problem.size + 2, 50))


def _give_up(state: Run, wanted: Array) -> Run:
    """End a run that has no feasible point with a finite value."""
    infeasible = (state.best.violation > 0) & jnp.isfinite(state.best.violation)
    status = count(jnp.where(infeasible, Status.INFEASIBLE, Status.NOT_FINITE))
    return state._replace(status=jnp.where(wanted & ~is_usable(state.best), status, state.status))
