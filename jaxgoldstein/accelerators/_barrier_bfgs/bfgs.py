"""BFGS on a square factor of the inverse Hessian.

At a kink the inverse Hessian's condition number passes 1/roundoff. Its factor R, with H = RRᵀ,
has the square root of that, and H cannot lose definiteness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import argmax, dot, one_hot, outer, take
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein.accelerators._barrier_bfgs import settings


class Dense(NamedTuple):
    """An estimate B = (RRᵀ)⁻¹ of the Lagrangian's curvature, and the known curvature C."""

    factor: Array  # (n, n) R
    known: Array | None  # (n, n) M, with (B + C)⁻¹ = (RM)(RM)ᵀ; None if there is no C

    def reset(self, root_diagonal: Array, inherits: Array) -> "Dense":
        """Start from a diagonal, or keep an inherited factor, which knows where the kinks are."""
        diagonal = jnp.eye(root_diagonal.size, dtype=root_diagonal.dtype) * root_diagonal[None, :]
        return self._replace(factor=jnp.where(inherits, self.factor, diagonal))

    def learn(self, coordinates: Array, change: Array, wanted: Array, shortened: Array) -> "Dense":
        """The BFGS update for the step R·coordinates, over which the gradient changed so."""
        s, y = coordinates, dot(change, self.factor)
        ss, sy = dot(s, s), dot(s, y)
        # Self-scaling (Oren and Luenberger, 1974), upwards only, since BFGS is slow to grow H.
        # A step that had to be shortened met a kink, however flat the way there.
        growth = jnp.clip(jnp.sqrt(ss / dot(y, y)), 1, settings.MOST_GROWTH)
        growth = jnp.where((sy < ss) & ~shortened, growth, 1)
        root = jnp.sqrt(growth)
        s, y, ss = s / root, y * root, ss / growth
        least = settings.DAMPING * ss  # Powell's damping keeps s·y above this
        wanted &= ~shortened | (sy >= least)
        blend = jnp.where(sy < least, (1 - settings.DAMPING) * ss / (ss - sy), 1)
        y, sy = blend * y + (1 - blend) * s, jnp.maximum(sy, least)
        row = s / (jnp.sqrt(ss) * jnp.sqrt(sy)) - y / sy
        wanted &= jnp.all(jnp.isfinite(row))
        column = jnp.where(wanted, dot(self.factor, s), 0)
        factor = jnp.where(wanted, root, 1) * (
            self.factor + outer(column, jnp.where(wanted, row, 0))
        )
        return self._replace(factor=factor)

    def with_known(self, rows: Array, diagonal: Array | None) -> "Dense":
        """Set C = rowsᵀrows + diag(diagonal²), by one of Potter's rank-one updates per row."""
        if self.known is None:
            return self
        rows = dot(rows, self.factor)
        if diagonal is not None:
            rows = jnp.concatenate([rows, diagonal[:, None] * self.factor])

        def fold_in(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            known, waiting = carry
            index = argmax(waiting)
            b = dot(take(rows, index), known)
            root = jnp.sqrt(1 + dot(b, b))
            known = known - outer(dot(known, b / root), b / (root + 1))
            return known, waiting & ~one_hot(index, waiting.size)

        waiting = jnp.sum(rows * rows, axis=1) > settings.LEAST_ROW
        identity = jnp.eye(self.factor.shape[0], dtype=rows.dtype)
        known, _ = while_loop(lambda carry: jnp.any(carry[1]), fold_in, (identity, waiting))
        return self._replace(known=known)

    def inverse_curvatures(self, rows: Array) -> Array:
        """row·B⁻¹·row, for each row."""
        return jnp.sum(dot(rows, self.factor) ** 2, axis=1)

    def solve(self, gradient: Array) -> tuple[Array, Array]:
        """The coordinates of −(B + C)⁻¹·gradient, and the decrement gradient·(B + C)⁻¹·gradient."""
        half = dot(gradient, self.factor)
        if self.known is None:
            return -half, dot(half, half)
        half = dot(half, self.known)
        return -dot(self.known, half), dot(half, half)

    def step(self, coordinates: Array) -> Array:
        return dot(self.factor, coordinates)


def dense(like: Array, has_known_curvature: bool) -> Dense:
    identity = jnp.eye(like.size, dtype=like.dtype)
    return Dense(identity, identity if has_known_curvature else None)
