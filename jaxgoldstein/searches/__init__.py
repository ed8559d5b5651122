"""Searches: each finds a descent step or a certificate. Pass one to `jaxgoldstein.Method`."""

from collections.abc import Callable
from typing import Any

from jaxgoldstein.searches._base import Search
from jaxgoldstein.searches._bundle.search import Bundle
from jaxgoldstein.searches._paper.algorithm2 import Rand
from jaxgoldstein.searches._paper.algorithm3 import Bisect
from jaxgoldstein.searches._paper.custom import Custom
from jaxgoldstein.searches._slopes.search import SlopeSearch

__all__ = ["bisect", "bundle", "custom", "rand", "slopes"]


def bundle() -> Search:
    """The default search. It keeps every useful witness, and needs no δ, ε or M from the user."""
    return Bundle()


def slopes() -> Search:
    """Certifies x by one slope for each kink, which it takes from `accelerators.newton`."""
    return SlopeSearch()


def rand() -> Search:
    """Algorithm 2, the randomised search of Davis, Drusvyatskiy, Lee, Padmanabhan and Ye."""
    return Rand()


def bisect() -> Search:
    """Algorithm 3, the deterministic search of Kong and Lewis."""
    return Bisect()


def custom(search: Callable[..., Any]) -> Search:
    """Your own search, as the black box 𝒜 of Algorithm 1.

    Only points and weights are taken from it. Their subgradients are computed afresh, and give
    ζ = Σ weight × subgradient. If ‖ζ‖ <= ε, that is the certificate. If the step x − δζ/‖ζ‖ brings
    h down to −δε/4, it is taken. If neither, the search is called again with a new key, and after
    20 calls at one point the solve is `STALLED`. So a wrong search cannot cause a false success.

    Args:
        search: A pure function `search(h, x, delta, eps, key)`, where `x` is the feasible iterate,
            flattened as `ravel_pytree` does. `h(z)` returns the value and a subgradient at z of
            max(f(z) − f(x), every constraint at z). The search returns `(points, weights)`, of
            shapes (T, n) and (T,). A point counts if it is within `delta` of x and its weight is
            positive; the weights are scaled to sum to 1. Each call adds T + 1 to `num_evals`,
            however often it used `h`, and the last call may pass `max_evals`.

    Example:
        In one variable, the slopes on the two sides of x either agree or can be made to cancel.

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxgoldstein as jg
        >>> def both_sides(h, x, delta, eps, key):
        ...     points = jnp.stack([x - delta, x + delta])
        ...     left, right = jax.vmap(h)(points)[1][:, 0]
        ...     return points, jnp.abs(jnp.stack([right, left]))
        >>> method = jg.Method(jg.searches.custom(both_sides))
        >>> result = jg.minimize(lambda x: jnp.abs(x - 1), 0.005, method=method)
        >>> print(result.success, f"{result.x:.3f}")
        True 0.995
    """
    if not callable(search):
        raise TypeError(f"`search` must be a function `(h, x, delta, eps, key)`, not {search!r}.")
    return Custom(search)
