"""Algorithm 1: search from x, and either take the step found or stop on the certificate.

A *round* is one pass of that loop. An accelerator, if there is one, opens each round with a bounded
number of proposals, of which only feasible points that lower f become iterates. The state holds
every inner loop's variables, so a run can be paused after any evaluation and resumed exactly.
"""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, count, default_tolerance, huge, roundoff, select
from jaxgoldstein._core.problem import FlatProblem, guess_scales, violation
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._loop import history as _history
from jaxgoldstein._loop.method import Method, restorer_of
from jaxgoldstein._loop.proposals import accelerate, restore
from jaxgoldstein._loop.variables import (
    ACCELERATE,
    RESTORE,
    SEARCH,
    Iterate,
    Limits,
    Round,
    Run,
    is_paused,
    is_usable,
    move,
    request_of,
)
from jaxgoldstein.searches import _base as verdicts
from jaxgoldstein.searches._base import Request, Tolerances

MAX_SETBACKS = 4


def init(
    problem: FlatProblem, method: Method, tolerances: Tolerances, x: Array, key: Array, history: int
) -> Run:
    x = problem.clip(x)
    values = problem.values(x)
    best = Iterate(x, values, violation(problem, values))
    accelerator, restorer = method.accelerator, restorer_of(method, problem)
    phase = count(SEARCH if accelerator is None else ACCELERATE)
    if restorer is not None:
        phase = jnp.where(is_usable(best), phase, RESTORE)
    request = Request(x, values, tolerances, guess_scales(problem, x), count(0), key)
    hopeless = ~all_finite(x) | ((phase == SEARCH) & ~is_usable(best))
    return Run(
        status=count(jnp.where(hopeless, Status.NOT_FINITE, Status.RUNNING)),
        num_evals=count(1),
        num_steps=count(0),
        best=best,
        round=Round(count(0), phase, count(1), values[0], count(0)),
        key=key,
        # Far beyond any scale that the start suggests, and with squares still short of overflow.
        horizon=min(1e20, huge(x) ** 0.3) * jnp.max(jnp.abs(x), initial=1),
        searched=jnp.zeros((), bool),
        search=method.search.init(problem, request),
        accelerator=None if accelerator is None else accelerator.init(problem, x, key[0] ^ key[1]),
        restorer=None if restorer is None else restorer.init(problem, x, key[0] ^ key[1]),
        history=_history.start(history, x, values[0], best.violation) if history else None,
    )


def run(
    problem: FlatProblem, method: Method, tolerances: Tolerances, state: Run, limits: Limits
) -> Run:
    """Algorithm 1, until it ends or reaches a limit."""
    restorer = restorer_of(method, problem)

    def one_round(state: Run) -> Run:
        if restorer is not None:
            state = restore(problem, method, restorer, state, limits)
        if method.accelerator is not None:
            state = accelerate(problem, method.accelerator, state, limits)
        state, report_only = _search(problem, method, tolerances, state, limits)
        return _conclude(problem, method, state, limits, report_only)

    def unfinished(state: Run) -> Array:
        return (state.status == Status.RUNNING) & ~is_paused(state, limits)

    resumed = jnp.where(state.status == Status.MAX_EVALS, count(Status.RUNNING), state.status)
    # Witnesses that were gathered only to report a residual decide nothing.
    searched = state.searched & (state.round.phase == SEARCH)
    return while_loop(unfinished, one_round, state._replace(status=resumed, searched=searched))


def warm(problem: FlatProblem, method: Method, state: Run, previous: Run) -> Run:
    if method.accelerator is None:
        return state
    own = method.accelerator.warm(problem, state.accelerator, previous.accelerator)
    return state._replace(accelerator=own)


def _search(
    problem: FlatProblem, method: Method, tolerances: Tolerances, state: Run, limits: Limits
) -> tuple[Run, Array]:
    """Run the search. If the budget cut the proposals short, it runs only to report a residual."""
    now, search = state.round, method.search
    running = (state.status == Status.RUNNING) & ~is_paused(state, limits)
    searching, report_only = running & (now.phase == SEARCH), running & (now.phase != SEARCH)
    active = searching | (report_only & is_usable(state.best))
    request = request_of(problem, tolerances, state)
    fresh = report_only | (searching & (state.num_evals == now.first_eval))
    own = search.restart(problem, request, state.search, fresh)
    # A pause must leave room for one whole iteration, or a paused run could never go on.
    stop = jnp.minimum(limits.max_evals - 1, limits.pause_evals) + 1
    budget = jnp.where(searching, stop - now.first_eval, limits.max_evals - state.num_evals)
    own = search.run(problem, request, own, jnp.where(active, budget, 0))
    num_evals = jnp.where(searching, now.first_eval + own.outcome.num_evals, state.num_evals)
    state = state._replace(search=own, searched=state.searched | active, num_evals=num_evals)
    return state, report_only


def _conclude(
    problem: FlatProblem, method: Method, state: Run, limits: Limits, report_only: Array
) -> Run:
    """Act on the search's verdict: stop, or take its step and begin the next round."""
    now, outcome = state.round, state.search.outcome
    searching = (state.status == Status.RUNNING) & (now.phase == SEARCH) & state.searched
    verdict = jnp.where(searching, outcome.verdict, verdicts.UNDECIDED)
    certified = (verdict == verdicts.KKT) | (verdict == verdicts.FRITZ_JOHN)
    step = Iterate(outcome.x, outcome.values, jnp.zeros_like(state.best.violation))
    state = move(state, verdict == verdicts.DESCENT, step)

    stalled, setbacks, qualified = verdict == verdicts.STUCK, now.setbacks, verdict == verdicts.KKT
    gain = now.first_value - state.best.values[0]
    if method.accelerator is not None:
        proposal = state.accelerator.proposal
        worth = jnp.maximum(
            proposal.scales.rows[0], roundoff(gain) ** 0.25 * jnp.abs(now.first_value)
        )
        fruitless = gain <= 100 * default_tolerance(gain) ** 2 * worth
        # An accelerator that was cut short, and is still gaining, may yet add digits.
        certified &= proposal.done | fruitless
        setbacks = jnp.where(fruitless, setbacks + 1, 0)
        stalled = (verdict != verdicts.UNDECIDED) & (setbacks >= MAX_SETBACKS)
        # Without an interior, every feasible point is a Fritz-John point.
        qualified &= proposal.interior | ~method.search.uses_inequalities(problem, state.search)

    spent = report_only | (searching & (verdict == verdicts.UNDECIDED) & ~is_paused(state, limits))
    status = jnp.select(
        [certified & qualified, certified, stalled, spent],
        [count(s) for s in (Status.KKT, Status.FRITZ_JOHN, Status.STALLED, Status.MAX_EVALS)],
        state.status,
    )
    again = (verdict != verdicts.UNDECIDED) & (status == Status.RUNNING)
    phase = count(SEARCH if method.accelerator is None else ACCELERATE)
    following = Round(now.number + 1, phase, state.num_evals, state.best.values[0], setbacks)
    state = state._replace(
        status=status, round=select(again, following, now), searched=state.searched & ~again
    )
    if method.accelerator is None:
        return state
    restarted = method.accelerator.restart(problem, state.accelerator, state.best.x, gain)
    return state._replace(accelerator=select(again, restarted, state.accelerator))
