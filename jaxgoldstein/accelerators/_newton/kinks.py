"""How widely each kink is smoothed for a step, and the slopes that the certificate gets."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import roundoff
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.model import Reading
from jaxgoldstein.accelerators._newton.smoothing import Smoothed, is_spectral, smoothed
from jaxgoldstein.accelerators._newton.state import NewtonState, Smoothing
from jaxgoldstein.oracles._kinks.program import Kinks, Program
from jaxgoldstein.oracles._kinks.slopes import Ball, Largest


class Prepared(NamedTuple):
    """An array of kinks at the iterate."""

    smoothing: Smoothing
    kinks: Smoothed
    blur: Array  # how far a step may take each smoothed kink from the true one


def prepared(
    program: Program, problem: FlatProblem, state: NewtonState, reading: Reading, f: Array
) -> list[Prepared]:
    units, stiffest, found = state.units, _stiffest(problem, state, reading, f), []
    parts = (reading.arguments, state.point.duals.slopes, reading.cotangents)
    for site, z, dual, a, width, least in zip(
        program.kinks, *parts, units.widths, units.roundings, strict=True
    ):
        if not isinstance(site.slopes, Largest):
            # Rounding blurs only a kink that z is near.
            least *= jnp.minimum(
                settings.NEAR_KINK * least / site.apply(site.slopes.total, jnp.abs(z)), 1
            )
        tau = _width(site, state, a, width, least)
        smooth = functools.partial(
            site.apply, functools.partial(smoothed, site.slopes), z, dual, tau
        )
        spread = functools.partial(site.apply, site.slopes.spread)
        curvature = smooth(jnp.ones_like(z)).diagonal
        if isinstance(site.slopes, Largest):
            width /= z.shape[site.steps] ** 0.5  # Each entry is a hinge of its own.
        shares = 1 / (1 + spread(jnp.abs(a) * width / stiffest) * (curvature * spread(width)))
        kinks = smooth(shares)
        # Away from the kink the curvature is τ/z², so the blur falls as τ²/|z|.
        peak = site.apply(functools.partial(jnp.max, axis=site.slopes.axes), curvature)
        blur = tau * jnp.minimum(settings.BLUR * jnp.sqrt(tau * peak), 1)
        found.append(Prepared(Smoothing(tau, shares, kinks.rise), kinks, blur))
    return found


def _width(site: Kinks, state: NewtonState, a: Array, width: Array, least: Array) -> Array:
    """τ = μ/|a| for a kink of weight a, as if it had a slack of its own."""
    if site.is_switched:
        return least
    mu, natural = state.final_mu, state.units.natural
    # A kink that weighs nothing now, under a maximum or between equalities, may yet matter.
    weight = jnp.maximum(jnp.abs(a), settings.LEAST_WEIGHT * jnp.mean(jnp.abs(a)))
    widest = settings.WIDEST_SMOOTHING * width
    if is_spectral(site.slopes):
        least += (state.progress.mu / natural) ** settings.SPECTRAL_POWER * width
    tau = jnp.minimum(mu / weight, widest)
    if isinstance(site.slopes, Largest):
        # A concave maximum is a choice. Its active entry bounds it above, and a blend does not.
        tau = jnp.where(a < 0, settings.CONCAVE_SMOOTHING * tau, tau)
    return jnp.maximum(tau, least)


def _stiffest(problem: FlatProblem, state: NewtonState, reading: Reading, f: Array) -> Array:
    """The most curvature for a kink. Any more would leave the rest of the matrix no digits.

    It follows the size of f's terms, to which a steep one adds nothing once x is on its kink. But
    if f is made of kinks that x is all but on, as in a nearly exact fit, it follows their slopes.
    """
    unit, ulp = state.units.objective, roundoff(f)
    level = jnp.minimum(
        problem.level(f) + reading.height(),
        settings.MOST_LEVEL * reading.in_play(state.units.widths),
    )
    level = jnp.maximum(level + state.progress.error, ulp**0.5 * unit)
    share = jnp.fmin(reading.height() / problem.level(f), 1)
    level *= jnp.fmax(reading.steepness(state.units.widths) / level, 1) ** share
    level = jnp.where(state.is_restoring, unit, jnp.minimum(level, unit))
    return level * ulp**-settings.STIFFEST_POWER


def resistances(program: Program, state: NewtonState, reading: Reading) -> list[Array]:
    """The weight of each kink's curvature in Newton's equations.

    A kink's own weight may change sign within the step, so even a concave one must resist. But a
    norm that is clear of its kink is smooth and curved, and Newton's rate needs the true sign.
    """
    found = []
    parts = (reading.cotangents, reading.kinks, state.barrier.kinks)
    for site, a, value, smoothing in zip(program.kinks, *parts, strict=True):
        is_smooth = isinstance(site.slopes, Ball) and value > settings.CLEAR_NORM * smoothing.tau
        found.append(jnp.where(is_smooth, a, jnp.maximum(a, -settings.CONCAVE_CURVATURE * a)))
    return found


def exact_slopes(
    program: Program, state: NewtonState, reading: Reading, room: Array
) -> list[Array]:
    """A kink that x is clear of gets its true slope, if all such move ‖sizes·ζ‖ by under `room`.

    The barrier leaves each an excess of μ, which would widen the certificate's ball.
    """
    slopes, clear = [], roundoff(room) ** settings.CLEAR_POWER
    parts = (state.point.duals.slopes, reading.arguments, reading.cotangents, state.units.widths)
    for site, s, z, a, width in zip(program.kinks, *parts, strict=True):
        if not is_spectral(site.slopes):
            spread = functools.partial(site.apply, site.slopes.spread)
            exact = site.apply(site.slopes.project, s + z / spread(clear * width))
            change = jnp.abs(a) * width * site.apply(site.slopes.total, jnp.abs(exact - s))
            s = jnp.where(spread(change * a.size <= room), exact, s)
        slopes.append(s)
    return slopes
