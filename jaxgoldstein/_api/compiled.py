"""The compiled calls: from a stated problem, through the outer loop, to a state or a result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._api.eager import quick_jit
from jaxgoldstein._core.arrays import count, roundoff, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.flatten import is_interval
from jaxgoldstein._input.options import MAX_COUNT, Options, check_memory
from jaxgoldstein._input.statement import Outputs, Statement
from jaxgoldstein._jax.batching import as_lane
from jaxgoldstein._jax.control import cond
from jaxgoldstein._jax.late import Late
from jaxgoldstein._loop import recording, relay
from jaxgoldstein._loop.method import chosen, supports_equalities
from jaxgoldstein._loop.relay import Legs
from jaxgoldstein._loop.variables import Limits, Run, Task, end_if
from jaxgoldstein._output import storage
from jaxgoldstein._output.findings import Findings, final_status, findings_of
from jaxgoldstein._output.result import Multipliers, Result
from jaxgoldstein._output.state import State, is_known
from jaxgoldstein._output.workspace import Workspace
from jaxgoldstein._sensitivity import with_derivatives
from jaxgoldstein.oracles._kinks.read import Read, read

T = TypeVar("T")


PAUSES, ENDS, HANDS_OVER = range(3)  # how a piece of a solve stops


class _Piece(NamedTuple):
    is_first: Array
    evals: Array
    steps: Array
    last: Workspace  # of the piece before


@quick_jit
def begin(statement: Statement, options: Options, warm: State | None) -> State:
    problem, x, _ = _flatten(statement, options, warm)
    problem, options, x, warm = lax.stop_gradient((problem, options, x, warm))
    task = _task(problem, options, x)
    run = _begin(task, options, x, warm)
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
    problem, x, _ = _flatten(statement, options, (state, evals, steps))

    def work(problem: FlatProblem, options: Options, x: Array, state: State, *room: Any) -> Any:
        task = _task(problem, options, x)
        run, stored = _ready_to_run(task, *_open(task, options, x, state, "state"))
        later = relay.iterate(_pausing(task, run, *room), run, legs)
        state = storage.store(task, later, _latest(task, later, run, stored))
        return state, relay.needs_fallback(later)

    return _compiled(work, problem, options, x, state, evals, steps)


@functools.partial(quick_jit, static_argnames="legs")
def solve(
    statement: Statement, options: Options, resume: State | None, warm: State | None, legs: Legs
) -> tuple[Result, Array | None]:
    """The result, and whether the fallback is needed.

    `x` is a list of leaves, since a model's other leaves cannot leave `jit`.
    """
    problem, x, outputs = _flatten(statement, options, (resume, warm))

    def work(problem: FlatProblem, options: Options, x: Array, resume: Any, warm: Any) -> Any:
        task, stored = _task(problem, options, x), None
        if resume is None:
            run = _begin(task, options, x, warm)
        else:
            run, stored = _open(task, options, x, resume, "resume")
            run = _check_problem(problem, run, stored, legs)
            if legs == Legs.NEITHER and not storage.are_current(task, run, stored):
                return stored.scales, _report(task, run, stored, options.history), None
            run, stored = _ready_to_run(task, run, stored)
        later = relay.iterate(task, run, legs)
        findings = _latest(task, later, run, stored)
        flat = _report(task, later, findings, options.history)
        return findings.scales, flat, relay.needs_fallback(later)

    scales, flat, is_needed = _compiled(work, problem, options, x, resume, warm)
    return _unflatten(statement, outputs, with_derivatives(problem, x, scales, flat)), is_needed


def solve_piece(
    late: Late,
    statement: Statement,
    options: Options,
    resume: State | None,
    warm: State | None,
    limits: Array,
    legs: Legs,
) -> tuple[Result, Array]:
    """A part of `solve`; and how it stopped, after how many evaluations. It has no derivative.

    `limits` are the first three fields of a `_Piece`, and the late input is its last.
    """
    problem, x, outputs = _flatten(statement, options, (resume, warm))
    found = _read(problem, options, x)

    def blank() -> tuple[Run, Workspace]:
        task = _task(problem, options, x, found)
        run = _begin(task, options, x, None)
        return run, storage.store(task, run, findings_of(task, run)).workspace  # type: ignore[return-value]

    like, shapes = jax.eval_shape(blank)

    def work(problem: FlatProblem, options: Options, x: Array, *states: Any) -> Any:
        (resume, warm, piece), task = states, _task(problem, options, x, found)
        opened, stored, kept = like, None, None
        if resume is not None:
            opened, stored = _open(task, options, x, resume, "resume")
            opened, kept = _ready_to_run(task, opened, stored)

        def first() -> Run:
            if stored is None:
                return _begin(task, options, x, warm)
            return _check_problem(problem, opened, stored, legs)

        run = cond(piece.is_first != 0, first, lambda: storage.load_own(task, piece.last, like))
        later = relay.iterate(_pausing(task, run, piece.evals, piece.steps), run, legs)
        ending = count(jnp.where(later.status == Status.RUNNING, PAUSES, ENDS))
        if legs == Legs.FIRST and (is_needed := relay.needs_fallback(later)) is not None:
            ending = jnp.where(is_needed, HANDS_OVER, ending)
        flat = _report(task, later, _latest(task, later, opened, kept), options.history)
        return flat, jnp.stack([ending, later.num_evals - run.num_evals])

    piece = _Piece(limits[0], limits[1], limits[2], late(shapes))
    flat, figures = _compiled(work, problem, options, x, resume, warm, piece)
    return _unflatten(statement, outputs, flat), figures


def _compiled(work: Callable[..., T], problem: FlatProblem, options: Options, *others: Any) -> T:
    # Without an accelerator, a round is only a few evaluations long.
    has_long_rounds = options.method.accelerator is not None
    arguments = lax.stop_gradient((problem, options, *others))
    return as_lane(work, *arguments, batch_size=options.batch_size, has_long_rounds=has_long_rounds)


def _flatten(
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


def _read(problem: FlatProblem, options: Options, x: Array) -> Read:
    return read(problem, x) if options.method.accelerator is not None else Read(None, [])


def _task(problem: FlatProblem, options: Options, x: Array, found: Read | None = None) -> Task:
    found = _read(problem, options, x) if found is None else found
    never = count(MAX_COUNT + 2)
    limits = Limits(options.budget(problem.size), never, never)
    method, lead = chosen(options.method, problem.size, found)
    return Task(problem, method, options.tolerances_like(x), limits, lead, found.program)


def _pausing(task: Task, run: Run, evals: Any, steps: Any) -> Task:
    """The task, with a pause after so many more."""
    pairs = ((run.num_evals, evals), (run.num_steps, steps))
    pauses = (done + jnp.minimum(count(more), MAX_COUNT - 1) for done, more in pairs)
    return task._replace(limits=Limits(task.limits.max_evals, *pauses))


def _begin(task: Task, options: Options, x: Array, warm: State | None) -> Run:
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


def _open(task: Task, options: Options, x: Array, state: State, name: str) -> tuple[Run, Findings]:
    like = jax.eval_shape(lambda: _begin(task, options, x, None))
    entries = storage.entries_of(task, state, like, name)
    run = storage.load_run(task, entries, like, lambda x: _begin(task, options, x, None))
    stored = storage.load_findings(task, entries, like)
    return _reject(run, ~is_known(state.version) | ~options.are_valid(x)), stored


def _ready_to_run(task: Task, run: Run, stored: Findings) -> tuple[Run, Findings | None]:
    """A certificate of a form that another release's method gave must be found again."""
    if storage.are_current(task, run, stored):
        return run, stored
    is_certified = (run.status == Status.KKT) | (run.status == Status.FRITZ_JOHN)
    return end_if(is_certified, Status.RUNNING, run), None


