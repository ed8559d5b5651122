"""An augmented Lagrangian, kinks included, whose fixed point is a solution with its multipliers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, norm, positive_or_one, roundoff, tail
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._augmented import AugmentedLagrangian, are_inequalities
from jaxgoldstein.accelerators._newton import direction, model, smoothing
from jaxgoldstein.accelerators._newton.linear import krylov, solver
from jaxgoldstein.accelerators._newton.linear.layout import Plan
from jaxgoldstein.accelerators._newton.linear.system import System
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.slopes import Slopes

MAX_PRODUCTS = 20_000

Sides = tuple[Array, Array]  # for the variables, and for the constraints


class Augmented(NamedTuple):
    duals: Duals  # y
    stiffness: list[Array]  # c, for each kink
    penalties: Array  # (num_values,) ρ; the objective's is not used


def update(
    program: Program, problem: FlatProblem, merit: Augmented, x: Array
) -> tuple[Array, Duals, Array]:
    """The gradient at x; the next multipliers, y + c·z and y + ρ·value, each in its set; and the
    values of the constraints that these hold.
    """

    def stand_in(slopes: Slopes, z: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        slope = slopes.project(given[0] + slopes.spread(given[1]) * z)
        return _with_slope(slopes, slopes.value(jax.lax.stop_gradient(z)), z, slope), slope

    given = list(zip(merit.duals.slopes, merit.stiffness, strict=True))
    values, pullback, slopes = jax.vjp(
        lambda x: program.run(problem, x, stand_in, given)[:2], x, has_aux=True
    )
    # f's entry goes along as one more inequality, so that no array is empty.
    lagrangian = AugmentedLagrangian(merit.duals.weights, merit.penalties, 1 + problem.num_ineq)
    estimates = lagrangian.estimates(values)
    is_free = are_inequalities(values, lagrangian.num_ineq) & (estimates <= 0)
    weights = jnp.where(jnp.arange(values.size) == 0, 1, jnp.where(is_free, 0, estimates))
    return pullback(weights)[0], Duals(slopes, weights), tail(jnp.where(is_free, 0, values), 1)


def hessian(
    program: Program,
    problem: FlatProblem,
    merit: Augmented,
    duals: Duals,
    x: Array,
    sizes: Array,
    diagonal: Array,
    rows: Array,
    natural: Array,
    penalty: float,
) -> System:
    """`duals` are the next multipliers. The rows they hold get `penalty` times their penalties."""
    reading, curvatures = model.read(program, problem, x, duals), []
    parts = (reading.arguments, merit.duals.slopes, merit.stiffness, reading.cotangents)
    for site, z, y, c, a in zip(program.kinks, *parts, strict=True):
        kinks = site.apply(functools.partial(smoothing.proximal, site.slopes), z, y, c)
        # A concave kink that x is clear of still bends, as a norm does.
        curvatures.append(direction.weighted(site, kinks, a))
    is_held = (duals.weights != 0) | (jnp.arange(problem.num_values) > problem.num_ineq)
    compliance = jnp.where(is_held, 1 / penalty, roundoff(x) ** -2) / merit.penalties
    derivatives = Lagrangian(program, problem, duals).differentiate(x)
    # These penalties are the ones to use, so they take no regularisation.
    return System(
        derivatives, curvatures, sizes, diagonal, tail(compliance, 1), tail(rows, 1), natural, False
    )


def solver_for(plan: Plan, system: System, forcing: float) -> Callable[[Any, Sides], Sides]:
    """As `custom_linear_solve` takes it. The answer is NaN if the Hessian is not definite."""
    layout = plan.thorough
    factors = solver.factorised(layout, plan, system)

    def solve(_: Any, right: Sides) -> Sides:
        # Rows that are not outer are condensed into the first equation, with their whole stiffness.
        stiffness = jnp.where(
            layout.is_outer, system.natural / system.rows**2, 1 / system.compliance
        )
        unit = positive_or_one(norm(right[0]) + norm(system.pullback(stiffness * right[1])))
        sides = right[0] / unit, right[1] / unit
        accuracy = krylov.Accuracy(
            decrease=jnp.full_like(unit, jnp.inf),
            gradient=jnp.full_like(unit, forcing),
            rows=forcing / system.natural,
            products=count(MAX_PRODUCTS),
        )
        found = krylov.refined(layout, system, factors, sides, accuracy)
        unit = jnp.where(found.is_definite, unit, jnp.nan)
        return unit * found.step.x, unit * found.step.multipliers

    return solve


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slope(slopes: Slopes, value: Array, z: Array, s: Array) -> Array:
    """`value`, whose derivative in z is s. JAX could not tell that s's own change drops out."""
    return value


@_with_slope.defjvp
def _along_slope(slopes: Slopes, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_slope(slopes, *primals), slopes.total(primals[2] * tangents[1])
