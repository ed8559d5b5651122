"""One step of a block Cholesky factorisation, which a band and a tree both take."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Blocks(NamedTuple):
    """A stack of block columns of L. They have NaN if the matrix is not positive definite."""

    inverses: Array  # (number, s, s) of the blocks on the diagonal
    below: Array  # (number, u, s) what is not zero under each


def eliminated(own: Array, under: Array) -> Blocks:
    """Of `own`, only the lower triangle is read."""
    lower = lax.linalg.cholesky(own, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(own.shape[-1], dtype=own.dtype), own.shape)
    both = jnp.concatenate([identity, under], axis=-2)
    both = lax.linalg.triangular_solve(lower, both, lower=True, transpose_a=True)
    inverses, below = jnp.split(both, [own.shape[-1]], axis=-2)
    return Blocks(inverses.mT, below)


def with_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(diagonal.shape[-1], dtype=bool), diagonal[..., None, :], matrix)
