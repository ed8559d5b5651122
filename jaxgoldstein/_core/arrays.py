"""Array arithmetic shared by every part of the solver."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def dot(a: Array, b: Array) -> Array:
    """A product at full precision; accelerators otherwise round float32 operands to 8-11 bits."""
    return lax.dot(a, b, precision=lax.Precision.HIGHEST)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def norm(a: Array) -> Array:
    """The Euclidean norm over the last axis. Squares of tiny entries must not flush it to zero."""
    peak = jnp.max(jnp.abs(a), axis=-1, initial=0)
    unit = a / positive_or_one(peak)[..., None]
    return peak * jnp.sqrt(jnp.sum(unit * unit, axis=-1))


def positive_or_one(a: Array) -> Array:
    return jnp.where(a > 0, a, 1)


def all_finite(a: Array) -> Array:
    return jnp.all(jnp.isfinite(a))


def one_hot(index: Array, size: int) -> Array:
    """A mask to write through. Under `vmap` an indexed write would become a slow scatter."""
    return jnp.arange(size, dtype=jnp.int32) == index


def argmax(a: Array) -> Array:
    return lax.argmax(a, 0, jnp.int32)


def take(a: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False)


def tail(a: Array, start: int) -> Array:
    """a[start:]. An empty slice at the end of a concatenation breaks jaxlib 0.10's LAPACK calls."""
    return a[start:] if start < len(a) else a[:0]


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on each leaf of two matching pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def count(value: Any) -> Array:
    return jnp.asarray(value, jnp.int32)


def first_code(*cases: tuple[Array, int]) -> Array:
    """The code of the first case whose condition holds, or 0."""
    code = count(0)
    for condition, own in reversed(cases):
        code = jnp.where(condition, int(own), code)
    return code


def noise(like: Array, seed: Array) -> Array:
    """Entries spread over (−1, 1), which break symmetry at a fraction of a draw's cost."""
    golden = jnp.uint32(0x9E3779B9)  # 2³²/φ, the multiplier of Fibonacci hashing
    bits = (jnp.arange(like.size, dtype=jnp.uint32) + seed.astype(jnp.uint32) * golden) * golden
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * golden + 1
    return (bits >> 8).astype(like.dtype) * 2.0**-23 - (1 - 2.0**-24)


def roundoff(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max)


def unit_vector(a: Array) -> Array:
    """a/‖a‖, and zero if that is undefined."""
    return jnp.where(jnp.isnan(a), 0, a / positive_or_one(norm(a)))
