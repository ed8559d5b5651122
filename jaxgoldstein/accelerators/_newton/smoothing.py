"""Each kink with a log barrier on its slope: the most of ⟨s, z⟩ + τ·log(room left to s).

That is what a slack for the kink leaves, once it is eliminated. The curvature is Chan, Golub and
Mulet's: it linearises s·t(z) = z in both s and z, so that one step can follow a cut in τ.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxgoldstein._core.arrays import count, positive_or_one, roundoff
from jaxgoldstein._jax.control import varying_with, while_loop
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.oracles._kinks.slopes import Ball, Interval, Largest, Slopes

MAX_SHIFTS = 60  # each halves the interval or is Newton's


class Smoothed(NamedTuple):
    rise: Array  # over the kink's own value, up to a constant
    slope: Array
    curvature: Any  # a pytree that maps a change in z to the change in the slope
    diagonal: Array  # of the curvature, without the term that couples a kink's entries


def smoothed(slopes: Slopes, z: Array, dual: Array, tau: Array, shares: Array) -> Smoothed:
    """`dual` is the multiplier, the slope that the last step predicted. `shares` is like z."""
    if isinstance(slopes, Interval):
        kinks = interval(slopes.low, z, dual, tau)
    elif isinstance(slopes, Ball):
        kinks = _ball(slopes, z, dual, tau)
    elif is_spectral(slopes):
        kinks = proximal(slopes, z, dual, 1 / tau)
    else:
        assert isinstance(slopes, Largest)
        return _largest(slopes.k, z, dual, tau, shares)
    return _softened(slopes, kinks, z, dual, jnp.min(shares, slopes.axes))


def _softened(slopes: Slopes, kinks: Smoothed, z: Array, dual: Array, share: Array) -> Smoothed:
    """That share of the smoothed kinks, and for the rest their multipliers' line ⟨dual, z⟩.

    It caps the curvature as a proximal term on the multipliers does (Pougkakiotis and Gondzio,
    arXiv:1904.10369), and changes nothing once they have converged.
    """
    excess, each = slopes.value(z) - slopes.total(dual * z), slopes.spread(share)
    return Smoothed(
        rise=share * kinks.rise - (1 - share) * excess,
        slope=kinks.slope + (1 - each) * (dual - kinks.slope),
        curvature=Partial(_scaled, each, kinks.curvature),
        diagonal=each * kinks.diagonal,
    )


def is_spectral(slopes: Slopes) -> bool:
    return len(slopes.axes) > 1


def interval(low: Any, z: Array, dual: Array, tau: Array) -> Smoothed:
    """max(low·z, z), which is middle·z + |half·z|."""
    middle, half = (1 + low) / 2, (1 - low) / 2
    rise, t, root, most = _cone(jnp.abs(half * z), tau)
    unit_dual = jnp.clip((dual - middle) / half, -most, most)
    diagonal = half**2 * jnp.maximum(1 - unit_dual * (half * z / root), 1 - most) / t
    return Smoothed(rise, middle + half**2 * z / t, Partial(jnp.multiply, diagonal), diagonal)


def proximal(slopes: Slopes, z: Array, dual: Array, stiffness: Array) -> Smoothed:
    """The most of ⟨s, z⟩ − ‖s − dual‖²/2c, as in the method of multipliers. It suits any kink."""
    c = slopes.spread(stiffness)
    slope, curvature = jax.linearize(lambda z: slopes.project(dual + c * z), z)
    rise = slopes.total(slope * z - (slope - dual) ** 2 / (2 * c)) - slopes.value(z)
    return Smoothed(rise, slope, curvature, jnp.broadcast_to(c, z.shape))


def _cone(length: Array, tau: Array) -> tuple[Array, ...]:
    """The rise; the slack t = τ + root; root = √(τ² + length²); and the longest dual to use."""
    root = jnp.hypot(tau, length)
    t = tau + root
    most = 1 - jnp.maximum(settings.KINK_CENTRALITY * tau / t, roundoff(t))
    return tau * (tau / (root + length) - jnp.log(t)), t, root, most


def _ball(slopes: Ball, z: Array, dual: Array, tau: Array) -> Smoothed:
    rise, t, root, most = _cone(slopes.value(z), tau)
    dual *= (most / jnp.maximum(slopes.value(dual), most) / t)[None]
    diagonal = jnp.broadcast_to(1 / t, z.shape)
    curvature = Partial(_less_rank_two, diagonal, dual, z / root[None])
    return Smoothed(rise, z / t[None], curvature, diagonal)


def _largest(k: int, z: Array, dual: Array, tau: Array, shares: Array) -> Smoothed:
    """The sum of the k largest entries is the least of kθ + Σ max(z − θ, 0)."""
    if k >= len(z):
        zeros = jnp.zeros_like(z)
        return Smoothed(zeros[0], zeros + 1, Partial(jnp.multiply, zeros), zeros)
    last, following = _around_rank(z, k)
    spare = (last - following) / 2
    z, tau = z - last[None] + spare[None], jnp.broadcast_to(tau, z.shape)
    theta = _threshold(k, z, tau, spare + 2 * len(z) * tau[0])
    hinges = interval(0, z - theta[None], dual, tau)
    theta_rates = _normalised(hinges.diagonal)
    hinges = _softened(Interval(0), hinges, z - theta[None], dual, shares)
    misplaced = jnp.maximum(jnp.where(z > 0, -1, 1) * (z - theta[None]), 0)
    rise = jnp.sum(hinges.rise + misplaced, 0) + (k - jnp.sum(z > 0, 0, dtype=z.dtype)) * theta
    slope = hinges.slope - theta_rates * (jnp.sum(hinges.slope, 0, keepdims=True) - k)
    # (I − w1ᵀ)·D·(I − 1wᵀ), where w is θ's gradient.
    coupling = 2 * hinges.diagonal - jnp.sum(hinges.diagonal, 0, keepdims=True) * theta_rates
    curvature = Partial(_less_rank_two, hinges.diagonal, coupling, theta_rates)
    return Smoothed(rise, slope, curvature, hinges.diagonal)


def _normalised(a: Array) -> Array:
    return a / positive_or_one(jnp.sum(a, 0, keepdims=True))


def _around_rank(z: Array, k: int) -> tuple[Array, Array]:
    """The k-th largest entry, and the next."""
    if k > 1:
        top = lax.top_k(jnp.moveaxis(z, 0, -1), k + 1)[0]
        return top[..., -2], top[..., -1]
    is_top = lax.broadcasted_iota(jnp.int32, z.shape, 0) == lax.argmax(z, 0, jnp.int32)[None]
    return jnp.max(z, 0), jnp.max(jnp.where(is_top, -jnp.inf, z), 0)


def _threshold(k: int, z: Array, tau: Array, reach: Array) -> Array:
    """θ at which the hinges' slopes sum to k, by Newton's method inside the bracket ±reach."""

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, _, theta, low, high = carry
        half = (z - theta[None]) / 2
        _, t, root, _ = _cone(jnp.abs(half), tau)
        excess = jnp.sum(1 + half / t, 0) / 2 - k
        low, high = jnp.where(excess > 0, theta, low), jnp.where(excess > 0, high, theta)
        newton = theta + 4 * excess / jnp.sum(tau / t / root, 0)
        following = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        is_wrong = (jnp.abs(excess) > roundoff(z) ** 0.6 * k) & (following != theta)
        return number + 1, is_wrong, jnp.where(is_wrong, following, theta), low, high

    zero = jnp.zeros_like(reach)
    first: Any = varying_with((count(0), zero == 0, zero, -reach, reach), z)
    return while_loop(lambda c: (c[0] < MAX_SHIFTS) & jnp.any(c[1]), improve, first)[2]


def _scaled(factor: Array, curvature: Any, change: Array) -> Array:
    return factor * curvature(change)


def _less_rank_two(diagonal: Array, u: Array, w: Array, change: Array) -> Array:
    """(diagonal − (uwᵀ + wuᵀ)/2)·change, along the first axis."""
    total = functools.partial(jnp.sum, axis=0, keepdims=True)
    return diagonal * change - (u * total(w * change) + w * total(u * change)) / 2
