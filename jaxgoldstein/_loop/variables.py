"""What Algorithm 1 is given, and the variables that it changes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, select
from jaxgoldstein._core.problem import FlatProblem, Scales, closeness, guess_scales
from jaxgoldstein._core.status import Status
from jaxgoldstein._loop.method import Method
from jaxgoldstein._loop.recording import Recorder, record
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._queries import Query
from jaxgoldstein.searches._base import Request, Tolerances

RESTORE, ACCELERATE, SEARCH = range(3)  # the phases of a round


class Limits(NamedTuple):
    max_evals: Array  # here the run ends as MAX_EVALS
    pause_evals: Array  # at these, it returns still RUNNING
    pause_steps: Array


class Task(NamedTuple):
    """What stays fixed while the loop runs."""

    problem: FlatProblem
    method: Method
    tolerances: Tolerances
    limits: Limits
    lead: Method | None  # a method to try first
    program: Program | None = None  # the functions' kinks, if they were read


class Iterate(NamedTuple):
    """The best point so far: the least infeasible, or of the feasible ones the lowest."""

    x: Array  # (n,)
    values: Array  # (num_values,)
    violation: Array  # 0 once feasible


class Round(NamedTuple):
    number: Array
    phase: Array
    first_eval: Array  # `num_evals` when the phase began
    first_value: Array  # f when the round began
    setbacks: Array  # rounds in a row that gained next to nothing


class Lead(NamedTuple):
    """The variables of the method that is tried first."""

    is_on: Array
    search: Any
    accelerator: Any


class Exchange(NamedTuple):
    """Between the loop and whoever evaluates the functions for it."""

    is_answered: Array  # whether the problem holds an answer that is yet to be used
    is_waiting: Array
    query: Query  # for what


class Run(NamedTuple):
    """The variables of the loop and of every loop inside it, so it can pause at any evaluation."""

    status: Array
    num_evals: Array
    num_steps: Array
    best: Iterate
    history: Recorder | None
    round: Round
    key: Array  # (2,) raw key data
    horizon: Array  # an iterate larger than this has run off to infinity
    searched: Array  # whether `search` holds witnesses around `best.x`
    search: Any
    accelerator: Any
    restorer: Any  # None if the accelerator finds feasible points itself
    lead: Lead | None = None
    exchange: Exchange | None = None  # it is never stored


def request_of(task: Task, now: Run) -> Request:
    key = now.key + now.round.number.astype(jnp.uint32) * jnp.array([1, 0], jnp.uint32)
    scales = scales_of(task.problem, now)
    accelerator, (x, values, _) = task.method.accelerator, now.best
    hint = None if accelerator is None else accelerator.hint(now.accelerator)
    if accelerator is not None and task.problem.num_eq:
        # The scales may be those of a point that ran away, and must not loosen a search at x.
        others, eq = jnp.split(scales.rows, [1 + task.problem.num_ineq])
        eq = jnp.minimum(eq, now.accelerator.proposal.eq_limits / closeness(x))
        scales = scales._replace(rows=jnp.concatenate([others, eq]))
    return Request(x, values, task.tolerances, scales, now.round.setbacks, key, hint)


def scales_of(problem: FlatProblem, now: Run) -> Scales:
    part = now.restorer if now.accelerator is None else now.accelerator
    return guess_scales(problem, now.best.x) if part is None else part.proposal.scales


def first_phase(method: Method) -> Array:
    """The phase with which a round begins at a feasible point."""
    return count(SEARCH if method.accelerator is None else ACCELERATE)


def is_in(phase: int, now: Run) -> Array:
    return (now.status == Status.RUNNING) & (now.round.phase == phase)


def is_answered(now: Run) -> Array:
    return jnp.zeros((), bool) if now.exchange is None else now.exchange.is_answered


def is_waiting(now: Run) -> Array:
    return jnp.zeros((), bool) if now.exchange is None else now.exchange.is_waiting


def is_usable(best: Iterate) -> Array:
    return (best.violation == 0) & jnp.isfinite(best.values[0])


def end_if(wanted: Array, status: Any, now: Run) -> Run:
    return now._replace(status=jnp.where(wanted, count(status), now.status))


def move(now: Run, wanted: Array, iterate: Iterate) -> Run:
    now = now._replace(
        best=select(wanted, iterate, now.best),
        num_steps=now.num_steps + wanted,
        searched=now.searched & ~wanted,
    )
    if now.history is None:
        return now
    entry = (now.num_steps, now.num_evals, iterate.x, iterate.values[0], iterate.violation)
    return now._replace(history=record(now.history, wanted, *entry))
