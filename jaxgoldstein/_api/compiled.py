"""The compiled calls: from a stated problem, through the outer loop, to a state or a result."""

import functools
from typing import Any

import jax
from jax import Array, lax

from jaxgoldstein._api import runs
from jaxgoldstein._api.eager import quick_jit
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._input.options import Options
from jaxgoldstein._input.statement import Statement
from jaxgoldstein._loop import relay
from jaxgoldstein._loop.relay import Legs
from jaxgoldstein._output import storage
from jaxgoldstein._output.findings import findings_of
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State
from jaxgoldstein._sensitivity import with_derivatives


@quick_jit
def begin(statement: Statement, options: Options, warm: State | None) -> State:
    problem, x, _ = runs.flatten(statement, options, warm)
    problem, options, x, warm = lax.stop_gradient((problem, options, x, warm))
    task = runs.task_of(problem, options, x)
    run = runs.begin(task, options, x, warm)
    # The search's tables are still constants, which XLA would take seconds to fold.
    run = jax.tree.map(lax.optimization_barrier, run)
    return storage.store(task, run, findings_of(task, run))


@functools.partial(quick_jit, static_argnames="legs")
def advance(
    statement: Statement, options: Options, state: State, evals: Any, steps: Any, legs: Legs
) -> tuple[State, Array | None]:
    """Run on, for at most `steps` more steps and about `evals` more evaluations.

    Also returns whether the fallback is needed.
    """
    problem, x, _ = runs.flatten(statement, options, (state, evals, steps))

    def work(problem: FlatProblem, options: Options, x: Array, state: State, *room: Any) -> Any:
        task = runs.task_of(problem, options, x)
        run, stored = runs.ready_to_run(task, *runs.load(task, options, x, state, "state"))
        later = relay.iterate(runs.pausing(task, run, *room), run, legs)
        state = storage.store(task, later, runs.latest(task, later, run, stored))
        return state, relay.needs_fallback(later)

    return runs.in_kernels(work, problem, options, x, state, evals, steps)


@functools.partial(quick_jit, static_argnames="legs")
def solve(
    statement: Statement, options: Options, resume: State | None, warm: State | None, legs: Legs
) -> tuple[Result, Array | None]:
    """The result, and whether the fallback is needed.

    `x` is a list of leaves, since a model's other leaves cannot leave `jit`.
    """
    problem, x, outputs = runs.flatten(statement, options, (resume, warm))

    def work(problem: FlatProblem, options: Options, x: Array, resume: Any, warm: Any) -> Any:
        task, stored = runs.task_of(problem, options, x), None
        if resume is None:
            run = runs.begin(task, options, x, warm)
        else:
            run, stored = runs.load(task, options, x, resume, "resume")
            run = runs.check_problem(problem, run, stored, legs)
            if legs == Legs.NEITHER and not storage.are_current(task, run, stored):
                return stored.scales, runs.report(task, run, stored, options.history), None
            run, stored = runs.ready_to_run(task, run, stored)
        later = relay.iterate(task, run, legs)
        findings = runs.latest(task, later, run, stored)
        flat = runs.report(task, later, findings, options.history)
        return findings.scales, flat, relay.needs_fallback(later)

    scales, flat, is_needed = runs.in_kernels(work, problem, options, x, resume, warm)
    flat = with_derivatives(options.derivatives, problem, x, scales, flat)
    return runs.unflatten(problem, outputs, flat), is_needed
