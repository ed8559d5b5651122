"""Derivatives of a solution whose certificate is a slope for each kink.

The solution and its multipliers are a fixed point of the method of multipliers. So their tangents
are one of its linearisation, which a few stiff rounds find. A weakly active kink or constraint is
taken for active under one small tilt of the multipliers and not under its opposite, and then the
two answers differ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import all_finite, count, norm, positive_or_one, roundoff
from jaxgoldstein._core.problem import FlatProblem, Scales, with_bounds
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein._output.result import Result
from jaxgoldstein._sensitivity import augmented
from jaxgoldstein._sensitivity.augmented import Augmented
from jaxgoldstein._sensitivity.chart import drift_of, generic, resolution, with_leaves
from jaxgoldstein._sensitivity.faults import Fault, first_fault, what_exists
from jaxgoldstein.accelerators._newton.linear import plan_for
from jaxgoldstein.accelerators._newton.linear.layout import Plan
from jaxgoldstein.accelerators._newton.units import measure
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.read import program_with
from jaxgoldstein.oracles._kinks.slopes import Slopes

ROUNDS = 6
RESIDUAL_ULPS = 10
FORCING = {"float64": 1e-8, "float32": 3e-5}  # the share of a residual that each round leaves

Tangents = dict[int, Array]  # by position among the problem's leaves


class _Penalties(NamedTuple):
    of_kinks: float  # and of bounds
    of_rows: float


class _Solution(NamedTuple):
    program: Program
    plan: Plan
    problem: FlatProblem
    x: Array
    sizes: Array
    merit: Augmented  # with stiff kinks, and the certificate's multipliers
    multiplier_units: Array  # (num_values,) of the multipliers
    bound_estimates: Array  # (2n,) each bound's multiplier, less its slack; empty without bounds
    natural: Array  # the curvature, in the variables' sizes, that changes f's gradient by its own
    is_proved: Array


def push_forward(
    problem: FlatProblem, scales: Scales, result: Result, tangents: Tangents, is_lenient: bool
) -> tuple[Array, Array, Array]:
    """The tangents of the value and of x, and any fault in them."""
    solution, lagrangian, of_bounds = _read(problem, scales, result)
    x, sizes = solution.x, solution.sizes
    drift, room = drift_of(problem, sizes, list(tangents)), resolution(x) ** 0.5
    # Rounding alone leaves a residual among redundant constraints.
    rounding = RESIDUAL_ULPS * roundoff(x) * _penalties(solution.plan, x).of_rows

    def try_tilt(tilt: Array) -> tuple[Array, Array]:
        respond, is_regular = _linearise(solution, list(tangents), tilt)
        moves, turns = respond(drift)
        # A drift that tips a flat set moves x by 1/damping. One that parts two coincident kinks
        # leaves a residual, which each round adds to their multipliers.
        size = jnp.maximum(norm(moves[-1] / sizes), room)
        stays = norm((moves[-1] - moves[-2]) / sizes) <= room * size
        fits = turns[-1] <= room * jnp.maximum(turns[0], room) + rounding * size
        return moves[-1] / sizes, jnp.stack([stays, fits, is_regular()])

    moves, tests = lax.map(try_tilt, varying_with(jnp.array([1, -1], x.dtype), x))
    stays, fits, is_regular = jnp.all(tests, axis=0)
    agree = jnp.max(jnp.abs(moves[0] - moves[1])) <= room * jnp.max(jnp.abs(moves), initial=room)
    fault = first_fault(
        (solution.is_proved, Fault.NOT_SOLVED),
        (all_finite(moves) & (stays | ~is_regular), Fault.UNSETTLED),
        (stays, Fault.TIPS),
        (fits, Fault.COINCIDE),
        (is_regular, Fault.NOT_ISOLATED),
        (agree, Fault.WEAKLY_ACTIVE),
    )

    def value(data: Tangents) -> Array:
        varied = with_leaves(problem, data)
        total = lagrangian._replace(problem=varied).value(x)
        return total + jnp.sum(_bound_levels(varied, x) * of_bounds)

    data = {position: jax.tree.leaves(problem)[position] for position in tangents}
    # Masked on the way in as well, since a reverse pass through a failed solve may meet NaN.
    for_fun, for_x = (
        {k: jnp.where(ok, t, 0) for k, t in tangents.items()}
        for ok in what_exists(fault, is_lenient)
    )
    is_flat = ~is_regular if is_lenient else None
    respond = _linearise(solution, list(tangents), jnp.ones_like(x[0]), is_flat)[0]
    return jax.jvp(value, (data,), (for_fun,))[1], respond(for_x)[0][-1], fault


def _read(
    problem: FlatProblem, scales: Scales, result: Result
) -> tuple[_Solution, Lagrangian, Array]:
    x, kinks, (ineq, eq, lower, upper) = result.x, result.certificate.kinks, result.multipliers
    assert kinks is not None
    program = program_with(kinks.slopes.size, problem, x)
    assert program is not None
    plan, sizes = plan_for(program, problem, x), scales.extent(x)
    penalty = _penalties(plan, x).of_kinks
    duals = Duals(program.split(kinks.slopes), jnp.concatenate([jnp.ones(1, x.dtype), ineq, eq]))
    of_bounds = jnp.concatenate([lower, upper]) if problem.bounded else x[:0]
    units = measure(program, problem, x, sizes, scales.origin, count(0))
    # At a smooth minimum, f's gradient says nothing of its curvature.
    unit = positive_or_one(
        jnp.maximum(scales.rows[0], resolution(x) ** 0.25 * scales.first_rows[0])
    )
    natural = unit / x.size**0.5

    def unmagnified(slopes: Slopes, z: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        """Stiffness must not magnify what the solve has left of a z that should be zero."""
        s, distance = given[0], z / slopes.spread(given[1])
        is_zero = slopes.spread(slopes.total(distance**2) < resolution(x) ** 2)
        return slopes.value(z), s - jnp.where(is_zero, (penalty - 1) * distance, 0)

    given = [*zip(duals.slopes, units.widths, strict=True)]
    slopes = program.run(problem, x, unmagnified, given)[1]
    merit = Augmented(
        duals=duals._replace(slopes=slopes),
        stiffness=[penalty / width for width in units.widths],
        penalties=natural / units.rows**2,
    )
    bound_estimates = of_bounds
    if problem.bounded:
        bound_estimates += jnp.tile(natural / sizes**2, 2) * problem.bound_values(x)
    figures = (natural / units.rows, bound_estimates, natural, result.success & kinks.used)
    return (
        _Solution(program, plan, problem, x, sizes, merit, *figures),
        Lagrangian(program, problem, duals),
        of_bounds,
    )


def _linearise(
    solution: _Solution, positions: list[int], tilt: Array, is_flat: Array | None = None
) -> tuple[Callable[[Tangents], tuple[Array, Array]], Callable[[], Array]]:
    """A map from the data's tangents to x's after each round, with the size of each round's change
    in the multipliers; and a test of whether the solution is isolated. If `is_flat`, x takes no
    move along the set of solutions.
    """
    program, plan, problem, x, sizes, merit, multiplier_units, bound_estimates, unit, _ = solution
    natural, penalty, eta = unit / sizes**2, _penalties(plan, x), tilt * resolution(x)
    slopes = [s + eta * generic(s, index) for index, s in enumerate(merit.duals.slopes)]
    merit = merit._replace(duals=Duals(slopes, merit.duals.weights + eta * multiplier_units))
    sides = 2 * problem.bounded
    held = bound_estimates + eta * jnp.tile(natural * sizes, sides) > 0
    bound_stiffness = jnp.where(held, penalty.of_kinks * jnp.tile(natural, sides), 0)

    updated = augmented.update(program, problem, merit, x)[1]
    # The solve moves the constraints' multipliers itself, since penalty·value would lose digits.
    loose = merit._replace(penalties=jnp.zeros_like(merit.penalties))

    def conditions(x: Array, duals: Duals, of_bounds: Array, data: Tangents) -> tuple[Any, Any]:
        varied = with_leaves(problem, data)
        gradient, duals, values = augmented.update(program, varied, loose._replace(duals=duals), x)
        of_bounds = jnp.where(held, of_bounds + bound_stiffness * _bound_levels(varied, x), 0)
        return (sizes * with_bounds(gradient, of_bounds), values), (duals, of_bounds)

    data = {position: jax.tree.leaves(problem)[position] for position in positions}
    point = x, Duals(slopes, updated.weights), jnp.zeros_like(bound_estimates), data
    change = jax.linearize(conditions, *point)[1]
    damping = resolution(x) ** 1.75 * unit
    if is_flat is not None:
        damping = jnp.where(is_flat, resolution(x) * unit, damping)
    diagonal = damping + sizes**2 * bound_stiffness.reshape(sides, x.size).sum(0)
    rows = unit / multiplier_units
    system = augmented.hessian(
        program, problem, merit, updated, x, sizes, diagonal, rows, unit, penalty.of_rows
    )
    solve = augmented.solver_for(plan, system, FORCING[x.dtype.name])

    def inverse(right: augmented.Sides) -> augmented.Sides:
        return lax.custom_linear_solve(lambda v: v, right, solve, symmetric=True)

    def unflattened(right: augmented.Sides, _: None) -> tuple[augmented.Sides, None]:
        """damping·(H + damping)⁻¹ projects onto H's null space, but for the solve's error."""
        load, residual = right
        # A constant zero would not be transposed with the load.
        flat = damping * inverse((load, 0 * residual))[0]
        return (load - flat * is_flat, residual), None

    def respond(tangents: Tangents) -> tuple[Array, Array]:
        def one_round(
            carry: tuple[Array, Any], _: None
        ) -> tuple[tuple[Array, Any], tuple[Array, Array]]:
            move, before = carry
            residuals = change(move, *before, tangents)[0]
            if is_flat is not None:
                residuals = lax.scan(unflattened, residuals, length=2)[0]
            dx, dy = inverse(residuals)
            move -= sizes * dx
            duals = before[0]._replace(weights=before[0].weights - jnp.pad(dy, (1, 0)))
            after = change(move, duals, before[1], tangents)[1]
            turns = jax.tree.map(jnp.subtract, after, before)
            scaled = (
                turns[0].slopes,
                turns[0].weights / multiplier_units,
                turns[1] / jnp.tile(natural * sizes, sides),
            )
            return (move, after), (
                move,
                norm(jnp.concatenate([a.ravel() for a in jax.tree.leaves(scaled)])),
            )

        start = jax.tree.map(jnp.zeros_like, (x, (merit.duals, bound_estimates)))
        return lax.scan(one_round, varying_with(start, (x, tangents)), length=ROUNDS)[1]

    def is_regular() -> Array:
        load = generic(x, 1)
        # Along a flat direction, the damping alone bears the load.
        unborne = norm(damping * solve(None, (load, jnp.zeros_like(system.compliance)))[0])
        return unborne <= 0.01 + resolution(x) ** 0.5 * x.size**0.5 / 10

    return respond, is_regular


def _penalties(plan: Plan, like: Array) -> _Penalties:
    """A round cuts the error by 1 + penalty·σ², where σ is the active rows' least singular value.

    Along a trajectory σ is tiny. But only a good factor spares conjugate gradients the stiffness.
    """
    if like.dtype != jnp.float64:
        return _Penalties(1e2, 1e2)
    return _Penalties(1e9, 1e11) if plan.thorough.is_good else _Penalties(1e5, 1e5)


def _bound_levels(problem: FlatProblem, x: Array) -> Array:
    if not problem.bounded:
        return x[:0]
    levels = problem.bound_values(x)
    return jnp.where(jnp.isfinite(levels), levels, 0)