def _check_problem(problem: FlatProblem, run: Run, stored: Findings, legs: Legs) -> Run:
    """Reject a state whose stored values are another problem's, and so is any certificate in it."""
    if legs == Legs.FALLBACK:  # the first leg has just made it
        return run
    x, values = run.best.x, run.best.values
    room = roundoff(x) ** 0.5 * (jnp.abs(values) + stored.scales.rows)
    differs = jnp.abs(problem.values(x) - values) > room + roundoff(x) ** 0.5 * (room == 0)
    return _reject(run, jnp.any(differs) | jnp.any(problem.bound_values(x) > 0))


def _reject(run: Run, wanted: Array) -> Run:
    return end_if(wanted, Status.INVALID_INPUT, run)


def _latest(task: Task, later: Run, opened: Run, stored: Findings | None) -> Findings:
    """Stored findings stand until the run has new ones, since its scratch may have been rebuilt."""
    findings = findings_of(task, later)
    if stored is None:
        return findings
    return select(later.searched | (later.num_evals != opened.num_evals), findings, stored)


def _report(task: Task, run: Run, findings: Findings, length: int) -> Result:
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


def _unflatten(statement: Statement, outputs: Outputs, flat: Result) -> Result:
    layouts = (outputs.ineq, outputs.eq, statement.layout, statement.layout)
    multipliers = (
        None if vector is None else layout.assemble(layout.split(vector), with_fixed=False)
        for layout, vector in zip(layouts, flat.multipliers, strict=True)
    )
    return flat._replace(
        x=statement.layout.split(flat.x),
        multipliers=Multipliers(*multipliers),
        aux=outputs.aux(flat.x),
    )
