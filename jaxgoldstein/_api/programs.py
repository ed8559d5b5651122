"""The compiled programs behind a plain call.

A small problem is *driven*: Python alternates Algorithm 1 on data alone, compiled once for all
functions of the same shapes, with the user's functions. That costs two calls for each evaluation.
Once those have added up, or if the method needs more than a Jacobian, the loop is compiled *whole*.

The programs take lists of leaves, which are quick to pass, and keep none of the user's functions.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxgoldstein._api import runs
from jaxgoldstein._api.eager import CPU_OPTIONS, is_quick
from jaxgoldstein._api.piece import WAITS, Call, Control, blank_of, run_piece
from jaxgoldstein._core.problem import Answer, FlatProblem
from jaxgoldstein._input.options import Options
from jaxgoldstein._input.statement import Statement
from jaxgoldstein._jax.batching import as_lane
from jaxgoldstein._jax.caches import anew, per_signature, per_skeleton
from jaxgoldstein._jax.jaxprs import evaluate, length
from jaxgoldstein._loop.exchange import answer_to
from jaxgoldstein._loop.method import runs_on_data
from jaxgoldstein._loop.relay import Legs
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.workspace import Workspace
from jaxgoldstein.oracles._kinks.read import Read
from jaxgoldstein.oracles._queries import Query

# Driving this many evaluations takes about a third as long as compiling the loop, and a longer
# model is worth more. A count, unlike a clock, makes a script do the same each time that it is run.
DRIVEN_EVALS, DRIVEN_EVALS_PER_OPERATION = 5000, 1
MAX_STEPS = 32  # that stay compiled, at about 25 MB each

Leaves = list[Any]
Piece = Callable[[Control, Workspace], tuple[Result, Control]]


class Driver(Protocol):
    def begin(self, leaves: Leaves) -> tuple[Piece, Workspace]:
        """Runs the pieces of the call whose arguments have these leaves; and a blank workspace."""


def driver_for(statement: Statement, *others: Any, legs: Legs) -> Driver:
    """Given the options, and the states to resume and to start warm from."""
    return _choices(statement.skeleton)(statement, *others, legs=legs).driver(statement, *others)


class _Choice:
    """Between the drivers, for one set of functions and one kind of arguments."""

    def __init__(self, statement: Statement, options: Options, *states: Any, legs: Legs) -> None:
        self._model, self._legs = _Model(statement, options, states), legs
        self._driver: Driver | None = _Driven(self._model) if self._model.runs_on_data else None

    def driver(self, *arguments: Any) -> Driver:
        driver = self._driver
        if driver is None or (isinstance(driver, _Driven) and driver.evals_left <= 0):
            driver = self._driver = _Whole(self._model, self._legs, jax.tree.leaves(arguments))
        return driver


_choices = per_skeleton(lambda: per_signature(_Choice))


class _Model:
    """The user's functions, which are traced here and nowhere else."""

    def __init__(self, statement: Statement, options: Options, states: tuple[Any, ...]) -> None:
        def flatten(statement: Statement, options: Options) -> Leaves:
            problem, x, self.outputs = runs.flatten(statement, options, ())
            self.found = runs.read_functions(problem, options, x)
            self.runs_on_data = runs_on_data(options.method, problem, self.found)
            self.length = self.runs_on_data and length(jax.make_jaxpr(problem.values)(x).eqns)
            leaves, self._flat = jax.tree.flatten((problem, x))
            return leaves

        self._flattening = jax.make_jaxpr(flatten)(statement, options)
        self._others = jax.tree.structure((options, *states))
        self._first_other, self.is_quick = len(jax.tree.leaves(statement)), is_quick(statement)

    def flatten(self, leaves: Leaves) -> Leaves:
        """From the leaves of the arguments, to those of the flat problem and its start."""
        return evaluate(self._flattening, *leaves[: len(self._flattening.in_avals)])

    def problem(self, flat: Leaves) -> FlatProblem:
        return jax.tree.unflatten(self._flat, flat)[0]

    def call(self, flat: Leaves, leaves: Leaves) -> Call:
        others = jax.tree.unflatten(self._others, leaves[self._first_other :])
        return Call(*jax.tree.unflatten(self._flat, flat), *others)


