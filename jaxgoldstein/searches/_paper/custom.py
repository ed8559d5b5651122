"""A user's own subroutine 𝒜, as a black box. Only its points and weights are taken from it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import (
    count,
    dot,
    first_code,
    norm,
    positive_or_one,
    roundoff,
    select,
    unit_vector,
)
from jaxgoldstein._core.problem import OBJECTIVE, FlatProblem
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein.oracles._improvement import Improvement
from jaxgoldstein.searches._base import Outcome, Request, Search, Verdict, Witnesses, undecided
from jaxgoldstein.searches._paper.stationarity import (
    as_witnesses,
    inner_eps,
    judge,
    lipschitz_after,
    radius,
)

DESCENT_SHARE = 1 / 4  # the paper's C; the smaller of the two that its own searches have
MAX_CALLS = 20  # at one point; a search that fails half of the time then stalls once in 10⁶


class CustomState(NamedTuple):
    outcome: Outcome
    points: Array  # (T, n)
    gradients: Array  # (T, n)
    weights: Array  # (T,)
    rows: Array  # (T,)
    lipschitz: Array
    calls: Array


@dataclasses.dataclass(frozen=True)
class Custom(Search[Witnesses]):
    function: Callable[..., Any]

    name = "custom"

    def init(self, problem: FlatProblem, request: Request) -> CustomState:
        zero = jnp.zeros((), request.x.dtype)
        shapes = jax.eval_shape(lambda: self._call(problem, request, zero + 1, count(0)))
        points, weights = (jnp.zeros(a.shape, a.dtype) for a in shapes)
        rows = jnp.full(weights.shape, OBJECTIVE, jnp.int32)
        lipschitz = lipschitz_after(request.tolerances, zero, zero)
        return CustomState(undecided(request), points, points, weights, rows, lipschitz, count(0))

    def restart(
        self, problem: FlatProblem, request: Request, state: CustomState, wanted: Array
    ) -> CustomState:
        nothing = jnp.zeros_like(state.weights)
        fresh = state._replace(outcome=undecided(request), weights=nothing, calls=count(0))
        return select(wanted, fresh, state)

    def run(
        self, problem: FlatProblem, request: Request, state: CustomState, budget: Array
    ) -> CustomState:
        # A call cannot be cut short, so the last one may pass the budget.
        return while_loop(
            lambda now: (
                (now.outcome.verdict == Verdict.UNDECIDED) & (now.outcome.num_evals < budget)
            ),
            lambda now: self._attempt(problem, request, now),
            state,
        )

    def evidence(self, problem: FlatProblem, request: Request, state: CustomState) -> Witnesses:
        found = (state.points, state.gradients, state.weights, state.rows)
        return as_witnesses(*found, request.tolerances, state.outcome.verdict)

    def uses_inequalities(self, problem: FlatProblem, state: CustomState) -> Array:
        return jnp.any((state.weights > 0) & (state.rows >= 0) & (state.rows < problem.num_ineq))

    def _attempt(self, problem: FlatProblem, request: Request, state: CustomState) -> CustomState:
        """Call the search, and test the ζ that its points and weights really give."""
        x, tolerances = request.x, request.tolerances
        h, delta = Improvement(problem, x, request.values[0]), radius(tolerances)
        eps = inner_eps(tolerances, state.lipschitz)
        points, weights = self._call(problem, request, eps, state.calls)

        inside = norm(points - x[None, :]) <= delta + 2 * roundoff(x) * (norm(x) + delta)
        points = jnp.where(inside[:, None], points, x[None, :])
        samples = lax.map(h.subgradient, points)
        used = inside & samples.valid & (weights > 0) & (weights < jnp.inf)
        gradients = jnp.where(used[:, None], samples.gradient, 0)
        weights = jnp.where(used, weights, 0)
        weights /= positive_or_one(jnp.max(weights))  # so that their sum cannot overflow
        weights /= positive_or_one(jnp.sum(weights))
        lipschitz = lipschitz_after(tolerances, state.lipschitz, jnp.max(norm(gradients)))
        found = judge(gradients, weights, samples.row, tolerances, lipschitz)

        step = x - delta * unit_vector(dot(weights, gradients))
        value, values = h.value(step)
        descends = jnp.any(used) & (
            DESCENT_SHARE * delta * inner_eps(tolerances, lipschitz) <= -value
        )
        calls = state.calls + 1
        otherwise = first_code((descends, Verdict.DESCENT), (calls >= MAX_CALLS, Verdict.STUCK))
        verdict = jnp.where(found == Verdict.UNDECIDED, otherwise, found)
        outcome = Outcome(verdict, step, values, state.outcome.num_evals + weights.size + 1)
        return CustomState(outcome, points, gradients, weights, samples.row, lipschitz, calls)

    def _call(
        self, problem: FlatProblem, request: Request, eps: Array, calls: Array
    ) -> tuple[Array, Array]:
        x = request.x
        h = Improvement(problem, x, request.values[0])

        def oracle(z: Array) -> tuple[Array, Array]:
            if jnp.shape(z) != x.shape:
                raise ValueError(
                    f"`h` takes one flat point of shape {x.shape}, not {jnp.shape(z)}. For many, "
                    "use `jax.vmap(h)`."
                )
            sample = h.subgradient(jnp.asarray(z, x.dtype))
            return sample.value, sample.gradient

        key = jax.random.fold_in(jax.random.wrap_key_data(request.key, impl="threefry2x32"), calls)
        delta = jnp.zeros_like(eps) + radius(request.tolerances)
        return _read(self.function(oracle, x, delta, eps, key), x)


def _read(output: Any, x: Array) -> tuple[Array, Array]:
    wanted = f"A custom search must return (points, weights), of shapes (T, {x.size}) and (T,)"
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"{wanted}, not {jax.tree.map(jnp.shape, output)}.")
    points, weights = (jnp.asarray(part, x.dtype) for part in output)
    if weights.ndim != 1 or weights.size == 0 or points.shape != (weights.size, x.size):
        raise ValueError(f"{wanted} with T >= 1, not {points.shape} and {weights.shape}.")
    return points, weights
