"""Rules for eigenvalues of symmetric matrices and singular values, which may be repeated.

Each value has the derivative uᴴ·dA·v. A repeated value leaves its vectors free to rotate, and the
ones that match a tangent T are those that diagonalise T within their subspace.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgoldstein.oracles._rules.general import general
from jaxgoldstein.oracles._rules.linear import linear_map
from jaxgoldstein.oracles._tape import Node, Step, Tape

_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class _Spectrum(NamedTuple):
    """The matrix left·diag(values)·rightᴴ, with its values in ascending order."""

    left: jax.Array  # (..., m, k)
    values: jax.Array  # (..., k)
    right: jax.Array  # (..., n, k)


def _adjoint(a: jax.Array) -> jax.Array:
    return jnp.conj(a).mT


def _resolution(spectrum: _Spectrum) -> jax.Array:
    """The gap below which two values are equal but for the rounding of the factorisation."""
    size = max(spectrum.left.shape[-2], spectrum.right.shape[-2])
    largest = jnp.max(abs(spectrum.values), axis=-1, keepdims=True)
    return 8 * size**0.5 * jnp.finfo(largest.dtype).eps * largest


def _clusters(spectrum: _Spectrum, floor: float) -> jax.Array:
    """A number for each value, rising from 1 and shared by equal values; 0 if equal to `floor`."""
    values = spectrum.values
    gaps = jnp.diff(values, prepend=jnp.full_like(values[..., :1], floor))
    return jnp.cumsum(gaps > _resolution(spectrum), axis=-1, dtype=values.dtype)


def _separated(spectrum: _Spectrum, clusters: jax.Array, tangent: jax.Array) -> jax.Array:
    """In the spectrum's basis, a matrix whose values order the clusters, then split each one."""
    block = _product(_adjoint(spectrum.left), _product(tangent, spectrum.right))
    rows, columns = clusters[..., :, None], clusters[..., None, :]
    block = jnp.where((rows == columns) & (rows > 0), (block + _adjoint(block)) / 2, 0)
    # The tangent has norm 1 at most, so offsets 3 apart keep the clusters from meeting.
    is_diagonal = jnp.broadcast_to(jnp.eye(block.shape[-1], dtype=bool), block.shape)
    return block + jnp.where(is_diagonal, 3 * rows, 0)


def _split_eigenvalues(spectrum: _Spectrum, tangent: jax.Array) -> _Spectrum:
    values, rotation = jnp.linalg.eigh(_separated(spectrum, _clusters(spectrum, -jnp.inf), tangent))
    vectors = _product(spectrum.left, rotation)
    return _Spectrum(vectors, values, vectors)


def _split_singular_values(spectrum: _Spectrum, tangent: jax.Array) -> _Spectrum:
    clusters = _clusters(spectrum, 0)
    left, right = (jnp.where(clusters[..., None, :] > 0, a, 0) for a in spectrum[::2])
    # The vectors of a zero singular value are free in the whole of both null spaces.
    rest = tangent - _product(left, _product(_adjoint(left), tangent))
    rest -= _product(_product(rest, right), _adjoint(right))
    separated = _product(left, _product(_separated(spectrum, clusters, tangent), _adjoint(right)))
    return _singular_spectrum(separated + rest)


def _singular_spectrum(matrix: jax.Array) -> _Spectrum:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return _Spectrum(left[..., ::-1], values[..., ::-1], _adjoint(right)[..., ::-1])


def _unit(tangent: jax.Array) -> jax.Array:
    tangent = jnp.where(jnp.isfinite(tangent), tangent, 0)
    size = jnp.linalg.norm(tangent, axis=(-2, -1), keepdims=True)
    return tangent / jnp.where(size > 0, size, 1)


def _matched(
    spectrum: _Spectrum, a: Node, split: Callable[[_Spectrum, jax.Array], _Spectrum], floor: float
) -> _Spectrum:
    """The spectrum, with the vectors of repeated values rotated to match each tangent in turn."""
    if not a.tangents:
        return spectrum
    frozen, tangents = lax.stop_gradient((spectrum, a.tangents))
    clusters = _clusters(frozen, floor)
    is_free = (jnp.sum(clusters[..., None, :] == clusters[..., None], -1) > 1) | (clusters == 0)
    rotated = lax.cond(
        jnp.any(is_free),
        lambda: functools.reduce(split, map(_unit, tangents), frozen),
        lambda: frozen,
    )
    return spectrum._replace(
        left=jnp.where(is_free[..., None, :], rotated.left, spectrum.left),
        right=jnp.where(is_free[..., None, :], rotated.right, spectrum.right),
    )


def _values_node(tape: Tape, a: Node, spectrum: _Spectrum) -> Node:
    # A matrix that is not finite must spoil the gradient only if one of its values is wanted.
    left, right = (jnp.where(jnp.isfinite(v), v, 0) for v in spectrum[::2])
    is_finite = jnp.isfinite(spectrum.values)

    def tangent_of(t: jax.Array) -> jax.Array:
        return jnp.where(is_finite, jnp.sum(jnp.conj(left) * _product(t, right), -2).real, jnp.nan)

    def backward(c: jax.Array) -> list[jax.Array]:
        c = jnp.where(is_finite | (c == 0), c, jnp.nan)
        return [_product(jnp.conj(left) * c[..., None, :], right.mT)]

    tangents = [tangent_of(t) for t in a.tangents]
    if tangents:
        tangents[0] = _ascending_in_ties(spectrum.values, tangents[0])
    return tape.node([a], spectrum.values, tangents, backward)


def _ascending_in_ties(values: jax.Array, slopes: jax.Array) -> jax.Array:
    """Undo any rounding that would let a later `max` prefer the lesser of two equal values."""
    is_earlier_tie = jnp.tril(values[..., None, :] == values[..., None])
    earlier = jnp.where(is_earlier_tie, lax.stop_gradient(slopes)[..., None, :], -jnp.inf)
    highest = jnp.max(earlier, axis=-1)
    return jnp.where(highest > slopes, highest, slopes)


def _is_whole(step: Step) -> bool:
    shape = step.inputs[0].value.shape
    return 0 not in shape and step.params.get("subset_by_index") in (None, (0, min(shape[-2:])))


def eigh(tape: Tape, step: Step) -> list[Any]:
    if step.used[0] or not _is_whole(step) or not step.params["sort_eigenvalues"]:
        return general(tape, step)
    (a,) = step.inputs
    vectors, values = step.bind(a.value)
    spectrum = _matched(_Spectrum(vectors, values, vectors), a, _split_eigenvalues, -jnp.inf)
    return [None, _values_node(tape, a, spectrum)]


def svd(tape: Tape, step: Step) -> list[Any]:
    if any(step.used[1:]) or not _is_whole(step):
        return general(tape, step)
    (a,) = step.inputs
    spectrum = _matched(_singular_spectrum(a.value), a, _split_singular_values, 0)
    descending = linear_map(tape, lambda t: t[..., ::-1], _values_node(tape, a, spectrum))
    return [descending, *[None] * len(step.used[1:])]
