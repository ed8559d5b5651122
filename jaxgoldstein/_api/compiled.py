"""The compiled calls: from a stated problem, through the outer loop, to a state or a result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, norm, roundoff
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.flatten import is_interval
from jaxgoldstein._input.options import MAX_COUNT, Options, check_memory
from jaxgoldstein._input.statement import Outputs, Statement
from jaxgoldstein._jax.kernels import in_kernels
from jaxgoldstein._loop import algorithm1
from jaxgoldstein._loop import history as _history
from jaxgoldstein._loop.method import supports_equalities
from jaxgoldstein._loop.variables import Limits, Run, evaluations, request_of, scales_of
from jaxgoldstein._output.certificate import certify, flat_multipliers
from jaxgoldstein._output.result import Multipliers, Result
from jaxgoldstein._output.state import FORMAT_VERSION, State, pack, unpack
from jaxgoldstein._sensitivity import with_derivatives

T = TypeVar("T")


@jax.jit
def begin(statement: Statement, options: Options, warm: State | None) -> State:
    problem, x, _ = _flatten(statement, options, warm)
    return pack(_begin(*lax.stop_gradient((problem, options, x, warm))))


@jax.jit
def advance(statement: Statement, options: Options, state: State, evals: Any, steps: Any) -> State:
    """Run on, for at most `steps` more steps and about `evals` more evaluations."""
    problem, x, _ = _flatten(statement, options, (state, evals, steps))

    def work(problem: FlatProblem, options: Options, x: Array, state: State, *room: Any) -> State:
        run = _open(problem, options, x, state, "state")
        done = (run.num_evals, run.num_steps)
        pauses = (a + jnp.minimum(count(b), MAX_COUNT - 1) for a, b in zip(done, room, strict=True))
        return pack(_run(problem, options, run, *pauses))

    return _compiled(work, problem, options, x, state, evals, steps)


@functools.partial(jax.jit, static_argnames="to_the_end")
def solve(
    statement: Statement,
    options: Options,
    resume: State | None,
    warm: State | None,
    to_the_end: bool = True,
) -> Result:
    """The result, with `x` as a list of leaves, since a model's other leaves cannot leave `jit`."""
    problem, x, outputs = _flatten(statement, options, (resume, warm))

    def work(problem: FlatProblem, options: Options, x: Array, resume: Any, warm: Any) -> Any:
        if resume is None:
            run = _begin(problem, options, x, warm)
        else:
            run = _check_problem(problem, _open(problem, options, x, resume, "resume"))
        if to_the_end:
            run = _run(problem, options, run, count(MAX_COUNT + 2), count(MAX_COUNT + 2))
        return scales_of(problem, run), _report(problem, options, run)

    scales, flat = _compiled(work, problem, options, x, resume, warm)
    return _unflatten(statement, outputs, with_derivatives(problem, x, scales, flat))


def _compiled(work: Callable[..., T], problem: FlatProblem, options: Options, *others: Any) -> T:
    # Without an accelerator, a round is only a few evaluations long.
    has_long_rounds = options.method.accelerator is not None
    arguments = lax.stop_gradient((problem, options, *others))
    return in_kernels(work, *arguments, cuts_frames=has_long_rounds)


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


def _begin(problem: FlatProblem, options: Options, x: Array, warm: State | None) -> Run:
    valid = options.are_valid(x)
    if problem.bounded:
        sound = is_interval(problem.lower, problem.upper)
        lower, upper = (jnp.where(sound, side, x) for side in problem.box(x))
        problem = dataclasses.replace(problem, lower=lower, upper=upper)
        valid &= jnp.all(sound)
    method, tolerances = options.method, options.tolerances_like(x)
    run = algorithm1.init(problem, method, tolerances, x, options.key_data(), options.history)
    if warm is not None:
        previous = unpack(warm, run, "warm_start")
        valid &= warm.version == FORMAT_VERSION
        run = algorithm1.warm(problem, method, run, previous)
    return _reject(run, ~valid)


def _open(problem: FlatProblem, options: Options, x: Array, state: State, name: str) -> Run:
    run = unpack(state, jax.eval_shape(_begin, problem, options, x, None), name)
    return _reject(run, (state.version != FORMAT_VERSION) | ~options.are_valid(x))


def _check_problem(problem: FlatProblem, run: Run) -> Run:
    """Reject a state whose stored values are another problem's, and so is any certificate in it."""
    x, stored = run.best.x, run.best.values
    room = roundoff(x) ** 0.5 * (jnp.abs(stored) + scales_of(problem, run).rows)
    differs = jnp.abs(problem.values(x) - stored) > room + roundoff(x) ** 0.5 * (room == 0)
    return _reject(run, jnp.any(differs) | jnp.any(problem.bound_values(x) > 0))


def _reject(run: Run, wanted: Array) -> Run:
    return run._replace(status=jnp.where(wanted, count(Status.INVALID_INPUT), run.status))


def _run(problem: FlatProblem, options: Options, run: Run, evals: Array, steps: Array) -> Run:
    limits = Limits(options.budget(problem.size), evals, steps)
    return algorithm1.run(problem, options.method, options.tolerances_like(run.best.x), run, limits)


def _report(problem: FlatProblem, options: Options, run: Run) -> Result:
    """The result in flat vectors."""
    x, values, violation = run.best
    tolerances = options.tolerances_like(x)
    request = request_of(problem, tolerances, run)
    witnesses = options.method.search.witnesses(problem, request, run.search)
    witnesses = witnesses._replace(weights=jnp.where(run.searched, witnesses.weights, 0))
    eq_tolerance = request.scales.eq_tolerances(problem)
    if problem.num_eq:
        # The scales have moved a little since x was accepted under them.
        misses = jnp.abs(problem.eq_of(values)) + 4 * roundoff(x) * problem.eq_of(
            request.scales.rows
        )
        eq_tolerance = jnp.where(
            violation == 0, jnp.maximum(eq_tolerance, 2 * misses), eq_tolerance
        )
    certificate = certify(problem, x, values, witnesses, eq_tolerance)

    # The last word on success goes to the figures that the user will see.
    holds = (certificate.kkt_residual <= certificate.eps) & (violation == 0)
    if tolerances.delta is not None:
        distance = jnp.max(norm(certificate.points - x[None, :]))
        holds &= distance <= tolerances.delta + 4 * roundoff(x) * (norm(x) + tolerances.delta)
    status = jnp.where((run.status == Status.KKT) & ~holds, count(Status.STALLED), run.status)

    num_evals, history = evaluations(run), None
    if run.history is not None:
        last = _history.History(run.num_steps, num_evals, x, values[0], violation)
        history = _history.in_order(run.history, last, options.history)
    multipliers = Multipliers(*flat_multipliers(problem, certificate))
    if not problem.bounded:
        multipliers = multipliers._replace(lower=None, upper=None)
    return Result(
        x=x,
        fun=values[0],
        status=status,
        violation=violation,
        multipliers=multipliers,
        certificate=certificate,
        num_evals=num_evals,
        num_steps=run.num_steps,
        aux=None,
        history=history,
        state=pack(run),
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
