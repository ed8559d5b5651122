"""The bound on dist(0, ∂_δ L(x)) that slopes at the kinks give. docs/certificates.md proves it.

Write each kink as ⟨s, z⟩ + e, with its *excess* e >= 0. The Lagrangian L is then a smooth function
of x and e, with derivatives ζ in x and a in e. Within a radius r <= δ of x,

    L(x′) >= L(x) + ⟨ζ, x′ − x⟩ − γ − ρ‖x′ − x‖²/2, where γ = max of Σ a⁺·e(x) + a⁻·e(x′),

and so dist(0, ∂_δ L(x)) <= ‖ζ‖ + γ/r + ρr/2. The maximum in γ is taken over probes, and the
negative curvature ρ by Lanczos' method: these two are estimates.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, dot, noise, norm, positive_or_one, roundoff
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian, Reading

# A probe moves every variable by about REACH radii, either way in turn. It falls short of a given
# plane in the ball about once in 12 times, so all of them do about once in 10⁹.
NUM_PROBES, REACH = 16, 10
LANCZOS_STEPS = 24


class Hint(NamedTuple):
    """What the accelerator tells the search."""

    duals: Duals
    gradient: Array  # (n,) a subgradient of f near x, which gives ε its scale
    x: Array  # (n,) the point to which the duals belong
    value: Array  # of f, there
    start: Array  # (n,) where the accelerator began
    balance: Array  # the most ‖extent·ζ‖ that is small beside the terms that cancel in it


class Probed(NamedTuple):
    """What the probes have found so far."""

    gap: Array  # γ; infinite if a guard has switched
    steepness: Array  # (num_values,) an estimate of each function's Lipschitz constant


class Proof(NamedTuple):
    """dist(0, ∂_δ L(x)) <= length + gap/radius + curvature·radius/2."""

    duals: Duals
    bound_multipliers: Array  # (2n,); empty without bounds
    steepness: Array  # (num_values,)
    delta: Array
    eps: Array
    radius: Array
    length: Array
    gap: Array  # with the cost of the constraints' slack, times radius/delta
    curvature: Array

    def residual(self) -> Array:
        total = self.length + self.gap / self.radius + self.curvature * self.radius / 2
        return jnp.where(jnp.isnan(total), jnp.inf, total)


def unprobed(here: Reading) -> Probed:
    return Probed(_payment(here, here), jnp.zeros_like(here.values))


def probe(
    lagrangian: Lagrangian, x: Array, here: Reading, radius: Array, index: Array, found: Probed
) -> Probed:
    """Take in the probe of this index."""
    problem = lagrangian.problem
    # Entries that are uniform on (−1, 1) have a variance of 1/3.
    step = 3**0.5 * REACH * radius * noise(x, 101 + index // 2) * jnp.where(index % 2, -1, 1)
    if problem.bounded:
        lower, upper = problem.box(x)
        step = jnp.clip(step, 0.999 * (lower - x), 0.999 * (upper - x))
    there = lagrangian.read(problem.clip(x + step))
    steady = jnp.ones((), bool)
    for site, old, new in zip(lagrangian.program.guards, here.guards, there.guards, strict=True):
        steady &= jnp.all(new == old if site.is_choice else abs(new - old) <= abs(old) / 2)
    gap = jnp.where(steady, _payment(here, there), jnp.inf)
    steepness = jnp.abs(there.values - here.values) / (REACH * radius)
    return Probed(jnp.maximum(found.gap, gap), jnp.fmax(found.steepness, steepness))


def probe_all(lagrangian: Lagrangian, x: Array, here: Reading, radius: Array) -> Probed:
    take_in = functools.partial(probe, lagrangian, x, here, radius)
    first = varying_with(unprobed(here), x)
    return lax.fori_loop(count(0), count(NUM_PROBES), take_in, first)


def least_radius(x: Array) -> Array:
    """In a smaller ball, rounding would leave some variable of the probes where it is."""
    return roundoff(x) * jnp.max(jnp.abs(x))


def slack_cost(
    problem: FlatProblem, x: Array, values: Array, weights: Array, bound_multipliers: Array
) -> Array:
    """Σ multiplier × slack."""
    multipliers, levels = problem.ineq_of(weights), problem.ineq_of(values)
    if problem.bounded:
        multipliers = jnp.concatenate([multipliers, bound_multipliers])
        levels = jnp.concatenate([levels, problem.bound_values(x)])
    return jnp.sum(jnp.where(multipliers != 0, multipliers * jnp.abs(levels), 0))


def negative_curvature(product: Callable[[Array], Array], x: Array) -> Array:
    """ρ: twice the most negative Ritz value, since those err towards zero."""

    def advance(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        before, vector, link = carry
        image = product(vector)
        along = dot(image, vector)
        rest = image - along * vector - link * before
        link = norm(rest)
        link = jnp.where(link <= roundoff(x) ** 0.5 * jnp.abs(along), 0, link)
        return (vector, jnp.where(link == 0, 0, rest / positive_or_one(link)), link), (along, link)

    first = noise(x, count(7))
    start: Any = varying_with((jnp.zeros_like(x), first / norm(first), jnp.zeros_like(x[0])), x)
    diagonal, links = lax.scan(advance, start, length=LANCZOS_STEPS)[1]
    matrix = jnp.diag(diagonal) + jnp.diag(links[:-1], 1) + jnp.diag(links[:-1], -1)
    is_finite = jnp.all(jnp.isfinite(matrix))
    least = jnp.linalg.eigvalsh(jnp.where(is_finite, matrix, 0))[0]
    return jnp.where(is_finite, 2 * jnp.maximum(-least, 0), jnp.inf)


def _payment(here: Reading, there: Reading) -> Array:
    total = jnp.zeros_like(here.values[0])
    for a, at_x, at_probe in zip(there.cotangents, here.excesses, there.excesses, strict=True):
        total += jnp.sum(jnp.where(a == 0, 0, jnp.where(a > 0, a * at_x, -a * at_probe)))
    return jnp.where(jnp.isnan(total), jnp.inf, total)
