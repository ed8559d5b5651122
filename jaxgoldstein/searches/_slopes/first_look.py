"""The proof as far as x itself shows it: the bounds' multipliers, δ, ε and the radius."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core import stationarity
from jaxgoldstein._core.arrays import count, dot, noise, norm, positive_or_one, roundoff
from jaxgoldstein._core.problem import FlatProblem, with_bounds
from jaxgoldstein._core.stationarity import Allowance, Goals, default_tolerance, loose_tolerances
from jaxgoldstein.oracles._kinks import bound
from jaxgoldstein.oracles._kinks.bound import Proof
from jaxgoldstein.oracles._kinks.lagrangian import Lagrangian, Reading
from jaxgoldstein.searches._base import Request

MAX_LAG = 1e-2  # of a variable's size. So far, L is taken for a quadratic.
ROOM = 1e-3  # of x's size: the most radius that is spent on a smaller ε
GAP_SHARE, LENGTH_SHARE = 1 / 8, 1 / 4  # of ε, for gap/radius and ‖ζ‖; the probes add the rest
MOST_LENGTH = 0.6  # of ε: a longer ζ would leave the others nothing
CLEAR_POWER = 0.75  # of the rounding unit: the radius, in x's size, where x lies on no kink
RADIUS_ULPS = 10  # of x, times a spectrum's order: in a smaller ball, the gap would be rounding


def first_look(
    lagrangian: Lagrangian, request: Request, here: Reading, product: Callable[[Array], Array]
) -> tuple[Proof, Array]:
    """Also return whether it is good enough to be probed."""
    problem, x, given, scales = lagrangian.problem, request.x, request.tolerances, request.scales
    weights, extent, lag = lagrangian.duals.weights, scales.extent(x), _lag(request)
    sample = loose_tolerances(x)[0] * extent * noise(x, count(0))
    growth, turn = jax.vmap(product)(jnp.stack([sample, lag]))
    ahead = here.gradient + jnp.where(jnp.any(lag != 0), turn, 0)
    goals, allowed, balance = _goals(problem, request, growth, lag)

    eps = goals.eps if given.eps is None else given.eps
    # A variable far from zero rounds too coarsely to lie on its kinks, so the ball must be wider.
    least_gap = roundoff(x) * scales.offsets[0] * (given.eps is None)
    widest = jnp.maximum(goals.delta, least_gap / positive_or_one(eps))
    delta = widest if given.delta is None else given.delta

    multipliers = _bound_multipliers(problem, request, ahead, delta, eps)
    zeta, zeta_ahead = (with_bounds(g, multipliers) for g in (here.gradient, ahead))
    excess = bound.unprobed(here).gap
    gap = excess + bound.slack_cost(problem, x, here.values, weights, multipliers)
    rounding = _rounding(lagrangian, x, goals)

    is_fine = ~_constraints_cancel(request, goals)
    if given.eps is None:
        is_fine &= norm(zeta_ahead) <= MOST_LENGTH * eps
        is_fine &= norm(extent * zeta_ahead) <= jnp.minimum(goals.length, balance)
        # Beside a steep term, a smaller ε says more. It is as small as the ball has room for.
        room = jnp.minimum(delta, ROOM * goals.size)
        least = (gap / GAP_SHARE + rounding * goals.steepness[0]) / room
        least = jnp.maximum(least, norm(zeta) / LENGTH_SHARE)
        finer = jnp.maximum(allowed.slope / jnp.min(extent), least)
        eps = jnp.where(jnp.isfinite(allowed.gap), jnp.minimum(eps, finer), eps)
        of_lag = norm(zeta - zeta_ahead) + norm(zeta_ahead) * jnp.any(lag != 0)
        eps = jnp.maximum(eps, 2 * of_lag)
    if given.delta is None:
        unseen = gap + jnp.abs(dot(zeta + zeta_ahead, lag)) / 2  # with what L falls over the lag
        is_fine &= (unseen <= allowed.gap) & (excess <= allowed.excess)
        is_fine &= given.eps is not None or unseen <= jnp.maximum(goals.gap, least_gap)

    # The smallest ball that will do has the least curvature, and the fewest kinks that are concave.
    rounding *= jnp.maximum(goals.steepness[0] / positive_or_one(eps), 1)
    needed = jnp.clip(gap / GAP_SHARE / positive_or_one(eps), rounding, delta)
    # Slack needs no ball of its own, and a kink that x is clear of has no excess to round.
    narrow = roundoff(x) ** CLEAR_POWER * jnp.max(jnp.maximum(jnp.abs(x), extent))
    rounding = jnp.where(lagrangian.is_clear(), jnp.minimum(narrow, rounding), rounding)
    radius = jnp.clip(excess / GAP_SHARE / positive_or_one(eps), rounding, needed)
    delta = needed if given.delta is None else delta
    figures = (delta, eps, radius, norm(zeta), excess + (gap - excess) * radius / delta)
    zeros = jnp.zeros_like(here.values)
    proof = Proof(lagrangian.duals, multipliers, zeros, *figures, curvature=zeros[0])
    holds = (proof.residual() <= stationarity.SLOPE_SHARE * eps) & (radius >= bound.least_radius(x))
    return proof, holds & is_fine


def _lag(request: Request) -> Array:
    """Within f's rounding, the iterate may lag behind the point to which the multipliers belong."""
    lag = request.hint.x - request.x
    is_near = jnp.all(jnp.abs(lag) <= MAX_LAG * request.scales.extent(request.x))
    return jnp.where(is_near & (request.tolerances.eps is None), lag, 0)


