"""The bounds of Grimmer and Jia's Lemmas 1 and 2 and Theorems 1 and 2, and their Definition 3.

The bounds take numbers or arrays, which broadcast. They are NumPy float64 whatever JAX's precision
is, since the counts can be vast. Throughout, `gap` is f(x₀) − p⋆, `lipschitz` is M, and `gcq` is a
σ for which (δ, σ, 2Mδ)-GCQ holds.

For Theorem 2's counts, pass `inner_eps(eps, lipschitz, gcq)` as `eps`.

Example:
    >>> import jaxgoldstein as jg
    >>> print(jg.theory.max_steps(gap=1, delta=0.25, eps=0.5))
    32.0
    >>> print(jg.theory.max_bisect_calls(gap=1, delta=0.25, eps=0.5, lipschitz=1, nonconvexity=0))
    1536.0
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxgoldstein.theory._qualification import estimate_gcq

__all__ = [
    "estimate_gcq",
    "inner_eps",
    "max_bisect_calls",
    "max_eta",
    "max_rand_calls",
    "max_steps",
    "min_gamma0",
]


def max_steps(gap: ArrayLike, delta: ArrayLike, eps: ArrayLike, descent: ArrayLike = 1 / 4) -> Any:
    """Lemma 1: Algorithm 1 takes at most ⌈gap/Cδε⌉ steps.

    `descent` is C: 1/4 for `"rand"` and custom searches, and 1/3 for `"bisect"`.
    """
    gap, delta, eps = _positive(gap=gap, delta=delta, eps=eps)
    return np.ceil(gap / (_fraction("descent", descent) * delta * eps))


def max_eta(delta: ArrayLike, lipschitz: ArrayLike) -> Any:
    """Lemma 2: the Fritz-John point's complementarity η is at most 3Mδ."""
    delta, lipschitz = _positive(delta=delta, lipschitz=lipschitz)
    return 3 * lipschitz * delta


def min_gamma0(eps: ArrayLike, lipschitz: ArrayLike, gcq: ArrayLike) -> Any:
    """Lemma 2: where ‖ζ‖ <= ε, the objective's weight γ₀ is at least (σ − ε)/(σ + M).

    Divide ε and η by it for the KKT point's tolerances. It is 0, which promises nothing, if σ <= ε.
    """
    eps, lipschitz, gcq = _positive(eps=eps, lipschitz=lipschitz, gcq=gcq)
    return np.maximum(gcq - eps, 0) / (gcq + lipschitz)


def inner_eps(eps: ArrayLike, lipschitz: ArrayLike, gcq: ArrayLike) -> Any:
    """Theorem 2: the tolerance on ‖ζ‖, σε/(ε + σ + M), that gives a KKT residual of at most ε."""
    eps, lipschitz, gcq = _positive(eps=eps, lipschitz=lipschitz, gcq=gcq)
    return gcq * eps / (eps + gcq + lipschitz)


def max_rand_calls(
    gap: ArrayLike, delta: ArrayLike, eps: ArrayLike, lipschitz: ArrayLike, risk: ArrayLike
) -> Any:
    """Theorem 1 for `"rand"`: ⌈4·gap/δε⌉ · ⌈64M²/ε²⌉ · ⌈2 log(4·gap/τδε)⌉ gradients.

    It holds with probability 1 − τ, where τ is `risk`. The last factor is taken to be at least 1.
    """
    gap, delta, eps, lipschitz = _positive(gap=gap, delta=delta, eps=eps, lipschitz=lipschitz)
    steps = 4 * gap / (delta * eps)
    tries = np.maximum(np.ceil(2 * np.log(steps / _fraction("risk", risk))), 1)
    return np.ceil(steps) * np.ceil(64 * lipschitz**2 / eps**2) * tries


def max_bisect_calls(
    gap: ArrayLike, delta: ArrayLike, eps: ArrayLike, lipschitz: ArrayLike, nonconvexity: ArrayLike
) -> Any:
    """Theorem 1 for `"bisect"`: ⌈3·gap/δε⌉ · ⌈16M²/ε²⌉ · (1 + ⌊12Λ/ε⌋) subgradients.

    `nonconvexity` is Λ = Λ_f(δ) + Λ_g(δ). A function's Λ(δ) is 0 if it is convex, and at most ρδ/2
    if it is ρ-weakly convex.
    """
    gap, delta, eps, lipschitz = _positive(gap=gap, delta=delta, eps=eps, lipschitz=lipschitz)
    modulus = np.asarray(nonconvexity, np.float64)
    if not np.all(modulus >= 0):
        raise ValueError(f"`nonconvexity` must be 0 or more, not {nonconvexity!r}.")
    probes = 1 + np.floor(12 * modulus / eps)
    return np.ceil(3 * gap / (delta * eps)) * np.ceil(16 * lipschitz**2 / eps**2) * probes


def _positive(**named: ArrayLike) -> list[np.ndarray]:
    arrays = [np.asarray(value, np.float64) for value in named.values()]
    for (name, value), array in zip(named.items(), arrays, strict=True):
        if not np.all((array > 0) & (array < np.inf)):
            raise ValueError(f"`{name}` must be positive and finite, not {value!r}.")
    return arrays


def _fraction(name: str, value: ArrayLike) -> np.ndarray:
    array = np.asarray(value, np.float64)
    if not np.all((array > 0) & (array < 1)):
        raise ValueError(f"`{name}` must be strictly between 0 and 1, not {value!r}.")
    return array
