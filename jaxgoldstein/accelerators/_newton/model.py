"""The passes through the user's functions that Newton's method makes, besides the loop's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxgoldstein._core.arrays import huge, tail
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._newton.smoothing import smoothed
from jaxgoldstein.oracles._kinks.bound import Duals
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.slopes import Slopes


class Rates(NamedTuple):
    """A number for each constraint, and an array like z for each array of kinks."""

    rows: Array  # (num_values − 1,)
    kinks: list[Array]


class Reading(NamedTuple):
    """The Lagrangian at a point, with the multipliers as the kinks' slopes."""

    gradient: Array  # (n,) without the bounds' terms
    arguments: list[Array]  # z
    cotangents: list[Array]  # a, its derivative in each kink's value
    kinks: list[Array]  # κ(z)
    excesses: list[Array]  # κ(z) − ⟨s, z⟩

    def height(self) -> Array | int:
        """The size of the kinks' terms in the Lagrangian."""
        pairs = zip(self.cotangents, self.kinks, strict=True)
        return sum(jnp.sum(jnp.abs(a * kink)) for a, kink in pairs)

    def steepness(self, widths: list[Array]) -> Array:
        """What a move by x's size does to one such term: a geometric mean, weighted by them."""
        parts = zip(self.cotangents, self.kinks, widths, strict=True)
        logs = (xlogy(jnp.abs(a * kink), jnp.abs(a) * width) for a, kink, width in parts)
        return jnp.exp(sum(map(jnp.sum, logs), jnp.zeros_like(self.gradient[0])) / self.height())

    def in_play(self, widths: list[Array]) -> Array | int:
        """How much of those terms a move by x's size could take away. A settled one has none."""
        parts = zip(self.cotangents, self.kinks, widths, strict=True)
        return sum(jnp.sum(jnp.abs(a) * jnp.minimum(jnp.abs(k), width)) for a, k, width in parts)


class Derivatives(NamedTuple):
    """With W the Lagrangian's Hessian, and A the Jacobian of the constraints and of every z."""

    gradient: Array
    pullback: Callable[[Rates], Array]  # u ↦ Aᵀu
    change: Callable[[Array, Rates], tuple[Array, Rates]]  # (v, u) ↦ (Wv + Aᵀu, Av)
    nothing: Rates

    def rates(self, v: Array) -> Rates:
        """Av. The compiler shares it with a `change` along the same v, and drops the rest."""
        return self.change(v, self.nothing)[1]


def read(program: Program, problem: FlatProblem, x: Array, duals: Duals) -> Reading:
    def outputs(x: Array, offsets: list[Array]) -> tuple[Array, list[Array]]:
        return _along_slopes(program, problem, x, duals.slopes, offsets)

    _, pullback, arguments = jax.vjp(outputs, x, program.outer_zeros(x), has_aux=True)
    gradient, cotangents = pullback(duals.weights)
    arguments, kinks, excesses = list(map(_tamed, arguments)), [], []
    for site, z, s in zip(program.kinks, arguments, duals.slopes, strict=True):
        kinks.append(site.apply(site.slopes.value, z))
        excesses.append(jnp.maximum(kinks[-1] - site.apply(site.slopes.total, s * z), 0))
    return Reading(gradient, arguments, cotangents, kinks, excesses)


def differentiate(program: Program, problem: FlatProblem, x: Array, duals: Duals) -> Derivatives:
    def outputs(x: Array) -> tuple[Array, list[Array]]:
        return _along_slopes(program, problem, x, duals.slopes, program.outer_zeros(x))

    def gradient(x: Array, forces: Rates) -> tuple[tuple[Array, Rates], Any]:
        (values, arguments), pullback = jax.vjp(outputs, x)
        (pulled,) = pullback((jnp.append(duals.weights[0], forces.rows), forces.kinks))
        return (pulled, Rates(tail(values, 1), arguments)), pullback

    forces = Rates(tail(duals.weights, 1), program.zeros(x))
    (at_x, _), change, pullback = jax.linearize(gradient, x, forces, has_aux=True)

    def pull(u: Rates) -> Array:
        return pullback((jnp.append(jnp.zeros_like(x[0]), u.rows), u.kinks))[0]

    return Derivatives(at_x, pull, change, jax.tree.map(jnp.zeros_like, forces))


def smoothed_values(
    program: Program, problem: FlatProblem, x: Array, given: list[tuple[Array, ...]]
) -> Array:
    """For each array of kinks, `given` has its multipliers, and then its `Smoothing`."""

    def stand_in(slopes: Slopes, z: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
        return slopes.value(z) + (smoothed(slopes, _tamed(z), *own[:-1]).rise - own[-1]), None

    return program.run(problem, x, stand_in, given).values


def raised_values(program: Program, problem: FlatProblem, x: Array, rises: list[Array]) -> Array:
    """With these added to the kinks' values."""
    return program.run(problem, x, lambda slopes, z, a: (slopes.value(z) + a, None), rises).values


def _tamed(z: Array) -> Array:
    """A mask of huge or infinite numbers must not overflow a sum over the kinks."""
    return jnp.clip(z, -(huge(z) ** 0.5), huge(z) ** 0.5)


def _along_slopes(
    program: Program, problem: FlatProblem, x: Array, slopes: list[Array], offsets: list[Array]
) -> tuple[Array, list[Array]]:
    """The true values, with these slopes as the kinks' derivatives; and every z."""

    def stand_in(kind: Slopes, z: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        fixed = lax.stop_gradient(z)
        return kind.value(fixed) + kind.total(given[0] * (z - fixed)) + given[1], z

    return program.run(problem, x, stand_in, list(zip(slopes, offsets, strict=True)))[:2]
