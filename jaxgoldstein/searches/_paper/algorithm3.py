"""Algorithm 3, BisecSearch (Kong and Lewis).

    ζ₀ = ∇h_z(z)
    while ‖ζₜ‖ > ε and δε/3 > h_z(z) − h_z(z − δζ̂ₜ):
        find r by bisection with ⟨H_z(zₜ(r), ζ̂ₜ), ζ̂ₜ⟩ − ε/2 < 0
        ζₜ₊₁ = the shortest vector in [ζₜ, H_z(zₜ(r), ζ̂ₜ)]

Here ζ̂ₜ = ζₜ/‖ζₜ‖ and zₜ(r) = z + (r − δ)ζ̂ₜ, and since z is feasible, h_z(z) = 0. The function
lₜ(r) = h_z(zₜ(r)) − εr/2 falls on average over [0, δ], and the bisection keeps a part on which it
does, until it meets a negative right derivative. One pass of the loop below tries one r.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import dot, roundoff, select, unit_vector
from jaxgoldstein.oracles._improvement import Improvement
from jaxgoldstein.searches._base import Request, Tolerances
from jaxgoldstein.searches._paper.stationarity import inner_eps, radius
from jaxgoldstein.searches._paper.walk import MAX_IDLE, PaperSearch, Walk, mix


class Interval(NamedTuple):
    """[p, q], with l(p) > l(q), and the point r in it to try next, all as fractions of δ."""

    p: Array
    q: Array
    r: Array
    l_p: Array
    l_q: Array


@dataclasses.dataclass(frozen=True)
class Bisect(PaperSearch):
    name = "bisect"
    evals_per_iteration = 1

    def begin(self, request: Request) -> Interval:
        return _whole(request.values[0])

    def descends(self, walk: Walk, tolerances: Tolerances) -> Array:
        return radius(tolerances) * inner_eps(tolerances, walk.lipschitz) / 3 <= -walk.step_value

    def iterate(self, h: Improvement, tolerances: Tolerances, walk: Walk) -> Walk:
        z, delta = h.x, radius(tolerances)
        eps, r = inner_eps(tolerances, walk.lipschitz), walk.own.r
        # Before there is a ζ₀ this is zero, so the first pass gives ζ₀ = ∇h_z(z).
        zeta_hat = unit_vector(walk.zeta)
        sample = h.subgradient(z + (r - 1) * delta * zeta_hat)
        # zₜ(0) = z − δζ̂ₜ, so the first point tried also serves the test for descent.
        stepped = walk._replace(
            step=sample.point, step_value=sample.value, step_values=sample.values
        )
        walk = select((r == 0) & ~jnp.isnan(walk.zeta[0]), stepped, walk)
        walk = walk._replace(num_evals=walk.num_evals + 1)

        falls = sample.valid & (dot(sample.gradient, zeta_hat) - eps / 2 < 0)
        mixed = mix(walk, sample, tolerances)._replace(own=_whole(eps))
        half = _halve(walk.own, sample.value - eps * r * delta / 2, -eps * delta / 2)
        # Only rounding, a NaN or a jump can shrink the interval to a point.
        idle = jnp.where(half.q - half.p <= roundoff(z), MAX_IDLE, walk.idle)
        halved = walk._replace(own=half, idle=idle)
        return select(falls & ~self.descends(walk, tolerances), mixed, halved)


def _whole(like: Array) -> Interval:
    zero = jnp.zeros_like(like)
    return Interval(zero, zero + 1, zero, zero, zero)


def _halve(interval: Interval, l_r: Array, l_delta: Array) -> Interval:
    """The half on which l falls more. Trying r = 0 only gives the whole interval its values."""
    p, q, r, l_p, l_q = interval
    left = Interval(p, r, (p + r) / 2, l_p, l_r)
    right = Interval(r, q, (r + q) / 2, l_r, jnp.where(r == 0, l_delta, l_q))
    return select((r > 0) & (2 * l_r < l_p + l_q), left, right)
