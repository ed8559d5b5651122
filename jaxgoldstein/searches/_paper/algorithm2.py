"""Algorithm 2, RandSearch (Davis, Drusvyatskiy, Lee, Padmanabhan and Ye).

    ζ₀ = ∇h_z(y₀), with y₀ uniform in B(z, δ)
    while ‖ζₜ‖ > ε and δ‖ζₜ‖/4 >= h_z(z) − h_z(z − δζₜ/‖ζₜ‖):
        choose r in (0, ‖ζₜ‖·√(1 − (1 − ‖ζₜ‖²/128M²)²))
        draw yₜ from B(ζₜ, r), and sₜ from the segment [z, z − δyₜ/‖yₜ‖]
        ζₜ₊₁ = the shortest vector in [ζₜ, ∇h_z(sₜ)]

Since z is feasible, h_z(z) = 0.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import dot, norm, roundoff, unit_vector
from jaxgoldstein._jax.control import only_if
from jaxgoldstein.oracles._improvement import Improvement, Sample
from jaxgoldstein.searches._base import Request, Tolerances
from jaxgoldstein.searches._paper.stationarity import radius
from jaxgoldstein.searches._paper.walk import PaperSearch, Walk, mix


@dataclasses.dataclass(frozen=True)
class Rand(PaperSearch):
    name = "rand"
    evals_per_iteration = 2

    def begin(self, request: Request) -> Array:
        return request.key

    def descends(self, walk: Walk, tolerances: Tolerances) -> Array:
        return radius(tolerances) * norm(walk.zeta) / 4 < -walk.step_value

    def iterate(self, h: Improvement, tolerances: Tolerances, walk: Walk) -> Walk:
        z, delta = h.x, radius(tolerances)
        zeta, (key, in_ball, along) = walk.zeta, _draw(walk.own, z)
        # r is half its bound. Written with 1 − (1 − a)² in place of a(2 − a), it rounds to 0.
        a = jnp.minimum((norm(zeta) / walk.lipschitz) ** 2 / 128, 1)
        r = norm(zeta) * jnp.sqrt(a * (2 - a)) / 2
        y = zeta + r * in_ball
        s = z - along * delta * unit_vector(y)
        # The first pass has no ζ yet, and draws y₀.
        sample = _gradient(h, jnp.where(jnp.isnan(zeta), z + delta * in_ball, s), walk)
        mixed = mix(walk, sample, tolerances)

        step = z - delta * unit_vector(mixed.zeta)
        step_value, step_values = h.value(step)
        return mixed._replace(
            step=step,
            step_value=step_value,
            step_values=step_values,
            idle=mixed.idle - ((mixed.idle > 0) & _is_unlucky(h, delta, walk, sample)),
            num_evals=walk.num_evals + 2,
            own=key,
        )


def _draw(key_data: Array, like: Array) -> tuple[Array, Array, Array]:
    """The next key, a point uniform in the unit ball, and a number uniform in [0, 1]."""
    key, subkey = jax.random.split(jax.random.wrap_key_data(key_data, impl="threefry2x32"))
    normals = jax.random.normal(subkey, (like.size + 3,), like.dtype)
    # The first n coordinates of a uniform point on the sphere in n + 2 are uniform in the ball.
    in_ball = unit_vector(normals[:-1])[:-2]
    return jax.random.key_data(key), in_ball, jax.scipy.special.ndtr(normals[-1])


def _gradient(h: Improvement, point: Array, walk: Walk) -> Sample:
    """∇h_z. Rounding can put a random point on a kink, so a witness needs the dearer oracle."""
    return only_if(walk.replaying, lambda plain: h.subgradient(plain.point), h.gradient(point))


def _is_unlucky(h: Improvement, delta: Array | float, walk: Walk, sample: Sample) -> Array:
    """Whether the sample just missed the useful part of the segment, which can be ‖ζ‖/M of it."""
    length = norm(walk.zeta)
    rounding = 4 * roundoff(h.x) * (jnp.abs(h.objective) + walk.lipschitz * norm(h.x))
    # Only a step that failed for a real reason proves that there is such a part.
    proven = jnp.isfinite(walk.step_value) & (delta * length / 4 > rounding)
    return proven & sample.valid & (dot(sample.gradient, unit_vector(walk.zeta)) >= length / 2)
