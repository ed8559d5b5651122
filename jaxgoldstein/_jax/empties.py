"""Keeps a record's arrays of size 0 out of its leaves, since Orbax refuses to save them."""

import functools
import operator
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Record = TypeVar("Record", bound=type)

_NOTHING = object()


class _Empty(NamedTuple):
    shape: tuple[int, ...]  # without the batch axes
    dtype: Any  # None for a float


def hides_empties(*fields: str, like: str, own_axes: int = 0) -> Callable[[Record], Record]:
    """Register a NamedTuple as a pytree whose empty arrays in `fields` are part of its structure.

    They can be read as ever. Unflattening makes them anew, with the batch axes and the float type
    of the field `like`, which has `own_axes` axes outside a batch.
    """

    def register(cls: Any) -> Any:
        def batch_of(parts: dict[str, Any]) -> tuple[int, ...]:
            shape = getattr(parts[like], "shape", ())
            return tuple(shape[: len(shape) - own_axes])

        def flatten(record: Any) -> tuple[list[Any], Any]:
            parts, hidden = record._asdict(), []
            for name in fields:
                if any(0 in getattr(a, "shape", ()) for a in jax.tree.leaves(parts[name])):
                    parts[name], plan = _pruned(parts[name], len(batch_of(parts)))
                    hidden.append((name, plan))
            # Not even None may stand in for an empty array: Orbax takes None for a leaf.
            names = tuple(name for name in parts if parts[name] is not _NOTHING)
            return [(jax.tree_util.GetAttrKey(n), parts[n]) for n in names], (names, tuple(hidden))

        def unflatten(static: Any, children: Any) -> Any:
            parts = dict(zip(static[0], children, strict=True))
            for name, (treedef, places) in static[1]:
                parts[name] = treedef.unflatten(
                    _made(parts[like], batch_of(parts) + place.shape, place.dtype)
                    if isinstance(place, _Empty)
                    else functools.reduce(operator.getitem, place, parts[name])
                    for place in places
                )
            return cls(**parts)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def _pruned(tree: Any, batch_axes: int) -> tuple[Any, Any]:
    """The other leaves, under their own names and in their order; and how to rebuild the tree."""
    pairs, treedef = jax.tree.flatten_with_path(tree, is_leaf=lambda leaf: leaf is None)
    root: OrderedDict[str, Any] = OrderedDict()
    places: list[Any] = []
    for keys, leaf in pairs:
        shape = tuple(getattr(leaf, "shape", ())[batch_axes:])
        if 0 in shape:
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            places.append(_Empty(shape, None if is_float else leaf.dtype))
            continue
        places.append(tuple(jax.tree_util.keystr((key,), simple=True) for key in keys))
        node, names = root, ("", *places[-1])
        for name in names[:-1]:
            node = node.setdefault(name, OrderedDict())
        node[names[-1]] = leaf
    return root.get("", _NOTHING), (treedef, tuple(places))


def _made(guide: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    if dtype is None:
        dtype = np.float64 if getattr(guide, "dtype", None) == np.float64 else np.float32
    is_on_device = isinstance(guide, jax.Array) and not isinstance(guide, jax.core.Tracer)
    return (_on_device if is_on_device else np.zeros)(shape, dtype)


@functools.lru_cache(maxsize=64)
def _on_device(shape: tuple[int, ...], dtype: Any) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.zeros(shape, dtype))
