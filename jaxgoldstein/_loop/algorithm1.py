"""Algorithm 1, the constrained Goldstein subgradient method.

    for k = 0, 1, …, from a feasible x₀:
        ζₖ = 𝒜(xₖ, h, δ, ε), where h(z) = max(f(z) − f(xₖ), g(z))
        if ‖ζₖ‖ <= ε: return xₖ
        xₖ₊₁ = xₖ − δζₖ/‖ζₖ‖

A *round* is one pass. The search 𝒜 ends only when ‖ζₖ‖ <= ε or the step descends, and its *verdict*
says which, so at most one of the last two lines acts.
"""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._loop import budget, exchange, rounds
from jaxgoldstein._loop.proposals import accelerate, find_feasible_point, second_opinion
from jaxgoldstein._loop.variables import Iterate, Run, Task, end_if, move, request_of
from jaxgoldstein.searches._base import Verdict


def iterate(task: Task, start: Run) -> Run:
    """Algorithm 1, until it ends or reaches a limit."""

    def one_round(now: Run) -> Run:
        now = find_feasible_point(task, now)  # not in the paper
        now = accelerate(task, now)  # not in the paper
        now, verdict = search(task, now)  # ζ = 𝒜(x, h, δ, ε)
        now = step_if_descent(now, verdict)  # x = x − δζ/‖ζ‖
        now, verdict = second_opinion(task, now, verdict)  # not in the paper
        now = stop_if_certified(now, verdict)  # if ‖ζ‖ <= ε: return x
        return rounds.go_on_or_give_up(task, now, verdict)  # k = k + 1

    return while_loop(lambda now: budget.may_go_on(task, now), one_round, budget.reopen(start))


def search(task: Task, now: Run) -> tuple[Run, Array]:
    """Begin 𝒜 at x, or go on with it after a pause."""
    request, grant = request_of(task, now), budget.grant_search(task, now)
    progress = task.method.search.restart(task.problem, request, now.search, grant.is_new)
    now = exchange.search_on(task, now._replace(search=progress), request, grant.evals)
    return budget.charge_search(task, now, grant)


def step_if_descent(now: Run, verdict: Array) -> Run:
    """The search has tried the step, and found h < 0 there: so it is feasible, and lowers f."""
    outcome = now.search.outcome
    step = Iterate(outcome.x, outcome.values, violation=jnp.zeros_like(now.best.violation))
    return move(now, verdict == Verdict.DESCENT, step)


def stop_if_certified(now: Run, verdict: Array) -> Run:
    """Lemma 2: x is a Fritz-John point, and a KKT point if the constraints are qualified there."""
    now = end_if(verdict == Verdict.FRITZ_JOHN, Status.FRITZ_JOHN, now)
    return end_if(verdict == Verdict.KKT, Status.KKT, now)
