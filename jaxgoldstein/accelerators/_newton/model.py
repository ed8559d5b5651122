"""The kinks at an iterate, and the functions with their kinks smoothed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxgoldstein._core.arrays import huge
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._newton.smoothing import smoothed
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.slopes import Slopes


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


def read(program: Program, problem: FlatProblem, x: Array, duals: Duals) -> Reading:
    found = Lagrangian(program, problem, duals).read(x)
    arguments, kinks, excesses = list(map(_tamed, found.arguments)), [], []
    for site, z, s in zip(program.kinks, arguments, duals.slopes, strict=True):
        kinks.append(site.apply(site.slopes.value, z))
        excesses.append(jnp.maximum(kinks[-1] - site.apply(site.slopes.total, s * z), 0))
    return Reading(found.gradient, arguments, found.cotangents, kinks, excesses)


def smoothed_values(
    program: Program, problem: FlatProblem, x: Array, given: list[tuple[Array, ...]]
) -> Array:
    """For each array of kinks, `given` has its multipliers, and then its `Smoothing`."""

    def stand_in(slopes: Slopes, z: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
        return slopes.value(z) + (smoothed(slopes, _tamed(z), *own[:-1]).rise - own[-1]), None

    return program.run(problem, x, stand_in, given).values


def _tamed(z: Array) -> Array:
    """A mask of huge or infinite numbers must not overflow a sum over the kinks."""
    return jnp.clip(z, -(huge(z) ** 0.5), huge(z) ** 0.5)
