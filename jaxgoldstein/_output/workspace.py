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

from jaxgoldstein._jax.leaves import is_concrete
from jaxgoldstein._output.flax import KnownToFlax

MAX_PACKED = 1024  # a larger array costs more to copy than to return by itself


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: str
    buffer: str  # "reals", "integers", or the entry's own name
    offset: int


Index = tuple[Entry, ...]


@jax.tree_util.register_pytree_with_keys_class
class Workspace(KnownToFlax, Mapping[str, Array]):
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

    def to_state_dict(self) -> dict[str, Any]:
        return dict(self._buffers)

    def from_state_dict(self, stored: dict[str, Any]) -> "Workspace | tuple[Array, ...]":
        return read_workspace(stored)

    def has_own_index(self) -> Any:
        """False if the buffers are blank, or were put here by position from another workspace."""
        name, spelling = _spelled(self._index)
        # Builds of zlib compress differently, but all end with the text's checksum.
        stored = self._buffers[name]
        stored = (np.asarray(stored) if is_concrete(stored) else stored)[..., -4:]
        return (stored == np.broadcast_to(spelling[-4:], stored.shape)).all()

    def shape_of(self, name: str) -> tuple[int, ...]:
        return _by_name(self._index)[name].shape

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


def read_workspace(stored: Any) -> Workspace | tuple[Array, ...]:
    """From the buffers as a checkpoint gives them back. Those of format 1 are numbered."""
    if not isinstance(stored, Mapping):
        return tuple(map(_exactly, stored))
    if all(name.isdigit() for name in stored):
        return tuple(_exactly(stored[name]) for name in sorted(stored, key=int))
    spelling = stored[min(stored)]
    if sorted(stored) != buffer_names(spelling):
        raise ValueError("This is not a saved state: its workspace is damaged or incomplete.")
    return Workspace(_index_in(spelling), {name: _exactly(a) for name, a in stored.items()})


def buffer_names(spelling: Any) -> list[str]:
    """In the order of a workspace's leaves, of which this is the first. Empty if it is not."""
    index = _index_in(spelling)
    return sorted({_spelled(index)[0], *(entry.buffer for entry in index)}) if index else []


def _index_in(spelling: Any) -> Index:
    if getattr(spelling, "dtype", None) != np.uint8:
        return ()
    try:
        first = np.asarray(spelling).reshape(-1, spelling.shape[-1])[0]
        rows = json.loads(zlib.decompress(first.tobytes()))
    except zlib.error:
        return ()
    return tuple(Entry(name, tuple(shape), *rest) for name, shape, *rest in rows)


def _exactly(array: Any) -> Array:
    if array.dtype == np.float64 and jnp.result_type(array) != np.float64:
        raise ValueError("This state was saved in float64. Turn on `jax_enable_x64` to open it.")
    return jnp.asarray(array)


def _buffer_for(name: str, array: Any, reals: Any) -> str:
    if array.size == 0:
        return "reals" if array.dtype == reals else "integers"  # Orbax refuses it by itself
    if array.size > MAX_PACKED or array.dtype not in (reals, np.int32, np.uint32, np.bool_):
        return name
    return "reals" if array.dtype == reals else "integers"


@functools.lru_cache(maxsize=64)
def _by_name(index: Index) -> dict[str, Entry]:
    return {entry.name: entry for entry in index}


@functools.lru_cache(maxsize=64)
def _spelled(index: Index) -> tuple[str, np.ndarray]:
    """A name and bytes. With the checksum in the name, no other index can take these buffers."""
    text = json.dumps(index).encode()
    return f"index_{zlib.crc32(text):08x}", np.frombuffer(zlib.compress(text), np.uint8)
