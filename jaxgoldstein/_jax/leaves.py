"""Sorts the leaves of a user's pytrees into those that `jit` traces and those that it hashes."""

import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np


class Frozen:
    """Any value, as a key of `jit`'s cache. One that cannot be hashed is known by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key


class Skeleton(NamedTuple):
    """A pytree without its arrays."""

    treedef: Hashable
    leaves: tuple[Frozen | None, ...]

    def fill(self, arrays: list[Any]) -> Any:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf.value for leaf in self.leaves]
        return jax.tree.unflatten(self.treedef, leaves)  # type: ignore[arg-type]


def partition(tree: Any) -> tuple[list[Any], Skeleton]:
    """Arrays and floats are traced. Integers, which may be shapes, and all else are hashed."""
    leaves, treedef = jax.tree.flatten(tree)
    traced = [is_array(leaf) or isinstance(leaf, float | complex) for leaf in leaves]
    pairs = list(zip(leaves, traced, strict=True))
    rest = tuple(None if is_traced else Frozen(leaf) for leaf, is_traced in pairs)
    return [leaf for leaf, is_traced in pairs if is_traced], Skeleton(treedef, rest)


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def is_concrete(leaf: Any) -> bool:
    """Whether the value can be read now, in this process."""
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)


def is_key(leaf: Any) -> bool:
    """Whether it is a typed random key, or the shape of one."""
    dtype = getattr(leaf, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
