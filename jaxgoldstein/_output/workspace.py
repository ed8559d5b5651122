"""Named arrays, packed into a few.

Each array that a compiled call returns costs microseconds, and the loop has about a hundred.
"""

import functools
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_PACKED = 1024  # a larger array costs more to copy than to return by itself


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: str
    buffer: str  # "reals", "integers", or the entry's own name
    offset: int


Index = tuple[Entry, ...]


@jax.tree_util.register_pytree_with_keys_class
class Workspace(Mapping[str, Array]):
    """A pytree of buffers. One spells out the index, so that a checkpoint can be read by itself."""

    def __init__(self, index: Index, buffers: dict[str, Any]) -> None:
        self._index, self._buffers = index, buffers

    @classmethod
    def pack(cls, arrays: Mapping[str, Any], reals: Any) -> "Workspace":
        """`reals` is the solve's dtype."""
        index = []
        parts: dict[str, list[Any]] = {"reals": [], "integers": []}
        buffers, ends = {}, dict.fromkeys(parts, 0)
        for name, array in sorted(arrays.items()):
            buffer = _buffer_for(name, array, reals)
            index.append(Entry(name, array.shape, array.dtype.name, buffer, ends.get(buffer, 0)))
            if buffer in parts:
                dtype = reals if buffer == "reals" else jnp.int32
                parts[buffer].append(lax.convert_element_type(array, dtype).ravel())
                ends[buffer] += array.size
            else:
                buffers[name] = jnp.asarray(array)
        buffers |= {name: jnp.concatenate(vectors) for name, vectors in parts.items()}
        name, spelling = _spelled(tuple(index))
        return cls(tuple(index), buffers | {name: jnp.asarray(spelling)})

    @classmethod
    def from_buffers(cls, buffers: Mapping[str, Any]) -> "Workspace":
        """The workspace whose leaves a checkpoint gave back as a dictionary."""
        (spelling,) = (np.asarray(a) for name, a in buffers.items() if name.startswith("index_"))
        rows = json.loads(zlib.decompress(spelling.reshape(-1, spelling.shape[-1])[0].tobytes()))
        index = tuple(Entry(name, tuple(shape), *rest) for name, shape, *rest in rows)
        return cls(index, {name: jnp.asarray(array) for name, array in buffers.items()})

    def __getitem__(self, name: str) -> Array:
        entry = _by_name(self._index)[name]
        buffer = self._buffers[entry.buffer]
        if entry.buffer == name:
            return buffer
        part = buffer[..., entry.offset : entry.offset + math.prod(entry.shape)]
        return part.astype(entry.dtype).reshape(buffer.shape[:-1] + entry.shape)

    def __contains__(self, name: object) -> bool:
        return name in _by_name(self._index)

    def __iter__(self) -> Iterator[str]:
        return (entry.name for entry in self._index)

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        return f"Workspace({len(self)} entries)"

    def tree_flatten(self) -> tuple[list[Any], Any]:
        names = tuple(sorted(self._buffers))
        return [self._buffers[name] for name in names], (self._index, names)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        buffers, static = self.tree_flatten()
        return list(zip(map(jax.tree_util.DictKey, static[1]), buffers, strict=True)), static

    @classmethod
    def tree_unflatten(cls, static: Any, buffers: Any) -> "Workspace":
        return cls(static[0], dict(zip(static[1], buffers, strict=True)))


def _buffer_for(name: str, array: Any, reals: Any) -> str:
    if array.size > MAX_PACKED or array.dtype not in (reals, np.int32, np.uint32, np.bool_):
        return name
    return "reals" if array.dtype == reals else "integers"


@functools.lru_cache(maxsize=64)
def _by_name(index: Index) -> dict[str, Entry]:
    return {entry.name: entry for entry in index}


def _spelled(index: Index) -> tuple[str, np.ndarray]:
    """A name and bytes. With the checksum in the name, no other index can take these buffers."""
    text = json.dumps(index).encode()
    return f"index_{zlib.crc32(text):08x}", np.frombuffer(zlib.compress(text), np.uint8)
