"""The multifrontal Cholesky factor (Liu, SIAM Review 34, 1992), with each level as one batch."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import dot
from jaxgoldstein.accelerators._newton.linear.blocks import Blocks, eliminated, with_diagonal
from jaxgoldstein.accelerators._newton.linear.layout import Ordering

_dots = jax.vmap(dot)


def factorise(ordering: Ordering, columns: Array, diagonal: Array) -> list[Blocks]:
    diagonal, factor, updates = _padded(diagonal, 1), [], jnp.zeros(())
    for level in ordering.levels:
        (number, s), u = level.nodes.shape, level.reach.shape[1]
        entries = columns.ravel()[ordering.sources(level.rows, level.columns)]
        panels = jnp.zeros(number * (s + u) * s, entries.dtype).at[level.slots].set(entries)
        own, under = jnp.split(panels.reshape(number, s + u, s), [s], axis=1)
        own, rest = with_diagonal(own, diagonal[level.nodes]), jnp.zeros((), own.dtype)
        if level.handed is not None:
            ahead, behind = level.handed[:, :s], level.handed[:, s:]
            own += _gathered(updates, ahead, ahead)
            under += _gathered(updates, behind, ahead)
            rest = _gathered(updates, behind, behind)
        factor.append(eliminated(own, under))
        updates = rest - _dots(factor[-1].below, factor[-1].below.mT)
    return factor


def down(ordering: Ordering, factor: list[Blocks], right: Array) -> Array:
    """L⁻¹·right."""
    right = _padded(right, 0)
    for level, (inverses, below) in zip(ordering.levels, factor, strict=True):
        own = _dots(inverses, right[level.nodes])
        right = right.at[level.nodes].set(own).at[level.reach].add(-_dots(below, own))
    return right[:-1]


def up(ordering: Ordering, factor: list[Blocks], right: Array) -> Array:
    """L⁻ᵀ·right."""
    right = _padded(right, 0)
    for level, (inverses, below) in zip(ordering.levels[::-1], factor[::-1], strict=True):
        own = right[level.nodes] - _dots(right[level.reach], below)
        right = right.at[level.nodes].set(_dots(own, inverses))
    return right[:-1]


def _gathered(updates: Array, rows: Array, columns: Array) -> Array:
    """For each front, the sum of these rows and columns of its two children's updates."""
    padded = jnp.pad(updates, ((0, 0), (0, 1), (0, 1)))
    picked = jax.vmap(lambda a, i, j: a[i][:, j])(padded, rows, columns)
    return picked[0::2] + picked[1::2]


def _padded(a: Array, fill: int) -> Array:
    """With an entry for the node that pads the fronts, which is tied to no other."""
    return jnp.pad(a, (0, 1), constant_values=fill)
