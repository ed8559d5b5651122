"""Tries to refute a certificate of slopes, from the user's own functions alone.

The certificate says that L(y) >= L(x) − r·ε for every y within r of x and inside the bounds. One y
that breaks this refutes it. Nothing here depends on how kinks are read, or on probes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, dot, norm, positive_or_one, roundoff, unit_vector
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.oracles._linearize import linearize

ROUNDING_ULPS = 16  # of the terms of L


class Claim(NamedTuple):
    x: Array  # (n,)
    values: Array  # (num_values,) at x
    weights: Array  # (num_values,) 1, and the multipliers
    bound_gradient: Array  # (n,) the gradient of the bounds' terms in L
    radius: Array
    eps: Array


class Attempts(NamedTuple):
    """What the attempts so far have found."""

    zeta: Array  # (n,) a short mixture of L's subgradients; 0 before the first
    steepest: Array  # (n,) the largest size of each of their entries
    is_refuted: Array


def no_attempts(x: Array) -> Attempts:
    return Attempts(jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros_like(x[0], bool))


def downhill(problem: FlatProblem, claim: Claim, found: Attempts, index: Array) -> Array:
    """A step against ζ, as in Algorithm 2. The first is 0, and so finds the plain gradient."""
    share = 1 / (1 + (index % 3).astype(claim.x.dtype))
    return -share * claim.radius * unit_vector(_free_part(problem, claim, found.zeta))


def attempt(problem: FlatProblem, claim: Claim, found: Attempts, step: Array) -> Attempts:
    """Evaluate L at x + step."""
    x, weights = claim.x, claim.weights
    y = problem.clip(x + step)
    there = linearize(problem.values, y)
    gradient = there.pullback(weights) + claim.bound_gradient

    def weighted(values: Array) -> Array:
        return jnp.sum(jnp.where(weights != 0, weights * values, 0))

    fall = weighted(claim.values - there.value) - dot(claim.bound_gradient, y - x)
    terms = jnp.abs(weighted(jnp.sign(weights) * jnp.abs(claim.values))) + dot(
        abs(x), abs(gradient)
    )
    distance = jnp.maximum(claim.radius, norm(y - x))
    falls = fall > distance * claim.eps + ROUNDING_ULPS * roundoff(x) * terms
    # Terms that cancel inside f add noise that cannot be seen, but they give it no slope.
    falls &= dot(gradient, y - x) < -claim.eps * norm(y - x)

    gradient = jnp.where(all_finite(gradient), gradient, found.zeta)
    old, new = (_free_part(problem, claim, a) for a in (found.zeta, gradient))
    apart = positive_or_one(norm(old - new))
    share = jnp.clip(dot(old / apart, (old - new) / apart), 0, 1)
    share = jnp.where(jnp.all(found.zeta == 0), 1, share)
    return Attempts(
        zeta=found.zeta + share * (gradient - found.zeta),
        steepest=jnp.maximum(found.steepest, jnp.abs(gradient - claim.bound_gradient)),
        is_refuted=found.is_refuted | falls,
    )


def _free_part(problem: FlatProblem, claim: Claim, zeta: Array) -> Array:
    """ζ, less the entries against which a bound leaves next to no room."""
    lower, upper = problem.box(claim.x)
    room = jnp.where(zeta > 0, claim.x - lower, upper - claim.x)
    return jnp.where(room > claim.radius / zeta.size, zeta, 0)
