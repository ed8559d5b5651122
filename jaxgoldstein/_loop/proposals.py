"""What we add to Algorithm 1: an accelerator proposes points, and better ones become iterates.

Proposals are evaluated and judged here alone, so no accelerator can break feasibility.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, first_code, huge, roundoff, select
from jaxgoldstein._core.problem import FlatProblem, closeness, violation
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import only_if, while_loop
from jaxgoldstein._loop import exchange
from jaxgoldstein._loop.budget import is_short_of_time, may_go_on, may_propose
from jaxgoldstein._loop.method import restorer_of
from jaxgoldstein._loop.snapping import can_snap
from jaxgoldstein._loop.variables import (
    ACCELERATE,
    RESTORE,
    SEARCH,
    Iterate,
    Run,
    Task,
    end_if,
    first_phase,
    is_in,
    is_usable,
    is_waiting,
    move,
)
from jaxgoldstein.accelerators._base import Accelerator, Proposal
from jaxgoldstein.oracles._queries import GRADIENTS, Query, evaluate, query_for
from jaxgoldstein.searches._base import Verdict

MAX_SETBACKS = 4
MAX_SETBACKS_IN_DESCENT = 50  # while the search still finds steps, a certificate may be near
CLEAR_VIOLATION = 30  # times the tolerance of an equality
MAX_WORSE = 100  # a dead end that is further above the least violation seen says nothing of it


def find_feasible_point(task: Task, now: Run) -> Run:
    """For a method that needs one to begin."""
    problem, accelerator = task.problem, task.method.accelerator
    restorer = restorer_of(task.method, problem)
    if restorer is None:
        return now

    def unfinished(now: Run) -> Array:
        return is_in(RESTORE, now) & may_propose(task, now) & ~now.restorer.proposal.done

    def propose(now: Run) -> Run:
        now, own = _propose(problem, restorer, now, now.restorer)
        following = now.round._replace(
            phase=jnp.where(is_usable(now.best), first_phase(task.method), now.round.phase),
            first_eval=now.num_evals,
            first_value=now.best.values[0],
        )
        now = now._replace(restorer=own, round=following)
        return _end_if_unusable(problem, now, own.proposal.done, restorer, own)

    waiting = now.round.phase == RESTORE
    now = while_loop(unfinished, propose, now)
    if accelerator is None:
        return now
    begun = accelerator.init(problem, now.best.x, now.key[0] ^ now.key[1])
    return now._replace(accelerator=select(waiting, begun, now.accelerator))


def accelerate(task: Task, now: Run) -> Run:
    """Take proposals until the accelerator has no more, or has had its share of the round."""
    problem, accelerator = task.problem, task.method.accelerator
    if accelerator is None:
        return now

    def is_over(now: Run) -> Array:
        used = now.num_evals - now.round.first_eval
        had_its_share = (used >= accelerator.budget(problem)) & is_usable(now.best)
        return now.accelerator.proposal.done | had_its_share | _may_suffice(task, now)

    def propose(now: Run) -> Run:
        own = accelerator.hurried(now.accelerator, is_short_of_time(task, now))
        now, own = _propose(problem, accelerator, now, own)
        return now._replace(accelerator=own)

    def unfinished(now: Run) -> Array:
        return is_in(ACCELERATE, now) & may_propose(task, now) & ~is_over(now)

    def query_of(now: Run) -> Query:
        return query_for(GRADIENTS, now.accelerator.proposal.x)

    now = exchange.evaluate_while(unfinished, query_of, propose, now)
    over = is_in(ACCELERATE, now) & is_over(now) & may_go_on(task, now)
    now = _snap(task, now, over & now.accelerator.proposal.done & is_usable(now.best))
    over &= ~is_waiting(now)
    searching = now.round._replace(phase=count(SEARCH), first_eval=now.num_evals)
    now = now._replace(round=select(over, searching, now.round))
    return _end_if_unusable(problem, now, over, accelerator, now.accelerator)


def second_opinion(task: Task, now: Run, verdict: Array) -> tuple[Run, Array]:
    """The verdict in the light of the accelerator's progress, which may call for another round."""
    if task.method.accelerator is None:
        return now, verdict
    proposal, gain = now.accelerator.proposal, _gain(now)
    rounding = roundoff(gain) ** 0.25 * jnp.abs(now.round.first_value)
    worth = jnp.maximum(proposal.scales.rows[0], rounding)
    fruitless = gain <= 100 * default_tolerance(gain) ** 2 * worth
    setbacks = jnp.where(fruitless, now.round.setbacks + 1, 0)

    certified = (verdict == Verdict.KKT) | (verdict == Verdict.FRITZ_JOHN)
    # An accelerator that was cut short, and is still gaining, may yet add digits.
    # Nor has it yet reviewed the units that it guessed at the start, which δ and ε follow.
    settled = task.method.accelerator.has_settled(now.accelerator)
    certified &= settled | (fruitless & (now.round.number > 0)) | _may_suffice(task, now)
    # Without an interior, every feasible point is a Fritz-John point.
    qualified = proposal.interior | ~task.method.search.uses_inequalities(task.problem, now.search)
    patience = jnp.where(verdict == Verdict.DESCENT, MAX_SETBACKS_IN_DESCENT, MAX_SETBACKS)
    verdict = first_code(
        (verdict == Verdict.SPENT, Verdict.SPENT),
        (certified & qualified & (verdict == Verdict.KKT), Verdict.KKT),
        # Such a point says nothing of f, so it stands only if a new round cannot lower that.
        (certified & fruitless, Verdict.FRITZ_JOHN),
        ((verdict != Verdict.UNDECIDED) & (setbacks >= patience), Verdict.STUCK),
        (verdict != Verdict.UNDECIDED, Verdict.RETRY),
    )
    setbacks = jnp.where(verdict == Verdict.RETRY, setbacks, now.round.setbacks)
    return now._replace(round=now.round._replace(setbacks=setbacks)), verdict


