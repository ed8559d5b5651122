"""How the first round begins, and each one after it."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, count, huge, select
from jaxgoldstein._core.problem import guess_scales, violation
from jaxgoldstein._core.status import Status
from jaxgoldstein._loop import proposals, recording
from jaxgoldstein._loop.method import restorer_of
from jaxgoldstein._loop.variables import (
    RESTORE,
    SEARCH,
    Iterate,
    Round,
    Run,
    Task,
    end_if,
    first_phase,
    is_usable,
)
from jaxgoldstein.searches._base import Request, Verdict


def start(task: Task, x: Array, key: Array, history: int) -> Run:
    problem, method, seed = task.problem, task.method, key[0] ^ key[1]
    x = problem.clip(x)
    values = problem.values(x)
    best = Iterate(x, values, violation(problem, values))
    accelerator, restorer = method.accelerator, restorer_of(method, problem)
    phase = first_phase(method)
    if restorer is not None:
        phase = jnp.where(is_usable(best), phase, RESTORE)
    request = Request(x, values, task.tolerances, guess_scales(problem, x), count(0), key)
    hopeless = ~all_finite(x) | ((phase == SEARCH) & ~is_usable(best))
    return Run(
        status=count(jnp.where(hopeless, Status.NOT_FINITE, Status.RUNNING)),
        num_evals=count(1),
        num_steps=count(0),
        best=best,
        history=recording.start(history, x, values[0], best.violation) if history else None,
        round=Round(count(0), phase, count(1), values[0], count(0)),
        key=key,
        # Far beyond any scale that the start suggests, and with squares still short of overflow.
        horizon=min(1e20, huge(x) ** 0.3) * jnp.max(jnp.abs(x), initial=1),
        searched=jnp.zeros((), bool),
        search=method.search.init(problem, request),
        accelerator=None if accelerator is None else accelerator.init(problem, x, seed),
        restorer=None if restorer is None else restorer.init(problem, x, seed),
    )


def go_on_or_give_up(task: Task, now: Run, verdict: Array) -> Run:
    now = end_if(verdict == Verdict.STUCK, Status.STALLED, now)
    now = end_if(verdict == Verdict.SPENT, Status.MAX_EVALS, now)
    again = (verdict == Verdict.DESCENT) | (verdict == Verdict.RETRY)
    now = proposals.restart(task, now, again)
    following = now.round._replace(
        number=now.round.number + 1,
        phase=first_phase(task.method),
        first_eval=now.num_evals,
        first_value=now.best.values[0],
    )
    return now._replace(round=select(again, following, now.round), searched=now.searched & ~again)
