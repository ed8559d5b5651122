"""Newton's step on the barrier problem, in the variables, the slacks and all the multipliers."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxgoldstein._core.arrays import count, dot, norm, select, tail
from jaxgoldstein._core.problem import FlatProblem, closeness, with_bounds
from jaxgoldstein.accelerators import _barrier
from jaxgoldstein.accelerators._newton import barrier, interior, kinks, restoration, settings
from jaxgoldstein.accelerators._newton.linear import solver
from jaxgoldstein.accelerators._newton.linear.krylov import Accuracy
from jaxgoldstein.accelerators._newton.linear.layout import Plan
from jaxgoldstein.accelerators._newton.linear.system import Curvature, System
from jaxgoldstein.accelerators._newton.model import Reading
from jaxgoldstein.accelerators._newton.review import Errors
from jaxgoldstein.accelerators._newton.smoothing import Smoothed
from jaxgoldstein.accelerators._newton.state import Barrier, NewtonState, Point
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.program import Kinks, Program


def newton_step(
    program: Program,
    plan: Plan,
    problem: FlatProblem,
    state: NewtonState,
    reading: Reading,
    values: Array,
    errors: Errors,
) -> tuple[NewtonState, Point, Array]:
    """The state with this step's barrier; the step; and the Lagrangian's slope along it."""
    point, sizes, m = state.point, state.units.sizes, problem.num_ineq
    state, smooth = _with_barrier(program, problem, state, reading, values, errors)
    pairs, weights = barrier.pairs_of(problem, state, point), state.barrier.weights
    duals = point.duals._replace(slopes=[own.slope for own in smooth])
    derivatives = Lagrangian(program, problem, duals).differentiate(point.x)

    # The bounds' multipliers, the kinks' slopes and the slacks are eliminated.
    gradient = with_bounds(derivatives.gradient, tail(weights / pairs.slacks, m))
    gradient = jnp.where(sizes > 0, sizes * gradient, 0)
    diagonal = tail(pairs.duals / pairs.slacks, m).reshape(-1, sizes.size).sum(0)
    resistances = kinks.resistances(program, state, reading)
    compliance, q = _rows(problem, state, values)
    system = System(
        derivatives=derivatives,
        curvatures=list(map(weighted, program.kinks, smooth, resistances)),
        sizes=sizes,
        diagonal=jnp.where(sizes > 0, sizes**2 * diagonal, state.units.natural),
        compliance=compliance,
        rows=state.units.rows,
        natural=state.units.natural,
    )
    right, accuracy = (-gradient, q), _accuracy(problem, state, values, errors)
    (dx, dy, rates), effort = solver.solve(plan, system, right, accuracy, state.effort)

    moves = _slack_steps(problem, pairs, weights, sizes * dx, dy)
    bound_duals = tail(
        _barrier.next_duals(weights, pairs.duals, pairs.slacks, moves) - pairs.duals, m
    )
    parts = zip(program.kinks, smooth, rates.kinks, point.duals.slopes, strict=True)
    slopes = [own.slope + site.apply(_call, own.curvature, dz) - s for site, own, dz, s in parts]
    step = Point(sizes * dx, moves[:m], Duals(slopes, jnp.append(0 * dx[0], dy)), bound_duals)

    # The Lagrangian has the new multipliers and the slacks. Restoration's penalty has y − q/C.
    of_slacks = dot(pairs.duals[:m] + dy[:m] - (weights / pairs.slacks)[:m], moves[:m])
    usual, restoring = dot(dy, rates.rows) + of_slacks, -dot(q / compliance, rates.rows)
    slope = dot(gradient, dx) + jnp.where(state.is_restoring, restoring, usual)
    return state._replace(effort=effort), step, slope


def weighted(site: Kinks, own: Smoothed, cotangent: Array) -> Curvature:
    weight = site.apply(site.slopes.spread, cotangent)
    return Curvature(
        lambda dz: weight * site.apply(_call, own.curvature, dz), weight * own.diagonal
    )


def _call(function: Partial, argument: Array) -> Array:
    return function(argument)


def _with_barrier(
    program: Program,
    problem: FlatProblem,
    state: NewtonState,
    reading: Reading,
    values: Array,
    errors: Errors,
) -> tuple[NewtonState, list[Smoothed]]:
    sites = kinks.prepared(program, problem, state, reading, values[0])
    blurs = jnp.zeros_like(state.point.slacks)
    if sites and problem.num_ineq:
        raised = program.run_exactly(problem, state.point.x, [s.blur for s in sites]).values
        blurs = jnp.abs(problem.ineq_of(raised - values))
        blurs = jnp.where(jnp.isfinite(blurs), blurs, 0)
    own = Barrier(
        weights=barrier.weights_of(problem, state, blurs, errors.finest_gap),
        relaxations=interior.relaxations(problem, state, blurs),
        kinks=[site.smoothing for site in sites],
    )
    return state._replace(barrier=own), [site.kinks for site in sites]


def _rows(problem: FlatProblem, state: NewtonState, values: Array) -> tuple[Array, Array]:
    """C and q in J·dx − C·dy = q, once each slack's step is eliminated."""
    point, levels = state.point, barrier.levels_of(problem, state, values)
    multipliers, padding = problem.ineq_of(point.duals.weights), (0, problem.num_eq)
    weights = state.barrier.weights[: problem.num_ineq]
    # Equalities that hold a variable on its bound would send their multipliers to infinity.
    prices = tail(restoration.prices_of(state), problem.num_ineq)
    proximal = settings.PROXIMAL * state.progress.mu / prices**2
    compliance = jnp.concatenate([point.slacks / multipliers, proximal])
    usual = compliance, -levels - jnp.pad(weights / multipliers, padding)
    _, estimates, curvature = restoration.penalty(problem, state, levels)
    restoring = 1 / curvature, (tail(point.duals.weights, 1) - estimates) / curvature
    return select(state.is_restoring, restoring, usual)


def _slack_steps(
    problem: FlatProblem, pairs: barrier.Pairs, weights: Array, dx: Array, dy: Array
) -> Array:
    """An inequality's is from multiplier × slack = weight, which is exact even for a tiny slack."""
    m = problem.num_ineq
    moves = (weights[:m] - pairs.slacks[:m] * dy[:m]) / pairs.duals[:m] - pairs.slacks[:m]
    return jnp.where(pairs.is_live, _barrier.slack_rates(problem, moves, dx), 0)


def _accuracy(problem: FlatProblem, state: NewtonState, values: Array, errors: Errors) -> Accuracy:
    """A step need be no more exact than the barrier problem is (Bellavia, JOTA 96, 1998)."""
    gap = errors.num_terms * state.progress.mu
    residuals = barrier.residuals_of(problem, state, state.point, values) / state.units.rows
    share = settings.FORCING
    return Accuracy(
        decrease=share**2 * gap,
        gradient=share * jnp.maximum(gap, share * errors.length_goal),
        rows=share**2 * jnp.maximum(norm(residuals), share * closeness(values)),
        products=count(settings.MAX_PRODUCTS_IN_STEP),
    )
