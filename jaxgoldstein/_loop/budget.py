"""Budgets and pauses. A run that is cut into pieces visits the same points as one that is not.

When the budget cuts the proposals short, a last search runs only to report a residual. It decides
nothing, and is forgotten on resuming.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count
from jaxgoldstein._core.status import Status
from jaxgoldstein._loop.variables import (
    SEARCH,
    Run,
    Task,
    end_if,
    is_answered,
    is_in,
    is_usable,
    is_waiting,
)
from jaxgoldstein.searches._base import Verdict

RESTORING_EVALS = 40  # enough, as a rule, for Newton's method to reach the constraints


class Grant(NamedTuple):
    """What a search may do in this pass of the loop."""

    decides: Array
    reports: Array  # whether it runs only to report a residual
    is_new: Array
    evals: Array  # the limit on its own count; 0 if it is not to run


def may_go_on(task: Task, now: Run) -> Array:
    return (now.status == Status.RUNNING) & ~_is_paused(task, now)


def reopen(now: Run) -> Run:
    now = now._replace(searched=now.searched & (now.round.phase == SEARCH))
    return end_if(now.status == Status.MAX_EVALS, Status.RUNNING, now)


def may_propose(task: Task, now: Run) -> Array:
    most = task.limits.max_evals
    reserve = jnp.minimum((most + 7) // 10, min(task.problem.size + 2, 50))  # for that last search
    return may_go_on(task, now) & (now.num_evals < most - reserve)


def is_short_of_time(task: Task, now: Run) -> Array:
    """Whether what is left of the budget should go to finding a feasible point."""
    most = task.limits.max_evals
    kept = jnp.minimum(2 * most // 3, jnp.maximum(most // 5, RESTORING_EVALS))
    return ~is_usable(now.best) & (now.num_evals >= most - kept) & (kept >= RESTORING_EVALS // 6)


def grant_search(task: Task, now: Run) -> Grant:
    limits, first, running = task.limits, now.round.first_eval, may_go_on(task, now)
    decides, reports = running & (now.round.phase == SEARCH), running & (now.round.phase != SEARCH)
    # A pause must leave room for one whole iteration, or a paused run could never go on.
    stop = jnp.minimum(limits.max_evals - 1, limits.pause_evals) + 1
    rest = jnp.where(reports & is_usable(now.best), limits.max_evals - now.num_evals, 0)
    # An answer that has come this far belongs to a search that is under way.
    is_new = (reports | (decides & (now.num_evals == first))) & ~is_answered(now)
    return Grant(decides, reports, is_new, jnp.where(decides, stop - first, rest))


def charge_search(task: Task, now: Run, grant: Grant) -> tuple[Run, Array]:
    """Count the search's evaluations. Also return its verdict, or SPENT if the budget is."""
    outcome = now.search.outcome
    now = now._replace(
        searched=now.searched | grant.decides | (grant.reports & is_usable(now.best)),
        num_evals=jnp.where(grant.decides, now.round.first_eval + outcome.num_evals, now.num_evals),
    )
    counts = is_in(SEARCH, now) & now.searched
    cut_short = counts & (outcome.verdict == Verdict.UNDECIDED) & ~_is_paused(task, now)
    verdict = jnp.where(counts, outcome.verdict, count(Verdict.UNDECIDED))
    is_spent = (grant.reports & ~is_waiting(now)) | cut_short
    return now, jnp.where(is_spent, count(Verdict.SPENT), verdict)


def evaluations(now: Run) -> Array:
    """All that were made, those that only measured a residual included."""
    reported = now.searched & (now.round.phase != SEARCH)
    return now.num_evals + jnp.where(reported, now.search.outcome.num_evals, 0)


def _is_paused(task: Task, now: Run) -> Array:
    limits = task.limits
    is_due = (now.num_evals >= limits.pause_evals) | (now.num_steps >= limits.pause_steps)
    if now.exchange is None:
        return is_due
    return (is_due & ~now.exchange.is_answered) | now.exchange.is_waiting
