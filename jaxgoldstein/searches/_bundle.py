"""The default search. It keeps every useful witness, and takes the shortest vector in their hull.

Each iteration tries a step of length δ against that vector ζ, and finds there a violated
constraint, or a gradient v of f with ⟨v, ζ̂⟩ < ‖ζ‖/2, or descent. Lengths are measured with each
variable in its own units, and each constraint's gradient is scaled to the size of f's.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._arrays import (
    all_finite,
    argmax,
    count,
    default_tolerance,
    dot,
    noise,
    norm,
    one_hot,
    positive_or_one,
    roundoff,
    select,
    take,
)
from jaxgoldstein._control import cond, while_loop
from jaxgoldstein._problem import OBJECTIVE, FlatProblem, violation
from jaxgoldstein.oracles._improvement import bound_normal
from jaxgoldstein.oracles._linearize import linearize
from jaxgoldstein.searches import _min_norm
from jaxgoldstein.searches._base import (
    DESCENT,
    FRITZ_JOHN,
    KKT,
    STUCK,
    UNDECIDED,
    Outcome,
    Request,
    Search,
    Witnesses,
    first_verdict,
    undecided,
)
from jaxgoldstein.searches._min_norm import Hull

MAX_MISSES = 12  # trials in a row that neither descend nor shorten ζ


class Ball(NamedTuple):
    """The region searched, {x + delta·shape·u : ‖u‖ <= 1}. It lies within `delta` of x."""

    delta: Array
    shape: Array  # (n,) at most 1
    metric: Array  # (n,) `shape`, but 0 for a variable that is held at a bound
    near: Array  # (2n,) the bounds that the region reaches
    slope: Array  # (2,) a floor for the size of f's gradient: plain, and multiplied by `shape`


class Segment(NamedTuple):
    """The part of the step, as fractions of it, on which a witness is sought by bisection."""

    trial: Array
    low: Array
    high: Array
    rise: Array  # of the tracked value, from `low` to `high`
    low_value: Array
    tracked: Array  # the entry of `values` that is tracked
    misses: Array


class State(NamedTuple):
    outcome: Outcome
    hull: Hull
    ball: Ball
    segment: Segment
    unit: Array  # the length of the first gradient in the metric
    largest: Array  # (2,) the largest gradient of f met: plain, and multiplied by `shape`
    length: Array  # of the shortest vector, in the metric
    iterations: Array


class Candidate(NamedTuple):
    point: Array
    gradient: Array
    row: Array
    sign: Array  # −1 for an equality that is pushed from below
    wanted: Array


@dataclasses.dataclass(frozen=True)
class Bundle(Search):
    supports_equalities = True

    def init(self, problem: FlatProblem, request: Request) -> State:
        zero = jnp.zeros((), request.x.dtype)
        return State(
            outcome=undecided(request),
            hull=_min_norm.empty_hull(request.x),
            ball=_ball(problem, request),
            segment=_whole_step(zero),
            unit=zero,
            largest=jnp.zeros(2, zero.dtype),
            length=zero + jnp.inf,
            iterations=count(0),
        )

    def restart(self, problem: FlatProblem, request: Request, state: State, wanted: Array) -> State:
        fresh = self.init(problem, request)._replace(hull=state.hull.emptied())
        return select(wanted, fresh, state)

    def run(self, problem: FlatProblem, request: Request, state: State, budget: Array) -> State:
        return while_loop(
            lambda now: (now.outcome.verdict == UNDECIDED) & (now.outcome.num_evals < budget),
            lambda now: _iterate(problem, request, now),
            state,
        )

    def witnesses(self, problem: FlatProblem, request: Request, state: State) -> Witnesses:
        hull = state.hull
        points, gradients, weights, rows = hull.points, hull.gradients, hull.weights(), hull.rows
        if _holds_bounds(problem):
            # One witness a side stands for all the bounds held: a mixture of their normals.
            forces = _bound_forces(state.ball, dot(weights, gradients)).reshape(2, -1)
            totals = jnp.sum(forces, axis=1)
            normals = forces / (jnp.array([-1, 1]) * positive_or_one(totals))[:, None]
            strongest = jnp.stack([argmax(forces[0]), problem.size + argmax(forces[1])])
            points = jnp.concatenate([points, jnp.stack([request.x, request.x])])
            gradients = jnp.concatenate([gradients, normals])
            rows = jnp.concatenate([rows, problem.num_ineq + strongest])
            weights = jnp.concatenate([weights, totals]) / (1 + jnp.sum(totals))
        eps = _tolerances(request, state)[0]
        residual = norm(dot(weights, gradients))
        eps = jnp.where(state.outcome.verdict == FRITZ_JOHN, jnp.maximum(eps, 2 * residual), eps)
        return Witnesses(points, gradients, weights, rows, state.ball.delta, eps)


def _holds_bounds(problem: FlatProblem) -> bool:
    """Whether variables at their bounds are left out of the hull, for want of room."""
    return problem.bounded and problem.size > _min_norm.MAX_FULL_SIZE


def _ball(problem: FlatProblem, request: Request) -> Ball:
    x, given, scales = request.x, request.tolerances, request.scales
    extent = scales.extent(x)
    size = jnp.max(extent)
    shape = extent / size if given.eps is None else jnp.ones_like(x)
    # A wider ball lifts a step's gain above rounding, at the price of a weaker certificate.
    widening = jnp.where(request.setbacks == 0, 1, jnp.where(request.setbacks == 1, 3, 10))
    delta = default_tolerance(x) * size * widening if given.delta is None else given.delta
    near = -problem.bound_values(x) <= delta * jnp.tile(shape, 2)
    held = (near[: x.size] | near[x.size :]) & _holds_bounds(problem)
    # At a smooth minimum the gradients nearby are tiny, and say nothing of f's scale. The first
    # gradient alone is too large after a distant start, and |f|/size after adding a constant.
    first = norm(jnp.stack([scales.gradient, shape * scales.gradient]))
    slope = jnp.minimum(first, jnp.abs(request.values[0]) / size)
    return Ball(delta, shape, jnp.where(held, 0, shape), near, slope)


def _whole_step(zero: Array) -> Segment:
    return Segment(zero + 1, zero, zero + 1, zero, zero, count(0), count(0))


def _iterate(problem: FlatProblem, request: Request, state: State) -> State:
    direction = state.hull.direction()
    if problem.bounded and not _holds_bounds(problem):
        # A bound that is in the way needs no evaluation.
        pushes = jnp.where(state.ball.near, jnp.concatenate([direction, -direction]), 0)
        row = problem.num_ineq + argmax(pushes)
        blocked = (jnp.max(pushes) > 100 * roundoff(pushes)) & (state.segment.misses == 0)
        bound = Candidate(
            request.x,
            bound_normal(problem, row, request.x),
            row,
            jnp.ones_like(state.unit),
            blocked,
        )
        state, candidate = cond(
            blocked, lambda: (state, bound), lambda: _probe(problem, request, state, direction)
        )
    else:
        state, candidate = _probe(problem, request, state, direction)
    return _judge(problem, request, _admit(problem, state, candidate))


def _probe(
    problem: FlatProblem, request: Request, state: State, direction: Array
) -> tuple[State, Candidate]:
    """Evaluate one point of the step, and pick the function whose gradient there is most use."""
    x, ball, segment, scales = request.x, state.ball, state.segment, request.scales
    first = state.unit == 0
    shortness = jnp.minimum(state.length / positive_or_one(state.largest[1]), 1)
    # The step runs along the kinks already found. Leave them, so that rounding picks no sides.
    jitter = (
        noise(x, 7919 * request.key[0] + request.key[1] + state.iterations.astype(jnp.uint32))
        / x.size**0.5
    )
    heading = jnp.where(
        first, 1e-3 * jitter * (segment.misses > 0), direction + 0.05 * shortness * jitter
    )
    z = problem.clip(x - 0.95 * segment.trial * ball.delta * ball.metric * heading)
    z = jnp.where(norm(z - x) <= ball.delta, z, x)
    values, slopes, pullback = linearize(problem.values, z, x - z)
    assert slopes is not None

    distance = segment.trial * ball.delta
    units = positive_or_one(scales.rows) * ball.delta / jnp.max(scales.extent(x))
    excess = problem.ineq_of(values) + scales.margins(problem) / 2
    excess = jnp.where((excess > 0) & ~first, 2 + excess / problem.ineq_of(units), 0)
    cuts = (first | (slopes[0] < distance * state.length / 2)) & jnp.isfinite(values[0])
    signs = -jnp.sign(problem.eq_of(slopes))
    drift = jnp.abs(problem.eq_of(slopes)) / problem.eq_of(units)
    # Gradients of one equality from two points nearly cancel, and would span false directions.
    allowed = (signs * _eq_weights(problem, state.hull) >= 0) & (drift > 1e-3 * shortness)
    drift = jnp.where(allowed, drift / (1 + drift), 0)
    priorities = jnp.concatenate([cuts.astype(x.dtype)[None], excess, drift])
    index = argmax(priorities)
    gradient = pullback(one_hot(index, values.size).astype(x.dtype))
    sign = take(jnp.concatenate([jnp.ones(1 + problem.num_ineq, x.dtype), signs]), index)
    wanted = (jnp.max(priorities) > 0) & all_finite(gradient) & jnp.isfinite(take(values, index))

    feasible = violation(problem, values, scales.eq_tolerances(problem)) == 0
    gain = request.values[0] - values[0]
    descends = feasible & jnp.isfinite(gain) & (gain > ball.delta * state.length / 4)
    verdict = first_verdict((descends & ~wanted & ~first & (segment.misses == 0), DESCENT))
    state = state._replace(
        outcome=Outcome(verdict, z, values, state.outcome.num_evals + 1),
        segment=_bisect(segment, request.values, values, index),
    )
    return state, Candidate(z, gradient, problem.row_of(index), sign, wanted)


def _bisect(segment: Segment, at_x: Array, at_trial: Array, index: Array) -> Segment:
    """Keep the half on which the tracked value rises more: somewhere there, so does its slope."""
    whole = segment.misses == 0
    index = jnp.where(whole, index, segment.tracked)
    low_value = jnp.where(whole, take(at_x, index), segment.low_value)
    rise = take(at_trial, index) - low_value
    far_half = ~whole & (2 * rise < segment.rise)
    low = jnp.where(far_half, segment.trial, segment.low)
    high = jnp.where(far_half, segment.high, segment.trial)
    return Segment(
        trial=(low + high) / 2,
        low=low,
        high=high,
        rise=jnp.where(far_half, segment.rise - rise, rise),
        low_value=jnp.where(far_half, low_value + rise, low_value),
        tracked=index,
        misses=segment.misses + 1,
    )


def _eq_weights(problem: FlatProblem, hull: Hull) -> Array:
    rows = problem.first_eq_row + jnp.arange(problem.num_eq, dtype=jnp.int32)
    return jnp.sum(
        jnp.where(rows[:, None] == hull.rows[None, :], hull.weights()[None, :], 0), axis=1
    )


def _admit(problem: FlatProblem, state: State, candidate: Candidate) -> State:
    ball, gradient = state.ball, candidate.gradient
    objective = candidate.wanted & (candidate.row == OBJECTIVE)
    sizes = norm(jnp.stack([gradient, ball.shape * gradient]))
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
        ray=candidate.row >= problem.num_ineq,
        wanted=candidate.wanted,
    )
    # The last entry of Σ uⱼbⱼ is the total weight of the hull's points.
    combination = dot(hull.coefficients, hull.columns)
    length = jnp.where(unit > 0, unit * norm(combination[:-1]) / combination[-1], jnp.inf)
    changed = jnp.any(hull.coefficients != state.hull.coefficients)
    # A bound that rounding kept out of the hull must not be offered again.
    missed = state.segment._replace(misses=jnp.maximum(state.segment.misses, 1))
    return state._replace(
        hull=hull,
        segment=select(changed, _whole_step(jnp.zeros_like(unit)), missed),
        unit=unit,
        largest=largest,
        length=length,
        iterations=state.iterations + 1,
    )


def _bound_forces(ball: Ball, zeta: Array) -> Array:
    """The weights with which the bounds that are held cancel what they can of ζ."""
    return jnp.where(ball.near, jnp.maximum(jnp.concatenate([zeta, -zeta]), 0), 0)


def _tolerances(request: Request, state: State) -> Array:
    """ε for ζ/γ₀ itself, and for it multiplied by `shape`."""
    if request.tolerances.eps is not None:
        return jnp.full(2, request.tolerances.eps)
    return default_tolerance(request.x) * jnp.maximum(state.largest, state.ball.slope)


def _judge(problem: FlatProblem, request: Request, state: State) -> State:
    """Decide from the witnesses themselves, as `verify` will, and not from the factorisation."""
    hull, ball, tolerance = state.hull, state.ball, default_tolerance(request.x)
    weights = hull.weights()
    objective = hull.rows == OBJECTIVE
    gamma0 = jnp.sum(jnp.where(objective, weights, 0))
    zeta = dot(weights, hull.gradients)
    if _holds_bounds(problem):
        forces = _bound_forces(ball, zeta)
        zeta += forces[problem.size :] - forces[: problem.size]
    # Half of ε is left for the rounding of whoever checks it.
    small = jnp.all(
        norm(jnp.stack([zeta, ball.shape * zeta])) <= gamma0 * _tolerances(request, state) / 2
    )
    small &= gamma0 > 0
    cancel = jnp.zeros((), bool)
    if problem.num_values > 1:
        sizes = norm(hull.gradients * ball.shape[None, :])
        force = jnp.sum(jnp.where(objective, 0, jnp.abs(weights) * sizes))
        pull = gamma0 * jnp.maximum(state.largest[1], ball.slope[1])
        cancel = (tolerance * force > pull) & (norm(ball.shape * zeta) <= tolerance * force)
        # Scaled up, a gradient that vanishes at x would pass for a sound one.
        general = (weights != 0) & ~objective & ~problem.is_bound(hull.rows)
        before = request.scales.first_rows[jnp.where(general, problem.index_of(hull.rows), 0)]
        faded = sizes * jnp.max(request.scales.extent(request.x)) < roundoff(zeta) ** 0.6 * before
        cancel |= small & jnp.any(general & faded & (jnp.abs(weights) * sizes > pull / 100))
    slots = hull.rows.size
    full = jnp.all(hull.coefficients > 0)
    stuck = (state.segment.misses >= MAX_MISSES) | full | (state.iterations >= 20 * slots + 100)
    descends = state.outcome.verdict == DESCENT
    verdict = first_verdict((descends, DESCENT), (cancel, FRITZ_JOHN), (small, KKT), (stuck, STUCK))
    return state._replace(outcome=state.outcome._replace(verdict=verdict))