def _goals(
    problem: FlatProblem, request: Request, growth: Array, lag: Array
) -> tuple[Goals, Allowance, Array]:
    """`growth` is the change in L's gradient over the default δ.

    The last is the most ‖extent·ζ‖ that is small beside the terms that cancel in it.
    """
    x, f, scales, hint = request.x, request.values[0], request.scales, request.hint
    extent, delta = scales.extent(x), loose_tolerances(x)[0]
    peak = jnp.max(extent)
    growth, first = stationarity.lengths(extent / peak, jnp.stack([growth, scales.gradient])).T
    # The multipliers' point is the better one, so rounding alone can give the iterate a lower f.
    noise = jnp.where(jnp.any(lag != 0), jnp.maximum(hint.value - f, 0), 0)
    terms, curvature = scales.constraint_terms(hint.duals.weights), growth[1] * peak / delta
    allowed = stationarity.allowance(problem, scales, x, f, hint.gradient, terms, curvature, noise)
    # Where f and its gradient both vanish, what the gradient grows to in the ball gives the scale.
    least = jnp.fmin(growth, delta * first)
    goals = stationarity.goals_by_slopes(scales, x, f, hint.gradient, least, allowed)
    return goals, allowed, jnp.maximum(hint.balance, delta * curvature)


def _bound_multipliers(
    problem: FlatProblem, request: Request, gradient: Array, delta: Array, eps: Array
) -> Array:
    """A bound takes one if its slack then costs less in the gap than the gradient would in ζ."""
    x = request.x
    if not problem.bounded:
        return x[:0]
    wanted = jnp.concatenate([gradient, -gradient])
    # So does any bound within its own variable's share of δ.
    own = loose_tolerances(x)[0] * jnp.tile(request.scales.extent(x), 2)
    reach = jnp.minimum(jnp.maximum(delta * wanted / eps, own), delta)
    return jnp.where((wanted > 0) & (-problem.bound_values(x) <= reach), wanted, 0)


def _rounding(lagrangian: Lagrangian, x: Array, goals: Goals) -> Array:
    """Rounding in x moves the gap by this times f's steepness."""
    orders = [k.shape[k.steps] for k in lagrangian.program.kinks if len(k.slopes.axes) > 1]
    return RADIUS_ULPS * max(orders, default=1) * roundoff(x) * jnp.maximum(norm(x), goals.size)


def _constraints_cancel(request: Request, goals: Goals) -> Array:
    """Terms far above f's own come from constraints that cancel, and say nothing about f."""
    x, scales = request.x, request.scales
    largest = jnp.max(jnp.abs(request.hint.duals.weights * scales.rows)[1:], initial=0)
    return ~(default_tolerance(x) * largest <= goals.steepness[1] * jnp.max(scales.extent(x)))
