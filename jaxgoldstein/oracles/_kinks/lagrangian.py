"""The Lagrangian of a marked program, in which each kink takes a given slope as its derivative.

Newton's method, the search by slopes, `verify` and the derivatives of a solution all read it here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import tail
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.oracles._kinks.program import Pass, Program
from jaxgoldstein.oracles._kinks.slopes import Slopes


class Duals(NamedTuple):
    slopes: list[Array]  # for each of the program's `kinks`
    weights: Array  # (num_values,) 1, then λ >= 0, then ν


class Reading(NamedTuple):
    """The Lagrangian at one point."""

    values: Array  # (num_values,)
    gradient: Array  # (n,) ζ, without the bounds' terms
    arguments: list[Array]  # z, for each array of kinks
    cotangents: list[Array]  # a, its derivative in each kink's value
    excesses: list[Array]  # e = κ(z) − ⟨s, z⟩
    guards: list[Array]


class Rates(NamedTuple):
    """A number for each constraint, and an array like z for each array of kinks."""

    rows: Array  # (num_values − 1,)
    kinks: list[Array]


class Derivatives(NamedTuple):
    """With W the Lagrangian's Hessian, and A the Jacobian of the constraints and of every z."""

    gradient: Array
    pullback: Callable[[Rates], Array]  # u ↦ Aᵀu
    change: Callable[[Array, Rates], tuple[Array, Rates]]  # (v, u) ↦ (Wv + Aᵀu, Av)
    nothing: Rates

    def rates(self, v: Array) -> Rates:
        """Av. The compiler shares it with a `change` along the same v, and drops the rest."""
        return self.change(v, self.nothing)[1]


class Lagrangian(NamedTuple):
    program: Program
    problem: FlatProblem
    duals: Duals

    def value(self, x: Array) -> Array:
        """Without the bounds' terms. A constraint that has no multiplier may be infinite."""
        weights, values = self.duals.weights, self._run(x, self.program.outer_zeros(x)).values
        return jnp.sum(jnp.where(weights != 0, weights * values, 0))

    def read(self, x: Array) -> Reading:
        def values(x: Array, offsets: list[Array]) -> tuple[Array, Pass]:
            return (run := self._run(x, offsets)).values, run

        _, pullback, run = jax.vjp(values, x, self.program.outer_zeros(x), has_aux=True)
        gradient, cotangents = pullback(self.duals.weights)
        parts = zip(self.program.kinks, run.reports, self.duals.slopes, strict=True)
        excesses = [k.apply(k.slopes.excess, lax.stop_gradient(z), s) for k, z, s in parts]
        return Reading(run.values, gradient, run.reports, cotangents, excesses, run.guards)

    def read_with_curvature(self, x: Array) -> tuple[Reading, Callable[[Array], Array]]:
        """Also return the product with the Hessian in x."""

        def gradient(x: Array) -> tuple[Array, Reading]:
            return (reading := self.read(x)).gradient, reading

        _, product, here = jax.linearize(gradient, x, has_aux=True)
        return here, product

    def differentiate(self, x: Array) -> Derivatives:
        program, weights = self.program, self.duals.weights

        def gradient(x: Array, cotangents: Rates) -> tuple[tuple[Array, Rates], Any]:
            (values, zs), pullback = jax.vjp(lambda x: self._run(x, program.outer_zeros(x))[:2], x)
            (pulled,) = pullback((jnp.append(weights[0], cotangents.rows), cotangents.kinks))
            return (pulled, Rates(tail(values, 1), zs)), pullback

        cotangents = Rates(tail(weights, 1), program.zeros(x))
        (at_x, _), change, pullback = jax.linearize(gradient, x, cotangents, has_aux=True)

        def pull(u: Rates) -> Array:
            return pullback((jnp.append(jnp.zeros_like(x[0]), u.rows), u.kinks))[0]

        return Derivatives(at_x, pull, change, jax.tree.map(jnp.zeros_like, cotangents))

    def is_clear(self) -> Array:
        """Whether every kink takes the slope of a smooth piece."""
        is_clear = jnp.ones((), bool)
        for kinks, s in zip(self.program.kinks, self.duals.slopes, strict=True):
            is_clear &= jnp.all(kinks.apply(kinks.slopes.is_exact, s))
        return is_clear

    def _run(self, x: Array, offsets: list[Array]) -> Pass:
        """The true values, with these added to the kinks'. It reports every z."""

        def stand_in(slopes: Slopes, z: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            (s, offset), fixed = given, lax.stop_gradient(z)
            return slopes.value(fixed) + slopes.total(s * (z - fixed)) + offset, z

        given = list(zip(self.duals.slopes, offsets, strict=True))
        return self.program.run(self.problem, x, stand_in, given)
