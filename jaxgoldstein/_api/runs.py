"""The steps around the outer loop: from a statement or a state to a run, and on to a result."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, roundoff, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.flatten import is_interval
from jaxgoldstein._input.options import MAX_COUNT, Options, check_memory
from jaxgoldstein._input.statement import Outputs, Statement
from jaxgoldstein._jax.batching import as_lane
from jaxgoldstein._loop import recording, relay
from jaxgoldstein._loop.method import chosen, supports_equalities
from jaxgoldstein._loop.relay import Legs
from jaxgoldstein._loop.variables import Limits, Run, Task, end_if
from jaxgoldstein._output import storage
from jaxgoldstein._output.findings import Findings, final_status, findings_of
from jaxgoldstein._output.result import Multipliers, Result
from jaxgoldstein._output.state import State, is_known
from jaxgoldstein.oracles._kinks.read import Read, read

T = TypeVar("T")


def in_kernels(work: Callable[..., T], problem: FlatProblem, options: Options, *others: Any) -> T:
    # Without an accelerator, a round is only a few evaluations long.
    has_long_rounds = options.method.accelerator is not None
    arguments = lax.stop_gradient((problem, options, *others))
    return as_lane(work, *arguments, batch_size=options.batch_size, has_long_rounds=has_long_rounds)


def flatten(
    statement: Statement, options: Options, others: Any
) -> tuple[FlatProblem, Array, Outputs]:
    problem, x, outputs = statement.flatten(
        (options.tolerances, options.max_evals, options.key_data(), others)
    )
    check_memory(options, x.size, x.dtype)
    if problem.num_eq and not supports_equalities(options.method):
        raise ValueError(
            'Only `method="auto"` takes `eq=`: the paper\'s theorems cover inequalities '
            "alone. Use the default method, or relax the equality to |c(x)| - tolerance <= 0."
        )
    return problem, x, outputs


def read_functions(problem: FlatProblem, options: Options, x: Array) -> Read:
    return read(problem, x) if options.method.accelerator is not None else Read(None, [])


def task_of(problem: FlatProblem, options: Options, x: Array, found: Read | None = None) -> Task:
    found = read_functions(problem, options, x) if found is None else found
    never = count(MAX_COUNT + 2)
    limits = Limits(options.budget(problem.size), never, never)
    method, lead = chosen(options.method, problem.size, found)
    return Task(problem, method, options.tolerances_like(x), limits, lead, found.program)


def pausing(task: Task, run: Run, evals: Any, steps: Any) -> Task:
    """The task, with a pause after so many more."""
    pairs = ((run.num_evals, evals), (run.num_steps, steps))
    pauses = (done + jnp.minimum(count(more), MAX_COUNT - 1) for done, more in pairs)
    return task._replace(limits=Limits(task.limits.max_evals, *pauses))


def begin(task: Task, options: Options, x: Array, warm: State | None) -> Run:
    problem, valid = task.problem, options.are_valid(x)
    if problem.bounded:
        sound = is_interval(problem.lower, problem.upper)
        lower, upper = (jnp.where(sound, side, x) for side in problem.box(x))
        task = task._replace(problem=dataclasses.replace(problem, lower=lower, upper=upper))
        valid &= jnp.all(sound)
    run = relay.start(task, x, options.key_data(), options.history)
    if warm is not None:
        entries = storage.entries_of(task, warm, run, "warm_start")
        run = relay.warm(task, run, storage.load_accelerators(task, entries, run))
        valid &= is_known(warm.version)
    return _reject(run, ~valid)


def load(task: Task, options: Options, x: Array, state: State, name: str) -> tuple[Run, Findings]:
    like = jax.eval_shape(lambda: begin(task, options, x, None))
    entries = storage.entries_of(task, state, like, name)
    run = storage.load_run(task, entries, like, lambda x: begin(task, options, x, None))
    stored = storage.load_findings(task, entries, like)
    return _reject(run, ~is_known(state.version) | ~options.are_valid(x)), stored


def ready_to_run(task: Task, run: Run, stored: Findings) -> tuple[Run, Findings | None]:
    """A certificate of a form that another release's method gave must be found again."""
    if storage.are_current(task, run, stored):
        return run, stored
    is_certified = (run.status == Status.KKT) | (run.status == Status.FRITZ_JOHN)
    return end_if(is_certified, Status.RUNNING, run), None


def check_problem(problem: FlatProblem, run: Run, stored: Findings, legs: Legs) -> Run:
    """Reject a state whose stored values are another problem's, and so is any certificate in it."""
    if legs == Legs.FALLBACK:  # the first leg has just made it
        return run
    x, values = run.best.x, run.best.values
    room = roundoff(x) ** 0.5 * (jnp.abs(values) + stored.scales.rows)
    differs = jnp.abs(problem.values(x) - values) > room + roundoff(x) ** 0.5 * (room == 0)
    return _reject(run, jnp.any(differs) | jnp.any(problem.bound_values(x) > 0))


def _reject(run: Run, wanted: Array) -> Run:
    return end_if(wanted, Status.INVALID_INPUT, run)


def latest(task: Task, later: Run, opened: Run, stored: Findings | None) -> Findings:
    """Stored findings stand until the run has new ones, since its scratch may have been rebuilt."""
    findings = findings_of(task, later)
    if stored is None:
        return findings
    return select(later.searched | (later.num_evals != opened.num_evals), findings, stored)


def report(task: Task, run: Run, findings: Findings, length: int) -> Result:
    """The result in flat vectors, with `length` entries of history."""
    (x, values, violation), history = run.best, None
    if run.history is not None:
        last = recording.History(run.num_steps, findings.all_evals, x, values[0], violation)
        history = recording.in_order(run.history, last, length)
    return Result(
        x=x,
        fun=values[0],
        status=final_status(run, findings.certificate, task.tolerances),
        violation=violation,
        multipliers=findings.multipliers,
        certificate=findings.certificate,
        num_evals=findings.all_evals,
        num_steps=run.num_steps,
        aux=None,
        history=history,
        state=storage.store(task, run, findings),
    )


def unflatten(problem: FlatProblem, outputs: Outputs, flat: Result) -> Result:
    return flat._replace(**users_fields(problem, outputs, flat.x, flat.multipliers))


def users_fields(
    problem: FlatProblem, outputs: Outputs, x: Array, multipliers: Multipliers
) -> dict[str, Any]:
    """The fields of a result that take their shapes from the user's pytrees."""
    layouts = (outputs.ineq, outputs.eq, problem.layout, problem.layout)
    shaped = (
        None if vector is None else layout.assemble(layout.split(vector), with_fixed=False)
        for layout, vector in zip(layouts, multipliers, strict=True)
    )
    aux = outputs.aux(problem.parameters, x)
    return {"x": problem.layout.split(x), "multipliers": Multipliers(*shaped), "aux": aux}
