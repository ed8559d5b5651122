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

from jaxgoldstein._core.accuracy import Allowance, allowance
from jaxgoldstein._core.arrays import (
    argmax,
    count,
    default_tolerance,
    dot,
    norm,
    one_hot,
    positive_or_one,
    roundoff,
    select,
    take,
)
from jaxgoldstein._core.problem import OBJECTIVE, FlatProblem
from jaxgoldstein._jax.control import cond, while_loop
from jaxgoldstein.oracles._improvement import bound_normal
from jaxgoldstein.searches import _min_norm
from jaxgoldstein.searches._base import (
    Request,
    Search,
    Verdict,
    Witnesses,
    first_verdict,
    undecided,
)
from jaxgoldstein.searches._bundle.probe import probe
from jaxgoldstein.searches._bundle.state import (
    BundleState,
    Candidate,
    ball_around,
    bound_forces,
    holds_bounds,
    whole_step,
)

MAX_MISSES = 12  # trials in a row that neither descend nor shorten ζ
CLEAR_GAIN = 10  # times the rounding of f
NARROWING = 30  # of the default δ, while the witnesses' errors leave too much of f unseen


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
            lambda now: (
                (now.outcome.verdict == Verdict.UNDECIDED) & (now.outcome.num_evals < budget)
            ),
            lambda now: _iterate(problem, request, now),
            state,
        )

    def evidence(self, problem: FlatProblem, request: Request, state: BundleState) -> Witnesses:
        hull = state.hull
        points, gradients, weights, rows = hull.points, hull.gradients, hull.weights(), hull.rows
        if holds_bounds(problem):
            # One witness a side stands for all the bounds held: a mixture of their normals.
            forces = bound_forces(state.ball, dot(weights, gradients)).reshape(2, -1)
            totals = jnp.sum(forces, axis=1)
            normals = forces / (jnp.array([-1, 1]) * positive_or_one(totals))[:, None]
            strongest = jnp.stack([argmax(forces[0]), problem.size + argmax(forces[1])])
            points = jnp.concatenate([points, jnp.stack([request.x, request.x])])
            gradients = jnp.concatenate([gradients, normals])
            rows = jnp.concatenate([rows, problem.num_ineq + strongest])
            weights = jnp.concatenate([weights, totals]) / (1 + jnp.sum(totals))
        eps = _tolerances(request, state)[0]
        residual = norm(dot(weights, gradients))
        eps = jnp.where(
            state.outcome.verdict == Verdict.FRITZ_JOHN, jnp.maximum(eps, 2 * residual), eps
        )
        return Witnesses(points, gradients, weights, rows, state.ball.delta, eps)


def _iterate(problem: FlatProblem, request: Request, state: BundleState) -> BundleState:
    direction = state.hull.direction()
    if problem.bounded and not holds_bounds(problem):
        # A bound that is in the way needs no evaluation.
        pushes = jnp.where(state.ball.near, jnp.concatenate([direction, -direction]), 0)
        row = problem.num_ineq + argmax(pushes)
        blocked = (jnp.max(pushes) > 100 * roundoff(pushes)) & (state.segment.misses == 0)
        blocked &= ~state.looks_ahead
        bound = Candidate(
            request.x,
            bound_normal(problem, row, request.x),
            row,
            jnp.ones_like(state.unit),
            blocked,
            -take(problem.bound_values(request.x), argmax(pushes)),
        )
        state, candidate = cond(
            blocked, lambda: (state, bound), lambda: probe(problem, request, state, direction)
        )
    else:
        state, candidate = probe(problem, request, state, direction)
    return _admit_and_judge(problem.outline(), request, state, candidate)


@functools.partial(jax.jit, inline=True)
def _admit_and_judge(
    problem: FlatProblem, request: Request, state: BundleState, candidate: Candidate
) -> BundleState:
    return _judge(problem, request, _admit(problem, request, state, candidate))


def _admit(
    problem: FlatProblem, request: Request, state: BundleState, candidate: Candidate
) -> BundleState:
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
        ray=(candidate.row >= problem.num_ineq) | _is_pinched(request, candidate.row),
        wanted=candidate.wanted,
    )
    # The last entry of Σ uⱼbⱼ is the total weight of the hull's points.
    combination = dot(hull.coefficients, hull.columns)
    length = jnp.where(unit > 0, unit * norm(combination[:-1]) / combination[-1], jnp.inf)
    changed = jnp.any(hull.coefficients != state.hull.coefficients)
    # A bound that rounding kept out of the hull must not be offered again.
    missed = state.segment._replace(misses=jnp.maximum(state.segment.misses, 1))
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


def _is_pinched(request: Request, rows: Array) -> Array:
    pinched = request.scales.pinched
    wanted = jnp.where(pinched, jnp.arange(pinched.size, dtype=rows.dtype), OBJECTIVE - 1)
    return jnp.any(rows[..., None] == wanted[(None,) * rows.ndim], axis=-1)


def _tolerances(request: Request, state: BundleState) -> Array:
    """ε for ζ/γ₀ itself, and for it multiplied by `shape`."""
    if request.tolerances.eps is not None:
        return jnp.full(2, request.tolerances.eps)
    largest = jnp.minimum(state.largest, _most_slope(request, state))
    return default_tolerance(request.x) * jnp.maximum(largest, state.ball.slope)