class _Whole:
    def __init__(self, model: _Model, legs: Legs, leaves: Leaves) -> None:
        def call_of(leaves: Leaves) -> Call:
            return model.call(model.flatten(leaves), leaves)

        like, shapes = jax.eval_shape(lambda leaves: blank_of(call_of(leaves), model.found), leaves)

        def loop(leaves: Leaves, control: Array, last: Leaves) -> tuple[Result, Array]:
            call, workspace = call_of(leaves), _rebuilt(shapes, last)
            flat, control, _ = run_piece(call, control, workspace, like, model.found, legs)
            return runs.unflatten(call.problem, model.outputs, flat), control

        self._loop, self._blank = _jit(loop, model.is_quick), _zeros(shapes)

    def begin(self, leaves: Leaves) -> tuple[Piece, Workspace]:
        def piece(control: Control, last: Workspace) -> tuple[Result, Control]:
            carried = jax.tree.leaves(last)
            # An array that is committed to its devices, as a blank is not, would compile anew.
            if getattr(carried[-1], "committed", False):
                carried = jax.device_get(carried)
            result, left = self._loop(leaves, np.array(control, np.int32), carried)
            return result, Control(*np.asarray(left).tolist())

        return piece, self._blank


class _Driven:
    def __init__(self, model: _Model) -> None:
        def answer(flat: Leaves, query: Query) -> Answer:
            def work(problem: FlatProblem, query: Query) -> Answer:
                return answer_to(problem, model.found.program, query)

            return as_lane(work, model.problem(flat), query)

        def unflatten(flat: Leaves, x: Array, multipliers: Any) -> dict[str, Any]:
            return runs.users_fields(model.problem(flat), model.outputs, x, multipliers)

        self._model = model
        self.evals_left = DRIVEN_EVALS + DRIVEN_EVALS_PER_OPERATION * model.length
        self._flatten, self._answer, self._unflatten = (
            _jit(function, model.is_quick) for function in (model.flatten, answer, unflatten)
        )

    def begin(self, leaves: Leaves) -> tuple[Piece, Workspace]:
        flat = self._flatten(leaves)
        call = self._model.call(flat, leaves)
        call = call._replace(problem=call.problem.outline())
        step = _step_for(call, is_quick=self._model.is_quick)
        run, given = _compiled(step), jax.device_put(jax.tree.leaves(call))
        is_committed = any(array.committed for array in (*flat, *given))

        def piece(control: Control, last: Workspace) -> tuple[Result, Control]:
            passed, workspace = np.array(control, np.int32), jax.tree.leaves(last)
            answer = step.no_answer
            while True:
                inputs = (passed, workspace, answer)
                inputs = jax.device_get(inputs) if is_committed else inputs
                outputs, passed, query = run(given, *inputs)
                if (left := Control(*np.asarray(passed).tolist())).ending != WAITS:
                    break
                answer, workspace = self._answer(flat, query), outputs[-len(workspace) :]
            self.evals_left -= control.evals - left.evals
            result = jax.tree.unflatten(step.structure, outputs)
            return result._replace(**self._unflatten(flat, result.x, result.multipliers)), left

        return piece, step.blank


class _Step:
    """Algorithm 1 on data alone, from one query to the next."""

    structure: Any  # of its result, whose last leaves are the workspace's

    def __init__(self, call: Call, is_quick: bool) -> None:
        def with_answer(call: Call, answer: Answer) -> Call:
            return call._replace(problem=dataclasses.replace(call.problem, answer=answer))

        table: Any = np.zeros((call.problem.num_values, call.x.size), call.x.dtype)
        self.no_answer = Answer(table[0], table[:, 0], table[:, 0], table)
        unread, structure = Read(None, []), jax.tree.structure(call)
        blank = functools.partial(blank_of, found=unread)
        like, shapes = jax.eval_shape(blank, with_answer(call, self.no_answer))

        def run(given: Leaves, control: Array, last: Leaves, answer: Answer) -> Any:
            call = with_answer(jax.tree.unflatten(structure, given), answer)
            workspace = _rebuilt(shapes, last)
            flat, control, query = run_piece(call, control, workspace, like, unread, Legs.FIRST)
            outputs, self.structure = jax.tree.flatten(flat)
            return outputs, control, query

        self.run, self.is_quick, self.blank = run, is_quick, _zeros(shapes)


_step_for = per_signature(_Step)


@functools.lru_cache(MAX_STEPS)
def _compiled(step: _Step) -> Any:
    return _jit(anew(step.run), step.is_quick)


def _jit(function: Callable[..., Any], is_quick: bool) -> Any:
    return jax.jit(function, compiler_options=CPU_OPTIONS if is_quick else None)


def _rebuilt(like: Any, leaves: Leaves) -> Any:
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _zeros(shapes: Any) -> Any:
    """They take no memory until they are written."""
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
