"""When subgradients of h_x make a certificate, and of which kind: Lemma 2 and Theorems 1 and 2."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import dot, first_code, norm, positive_or_one
from jaxgoldstein._core.problem import OBJECTIVE
from jaxgoldstein.searches._base import Tolerances, Verdict, Witnesses

DEFAULT_TOLERANCE = 0.01  # for δ and ε; the work grows as 1/δε³


def radius(tolerances: Tolerances) -> Array | float:
    return DEFAULT_TOLERANCE if tolerances.delta is None else tolerances.delta


def _eps(tolerances: Tolerances) -> Array | float:
    return DEFAULT_TOLERANCE if tolerances.eps is None else tolerances.eps


def inner_eps(tolerances: Tolerances, lipschitz: Array) -> Array:
    """ε̃: ε itself under Theorem 1, and σε/(ε + σ + M) under Theorem 2."""
    eps, sigma = jnp.zeros_like(lipschitz) + _eps(tolerances), tolerances.gcq
    return eps if sigma is None else sigma * eps / (eps + sigma + lipschitz)


def lipschitz_after(tolerances: Tolerances, estimate: Array, gradient_norm: Array) -> Array:
    """M if it was given, and otherwise the largest gradient norm so far."""
    given = tolerances.lipschitz
    return jnp.fmax(estimate, gradient_norm) if given is None else jnp.zeros_like(estimate) + given


def judge(
    gradients: Array, weights: Array, rows: Array, tolerances: Tolerances, lipschitz: Array
) -> Array:
    """UNDECIDED unless ‖ζ‖ <= ε̃, which makes x a Fritz-John point; then KKT if f has a real say.

    By Lemma 2 the verdict is KKT wherever GCQ holds with σ > 10ε, or with the user's own σ.
    """
    objective, eps, sizes = rows == OBJECTIVE, _eps(tolerances), norm(gradients)
    residual = norm(dot(weights, gradients))
    gamma0 = jnp.sum(jnp.where(objective, weights, 0))

    # Constraints that vanish or cancel by themselves would make ζ short whatever f did.
    shares = jnp.where(objective, 0, weights) / positive_or_one(1 - gamma0)
    sigma = norm(dot(shares, gradients))
    degenerate = (gamma0 < 0.5) & (sigma <= jnp.clip(dot(shares, sizes) / 10, 2 * eps, 10 * eps))
    if tolerances.gcq is None:
        # Theorem 1 sets no bound on ‖ζ‖/γ₀, and one as large as f's gradient would say nothing.
        steepest = jnp.max(jnp.where(objective & (weights > 0), sizes, 0))
        kkt_eps: Array | float = jnp.maximum(steepest / 4, 2 * eps)
    else:
        kkt_eps = eps
        degenerate &= sigma < tolerances.gcq / 2

    short = jnp.any(weights > 0) & (residual <= inner_eps(tolerances, lipschitz))
    qualified = (gamma0 > 0) & ~degenerate & (residual <= gamma0 * kkt_eps)
    return first_code((short & qualified, Verdict.KKT), (short, Verdict.FRITZ_JOHN))


def as_witnesses(
    points: Array,
    gradients: Array,
    weights: Array,
    rows: Array,
    tolerances: Tolerances,
    verdict: Array,
) -> Witnesses:
    delta, eps = (jnp.asarray(a, points.dtype) for a in (radius(tolerances), _eps(tolerances)))
    if tolerances.gcq is None:
        # The user's ε bounds ‖ζ‖, and a KKT certificate states a bound on ‖ζ‖/γ₀.
        eps /= jnp.where(
            verdict == Verdict.KKT, jnp.sum(jnp.where(rows == OBJECTIVE, weights, 0)), 1
        )
    return Witnesses(points, gradients, weights, rows, delta, eps)
