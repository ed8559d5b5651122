"""The default search. It keeps every useful witness, and takes the shortest vector in their hull.

Each iteration tries a step of length δ against that vector ζ, and finds there a violated
constraint, or a gradient v of f with ⟨v, ζ̂⟩ < ‖ζ‖/2, or descent. Lengths are measured with each
variable in its own units, and each constraint's gradient is scaled to the size of f's.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import (
    argmax,
    count,
    dot,
    norm,
    one_hot,
    positive_or_one,
    roundoff,
    select,
    take,
)
from jaxgoldstein._core.problem import OBJECTIVE, FlatProblem
from jaxgoldstein._core.stationarity import lengths
from jaxgoldstein._jax.control import cond, while_loop
from jaxgoldstein.oracles._improvement import bound_normal
from jaxgoldstein.oracles._queries import NOTHING, SLOPES, Query, query_for
from jaxgoldstein.searches import _min_norm
from jaxgoldstein.searches._base import (
    Request,
    Search,
    Verdict,
    Witnesses,
    is_unfinished,
    undecided,
)
from jaxgoldstein.searches._bundle import settings
from jaxgoldstein.searches._bundle.judge import is_pinched, judge, tolerances
from jaxgoldstein.searches._bundle.probe import probe, trial_point
from jaxgoldstein.searches._bundle.state import (
    BundleState,
    Candidate,
    ball_around,
    bound_weights,
    holds_bounds,
    whole_step,
)


@dataclasses.dataclass(frozen=True)
class Bundle(Search[Witnesses]):
    name = "bundle"
    supports_equalities = True

    def init(self, problem: FlatProblem, request: Request) -> BundleState:
        zero = jnp.zeros((), request.x.dtype)
        return BundleState(
            outcome=undecided(request),
            hull=_min_norm.empty_hull(request.x),
            ball=ball_around(problem, request, request.tolerances.delta),
            segment=whole_step(zero),
            unit=zero,
            largest=jnp.zeros(2, zero.dtype),
            length=zero + jnp.inf,
            iterations=count(0),
            looks_ahead=zero != 0,
            errors=jnp.zeros(_min_norm.capacity(problem.size), zero.dtype),
        )

    def restart(
        self, problem: FlatProblem, request: Request, state: BundleState, wanted: Array
    ) -> BundleState:
        fresh = self.init(problem, request)._replace(hull=state.hull.emptied())
        return select(wanted, fresh, state)

    def run(
        self, problem: FlatProblem, request: Request, state: BundleState, budget: Array
    ) -> BundleState:
        return while_loop(
            lambda now: is_unfinished(now.outcome, budget),
            lambda now: iterate(problem, request, now),
            state,
        )

    def evidence(self, problem: FlatProblem, request: Request, state: BundleState) -> Witnesses:
        hull = state.hull
        points, gradients, weights, rows = hull.points, hull.gradients, hull.weights(), hull.rows
        if holds_bounds(problem):
            # One witness a side stands for all the bounds held: a mixture of their normals.
            of_bounds = bound_weights(state.ball, dot(weights, gradients)).reshape(2, -1)
            totals = jnp.sum(of_bounds, axis=1)
            normals = of_bounds / (jnp.array([-1, 1]) * positive_or_one(totals))[:, None]
            strongest = jnp.stack([argmax(of_bounds[0]), problem.size + argmax(of_bounds[1])])
            points = jnp.concatenate([points, jnp.stack([request.x, request.x])])
            gradients = jnp.concatenate([gradients, normals])
            rows = jnp.concatenate([rows, problem.num_ineq + strongest])
            weights = jnp.concatenate([weights, totals]) / (1 + jnp.sum(totals))
        eps = tolerances(request, state)[0]
        residual = norm(dot(weights, gradients))
        eps = jnp.where(
            state.outcome.verdict == Verdict.FRITZ_JOHN, jnp.maximum(eps, 2 * residual), eps
        )
        return Witnesses(points, gradients, weights, rows, state.ball.delta, eps)


def iterate(problem: FlatProblem, request: Request, state: BundleState) -> BundleState:
    direction = state.hull.direction()
    if (bound := _bound_in_the_way(problem, request, state, direction)) is None:
        state, candidate = probe(problem, request, state, direction)
    else:
        state, candidate = cond(
            bound.wanted, lambda: (state, bound), lambda: probe(problem, request, state, direction)
        )
    return _admit_and_judge(problem.outline(), request, state, candidate)


def next_query(problem: FlatProblem, request: Request, state: BundleState) -> Query:
    """What `iterate` will evaluate."""
    direction = state.hull.direction()
    bound = _bound_in_the_way(problem, request, state, direction)
    z = trial_point(problem, request, state, direction)
    kind = SLOPES if bound is None else jnp.where(bound.wanted, NOTHING, SLOPES)
    return query_for(kind, z, request.x - z)


def _bound_in_the_way(
    problem: FlatProblem, request: Request, state: BundleState, direction: Array
) -> Candidate | None:
    """Such a bound is a witness that needs no evaluation."""
    if not problem.bounded or holds_bounds(problem):
        return None
    pushes = jnp.where(state.ball.near, jnp.concatenate([direction, -direction]), 0)
    row = problem.num_ineq + argmax(pushes)
    blocks = (jnp.max(pushes) > settings.BOUND_ULPS * roundoff(pushes)) & (
        state.segment.null_steps == 0
    )
    return Candidate(
        point=request.x,
        gradient=bound_normal(problem, row, request.x),
        row=row,
        sign=jnp.ones_like(state.unit),
        wanted=blocks & ~state.looks_ahead,
        error=-take(problem.bound_values(request.x), argmax(pushes)),
    )


@functools.partial(jax.jit, inline=True)
def _admit_and_judge(
    problem: FlatProblem, request: Request, state: BundleState, candidate: Candidate
) -> BundleState:
    return judge(problem, request, _admit(problem, request, state, candidate))


def _admit(
    problem: FlatProblem, request: Request, state: BundleState, candidate: Candidate
) -> BundleState:
    ball, gradient = state.ball, candidate.gradient
    objective = candidate.wanted & (candidate.row == OBJECTIVE)
    sizes = lengths(ball.shape, gradient)
    unit = jnp.where(objective & (state.unit == 0), positive_or_one(sizes[1]), state.unit)
    largest = jnp.where(objective, jnp.maximum(state.largest, sizes), state.largest)
    # A constraint's gradient is made as long as the longest of f's.
    stretch = jnp.where(objective, 1, positive_or_one(largest[1]) / positive_or_one(sizes[1]))
    hull = _min_norm.add(
        state.hull,
        candidate.point,
        gradient,
        candidate.row,
        factor=candidate.sign * stretch / unit,
        metric=ball.metric,
        ray=(candidate.row >= problem.num_ineq) | is_pinched(request, candidate.row),
        wanted=candidate.wanted,
    )
    # The last entry of Σ uⱼbⱼ is the total weight of the hull's points.
    combination = dot(hull.coefficients, hull.columns)
    length = jnp.where(unit > 0, unit * norm(combination[:-1]) / combination[-1], jnp.inf)
    changed = jnp.any(hull.coefficients != state.hull.coefficients)
    # A bound that rounding kept out of the hull must not be offered again.
    missed = state.segment._replace(null_steps=jnp.maximum(state.segment.null_steps, 1))
    free = state.hull.coefficients == 0
    return state._replace(
        hull=hull,
        errors=jnp.where(free & one_hot(argmax(free), free.size), candidate.error, state.errors),
        segment=select(changed, whole_step(jnp.zeros_like(unit)), missed),
        unit=unit,
        largest=largest,
        length=length,
        iterations=state.iterations + 1,
    )
