"""JAX's data movements in NumPy, which serve alike for values, supports and ids."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxgoldstein.oracles._pattern.rows import numbered

Params = dict[str, Any]


def pad(a: np.ndarray, fill: Any, config: Sequence[Sequence[int]]) -> np.ndarray:
    spans = [max(0, (size - 1) * (c[2] + 1) + 1) for size, c in zip(a.shape, config, strict=True)]
    shape, inner, kept = [], [], []
    for span, (low, high, gap) in zip(spans, config, strict=True):
        shape.append(max(low, 0) + span + max(high, 0))
        inner.append(slice(max(low, 0), max(low, 0) + span, gap + 1))
        kept.append(slice(max(-low, 0), shape[-1] + min(high, 0)))
    out = np.full(shape, fill, a.dtype)
    out[tuple(inner)] = a
    return out[tuple(kept)]


def windows(
    a: np.ndarray,
    sizes: Sequence[int],
    strides: Sequence[int],
    padding: Sequence[Sequence[int]],
    base_dilation: Sequence[int] | None = None,
    window_dilation: Sequence[int] | None = None,
) -> np.ndarray:
    """A view whose first axes give a window's position, and whose last run over the window."""
    base, dilation = (d or [1] * a.ndim for d in (base_dilation, window_dilation))
    a = pad(a, 0, [(*ends, d - 1) for ends, d in zip(padding, base, strict=True)])
    spans = [(size - 1) * d + 1 for size, d in zip(sizes, dilation, strict=True)]
    if any(span > size for span, size in zip(spans, a.shape, strict=True)):
        counts = np.maximum(0, (np.subtract(a.shape, spans)) // strides + 1)
        return np.zeros((*counts, *sizes), a.dtype)
    steps = tuple(slice(None, None, step) for step in (*strides, *dilation))
    return sliding_window_view(a, tuple(spans))[steps]


def addresses(
    shape: Sequence[int], indices: np.ndarray, block: Sequence[int], numbers: Any, drop: bool
) -> np.ndarray:
    """The entry, counted from 1, that each entry of a gathered or scattered block stands for.

    A window that overhangs is moved inside, or with `drop` gets 0.
    """
    window_axes, collapsed, indexed, batched, index_batches = numbers
    grids = np.indices(block, sparse=True)
    outer = [grid for axis, grid in enumerate(grids) if axis not in window_axes]
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    offsets = {axis: grids[w] for axis, w in zip(spanned, window_axes, strict=True)}
    position = [offsets.get(axis, np.zeros((), int)) for axis in range(len(shape))]
    is_inside = np.ones((), bool)
    for k, axis in enumerate(indexed):
        start = np.expand_dims(indices[..., k], tuple(window_axes)).astype(np.int64)
        clipped = np.clip(start, 0, shape[axis] - position[axis].size)
        position[axis], is_inside = position[axis] + clipped, is_inside & (clipped == start)
    for axis, index_axis in zip(batched, index_batches, strict=True):
        position[axis] = outer[index_axis]
    found = numbered(shape)[tuple(position)]
    return np.broadcast_to(found * is_inside if drop else found, block)


def _broadcast(p: Params, a: np.ndarray) -> np.ndarray:
    sizes = dict(zip(p["broadcast_dimensions"], a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(p["shape"]))]), p["shape"])


def _slice(p: Params, a: np.ndarray) -> np.ndarray:
    strides = p["strides"] or [1] * a.ndim
    return a[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _reshape(p: Params, a: np.ndarray) -> np.ndarray:
    return (a if p["dimensions"] is None else a.transpose(p["dimensions"])).reshape(p["new_sizes"])


def _split(p: Params, a: np.ndarray) -> np.ndarray:
    start = sum(p["sizes"][: p["output"]])
    return a[(slice(None),) * p["axis"] + (slice(start, start + p["sizes"][p["output"]]),)]


# Each takes the equation's parameters, among which "output" says which output is wanted.
MOVES: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "pad": lambda p, a, fill: pad(a, fill, p["padding_config"]),
    "reshape": _reshape,
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda p, a: np.squeeze(a, tuple(p["dimensions"])),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, a: np.tile(a, p["reps"]),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "unstack": lambda p, a: np.moveaxis(a, p["axis"], 0)[p["output"]],
}
