"""What the outer loop asks of an accelerator."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.problem import FlatProblem, Scales
from jaxgoldstein.oracles._linearize import Linearization


class Proposal(NamedTuple):
    """The part of an accelerator's state that the outer loop reads."""

    x: Array  # (n,) the next point to evaluate, inside the bounds
    done: Array  # nothing more to propose until a restart
    interior: Array  # a point strictly inside the inequalities has been seen
    eq_prices: Array  # (num_eq,) what a unit of each equality's violation is worth in f
    scales: Scales
    eq_limits: Array  # (num_eq,) a point that misses by more does not displace a feasible one
    outlook: Array  # how much lower it expects to get; infinite if it cannot tell


def first_proposal(problem: FlatProblem, x: Array, scales: Scales) -> Proposal:
    no, unknown = jnp.zeros((), bool), jnp.full((), jnp.inf, x.dtype)
    prices = jnp.zeros(problem.num_eq, x.dtype)
    return Proposal(x, no, no, prices, scales, prices + unknown, unknown)


class Accelerator(abc.ABC):
    """Proposes points. The outer loop evaluates them, and keeps those that are feasible and lower.

    A state is a pytree with a field `proposal`.
    """

    name: ClassVar[str]  # under which a saved state holds its scratch
    finds_feasible_points = False

    @abc.abstractmethod
    def budget(self, problem: FlatProblem) -> int:
        """The most evaluations between two searches."""

    @abc.abstractmethod
    def init(self, problem: FlatProblem, x: Array, seed: Array) -> Any:
        """The state at the start x."""

    @abc.abstractmethod
    def restart(self, problem: FlatProblem, state: Any, x: Array, gain: Array) -> Any:
        """The state with which to go on from x, after a round that lowered f by `gain`."""

    @abc.abstractmethod
    def update(self, problem: FlatProblem, state: Any, at_proposal: Linearization) -> Any:
        """The next state, given the functions at `state.proposal.x`."""

    def has_settled(self, state: Any) -> Array:
        """Whether it is done at a point of its own choosing, and has reviewed its scales there."""
        return state.proposal.done

    def least_violation(self, problem: FlatProblem, state: Any) -> Array:
        """Once done, the violation where it could lower that no further; otherwise infinite."""
        return jnp.full_like(state.proposal.outlook, jnp.inf)

    def last_point(self, state: Any, best: Array) -> Array:
        """Once done: the iterate, or a point that it expects to be better still."""
        return best

    def has_final_word(self, state: Any) -> Array | bool:
        """Whether its last proposal, though infeasible, is the one to report if all were."""
        return False

    def hurried(self, state: Any, wanted: Array) -> Any:
        """The state, told whether evaluations are running out with no feasible point found."""
        return state

    def hint(self, state: Any) -> Any:
        """What it has learned that its own search can use."""
        return None

    def warm(self, problem: FlatProblem, state: Any, previous: Any) -> Any:
        """A first state that uses what a solve of a nearby problem learned."""
        return state