def _most_slope(request: Request, state: BundleState) -> Array:
    """(2,) a limit on the size of f's gradient, from the weighted mean size of its witnesses.

    A steep penalty's gradient has next to no weight, and must not excuse the rest of f's.
    """
    hull, tolerance = state.hull, default_tolerance(request.x)
    gradients = jnp.concatenate([hull.gradients, request.scales.gradient[None, :]])
    sizes = norm(jnp.stack([gradients, state.ball.shape[None, :] * gradients]))
    weights = jnp.where(hull.rows == OBJECTIVE, hull.weights(), 0)
    mean, first = dot(sizes[:, :-1], weights) / positive_or_one(jnp.sum(weights)), sizes[:, -1]
    # At a smooth minimum that mean vanishes. Over δ the gradient changes by tolerance × first.
    return jnp.where(first > 0, jnp.maximum(mean / tolerance**0.5, tolerance * first), jnp.inf)


def _judge(problem: FlatProblem, request: Request, state: BundleState) -> BundleState:
    """Decide from the witnesses themselves, as `verify` will, and not from the factorisation."""
    hull, ball, tolerance = state.hull, state.ball, default_tolerance(request.x)
    weights = hull.weights()
    objective = hull.rows == OBJECTIVE
    gamma0 = jnp.sum(jnp.where(objective, weights, 0))
    zeta = dot(weights, hull.gradients)
    gap = jnp.sum(jnp.where(weights != 0, jnp.abs(weights) * state.errors, 0))
    if holds_bounds(problem):
        forces = bound_forces(ball, zeta)
        gap -= jnp.sum(jnp.where(forces > 0, forces * problem.bound_values(request.x), 0))
        zeta += forces[problem.size :] - forces[: problem.size]
    lengths = norm(jnp.stack([zeta, ball.shape * zeta]))
    size = jnp.max(request.scales.extent(request.x))
    # Half of ε is left for the rounding of whoever checks it.
    small = jnp.all(lengths <= gamma0 * _tolerances(request, state) / 2) & (gamma0 > 0)
    allowed = _allowance(request, hull, weights / positive_or_one(gamma0))
    if request.tolerances.eps is None:
        small &= lengths[1] * size <= gamma0 * allowed.slope
    cancel = jnp.zeros((), bool)
    if problem.num_values > 1:
        sizes = norm(hull.gradients * ball.shape[None, :])
        force = jnp.sum(jnp.where(objective, 0, jnp.abs(weights) * sizes))
        pull = gamma0 * jnp.maximum(state.largest[1], ball.slope[1])
        cancel = (tolerance * force > pull) & (lengths[1] <= tolerance * force)
        # Gradients from both sides of a curved surface cancel but for δ, and that could offset f's.
        pinching = jnp.sum(jnp.where(_is_pinched(request, hull.rows), weights * sizes, 0))
        cancel |= small & (tolerance**0.5 * pinching > pull)
        # Scaled up, a gradient that vanishes at x would pass for a sound one.
        general = (weights != 0) & ~objective & ~problem.is_bound(hull.rows)
        before = request.scales.first_rows[jnp.where(general, problem.index_of(hull.rows), 0)]
        faded = sizes * size < roundoff(zeta) ** 0.6 * before
        cancel |= small & jnp.any(general & faded & (jnp.abs(weights) * sizes > pull / 100))
    slots = hull.rows.size
    full = jnp.all(hull.coefficients > 0)
    stuck = (state.segment.misses >= MAX_MISSES) | full | (state.iterations >= 20 * slots + 100)
    descends = state.outcome.verdict == Verdict.DESCENT
    gain = request.values[0] - state.outcome.values[0]
    descends &= ~state.looks_ahead | (gain > CLEAR_GAIN * allowed.rounding)
    is_coarse = small & ~(gap <= gamma0 * allowed.gap) & (request.tolerances.delta is None)
    can_narrow = jnp.all(ball.delta * ball.shape >= NARROWING * roundoff(gap) * jnp.abs(request.x))
    # Beside a steep term, all the rest of f's gradient looks like the error of a finished descent.
    # It differs in that f goes on falling along it, far beyond δ.
    looks_ahead = (
        small & ~is_coarse & ~state.looks_ahead & (lengths[1] * size > gamma0 * allowed.rounding)
    )
    looks_ahead &= request.tolerances.eps is None and request.tolerances.delta is None
    verdict = first_verdict(
        (descends, Verdict.DESCENT),
        (cancel, Verdict.FRITZ_JOHN),
        (looks_ahead, Verdict.UNDECIDED),
        (small & ~is_coarse, Verdict.KKT),
        (stuck | (is_coarse & ~can_narrow), Verdict.STUCK),
    )
    state = state._replace(
        outcome=state.outcome._replace(verdict=verdict),
        segment=select(looks_ahead, whole_step(jnp.zeros_like(gap)), state.segment),
        looks_ahead=looks_ahead,
    )
    return select(
        is_coarse & (verdict == Verdict.UNDECIDED), _narrowed(problem, request, state), state
    )


def _allowance(request: Request, hull: _min_norm.Hull, multipliers: Array) -> Allowance:
    x, used, objective = request.x, multipliers != 0, hull.rows == OBJECTIVE
    steepest = jnp.max(jnp.where((used & objective)[:, None], jnp.abs(hull.gradients), 0), axis=0)
    terms = norm(hull.gradients * jnp.maximum(request.scales.extent(x), jnp.abs(x))[None, :])
    force = jnp.sum(jnp.where(used & ~objective, jnp.abs(multipliers) * terms, 0))
    return allowance(request.scales, x, request.values[0], steepest, force)


def _narrowed(problem: FlatProblem, request: Request, state: BundleState) -> BundleState:
    """Begin again in a smaller ball. It gives either a finer certificate, or a step."""
    zero = jnp.zeros_like(state.unit)
    return state._replace(
        hull=state.hull.emptied(),
        ball=ball_around(problem, request, state.ball.delta / NARROWING),
        segment=whole_step(zero),
        unit=zero,
        largest=jnp.zeros_like(state.largest),
        length=zero + jnp.inf,
    )
