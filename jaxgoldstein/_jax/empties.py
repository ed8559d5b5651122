"""Keeps a record's arrays of size 0 out of its leaves, since Orbax refuses to save them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Record = TypeVar("Record", bound=type)


def hides_empties(*fields: str, like: str, own_axes: int = 0) -> Callable[[Record], Record]:
    """Register a NamedTuple as a pytree whose empty arrays in `fields` are part of its structure.

    They can be read as ever. Unflattening makes them anew, with the batch axes and the float type
    of the field `like`, which has `own_axes` axes outside a batch.
    """

    def register(cls: Any) -> Any:
        places, guide = [cls._fields.index(name) for name in fields], cls._fields.index(like)
        keys = [jax.tree_util.GetAttrKey(name) for name in cls._fields]

        def batch_of(children: list[Any]) -> tuple[int, ...]:
            shape = getattr(children[guide], "shape", ())
            return tuple(shape[: len(shape) - own_axes])

        def flatten(record: Any) -> tuple[list[Any], Any]:
            children, hidden = list(record), []
            for place in places:
                for path, leaf in jax.tree.leaves_with_path(record[place]):
                    shape = tuple(getattr(leaf, "shape", ())[len(batch_of(children)) :])
                    if 0 in shape:
                        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
                        hidden.append((place, path, shape, None if is_float else leaf.dtype))
                        children[place] = _put(None, path, children[place])
            return children, tuple(hidden)

        def flatten_with_keys(record: Any) -> tuple[list[Any], Any]:
            children, hidden = flatten(record)
            return list(zip(keys, children, strict=True)), hidden

        def unflatten(hidden: Any, children: Any) -> Any:
            children = list(children)
            for place, path, shape, dtype in hidden:
                empty = _made(children[guide], batch_of(children) + shape, dtype)
                children[place] = _put(empty, path, children[place])
            return cls(*children)

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        return cls

    return register


def _put(leaf: Any, path: tuple[Any, ...], tree: Any) -> Any:
    if not path:
        return leaf
    return jax.tree.map_with_path(
        lambda at, a: leaf if at == path else a, tree, is_leaf=lambda a: a is None
    )


def _made(guide: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    if dtype is None:
        dtype = np.float64 if getattr(guide, "dtype", None) == np.float64 else np.float32
    is_on_device = isinstance(guide, jax.Array) and not isinstance(guide, jax.core.Tracer)
    return (_on_device if is_on_device else np.zeros)(shape, dtype)


@functools.lru_cache(maxsize=64)
def _on_device(shape: tuple[int, ...], dtype: Any) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.zeros(shape, dtype))
