"""Derivatives of a solution whose certificate is a slope for each kink. No matrix is formed.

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

from jaxgoldstein._core.arrays import count, norm, positive_or_one
from jaxgoldstein._core.problem import FlatProblem, Scales
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein._output.result import Result
from jaxgoldstein._sensitivity.chart import drift_of, generic, resolution, with_leaves
from jaxgoldstein.accelerators._multipliers import newton
from jaxgoldstein.accelerators._multipliers.merit import Merit, curvature_at, terms_at
from jaxgoldstein.accelerators._multipliers.units import measure
from jaxgoldstein.oracles._kinks.bound import Duals, Lagrangian, with_bounds
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.read import read_kinks
from jaxgoldstein.oracles._kinks.slopes import Slopes

ROUNDS = 6
MAX_ITERATIONS = 20_000

Tangents = dict[int, Array]  # by position among the problem's leaves


class _Solution(NamedTuple):
    program: Program
    problem: FlatProblem
    x: Array
    merit: Merit  # stiff, and with the certificate's multipliers
    pushes: Array  # (2n,) each bound's multiplier, less its slack; empty without bounds
    natural: Array  # (n,) the curvature at which f's gradient changes by its own size
    is_proved: Array


def push_forward(
    problem: FlatProblem, scales: Scales, result: Result, tangents: Tangents
) -> tuple[Array, Array, Array, Array]:
    """The tangents of the value and of x, and whether each exists."""
    solution, lagrangian, forces = _read(problem, scales, result)
    x, sizes = solution.x, solution.merit.sizes
    drift, room = drift_of(problem, sizes, list(tangents)), resolution(x) ** 0.5

    def try_tilt(tilt: Array) -> tuple[Array, Array, Array]:
        respond, is_regular = _linearise(solution, list(tangents), tilt)
        moves, turns = respond(drift)
        # A drift that tips a flat set moves x by 1/damping. One that parts two coincident kinks
        # leaves a misfit, which each round adds to their multipliers.
        size = jnp.maximum(norm(moves[-1] / sizes), room)
        settled = (norm((moves[-1] - moves[-2]) / sizes) <= room * size) & (
            turns[-1] <= room * jnp.maximum(turns[0], room)
        )
        return moves[-1] / sizes, settled, is_regular()

    moves, settled, regular = lax.map(try_tilt, varying_with(jnp.array([1, -1], x.dtype), x))
    has_fun = solution.is_proved & jnp.all(settled)
    agree = jnp.max(jnp.abs(moves[0] - moves[1])) <= room * jnp.max(jnp.abs(moves), initial=room)
    has_x = has_fun & jnp.all(regular) & agree

    def value(data: Tangents) -> Array:
        varied = with_leaves(problem, data)
        total = lagrangian._replace(problem=varied).weighted(x, solution.program.outer_zeros(x))[0]
        return total + jnp.sum(_bound_levels(varied, x) * forces)

    data = {position: jax.tree.leaves(problem)[position] for position in tangents}
    # Masked on the way in as well, since a reverse pass through a failed solve may meet NaN.
    for_fun, for_x = (
        {k: jnp.where(ok, t, 0) for k, t in tangents.items()} for ok in (has_fun, has_x)
    )
    respond = _linearise(solution, list(tangents), jnp.ones_like(x[0]))[0]
    return jax.jvp(value, (data,), (for_fun,))[1], respond(for_x)[0][-1], has_fun, has_x


def _read(
    problem: FlatProblem, scales: Scales, result: Result
) -> tuple[_Solution, Lagrangian, Array]:
    x, kinks, (ineq, eq, lower, upper) = result.x, result.certificate.kinks, result.multipliers
    program, sizes, firmness = read_kinks(problem, x), scales.extent(x), _firmness(x)
    assert program is not None
    assert kinks is not None
    duals = Duals(program.split(kinks.slopes), jnp.concatenate([jnp.ones(1, x.dtype), ineq, eq]))
    forces = jnp.concatenate([lower, upper]) if problem.bounded else x[:0]
    units = measure(program, problem, x, sizes, scales.origin, count(0))
    # At a smooth minimum, f's gradient says nothing of its curvature.
    unit = positive_or_one(
        jnp.maximum(scales.rows[0], resolution(x) ** 0.25 * scales.first_rows[0])
    )
    natural = unit / x.size**0.5 / sizes**2

    def unmagnified(slopes: Slopes, z: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        """Stiffness must not magnify what the solve has left of a z that should be zero."""
        s, distance = given[0], z / slopes.spread(given[1])
        is_zero = slopes.spread(slopes.total(distance**2) < resolution(x) ** 2)
        return slopes.value(z), s - jnp.where(is_zero, (firmness - 1) * distance, 0)

    values, slopes, _ = program.run(
        problem, x, unmagnified, [*zip(duals.slopes, units.widths, strict=True)]
    )
    merit = Merit(
        duals=duals._replace(slopes=slopes),
        stiffness=[firmness / width for width in units.widths],
        penalties=firmness * unit / x.size**0.5 / units.rows**2,
        # Nor what it has left of a constraint's value.
        margins=jnp.nan_to_num(-values, posinf=0) * (1 - 1 / firmness),
        mu=jnp.zeros((2, 0), x.dtype),
        sizes=sizes,
    )
    pushes = forces
    if problem.bounded:
        pushes += jnp.tile(natural, 2) * problem.bound_values(x)
    return (
        _Solution(program, problem, x, merit, pushes, natural, result.success & kinks.used),
        Lagrangian(program, problem, duals),
        forces,
    )


def _linearise(
    solution: _Solution, positions: list[int], tilt: Array
) -> tuple[Callable[[Tangents], tuple[Array, Array]], Callable[[], Array]]:
    """A map from the data's tangents to x's after each round, with the size of each round's change
    in the multipliers; and a test of whether the solution is isolated.
    """
    program, problem, x, merit, pushes, natural, _ = solution
    sizes, firmness, eta = merit.sizes, _firmness(x), tilt * resolution(x)
    force_units = jnp.sqrt(merit.penalties / firmness * (natural * sizes**2)[0])
    slopes = [s + eta * generic(s, index) for index, s in enumerate(merit.duals.slopes)]
    merit = merit._replace(duals=Duals(slopes, merit.duals.weights + eta * force_units))
    sides = 2 * problem.bounded
    held = pushes + eta * jnp.tile(natural * sizes, sides) > 0
    bound_stiffness = jnp.where(held, firmness * jnp.tile(natural, sides), 0)

    def conditions(x: Array, duals: Duals, forces: Array, data: Tangents) -> tuple[Array, Any]:
        varied = with_leaves(problem, data)
        terms = terms_at(program, varied.without_bounds(), merit._replace(duals=duals), x)
        forces = jnp.where(held, forces + bound_stiffness * _bound_levels(varied, x), 0)
        return with_bounds(terms.gradient, forces), (terms.duals, forces)

    data = {position: jax.tree.leaves(problem)[position] for position in positions}
    change = jax.linearize(conditions, x, merit.duals, jnp.zeros_like(pushes), data)[1]
    terms = terms_at(program, problem.without_bounds(), merit, x)
    product = curvature_at(program, problem, merit, x, terms, jnp.zeros_like(eta))
    damping = resolution(x) ** 1.75 * natural
    system = newton.System(
        problem, product, damping + bound_stiffness.reshape(sides, x.size).sum(0), sizes
    )
    weights = system.preconditioner(count(0))

    def solve(_: Any, right: Array) -> Array:
        unit = positive_or_one(jnp.max(jnp.abs(right)))
        forcing = resolution(x) / firmness**0.5
        return (
            unit
            * newton.conjugate_gradients(
                system.times, weights, right / unit, forcing, MAX_ITERATIONS
            )[0]
        )

    def respond(tangents: Tangents) -> tuple[Array, Array]:
        def one_round(
            carry: tuple[Array, Any], _: None
        ) -> tuple[tuple[Array, Any], tuple[Array, Array]]:
            move, before = carry
            residual = sizes * change(move, *before, tangents)[0]
            move -= sizes * lax.custom_linear_solve(lambda v: v, residual, solve, symmetric=True)
            after = change(move, *before, tangents)[1]
            turns = jax.tree.map(jnp.subtract, after, before)
            scaled = (
                turns[0].slopes,
                turns[0].weights / force_units,
                turns[1] / jnp.tile(natural * sizes, sides),
            )
            return (move, after), (
                move,
                norm(jnp.concatenate([a.ravel() for a in jax.tree.leaves(scaled)])),
            )

        start = jax.tree.map(jnp.zeros_like, (x, (merit.duals, pushes)))
        return lax.scan(one_round, varying_with(start, (x, tangents)), length=ROUNDS)[1]

    def is_regular() -> Array:
        load = generic(x, 1)
        y = solve(None, load)
        # Along a flat direction, the damping alone bears the load.
        unborne = norm(load - system.times(y) + damping * sizes**2 * y)
        return unborne <= 0.01 + resolution(x) ** 0.5 * x.size**0.5 / 10

    return respond, is_regular


def _firmness(like: Array) -> float:
    return 1e5 if like.dtype == jnp.float64 else 1e2


def _bound_levels(problem: FlatProblem, x: Array) -> Array:
    if not problem.bounded:
        return x[:0]
    levels = problem.bound_values(x)
    return jnp.where(jnp.isfinite(levels), levels, 0)
