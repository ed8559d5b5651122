"""A sampled estimate of b in (a, b, c)-Goldstein constraint qualification, Definition 3."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.arrays import argmax, count, dot, norm, positive_or_one, take
from jaxgoldstein._input.statement import Statement, state_problem
from jaxgoldstein._jax.caches import OwnedJit
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._jax.leaves import is_concrete
from jaxgoldstein.oracles._linearize import linearize
from jaxgoldstein.searches import _min_norm
from jaxgoldstein.searches._min_norm import Hull


def estimate_gcq(
    ineq: Callable[..., Any] | None,
    x: Any,
    args: Any = (),
    *,
    radius: Any,
    slack: Any,
    bounds: tuple[Any, Any] | None = None,
    num_samples: int = 128,
    key: Array | None = None,
) -> Array:
    """Estimate the largest b for which (a, b, c)-GCQ holds at the feasible point `x`.

    That b is the distance from 0 to the convex hull of the subgradients, within a of x, of all
    constraints with gᵢ(x) >= −c. Sampling finds only a part of that hull, so it **can only bound b
    from above**: a small estimate refutes constraint qualification, and a large one proves nothing.

    Args:
        ineq, args, bounds: The constraints, as `minimize` takes them.
        x: The point, a pytree.
        radius: a. Theorem 2 needs δ.
        slack: c. Theorem 2 needs 2Mδ.
        num_samples: How many points to draw. The constraints' Jacobian is formed at each.
        key: A JAX random key. None stands for a fixed one.

    Returns:
        The estimate, which is infinite if no constraint is within `slack` of being active. It is
        NaN if a constraint is NaN at x, or a traced `radius` or `slack` is negative.

    Example:
        >>> import jaxgoldstein as jg
        >>> b = jg.theory.estimate_gcq(lambda x: x**2 - 1, 0.9, radius=0.1, slack=0.5)
        >>> print(f"{b:.3f}")
        1.600
    """
    for name, value in (("radius", radius), ("slack", slack)):
        if np.ndim(value) != 0 or (is_concrete(value) and not 0 <= float(value) < np.inf):
            raise ValueError(f"`{name}` must be a finite number, 0 or more, not {value!r}.")
    if not isinstance(num_samples, int | np.integer) or num_samples < 1:
        raise ValueError(f"`num_samples` must be a whole number from 1 up, not {num_samples!r}.")
    if ineq is None and bounds is None:
        raise ValueError("There are no constraints to qualify: pass `ineq` or `bounds`.")
    statement = state_problem(_no_objective, x, args, ineq, None, bounds, False)
    key = jax.random.key(0) if key is None else key
    return _estimate(statement, radius, slack, key, int(num_samples))


def _no_objective(x: Any, *args: Any) -> float:
    return 0.0


@functools.partial(OwnedJit, static_argnames="num_samples")
def _estimate(statement: Statement, radius: Any, slack: Any, key: Array, num_samples: int) -> Array:
    problem, x, _ = statement.flatten((radius, slack))
    problem, x, radius, slack = lax.stop_gradient((problem, x, radius, slack))

    def jacobian(z: Array) -> Array:
        values, _, pullback = linearize(problem.values, z, x - z)
        return jax.vmap(pullback)(jnp.eye(values.size, dtype=x.dtype))[1:]

    points = x[None, :] + jnp.asarray(radius, x.dtype) * _offsets(key, num_samples, x)
    gradients = lax.map(jacobian, points).reshape(-1, x.size)
    at_x = problem.ineq_of(problem.values(x))
    levels = jnp.tile(at_x, num_samples)
    if problem.bounded:
        identity = jnp.eye(x.size, dtype=x.dtype)
        gradients = jnp.concatenate([gradients, -identity, identity])
        levels = jnp.concatenate([levels, problem.bound_values(x)])
    usable = (levels >= -slack) & jnp.all(jnp.isfinite(gradients), axis=1)
    distance = _distance_to_hull(jnp.where(usable[:, None], gradients, 0), usable)
    return jnp.where((radius >= 0) & (slack >= 0) & ~jnp.any(jnp.isnan(at_x)), distance, jnp.nan)


def _offsets(key: Array, num_samples: int, like: Array) -> Array:
    """Points of the unit ball. Half are on its edge, where the extremes tend to be."""
    normals = jax.random.normal(key, (num_samples, like.size), like.dtype)
    lengths = jnp.minimum(2 * jnp.arange(num_samples, dtype=like.dtype) / num_samples, 1)
    return normals * (lengths / positive_or_one(norm(normals)))[:, None]


def _distance_to_hull(vectors: Array, usable: Array) -> Array:
    """Wolfe's method: add the vector most opposed to the shortest, for as long as that helps."""
    unit = positive_or_one(jnp.max(norm(vectors)))

    def add(carry: tuple[Hull, Array, Array]) -> tuple[Hull, Array, Array]:
        hull, _, best = carry
        index = argmax(jnp.where(usable, -dot(vectors, hull.direction()), -jnp.inf))
        vector, wanted = take(vectors, index), take(usable, index)
        hull = _min_norm.add(hull, vector, vector, count(0), factor=1 / unit, wanted=wanted)
        length = jnp.where(wanted, norm(dot(hull.weights(), hull.gradients)), jnp.inf)
        return hull, length < best, jnp.fmin(length, best)

    first = (_min_norm.empty_hull(vectors[0]), jnp.any(usable), unit + jnp.inf)
    return while_loop(lambda carry: carry[1], add, first)[2]