def restart(task: Task, now: Run, wanted: Array) -> Run:
    """Ready the accelerator for the next round."""
    accelerator = task.method.accelerator
    if accelerator is None:
        return now
    # If it stopped only to let the search try, it goes on where it was.
    wanted &= now.accelerator.proposal.done | ~_may_suffice(task, now)
    restarted = accelerator.restart(task.problem, now.accelerator, now.best.x, _gain(now))
    return now._replace(accelerator=select(wanted, restarted, now.accelerator))


def warm(task: Task, now: Run, previous: Any) -> Run:
    """Give the accelerator what it learned on a nearby problem."""
    accelerator = task.method.accelerator
    if accelerator is None or previous is None:
        return now
    return now._replace(accelerator=accelerator.warm(task.problem, now.accelerator, previous))


def _propose(problem: FlatProblem, part: Accelerator, now: Run, own: Any) -> tuple[Run, Any]:
    """Evaluate one proposal, and make it the iterate if it is better."""
    x, best = own.proposal.x, now.best
    at_x = evaluate(problem, x)
    own = part.update(problem, own, at_x)
    values = at_x.value
    excess, gain = _assess(problem, own.proposal, best, values)
    lower = gain > 0
    unbounded = lower & ((jnp.max(jnp.abs(x)) > now.horizon) | (values[0] < -(huge(x) ** 0.75)))
    lower &= ~is_usable(best) | jnp.all(jnp.abs(problem.eq_of(values)) <= own.proposal.eq_limits)
    better = (excess < best.violation) | lower | (~is_usable(best) & part.has_final_word(own))
    now = move(now._replace(num_evals=now.num_evals + 1), better, Iterate(x, values, excess))
    return end_if(unbounded, Status.UNBOUNDED, now), own


def _snap(task: Task, now: Run, wanted: Array) -> Run:
    """Try the accelerator's last point, with variables exactly on their own kinks and bounds."""
    problem, accelerator, proposal = task.problem, task.method.accelerator, now.accelerator.proposal
    assert accelerator is not None
    x = accelerator.last_point(now.accelerator, now.best.x)
    if x is now.best.x and now.exchange is None and not can_snap(problem, task.program):
        return now
    now, x = exchange.snap(task, now, wanted, x, proposal.scales.extent(x))
    wanted &= ~is_waiting(now) & jnp.any(x != now.best.x)
    values = only_if(wanted, lambda _: problem.values(x), now.best.values)
    excess, gain = _assess(problem, proposal, now.best, values)
    is_taken = wanted & (gain >= 0) & jnp.all(jnp.abs(problem.eq_of(values)) <= proposal.eq_limits)
    return move(
        now._replace(num_evals=now.num_evals + wanted), is_taken, Iterate(x, values, excess)
    )


def _assess(
    problem: FlatProblem, proposal: Proposal, best: Iterate, values: Array
) -> tuple[Array, Array]:
    """A point's violation, and its gain over the iterate: −∞ unless it is safely feasible."""
    scales = proposal.scales
    excess = violation(problem, values, scales.tolerances(problem))

    def cost(values: Array) -> Array:
        # Among points that meet the equalities to their tolerance, f alone would favour the worst.
        return values[0] + jnp.sum(proposal.eq_prices * jnp.abs(problem.eq_of(values)))

    safe = jnp.all(problem.ineq_of(values) <= -scales.margins(problem)) & jnp.isfinite(values[0])
    gain = jnp.where(is_usable(best), cost(best.values) - cost(values), jnp.inf)
    return excess, jnp.where((excess == 0) & safe, gain, -jnp.inf)


def _may_suffice(task: Task, now: Run) -> Array:
    """Whether the given δ and ε may be met already: a gain below δε is more than they can see."""
    (delta, eps, *_), proposal = task.tolerances, now.accelerator.proposal
    if delta is None or eps is None:
        return jnp.zeros((), bool)
    # Each search that fails shows that the outlook was too bright.
    caution = 0.3 * 0.03 ** now.round.number.astype(eps.dtype)
    return is_usable(now.best) & (proposal.outlook < caution * delta * eps)


def _gain(now: Run) -> Array:
    return now.round.first_value - now.best.values[0]


def _end_if_unusable(
    problem: FlatProblem, now: Run, wanted: Array, part: Accelerator, own: Any
) -> Run:
    """End a run that has no feasible point with a finite value.

    INFEASIBLE is for a violation that stands clear of rounding, and that `part` could not lower.
    """
    (x, values, worst), scales = now.best, own.proposal.scales
    # Where a constraint's gradient vanishes, its first size shows that of its terms.
    sizes = jnp.maximum(scales.rows, roundoff(x) ** 0.25 * scales.first_rows)
    blur = CLEAR_VIOLATION * (closeness(x) * sizes + roundoff(x) * scales.offsets)
    is_clear = violation(problem, values, blur[1:]) > 0
    is_least = part.least_violation(problem, own) <= MAX_WORSE * worst
    status = jnp.where(is_clear & is_least, Status.INFEASIBLE, Status.STALLED)
    status = jnp.where((worst > 0) & jnp.isfinite(worst), status, Status.NOT_FINITE)
    return end_if(wanted & ~is_usable(now.best), status, now)
