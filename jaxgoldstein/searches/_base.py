"""What the outer loop asks of a search, the paper's subroutine 𝒜."""

import abc
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count
from jaxgoldstein._core.problem import FlatProblem, Scales

Evidence = TypeVar("Evidence")


class Verdict:
    """How a search ended. Only the outer loop gives the last two."""

    UNDECIDED, DESCENT, KKT, FRITZ_JOHN, STUCK, RETRY, SPENT = range(7)


class Tolerances(NamedTuple):
    """The user's options; None where one was not given."""

    delta: Array | None
    eps: Array | None
    gcq: Array | None
    lipschitz: Array | None


class Request(NamedTuple):
    """The feasible point to search from."""

    x: Array  # (n,)
    values: Array  # (num_values,)
    tolerances: Tolerances
    scales: Scales
    setbacks: Array  # rounds in a row that have led nowhere
    key: Array  # raw key data, new for each search
    hint: Any = None  # from the accelerator


class Outcome(NamedTuple):
    """The part of a search's state that the outer loop reads."""

    verdict: Array
    x: Array  # (n,) the next iterate, if the verdict is DESCENT
    values: Array  # (num_values,) at that point
    num_evals: Array


class Witnesses(NamedTuple):
    """Subgradients from within `delta` of x, and the weights that nearly cancel them."""

    points: Array  # (K, n)
    gradients: Array  # (K, n)
    weights: Array  # (K,) absolute values sum to 1, or to 0 if there are no witnesses
    rows: Array  # (K,)
    delta: Array
    eps: Array  # the tolerance met: by ‖ζ‖ under FRITZ_JOHN, and otherwise by ‖ζ‖/γ₀


class Search(abc.ABC, Generic[Evidence]):
    """Finds a step of length δ that lowers h_x, or a certificate. A state has a field `outcome`."""

    name: ClassVar[str]  # under which a saved state holds its scratch
    supports_equalities = False

    @abc.abstractmethod
    def init(self, problem: FlatProblem, request: Request) -> Any:
        """A state of the right shape, with no witnesses."""

    @abc.abstractmethod
    def restart(self, problem: FlatProblem, request: Request, state: Any, wanted: Array) -> Any:
        """The state for a new search if that is `wanted`, or else `state`. It evaluates nothing."""

    @abc.abstractmethod
    def run(self, problem: FlatProblem, request: Request, state: Any, budget: Array) -> Any:
        """Go on until there is a verdict, or `outcome.num_evals` would pass `budget`."""

    @abc.abstractmethod
    def evidence(self, problem: FlatProblem, request: Request, state: Any) -> Evidence:
        """The best case for stationarity found so far."""

    def uses_inequalities(self, problem: FlatProblem, state: Any) -> Array:
        """Whether any witness belongs to an inequality. A state keeps its witnesses in `hull`."""
        rows = state.hull.rows
        return jnp.any((state.hull.coefficients > 0) & (rows >= 0) & (rows < problem.num_ineq))


def undecided(request: Request) -> Outcome:
    return Outcome(count(Verdict.UNDECIDED), request.x, request.values, count(0))


def is_unfinished(outcome: Outcome, budget: Array) -> Array:
    return (outcome.verdict == Verdict.UNDECIDED) & (outcome.num_evals < budget)
