"""One piece of a plain call, as it is traced: from a workspace, through the loop, to a result."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._api import runs
from jaxgoldstein._core.arrays import count
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.options import Options
from jaxgoldstein._jax.control import cond
from jaxgoldstein._loop import relay
from jaxgoldstein._loop.relay import Legs
from jaxgoldstein._loop.variables import Exchange, Run
from jaxgoldstein._output import storage
from jaxgoldstein._output.findings import findings_of
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State
from jaxgoldstein.oracles._kinks.read import Read
from jaxgoldstein.oracles._queries import VALUES, Query, query_for

PAUSES, ENDS, HANDS_OVER, WAITS = range(4)  # how a piece stops


class Call(NamedTuple):
    """What all the pieces of a call are given."""

    problem: FlatProblem
    x: Array
    options: Options
    resume: State | None
    warm: State | None


class Control(NamedTuple):
    """A piece takes these and returns them, as one vector of integers."""

    is_first: Any  # whether it begins the call
    evals: Any  # that are left to it
    steps: Any
    is_answered: Any = False
    ending: Any = PAUSES


def blank_of(call: Call, found: Read) -> tuple[Run, Any]:
    """A run and its workspace, for their shapes."""
    task = runs.task_of(call.problem, call.options, call.x, found)
    run = runs.begin(task, call.options, call.x, None)
    return run, storage.store(task, run, findings_of(task, run)).workspace


def run_piece(
    call: Call, control: Array, last: Any, like: Run, found: Read, legs: Legs
) -> tuple[Result, Array, Query | None]:
    """Begin, or go on from the workspace `last`. With an answer for a problem, stop at a query."""

    def work(problem: FlatProblem, options: Options, x: Array, *others: Any) -> Any:
        (resume, warm, control, last), task = others, runs.task_of(problem, options, x, found)
        given, opened, stored, kept = Control(*control), like, None, None
        if resume is not None:
            opened, stored = runs.load(task, options, x, resume, "resume")
            opened, kept = runs.ready_to_run(task, opened, stored)

        def first() -> Run:
            if stored is None:
                return runs.begin(task, options, x, warm)
            return runs.check_problem(problem, opened, stored, legs)

        run = cond(given.is_first != 0, first, lambda: storage.load_own(task, last, like))
        if problem.answer is not None:
            run = run._replace(exchange=_exchange(run, given))
        later = relay.iterate(runs.pausing(task, run, given.evals, given.steps), run, legs)
        left, query = (
            _what_is_left(given, run, later, legs),
            later.exchange and later.exchange.query,
        )
        later = later._replace(exchange=None)
        flat = runs.report(task, later, runs.latest(task, later, opened, kept), options.history)
        return flat, jnp.stack(left), query

    problem, x, options, resume, warm = call
    return runs.in_kernels(work, problem, options, x, resume, warm, control, last)


def _exchange(run: Run, given: Control) -> Exchange:
    """A call's first answer has the values at its start. Until then, a run only asks for those."""
    is_first, is_answered = given.is_first != 0, given.is_answered != 0
    return Exchange(is_answered & ~is_first, is_first & ~is_answered, query_for(VALUES, run.best.x))


def _what_is_left(given: Control, run: Run, later: Run, legs: Legs) -> Control:
    ending = count(jnp.where(later.status == Status.RUNNING, PAUSES, ENDS))
    if legs == Legs.FIRST and (is_needed := relay.needs_fallback(later)) is not None:
        ending = jnp.where(is_needed, HANDS_OVER, ending)
    if later.exchange is not None:
        ending = jnp.where(later.exchange.is_waiting, WAITS, ending)
    return Control(
        is_first=given.is_first * (1 - given.is_answered),
        evals=given.evals - (later.num_evals - run.num_evals),
        steps=given.steps - (later.num_steps - run.num_steps),
        is_answered=count(1),
        ending=ending,
    )
