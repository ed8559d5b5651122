"""A batch of tiny matrix products is faster as plain arithmetic, which XLA fuses with the rest."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._jax.batching.values import Value, batched

MOST_TERMS = 1024  # for each lane


def is_tiny_product(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    left, right, out = (atom.aval for atom in (*equation.invars, *equation.outvars))
    is_plain = left.dtype == right.dtype == out.dtype and out.dtype in (jnp.float32, jnp.float64)
    if batch or len(summed) != 1 or not is_plain:
        return False
    return out.size * left.shape[summed[0]] <= MOST_TERMS


def entry_by_entry(equation: Any, values: Sequence[Value]) -> list[Value]:
    ((left_axis,), (right_axis,)), _ = equation.params["dimension_numbers"]

    def product(left: Array, right: Array) -> Array:
        left, right = jnp.moveaxis(left, left_axis, 0), jnp.moveaxis(right, right_axis, 0)
        rows = jnp.expand_dims(left, range(left.ndim, left.ndim + right.ndim - 1))
        return jnp.sum(rows * jnp.expand_dims(right, range(1, left.ndim)), axis=0)

    axes = [0 if value.is_batched else None for value in values]
    return batched([jax.vmap(product, axes)(*(value.array for value in values))])
