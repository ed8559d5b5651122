"""The smooth function that each stage minimises: an augmented Lagrangian, kinks included.

Each kink is replaced by its `envelope`. Each constraint v adds (force² − y²)/2ρ, where the force is
y + ρ(v + margin), or its positive part for an inequality. Bounds get a log barrier, since the
functions must not be called outside them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import positive_or_one
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.oracles._kinks.bound import Duals
from jaxgoldstein.oracles._kinks.program import Program, envelope
from jaxgoldstein.oracles._kinks.slopes import Slopes


class Merit(NamedTuple):
    """Its parameters."""

    duals: Duals  # y
    stiffness: list[Array]  # c, for each kink
    penalties: Array  # (num_values,) ρ; the objective's is not used
    margins: Array  # (num_values,) how far inside each inequality to aim
    mu: Array  # (2, n) the barrier's weight on each bound; (2, 0) without bounds
    sizes: Array  # (n,) of the variables; 0 for one that its bounds fix


class Terms(NamedTuple):
    """The merit at a point."""

    value: Array
    noise: Array  # the size of the terms that it sums, by which its rounding is judged
    gradient: Array  # (n,)
    duals: Duals  # the slopes and forces there, which are the next multipliers
    cotangents: list[Array]  # its derivative in each kink's value
    excesses: list[Array]  # κ(z) − ⟨s, z⟩
    heights: list[Array]  # the size of each kink's term in the Lagrangian


def terms_at(program: Program, problem: FlatProblem, merit: Merit, x: Array) -> Terms:
    def smoothed(x: Array, offsets: list[Array]) -> tuple[Array, list[Array]]:
        given = list(zip(merit.duals.slopes, merit.stiffness, offsets, strict=True))
        return program.run(problem, x, _stand_in, given)[:2]

    values, pullback, reports = jax.vjp(smoothed, x, program.outer_zeros(x), has_aux=True)
    slopes, excesses, kinks = ([report[k] for report in reports] for k in range(3))
    forces, before = _forces(problem, merit, values), merit.duals.weights
    gradient, cotangents = pullback(forces)
    # Written so that no digits cancel: where there is a force, it is (force − y)/ρ.
    shifts = jnp.where(forces != 0, values + merit.margins, -before / merit.penalties)
    parts = jnp.concatenate([values[:1], (shifts * (forces + before) / 2)[1:]])
    value, noise = jnp.sum(parts), jnp.sum(jnp.abs(parts))
    if problem.bounded:
        q = _nearness(problem, merit, x)
        barrier = jnp.sum(merit.mu * (q - 1 - jnp.log(q)))
        pushes = merit.mu * (1 / q - 1) / jnp.where(merit.sizes > 0, merit.sizes, 1)[None]
        value, gradient = value + barrier, gradient + pushes[1] - pushes[0]
    gradient = jnp.where(merit.sizes > 0, gradient, 0)
    usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    return Terms(
        jnp.where(usable, value, jnp.inf),
        noise,
        gradient,
        Duals(slopes, forces),
        cotangents,
        excesses,
        [jnp.abs(a * k) for a, k in zip(cotangents, kinks, strict=True)],
    )


def curvature_at(
    program: Program, problem: FlatProblem, merit: Merit, x: Array, terms: Terms, caution: Array
) -> Callable[[Array, Array | None], Array]:
    """A map from (v, None) to the product of v with the merit's Hessian, less the barrier's.

    That Hessian is H + JᵀρJ, for the constraints that have a force. (v, u) gives Hv + Jᵀ√ρ·u.
    It is blind to the *walls* ahead, where a kink or a constraint begins to resist. So a change Δ
    towards one that is d away also costs `caution`·(Δ/d)², as in Dikin's ellipsoid.
    """
    pairs = zip(merit.stiffness, terms.cotangents, strict=True)
    blurs = [jnp.where(a > 0, caution * c / positive_or_one(a), 0) for c, a in pairs]
    given = list(zip(merit.duals.slopes, merit.stiffness, blurs, strict=True))

    def smoothed(x: Array) -> Array:
        return program.run(problem, x, lambda s, z, rest: envelope(s, z, *rest), given).values

    def pulled(x: Array, forces: Array) -> tuple[tuple[Array, Array], Array]:
        values, pullback = jax.vjp(smoothed, x)
        return (pullback(jnp.append(jnp.ones_like(x[0]), forces))[0], values[1:]), values

    forces = terms.duals.weights[1:]
    _, change, values = jax.linearize(pulled, x, forces, has_aux=True)
    clearance = (values + merit.margins + merit.duals.weights / merit.penalties)[1:]
    is_pressed = (forces != 0) | _is_equality(problem)[1:]
    penalties = 1 / (1 / merit.penalties[1:] + jnp.where(is_pressed, 0, clearance**2 / caution))

    def product(v: Array, u: Array | None) -> Array:
        # The compiler shares the forward half of these two calls, and drops the first's other half.
        rates = change(v, jnp.zeros_like(forces))[1]
        pushes = penalties * rates if u is None else jnp.sqrt(penalties) * u
        return change(v, jnp.where(penalties > 0, pushes, 0))[0]

    return product


def slacks(problem: FlatProblem, x: Array) -> Array:
    """(2, n): to the lower bounds, and to the upper."""
    return -problem.bound_values(x).reshape(2, -1)


def is_barred(problem: FlatProblem, merit: Merit, x: Array) -> Array:
    """The barrier is cut off at a variable's size, or a far bound would push it to infinity."""
    return slacks(problem, x) < merit.sizes[None]


def _nearness(problem: FlatProblem, merit: Merit, x: Array) -> Array:
    return jnp.where(is_barred(problem, merit, x), slacks(problem, x) / merit.sizes[None], 1)


def _is_equality(problem: FlatProblem) -> Array:
    return jnp.arange(problem.num_values) > problem.num_ineq


def _forces(problem: FlatProblem, merit: Merit, values: Array) -> Array:
    forces = merit.duals.weights + merit.penalties * (values + merit.margins)
    forces = jnp.where((forces <= 0) & ~_is_equality(problem), 0, forces)
    return jnp.where(jnp.arange(values.size) == 0, 1, forces)


def _stand_in(
    slopes: Slopes, z: Array, given: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...]]:
    multiplier, stiffness, offset = given
    value, s = envelope(slopes, z, multiplier, stiffness)
    fixed = jax.lax.stop_gradient(z)
    exact = slopes.value(fixed)
    return value + offset, (s, exact - slopes.total(s * fixed), exact)
