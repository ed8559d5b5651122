"""Checking and applying a Jacobian that the user supplies."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero


def as_point(x: Any) -> Any:
    """The pytree `x`, with floating-point arrays as its leaves."""

    def as_floats(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(leaf)
        return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)

    return jax.tree.map(as_floats, x)


def check_jacobian(rows: Any, shape: tuple[int, ...], x: Any) -> None:
    """Refuse `rows` unless it is like `x`, with the axes `shape` in front."""
    wanted = [(*shape, *np.shape(leaf)) for leaf in jax.tree.leaves(x)]
    structure: Any = jax.tree.structure(x)
    found = [np.shape(leaf) for leaf in jax.tree.leaves(rows)]
    if structure != jax.tree.structure(rows) or found != wanted:
        raise ValueError(
            f"For a value of shape {shape}, the gradient must have shape "
            f"{structure.unflatten(wanted)}, not {jax.tree.map(np.shape, rows)}."
        )


def jacobian_product(value: jax.Array, rows: Sequence[Any], tangents: Sequence[Any]) -> jax.Array:
    """The change in `value`, from the leaves of its Jacobian and of a tangent."""
    change = jnp.zeros_like(value)
    for block, tangent in zip(rows, tangents, strict=True):
        if not isinstance(tangent, SymbolicZero):
            # Unlike a matrix product, this lets the tape mask the NaN in a row that is not wanted.
            terms = block * lax.broadcast(tangent, value.shape)
            change += jnp.sum(terms, tuple(range(value.ndim, terms.ndim))).astype(value.dtype)
    return change
