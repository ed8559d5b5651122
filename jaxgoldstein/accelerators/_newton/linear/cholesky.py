"""Forms a symmetric matrix from a few products with it, and factorises it, border last."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.arrays import all_finite, dot
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein.accelerators._newton.linear import band, tree
from jaxgoldstein.accelerators._newton.linear.blocks import Blocks, with_diagonal
from jaxgoldstein.accelerators._newton.linear.layout import Ordering

BATCH_ENTRIES = 2**19  # in the largest array of a batch of products, so that it stays in cache


class Factor(NamedTuple):
    """L, with LLᵀ the matrix. It has NaN if that is not positive definite."""

    inner: Any  # `Blocks` for a band, a list of them for a tree, or a diagonal's inverse
    edge: Array  # (border, band) the border's rows of L
    corner: Array  # (border, border)

    def is_sound(self) -> Array:
        if isinstance(self.inner, list):
            tell = [level.inverses[:, -1, -1] for level in self.inner]
        else:  # A band passes its NaN on to the last block.
            tell = [self.inner.inverses[-1, -1] if isinstance(self.inner, Blocks) else self.inner]
        return all_finite(jnp.concatenate([*tell, jnp.diagonal(self.corner)]))


def columns_of(
    ordering: Ordering, times: Callable[[Array], Array], like: Array, widest: int
) -> Array:
    """(colours, size): the sum of the columns of each colour. No array in `times` is wider."""
    number = int(ordering.colours.max()) + 1
    batches = -(-number // max(1, BATCH_ENTRIES // widest))
    colours = jnp.arange(batches * -(-number // batches), dtype=jnp.int32).reshape(batches, -1)

    def column(colour: Array) -> Array:
        return times(varying_with((ordering.colours == colour).astype(like.dtype), like))

    return lax.map(jax.vmap(column), colours).reshape(-1, ordering.size)[:number]


def diagonal_of(ordering: Ordering, columns: Array) -> Array:
    if not ordering.band.size:
        return jnp.diagonal(columns)
    return columns[0] if len(columns) == 1 else columns[ordering.colours, np.arange(ordering.size)]


def factorise(ordering: Ordering, columns: Array, diagonal: Array) -> Factor:
    """Of the matrix with these columns, and this diagonal in the place of their own."""
    own, border = _take(diagonal, ordering.band), ordering.border
    edge = corner = jnp.zeros((0, 0), columns.dtype)
    inner: Any = lax.rsqrt(own)
    if ordering.width:
        inner = (tree if ordering.levels else band).factorise(ordering, columns, own)
    if not border.size:
        return Factor(inner, edge, corner)
    rows = columns[len(columns) - border.size :]
    corner = with_diagonal(_take(rows, border), _take(diagonal, border))
    if own.size:
        edge = jax.vmap(lambda row: _down(ordering, inner, row))(_take(rows, ordering.band))
        corner -= dot(edge, edge.T)
    return Factor(inner, edge, lax.linalg.cholesky(corner, symmetrize_input=False))


def solve(ordering: Ordering, factor: Factor, right: Array) -> Array:
    if not ordering.band.size:
        return jax.scipy.linalg.cho_solve((factor.corner, True), right)
    inner = _down(ordering, factor.inner, _take(right, ordering.band))
    outer = _take(right, ordering.border)
    if outer.size:
        outer = jax.scipy.linalg.cho_solve((factor.corner, True), outer - dot(factor.edge, inner))
        inner -= dot(outer, factor.edge)
    places = np.argsort(np.concatenate([ordering.band, ordering.border]))
    return _take(jnp.concatenate([_up(ordering, factor.inner, inner), outer]), places)


def _down(ordering: Ordering, inner: Any, right: Array) -> Array:
    if ordering.levels:
        return tree.down(ordering, inner, right)
    return band.down(inner, right) if ordering.width else inner * right


def _up(ordering: Ordering, inner: Any, right: Array) -> Array:
    if ordering.levels:
        return tree.up(ordering, inner, right)
    return band.up(inner, right) if ordering.width else inner * right


def _take(a: Array, places: np.ndarray) -> Array:
    """Along the last axis. A run of places needs no table of them in the program."""
    if places.size and np.any(np.diff(places) != 1):
        return a[..., places.astype(np.int32)]
    return a[..., places[0] : places[-1] + 1] if places.size else a[..., :0]
