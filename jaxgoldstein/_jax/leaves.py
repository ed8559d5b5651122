"""Sorts the leaves of a user's pytrees into those that `jit` traces and those that it hashes."""

import contextlib
import numbers
import operator
import weakref
from collections.abc import Hashable
from types import MethodType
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


class _Weak:
    """As `Frozen`, for an object that is known by its identity, without keeping it alive."""

    def __init__(self, value: Any) -> None:
        # A bound method is made anew at each use, so its two parts stand for it.
        parts = (value.__func__, value.__self__) if isinstance(value, MethodType) else (value,)
        self.references: list[Any] = list(map(weakref.ref, parts))
        self._key = tuple(map(id, parts))

    @property
    def value(self) -> Any:
        first, *rest = (reference() for reference in self.references)
        return MethodType(first, *rest) if rest else first

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        # A dead object's `id` may be used again, but its reference is not.
        return isinstance(other, _Weak) and (
            self._key == other._key and all(map(operator.is_, self.references, other.references))
        )


class Outline(NamedTuple):
    """A skeleton as a key of a cache."""

    treedef: Hashable
    leaves: tuple[Frozen | _Weak | None, ...]

    def owners(self) -> list[Any]:
        """The objects without which no equal key can be made again."""
        return [ref() for a in self.leaves if isinstance(a, _Weak) for ref in a.references]


@jax.tree_util.register_pytree_node_class
class Skeleton:
    """A pytree without its arrays. It keeps its functions alive, but its own structure does not."""

    def __init__(self, outline: Outline) -> None:
        self.outline, self._owners = outline, outline.owners()

    def fill(self, arrays: list[Any]) -> Any:
        supply, (treedef, fixed) = iter(arrays), self.outline
        leaves = [next(supply) if leaf is None else leaf.value for leaf in fixed]
        return jax.tree.unflatten(treedef, leaves)  # type: ignore[arg-type]

    def tree_flatten(self) -> tuple[tuple[()], Outline]:
        return (), self.outline

    @classmethod
    def tree_unflatten(cls, outline: Outline, _: Any) -> "Skeleton":
        return cls(outline)


def partition(tree: Any) -> tuple[list[Any], Skeleton]:
    """Arrays and floats are traced. Integers, which may be shapes, and all else are hashed."""
    leaves, treedef = jax.tree.flatten(tree)
    traced = [is_array(leaf) or isinstance(leaf, float | complex) for leaf in leaves]
    pairs = list(zip(leaves, traced, strict=True))
    rest = tuple(None if is_traced else _as_key(leaf) for leaf, is_traced in pairs)
    return [leaf for leaf, is_traced in pairs if is_traced], Skeleton(Outline(treedef, rest))


def _as_key(leaf: Any) -> Frozen | _Weak:
    """What is compared by value is kept, since an equal value may come later."""
    kind = type(leaf)
    if kind.__hash__ in (object.__hash__, None) or kind is MethodType:
        with contextlib.suppress(TypeError):  # not every type has weak references
            return _Weak(leaf)
    return Frozen(leaf)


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
