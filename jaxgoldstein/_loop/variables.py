"""The variables of Algorithm 1. The order of their fields is the format of a saved state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import select
from jaxgoldstein._core.problem import FlatProblem, Scales, guess_scales
from jaxgoldstein._loop import history as _history
from jaxgoldstein._loop.history import Recorder
from jaxgoldstein.searches._base import Request, Tolerances

RESTORE, ACCELERATE, SEARCH = range(3)  # the phases of a round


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


class Run(NamedTuple):
    """The variables of the loop, and of every loop inside it."""

    status: Array
    num_evals: Array
    num_steps: Array
    best: Iterate
    round: Round
    key: Array  # (2,) raw key data
    horizon: Array  # an iterate larger than this has run off to infinity
    searched: Array  # whether `search` holds witnesses around `best.x`
    search: Any
    accelerator: Any
    restorer: Any  # None if the accelerator finds feasible points itself
    history: Recorder | None


class Limits(NamedTuple):
    max_evals: Array  # here the run ends as MAX_EVALS
    pause_evals: Array  # at these, it returns still RUNNING
    pause_steps: Array


def evaluations(state: Run) -> Array:
    """All that were made. Those that only measured a residual are forgotten on resuming."""
    reported = state.searched & (state.round.phase != SEARCH)
    return state.num_evals + jnp.where(reported, state.search.outcome.num_evals, 0)


def request_of(problem: FlatProblem, tolerances: Tolerances, state: Run) -> Request:
    best, now = state.best, state.round
    key = state.key + now.number.astype(jnp.uint32) * jnp.array([1, 0], jnp.uint32)
    return Request(best.x, best.values, tolerances, scales_of(problem, state), now.setbacks, key)


def scales_of(problem: FlatProblem, state: Run) -> Scales:
    part = state.restorer if state.accelerator is None else state.accelerator
    return guess_scales(problem, state.best.x) if part is None else part.proposal.scales


def is_usable(best: Iterate) -> Array:
    return (best.violation == 0) & jnp.isfinite(best.values[0])


def is_paused(state: Run, limits: Limits) -> Array:
    return (state.num_evals >= limits.pause_evals) | (state.num_steps >= limits.pause_steps)


def move(state: Run, wanted: Array, iterate: Iterate) -> Run:
    state = state._replace(
        best=select(wanted, iterate, state.best),
        num_steps=state.num_steps + wanted,
        searched=state.searched & ~wanted,
    )
    if state.history is None:
        return state
    entry = (state.num_steps, state.num_evals, iterate.x, iterate.values[0], iterate.violation)
    return state._replace(history=_history.record(state.history, wanted, *entry))
