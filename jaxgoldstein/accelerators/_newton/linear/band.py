"""The Cholesky factor of a band, as a scan over the blocks of a block tridiagonal matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.arrays import dot
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein.accelerators._newton.linear.blocks import Blocks, eliminated, with_diagonal
from jaxgoldstein.accelerators._newton.linear.layout import Ordering


def factorise(ordering: Ordering, columns: Array, diagonal: Array) -> Blocks:
    b, (slots, sources) = ordering.block, _places(ordering)

    def step(left: Array, given: tuple[Array, ...]) -> tuple[Array, Blocks]:
        slots, entries, diagonal = given
        blocks = jnp.zeros(2 * b * b, entries.dtype).at[slots].set(entries, mode="drop")
        own, under = blocks.reshape(2, b, b)
        found = eliminated(with_diagonal(own, diagonal) - dot(left, left.T), under)
        return found.below, found

    given: Any = (slots, columns.ravel()[sources], _in_blocks(diagonal, b, fill=1))
    first = varying_with(jnp.zeros((b, b), columns.dtype), (columns, diagonal))
    return lax.scan(step, first, given)[1]


def down(factor: Blocks, right: Array) -> Array:
    """L⁻¹·right."""

    def step(carried: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, below, part = given
        part = dot(inverse, part - carried)
        return dot(below, part), part

    return _sweep(step, factor, right, reverse=False)


def up(factor: Blocks, right: Array) -> Array:
    """L⁻ᵀ·right."""

    def step(after: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, below, part = given
        part = dot(part - dot(after, below), inverse)
        return part, part

    return _sweep(step, factor, right, reverse=True)


def _places(ordering: Ordering) -> tuple[np.ndarray, np.ndarray]:
    """For each block of columns, where its entries under the diagonal go, and where they are."""
    b, pattern = ordering.block, ordering.pattern.tocsc().tocoo()
    rows, columns = (a[pattern.row > pattern.col] for a in (pattern.row, pattern.col))
    blocks = columns // b
    ranks = np.arange(blocks.size) - np.searchsorted(blocks, blocks)
    slots = np.full((-(-ordering.band.size // b), ranks.max() + 1), 2 * b * b, np.int32)
    sources = np.zeros_like(slots)
    slots[blocks, ranks] = (rows - blocks * b) * b + columns % b
    sources[blocks, ranks] = ordering.sources(rows, columns)
    return slots, sources


def _sweep(step: Any, factor: Blocks, right: Array, reverse: bool) -> Array:
    parts = _in_blocks(right, factor.inverses.shape[-1], fill=0)
    given = (*factor, parts)
    first = varying_with(jnp.zeros_like(parts[0]), given)
    return lax.scan(step, first, given, reverse=reverse)[1].ravel()[: right.size]


def _in_blocks(a: Array, b: int, fill: int) -> Array:
    return jnp.pad(a, (0, -a.size % b), constant_values=fill).reshape(-1, b)
