"""The paper's function h_x(z) = max(f(z) − f(x), g(z)), where g is the largest constraint."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, argmax, one_hot, take
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.oracles._linearize import linearize


class Sample(NamedTuple):
    """h_x at a point, and the subgradient of whichever function attains it."""

    point: Array  # (n,)
    value: Array  # infinite where any function is NaN
    gradient: Array  # (n,)
    row: Array  # the function that attains it, numbered as in a certificate
    valid: Array  # whether the gradient may enter a certificate
    values: Array  # (num_values,) the user's functions at the point


class Improvement(NamedTuple):
    """h_x. It is 0 at a feasible x, and negative exactly at strictly feasible points below f(x)."""

    problem: FlatProblem
    x: Array
    objective: Array  # f(x)

    def value(self, z: Array) -> tuple[Array, Array]:
        """h_x(z), and the user's functions at z."""
        values = self.problem.values(z)
        return _largest(self._pieces(z, values)), values

    def gradient(self, z: Array) -> Sample:
        """The oracle of Assumption 3a: ∇f(z) if f(z) − f(x) >= g(z), and otherwise ∇g(z)."""
        return self._sample(z, None)

    def subgradient(self, z: Array) -> Sample:
        """The oracle of Assumption 3b, H_x(z, v), with v pointing from z back to x.

        Of equal pieces it takes the one that rises fastest along v, and f if that ties too. Since
        v is fixed by z, a certificate need not store it.
        """
        return self._sample(z, self.x - z)

    def _pieces(self, z: Array, values: Array) -> Array:
        problem = self.problem
        # An objective of −inf has overflowed or left its domain; it is no descent.
        change = jnp.where(jnp.isfinite(values[:1]), values[:1] - self.objective, jnp.nan)
        bounds = [problem.bound_values(z)] if problem.bounded else []
        return jnp.concatenate([change, problem.ineq_of(values), *bounds])

    def _sample(self, z: Array, direction: Array | None) -> Sample:
        problem = self.problem
        values, slopes, pullback = linearize(problem.values, z, direction)
        pieces = self._pieces(z, values)
        ranks = jnp.where(jnp.isnan(pieces), -jnp.inf, pieces)
        index = argmax(ranks)
        top = take(ranks, index)
        if direction is not None and slopes is not None:
            slopes = jnp.concatenate([slopes, *[-direction, direction] * problem.bounded])
            # The compiler may round two copies of a value differently, so that none equals `top`.
            tied = (ranks >= top) | one_hot(index, ranks.size)
            index = argmax(jnp.where(tied, jnp.fmax(slopes, jnp.finfo(z.dtype).min), -jnp.inf))
        gradient = pullback(one_hot(index, values.size).astype(z.dtype))
        if problem.bounded:
            gradient += bound_normal(problem, index - 1, z)
        # Where some piece is NaN, only a violated constraint is known to be nearly active at x.
        defined = ~jnp.any(jnp.isnan(pieces)) | ((index > 0) & (top > 0))
        valid = defined & jnp.isfinite(take(pieces, index)) & all_finite(gradient)
        return Sample(z, _largest(pieces), gradient, index - 1, valid, values)


def bound_normal(problem: FlatProblem, row: Array, like: Array) -> Array:
    """The gradient of a certificate row that is a bound, and zero for any other row."""
    n, index = problem.size, row - problem.num_ineq
    return one_hot(index - n, n).astype(like.dtype) - one_hot(index, n).astype(like.dtype)


def _largest(pieces: Array) -> Array:
    return jnp.max(jnp.where(jnp.isnan(pieces), jnp.inf, pieces))
