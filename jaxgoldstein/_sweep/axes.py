"""Reads `in_axes`, and marks the arrays that hold one value for each lane."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgoldstein._jax.leaves import is_array, is_number


@dataclasses.dataclass(frozen=True)
class PerLane:
    """A leaf that stands for an array with the lanes on its first axis."""

    array: Any
    label: str  # its name in messages


def read_in_axes(in_axes: Any, has_bounds: bool) -> tuple[Any, Any, Any]:
    """The axes of `x0`, of `args` and of `bounds`."""
    if in_axes is None or type(in_axes) is int:
        return in_axes, in_axes, None
    if isinstance(in_axes, tuple | list) and len(in_axes) in (2, 2 + has_bounds):
        return in_axes[0], in_axes[1], in_axes[2] if len(in_axes) == 3 else None
    raise ValueError(
        "`in_axes` must be a pair (for `x0`, for `args`), with a third entry only for `bounds`, "
        f"not {in_axes!r}. To map only the first of two `args`, for example, pass "
        "`in_axes=(None, (0, None))`."
    )


def mark_lanes(tree: Any, in_axes: Any, name: str) -> Any:
    """`tree`, with a `PerLane` for each leaf to which `in_axes` gives an axis."""
    axes: list[Any] = []
    try:
        jax.tree.map(
            lambda axis, subtree: axes.extend([axis] * len(jax.tree.leaves(subtree))),
            in_axes,
            tree,
            is_leaf=lambda axis: axis is None,
        )
    except ValueError as error:
        raise ValueError(
            f"The part of `in_axes` for `{name}`, {in_axes!r}, must be an integer, None, or a "
            f"pytree of them like `{name}`, {jax.tree.structure(tree)}."
        ) from error
    leaves = []
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(tree), axes, strict=True):
        label = name + jax.tree_util.keystr(path)
        # A model's functions and flags are the same in every lane.
        is_mapped = axis is not None and (is_array(leaf) or is_number(leaf))
        leaves.append(PerLane(_move_axis(leaf, axis, label), label) if is_mapped else leaf)
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def stand_in(leaf: Any, value: float) -> Any:
    """For a `PerLane`, an array of this value in the shape that one lane has."""
    return np.broadcast_to(value, leaf.array.shape[1:]) if isinstance(leaf, PerLane) else leaf


def check_sizes(tree: Any) -> None:
    marked = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, PerLane)]
    found = {len(leaf.array): leaf.label for leaf in reversed(marked)}
    if not found:
        raise ValueError(
            "Nothing varies between lanes. Give `x0`, `args` or `bounds` an axis in `in_axes`, or "
            "pass a batch of keys or of tolerances."
        )
    if len(found) > 1:
        listed = ", ".join(f"`{label}` has {size}" for size, label in reversed(found.items()))
        raise ValueError(
            f"The numbers of lanes differ: {listed}. If all lanes share one start, pass "
            "`in_axes=(None, 0)` to vary `args`, or `in_axes=None` to vary only options."
        )
    if 0 in found:
        raise ValueError(f"There are no lanes: `{found[0]}` is empty.")


def _move_axis(leaf: Any, axis: Any, label: str) -> Any:
    if not isinstance(axis, int | np.integer) or isinstance(axis, bool):
        raise TypeError(f"`in_axes` must hold integers and None, not {axis!r}.")
    if not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"`in_axes` puts the lanes on axis {axis} of `{label}`, which has shape "
            f"{np.shape(leaf)}. Stack its values in one array, or give it the axis None."
        )
    return (
        leaf if axis == 0 else (jnp if isinstance(leaf, jax.Array) else np).moveaxis(leaf, axis, 0)
    )
