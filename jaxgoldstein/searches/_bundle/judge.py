"""Whether the default search's witnesses certify x, or it must go on."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core import stationarity
from jaxgoldstein._core.arrays import dot, first_code, norm, positive_or_one, roundoff, select
from jaxgoldstein._core.problem import OBJECTIVE, FlatProblem, with_bounds
from jaxgoldstein._core.stationarity import Allowance, allowance, default_tolerance
from jaxgoldstein.searches._base import Request, Verdict
from jaxgoldstein.searches._bundle import settings
from jaxgoldstein.searches._bundle.state import (
    BundleState,
    ball_around,
    bound_weights,
    holds_bounds,
    whole_step,
)


def judge(problem: FlatProblem, request: Request, state: BundleState) -> BundleState:
    """Decide from the witnesses themselves, as `verify` will, and not from the factorisation."""
    hull, ball, given = state.hull, state.ball, request.tolerances
    weights = hull.weights()
    objective = hull.rows == OBJECTIVE
    gamma0 = jnp.sum(jnp.where(objective, weights, 0))
    zeta = dot(weights, hull.gradients)
    gap = jnp.sum(jnp.where(weights != 0, jnp.abs(weights) * state.errors, 0))
    if holds_bounds(problem):
        of_bounds = bound_weights(ball, zeta)
        gap -= jnp.sum(jnp.where(of_bounds > 0, of_bounds * problem.bound_values(request.x), 0))
        zeta = with_bounds(zeta, of_bounds)
    lengths = stationarity.lengths(ball.shape, zeta)
    unseen = lengths[1] * jnp.max(request.scales.extent(request.x))
    allowed = _allowance(problem, request, state, weights / positive_or_one(gamma0))
    of_objective = gamma0 * jnp.maximum(state.largest[1], ball.slope[1])
    most = stationarity.WITNESS_SHARE * gamma0 * tolerances(request, state)
    small = jnp.all(lengths <= most) & (gamma0 > 0)
    if given.eps is None:
        small &= unseen <= gamma0 * allowed.slope
    cancel = _constraints_cancel(problem, request, state, lengths[1], of_objective, small)

    is_fine = gap <= gamma0 * allowed.gap
    is_coarse = small & ~is_fine & (given.delta is None)
    can_narrow = jnp.all(
        ball.delta * ball.shape >= settings.NARROWING * roundoff(gap) * jnp.abs(request.x)
    )

    descends = state.outcome.verdict == Verdict.DESCENT
    stuck = (state.segment.null_steps >= settings.MAX_NULL_STEPS) | jnp.all(hull.coefficients > 0)
    stuck |= (
        state.iterations
        >= settings.ITERATIONS_PER_SLOT * hull.rows.size + settings.SPARE_ITERATIONS
    )
    # Beside a steep term, all the rest of f's gradient looks like the error of a finished descent.
    # It differs in that f goes on falling along it, far beyond δ, once every kink of f is known.
    is_doubted = small & is_fine & ~state.looks_ahead & (unseen > gamma0 * allowed.rounding)
    is_doubted &= given.eps is None and given.delta is None
    has_kink = jnp.sum(objective & (weights != 0)) > 1
    looks_ahead = is_doubted & (~has_kink | (state.segment.null_steps > 0) | stuck)
    gain = request.values[0] - state.outcome.values[0]
    descends &= ~(small & is_fine) | (gain > settings.CLEAR_GAIN * allowed.rounding)
    verdict = first_code(
        (descends, Verdict.DESCENT),
        (cancel, Verdict.FRITZ_JOHN),
        (is_doubted, Verdict.UNDECIDED),
        (small & ~is_coarse, Verdict.KKT),
        (stuck | (is_coarse & ~can_narrow), Verdict.STUCK),
    )
    state = state._replace(
        outcome=state.outcome._replace(verdict=verdict),
        segment=select(looks_ahead, whole_step(jnp.zeros_like(gap)), state.segment),
        looks_ahead=looks_ahead,
    )
    narrows = is_coarse & (verdict == Verdict.UNDECIDED)
    return select(narrows, _narrowed(problem, request, state), state)


def tolerances(request: Request, state: BundleState) -> Array:
    """ε for ζ/γ₀ itself, and for it multiplied by `shape`."""
    if request.tolerances.eps is not None:
        return jnp.full(2, request.tolerances.eps)
    hull = state.hull
    gradients = jnp.concatenate([hull.gradients, request.scales.gradient[None, :]])
    sizes = stationarity.lengths(state.ball.shape, gradients)
    weights = jnp.where(hull.rows == OBJECTIVE, hull.weights(), 0)
    mean = dot(sizes[:, :-1], weights) / positive_or_one(jnp.sum(weights))
    return stationarity.eps_by_witnesses(state.largest, mean, sizes[:, -1], state.ball.slope)


def is_pinched(request: Request, rows: Array) -> Array:
    pinched = request.scales.pinched
    wanted = jnp.where(pinched, jnp.arange(pinched.size, dtype=rows.dtype), OBJECTIVE - 1)
    return jnp.any(rows[..., None] == wanted[(None,) * rows.ndim], axis=-1)


def _constraints_cancel(
    problem: FlatProblem,
    request: Request,
    state: BundleState,
    length: Array,
    of_objective: Array,
    small: Array,
) -> Array:
    """Whether ζ is short with no say for f. The two lengths are ζ's, and that of f's part."""
    if problem.num_values == 1:
        return jnp.zeros((), bool)
    hull, weights, tolerance = state.hull, state.hull.weights(), default_tolerance(request.x)
    sizes, constraint = norm(hull.gradients * state.ball.shape[None, :]), hull.rows != OBJECTIVE
    of_constraints = jnp.sum(jnp.where(constraint, jnp.abs(weights) * sizes, 0))
    cancel = (tolerance * of_constraints > of_objective) & (length <= tolerance * of_constraints)
    # Gradients from both sides of a curved surface cancel but for δ, and that could offset f's.
    pinching = jnp.sum(jnp.where(is_pinched(request, hull.rows), weights * sizes, 0))
    cancel |= small & (tolerance**0.5 * pinching > of_objective)
    # Scaled up, a gradient that vanishes at x would pass for a sound one.
    general = (weights != 0) & constraint & ~problem.is_bound(hull.rows)
    before = request.scales.first_rows[jnp.where(general, problem.index_of(hull.rows), 0)]
    now = sizes * jnp.max(request.scales.extent(request.x))
    faded = general & (now < roundoff(length) ** settings.FADED_POWER * before)
    return cancel | (
        small & jnp.any(faded & (jnp.abs(weights) * sizes > of_objective / settings.MINOR))
    )


def _allowance(
    problem: FlatProblem, request: Request, state: BundleState, multipliers: Array
) -> Allowance:
    x, hull, extent = request.x, state.hull, request.scales.extent(request.x)
    used, objective = multipliers != 0, hull.rows == OBJECTIVE
    is_own = (used & objective)[:, None]
    highest = jnp.max(hull.gradients, axis=0, where=is_own, initial=-jnp.inf)
    lowest = jnp.min(hull.gradients, axis=0, where=is_own, initial=jnp.inf)
    steepest, spread = (
        jnp.maximum(a, 0) for a in (jnp.maximum(highest, -lowest), highest - lowest)
    )
    terms = norm(hull.gradients * jnp.maximum(extent, jnp.abs(x))[None, :])
    of_constraints = jnp.sum(jnp.where(used & ~objective, jnp.abs(multipliers) * terms, 0))
    curvature = norm(extent * spread) * jnp.max(extent) / state.ball.delta
    f = request.values[0]
    return allowance(problem, request.scales, x, f, steepest, of_constraints, curvature)


def _narrowed(problem: FlatProblem, request: Request, state: BundleState) -> BundleState:
    """Begin again in a smaller ball. It gives either a finer certificate, or a step."""
    zero = jnp.zeros_like(state.unit)
    return state._replace(
        hull=state.hull.emptied(),
        ball=ball_around(problem, request, state.ball.delta / settings.NARROWING),
        segment=whole_step(zero),
        unit=zero,
        largest=jnp.zeros_like(state.largest),
        length=zero + jnp.inf,
    )
