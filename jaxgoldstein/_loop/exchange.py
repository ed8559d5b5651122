"""Lets Algorithm 1 run on data alone, by reverse communication.

    repeat:
        run, query = Algorithm 1, until it needs an evaluation     depends on the shapes alone
        answer = answer_to(query)                                  all that depends on the functions

The loop waits as it pauses, and when it is entered again it comes back to the same place. A run
whose `exchange` is None calls the functions itself.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import select
from jaxgoldstein._core.problem import Answer, FlatProblem
from jaxgoldstein._jax.control import only_if, while_loop
from jaxgoldstein._loop.snapping import snapped
from jaxgoldstein._loop.variables import Exchange, Run, Task, is_answered
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._queries import (
    NOTHING,
    SNAP,
    VALUES,
    Query,
    evaluate,
    jacobian_of,
    query_for,
)
from jaxgoldstein.searches._base import Request, is_unfinished
from jaxgoldstein.searches._bundle import search as bundle


def answer_to(problem: FlatProblem, program: Program | None, query: Query) -> Answer:
    """The only site of the user's functions. What was not asked for is 0."""
    kind, x, direction = query
    x = only_if(kind == SNAP, lambda x: snapped(problem, program, x, direction), x)
    kind = jnp.where(kind == SNAP, jnp.where(jnp.any(x != query.x), VALUES, NOTHING), kind)
    zeros = jnp.zeros(problem.num_values, x.dtype)
    nothing = Answer(x, zeros, zeros, jnp.zeros((zeros.size, x.size), x.dtype))

    def derived(direction: Array | None) -> Answer:
        at = evaluate(problem, x, direction)
        return Answer(x, at.value, zeros if at.slope is None else at.slope, jacobian_of(at))

    return lax.switch(
        kind,
        [
            lambda: nothing,
            lambda: nothing._replace(values=problem.values(x)),
            lambda: derived(None),
            lambda: derived(direction),
        ],
    )


def evaluate_while(
    unfinished: Callable[[Run], Array],
    query_of: Callable[[Run], Query],
    advance: Callable[[Run], Run],
    now: Run,
) -> Run:
    """A loop in which each `advance` makes the evaluation that `query_of` names."""
    if now.exchange is None:
        return while_loop(unfinished, advance, now)
    now = while_loop(
        lambda now: unfinished(now) & is_answered(now), lambda now: _used(advance(now), True), now
    )
    return _ask(now, unfinished(now), query_of(now))


def search_on(task: Task, now: Run, request: Request, budget: Array) -> Run:
    problem, subroutine = task.problem, task.method.search
    if now.exchange is None:
        return now._replace(search=subroutine.run(problem, request, now.search, budget))
    return evaluate_while(
        lambda now: is_unfinished(now.search.outcome, budget),
        lambda now: bundle.next_query(problem, request, now.search),
        lambda now: now._replace(search=bundle.iterate(problem, request, now.search)),
        now,
    )


def snap(task: Task, now: Run, wanted: Array, x: Array, sizes: Array) -> tuple[Run, Array]:
    """x, moved onto its own kinks and bounds. It is of no use if the run must wait for it."""
    problem = task.problem
    if problem.answer is None:
        return now, snapped(problem, task.program, x, sizes)
    waits = wanted & ~is_answered(now)
    return _ask(_used(now, wanted), waits, query_for(SNAP, x, sizes)), problem.answer.x


def _used(now: Run, wanted: Array | bool) -> Run:
    assert now.exchange is not None
    is_left = now.exchange.is_answered & ~jnp.asarray(wanted)
    return now._replace(exchange=now.exchange._replace(is_answered=is_left))


def _ask(now: Run, wanted: Array, query: Query) -> Run:
    assert now.exchange is not None
    asked = Exchange(now.exchange.is_answered, jnp.ones((), bool), query)
    return now._replace(exchange=select(wanted, asked, now.exchange))
