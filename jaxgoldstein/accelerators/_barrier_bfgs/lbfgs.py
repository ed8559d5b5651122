"""Limited-memory BFGS, over a diagonal that is learned too. It has the methods of `Dense`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, dot, one_hot, positive_or_one, take
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein.accelerators._barrier_bfgs import settings


class Limited(NamedTuple):
    """An estimate B of the Lagrangian's curvature, and the known curvature C."""

    steps: Array  # (memory, n), a ring
    changes: Array  # (memory, n), the change in the gradient over each step
    length: Array  # pairs learned since the last reset
    diagonal: Array  # (n,) of the inverse Hessian to which the pairs are applied
    spreads: Array  # (2, n) fading sums of the squares of the steps, and of the changes
    bound_curvature: Array  # (n,) the diagonal part of C
    corrections: Array  # (rows, n) U, with (B + C)⁻¹ = (B + diagonal part)⁻¹ − UᵀU

    def reset(self, root_diagonal: Array, inherits: Array) -> "Limited":
        """Start from a diagonal. A few inherited pairs would save next to nothing."""
        spreads = jnp.zeros_like(self.spreads)
        return self._replace(length=count(0), diagonal=root_diagonal**2, spreads=spreads)

    def learn(
        self, coordinates: Array, change: Array, wanted: Array, shortened: Array
    ) -> "Limited":
        s, y = coordinates, change
        expected = s / positive_or_one(self.diagonal)
        # With no curvature along the step, as on a linear piece, lengthen the next one.
        flat = dot(s, y) <= settings.FLAT * dot(s, expected)
        wanted &= ~(flat & shortened)
        y = jnp.where(flat, jnp.where(dot(s, y) > 0, y, 0) + settings.FLAT_CURVATURE * expected, y)
        sy = dot(s, y)
        # A variable's own ratio of step to change in gradient is tiny if it keeps crossing a kink.
        # Where a variable has shown no curvature, the old diagonal stands in.
        level = sy / dot(y, self.diagonal * y)
        moves = s * s + settings.PRIOR * sy / s.size * level * self.diagonal
        changes = y * y + settings.PRIOR * sy / s.size / positive_or_one(level * self.diagonal)
        spreads = settings.FORGETTING * self.spreads + jnp.stack([moves, changes])
        diagonal = jnp.where(self.diagonal > 0, jnp.sqrt(spreads[0] / spreads[1]), 0)
        diagonal *= sy / dot(y, diagonal * y)
        wanted &= (sy > 0) & jnp.all(jnp.isfinite(diagonal))
        slot = self.length % self.steps.shape[0]

        def store(ring: Array, vector: Array) -> Array:
            vector = jnp.where(wanted, vector, take(ring, slot))
            return lax.dynamic_update_index_in_dim(ring, vector, slot, 0)

        return self._replace(
            steps=store(self.steps, s),
            changes=store(self.changes, y),
            length=self.length + wanted,
            diagonal=jnp.where(wanted, diagonal, self.diagonal),
            spreads=jnp.where(wanted, spreads, self.spreads),
        )

    def with_known(self, rows: Array, diagonal: Array | None) -> "Limited":
        """Set C = rowsᵀrows + diag(diagonal²), by one Sherman-Morrison update per row."""
        metric = self if diagonal is None else self._replace(bound_curvature=diagonal**2)
        corrections = jnp.zeros_like(self.corrections)
        for index, row in enumerate(rows):
            u = metric._two_loops(row) - dot(dot(corrections, row), corrections)
            u /= jnp.sqrt(1 + jnp.abs(dot(row, u)))
            corrections = lax.dynamic_update_index_in_dim(corrections, u, index, 0)
        return metric._replace(corrections=corrections)

    def inverse_curvatures(self, rows: Array) -> Array:
        return dot(rows * rows, self.diagonal)

    def solve(self, gradient: Array) -> tuple[Array, Array]:
        step = dot(dot(self.corrections, gradient), self.corrections) - self._two_loops(gradient)
        return step, -dot(step, gradient)

    def step(self, coordinates: Array) -> Array:
        return coordinates

    def _two_loops(self, vector: Array) -> Array:
        """Nocedal's recursion. The bounds' present curvature is added to every stored pair."""
        memory = self.steps.shape[0]
        held = jnp.minimum(self.length, memory)

        def pair(age: Array) -> tuple[Array, Array]:
            slot = (self.length - 1 - age) % memory
            s = take(self.steps, slot)
            return s, take(self.changes, slot) + self.bound_curvature * s

        def newest_first(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            q, shares = carry
            s, y = pair(age)
            sy = dot(s, y)
            share = dot(s, q) / sy
            entry = jnp.stack([share, sy])[None, :]
            return q - share * y, jnp.where(one_hot(age, memory)[:, None], entry, shares)

        carry = varying_with((vector, jnp.zeros((memory, 2), vector.dtype)), ())
        q, shares = lax.fori_loop(count(0), held, newest_first, carry)

        def oldest_first(index: Array, r: Array) -> Array:
            age = held - 1 - index
            s, y = pair(age)
            return r + (shares[age, 0] - dot(y, r) / shares[age, 1]) * s

        inverse = self.diagonal / (1 + self.diagonal * self.bound_curvature)
        return lax.fori_loop(count(0), held, oldest_first, inverse * q)


def limited(like: Array, memory: int, num_rows: int) -> Limited:
    ring = jnp.zeros((memory, like.size), like.dtype)
    corrections = jnp.zeros((num_rows, like.size), like.dtype)
    spreads = jnp.zeros((2, like.size), like.dtype)
    return Limited(
        ring, ring, count(0), jnp.ones_like(like), spreads, jnp.zeros_like(like), corrections
    )
