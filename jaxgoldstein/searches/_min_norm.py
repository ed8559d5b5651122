"""The shortest vector in a convex hull, kept up to date as points are added.

With columns bⱼ = (aⱼ, 1), the nonnegative u that minimises ‖Σ uⱼbⱼ − (0, 1)‖ is a multiple of the
weights of the shortest vector in the hull of the aⱼ. A column (aⱼ, 0) adds a ray instead of a
point. This is Lawson and Hanson's active-set method, on an orthonormal basis of the columns in
use, since their Gram matrix would lose half the digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import argmax, dot, norm, one_hot, outer, positive_or_one, roundoff
from jaxgoldstein._jax.control import while_loop

MAX_FULL_SIZE = 1024  # up to here a hull has room for any certificate (Carathéodory)


class Hull(NamedTuple):
    """Witnesses in K slots. A slot is in use if its coefficient is positive."""

    points: Array  # (K, n)
    gradients: Array  # (K, n) in the user's units
    rows: Array  # (K,)
    factors: Array  # (K,) a slot's weight is coefficient × factor, up to a common multiple
    coefficients: Array  # (K,) u
    columns: Array  # (K, n + 1) of unit length
    basis: Array  # (K, n + 1) orthonormal rows, zero in free slots
    transform: Array  # (K, K) basis = transform · columns

    def weights(self) -> Array:
        weights = self.coefficients * self.factors
        return weights / positive_or_one(jnp.sum(jnp.abs(weights)))

    def direction(self) -> Array:
        """The direction of the shortest vector, accurate even when its length is near rounding."""
        residual = _target(self.basis)
        for _ in range(2):
            residual -= dot(dot(self.basis, residual), self.basis)
        return -residual[:-1] / positive_or_one(norm(residual[:-1]))

    def emptied(self) -> "Hull":
        """The hull with every slot free. Nothing reads what a free slot holds."""
        return self._replace(
            coefficients=jnp.zeros_like(self.coefficients),
            basis=jnp.zeros_like(self.basis),
            transform=jnp.zeros_like(self.transform),
        )


def capacity(size: int) -> int:
    return size + 2 if size <= MAX_FULL_SIZE else max(8, min(256, 2_000_000 // size))


def empty_hull(x: Array) -> Hull:
    slots, n = capacity(x.size), x.size

    def zeros(*shape: int) -> Array:
        return jnp.zeros((slots, *shape), x.dtype)

    rows = jnp.full(slots, -1, jnp.int32)
    return Hull(
        zeros(n), zeros(n), rows, zeros(), zeros(), zeros(n + 1), zeros(n + 1), zeros(slots)
    )


def add(
    hull: Hull,
    point: Array,
    gradient: Array,
    row: Array,
    *,
    factor: Array,
    metric: Array | float = 1.0,
    ray: Array | bool = False,
    wanted: Array,
) -> Hull:
    """Add a = factor·metric·gradient if it shortens the shortest vector, and drop what is unused.

    The first aⱼ should have about unit length.
    """
    last = jnp.where(ray, 0, jnp.ones(1, point.dtype))
    column = jnp.concatenate([factor * (metric * gradient), last])
    length = norm(column)
    column = column / length
    shares = dot(hull.basis, column)
    novelty = column - dot(shares, hull.basis)
    # Gram-Schmidt a second time restores the orthogonality that cancellation cost the first.
    again = dot(hull.basis, novelty)
    shares, novelty = shares + again, novelty - dot(again, hull.basis)
    size = jnp.sqrt(dot(novelty, novelty))
    free = hull.coefficients == 0
    wanted &= (size > 4 * roundoff(point)) & (novelty[-1] > 0) & jnp.any(free)
    slot = one_hot(argmax(free), free.size) & wanted

    def write(table: Array, entry: Array) -> Array:
        return jnp.where(slot[:, None], entry[None, :], table)

    hull = hull._replace(
        points=write(hull.points, point),
        gradients=write(hull.gradients, gradient),
        rows=jnp.where(slot, row, hull.rows),
        factors=jnp.where(slot, factor / length, hull.factors),
        columns=write(hull.columns, column),
        basis=write(hull.basis, novelty / size),
        transform=write(
            hull.transform, (slot.astype(size.dtype) - dot(shares, hull.transform)) / size
        ),
    )
    return _settle(hull, ~free | slot, wanted)


def _settle(hull: Hull, used: Array, wanted: Array) -> Hull:
    """Move towards the least-squares coefficients, freeing each slot that reaches zero."""
    columns = hull.columns

    def move(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        coefficients, basis, transform, used, _ = carry
        goal = dot(basis[:, -1], transform)
        goal += dot(dot(basis, _target(basis) - dot(goal, columns)), transform)
        blocking = used & ~(goal > 0)
        blocked = jnp.any(blocking)
        lengths = jnp.where(blocking, jnp.fmax(coefficients / (coefficients - goal), 0), 2)
        index = argmax(-lengths)
        slot = one_hot(index, used.size) & blocked
        used &= ~slot
        between = coefficients + jnp.min(lengths) * (goal - coefficients)
        coefficients = jnp.where(used, jnp.where(blocked, jnp.fmax(between, 0), goal), 0)
        # A reflection gathers the slot's whole column of `transform` into the slot's own row.
        mirror = jnp.sum(jnp.where(slot[None, :], transform, 0), axis=1)
        mirror /= positive_or_one(norm(mirror))
        mirror += jnp.where(slot, jnp.where(mirror < 0, -1, 1), 0)
        mirror *= jnp.sqrt(2 / positive_or_one(dot(mirror, mirror)))
        basis = jnp.where(used[:, None], basis - outer(mirror, dot(mirror, basis)), 0)
        transform -= outer(mirror, dot(mirror, transform))
        transform = jnp.where(used[:, None] & used[None, :], transform, 0)
        return coefficients, basis, transform, used, blocked

    carry: tuple[Array, ...] = (hull.coefficients, hull.basis, hull.transform, used, wanted)
    # Each pass but the last frees a slot, so there are at most K + 1.
    coefficients, basis, transform, *_ = while_loop(lambda carry: carry[-1], move, carry)
    return hull._replace(coefficients=coefficients, basis=basis, transform=transform)


def _target(basis: Array) -> Array:
    size = basis.shape[1]
    return (jnp.arange(size) == size - 1).astype(basis.dtype)


def shortest_on_segment(a: Array, b: Array) -> Array:
    """The argmin of ‖ζ‖ over the segment [a, b]."""
    length = positive_or_one(norm(a - b))
    share = jnp.clip(dot(a / length, (a - b) / length), 0, 1)
    return a + share * (b - a)
