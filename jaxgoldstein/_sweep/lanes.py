"""Reads the arguments of a sweep, and sorts its arrays into per-lane and shared ones."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgoldstein._api.solver import Solver
from jaxgoldstein._input.flatten import Layout, read_bounds, read_variables
from jaxgoldstein._jax.leaves import Skeleton, is_array, is_key, is_number, partition

_NUMERIC_OPTIONS = ("delta", "eps", "max_evals", "gcq", "lipschitz")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lanes:
    """Many problems. The two lists interleave to the arrays of `(fun, x0, args, options)`."""

    mapped: list[Any]  # each with the lanes on its first axis; None where the array is shared
    shared: list[Any]  # None where the array is mapped
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})
    # Keys are held as raw data, which NumPy can slice. For each array, its kind of key or None.
    key_kinds: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return jax.tree.leaves(self.mapped)[0].shape[0]

    def with_mapped(self, mapped: list[Any]) -> "Lanes":
        return dataclasses.replace(self, mapped=mapped)

    def take(self, indices: Any) -> "Lanes":
        return self.with_mapped(jax.tree.map(lambda array: array[indices], self.mapped))

    def solver(self, lane: list[Any]) -> Solver:
        """The solver of one lane, given that lane's slice of `mapped`."""
        arrays = [b if a is None else a for a, b in zip(lane, self.shared, strict=True)]
        fun, x0, args, options = self.skeleton.fill(
            [
                array if kind is None else jax.random.wrap_key_data(array, impl=kind)
                for array, kind in zip(arrays, self.key_kinds, strict=True)
            ]
        )
        return Solver(fun, x0, args, **options)


def read_lanes(
    fun: Any, x0: Any, args: Any, in_axes: Any, options: dict[str, Any]
) -> tuple[Lanes, Layout]:
    """The lanes, and the layout that turns a list of variables back into a pytree like `x0`."""
    _check_names(options)
    layout, variables = read_variables(x0)
    x0 = layout.assemble(variables)
    x0_axes, args_axes = in_axes if _is_pair(in_axes) else (in_axes, in_axes)
    x0, x0_sizes = _lanes_first(x0, x0_axes, "x0")
    args, args_sizes = _lanes_first(args, args_axes, "args")
    per_lane = _per_lane_options(options)
    _check_sizes(x0_sizes + args_sizes + [(name, len(a)) for name, a in per_lane.items()])

    shared = {name: value for name, value in options.items() if name not in per_lane}
    leaves = zip(jax.tree.leaves(x0), x0_sizes, strict=True)
    first = [
        leaf if size is None else np.broadcast_to(0.0, leaf.shape[1:]) for leaf, (_, size) in leaves
    ]
    options = _read_shared(fun, jax.tree.unflatten(jax.tree.structure(x0), first), shared)

    options |= per_lane
    is_mapped = [False] * len(jax.tree.leaves(fun))
    is_mapped += [size is not None for _, size in x0_sizes + args_sizes]
    is_mapped += [path[0].key in per_lane for path, _ in jax.tree.leaves_with_path(options)]
    arrays, skeleton = partition((fun, x0, args, options))
    is_mapped = [flag for flag, fixed in zip(is_mapped, skeleton.leaves, strict=True) if not fixed]
    key_kinds = tuple(jax.random.key_impl(a) if is_key(a) else None for a in arrays)
    arrays = [jax.random.key_data(a) if is_key(a) else a for a in arrays]
    pairs = list(zip(arrays, is_mapped, strict=True))
    mapped = [array if flag else None for array, flag in pairs]
    return Lanes(mapped, [None if flag else a for a, flag in pairs], skeleton, key_kinds), layout


def _check_names(options: dict[str, Any]) -> None:
    for name in options:
        if name in ("resume", "warm_start"):
            raise TypeError(
                f"`sweep` keeps no states, so it does not take `{name}`. Pass earlier results' `x` "
                "as `x0`, or put `minimize` under `jax.vmap`."
            )
        if name not in inspect.signature(Solver).parameters:
            raise TypeError(f"`sweep` has no option `{name}`. It takes those of `minimize`.")


def _is_pair(in_axes: Any) -> bool:
    if isinstance(in_axes, tuple | list) and len(in_axes) == 2:
        return True
    if in_axes is None or type(in_axes) is int:
        return False
    raise ValueError(
        f"`in_axes` must be a pair (for `x0`, for `args`), not {in_axes!r}. To map only the first "
        "of two `args`, for example, pass `in_axes=(None, (0, None))`."
    )


def _lanes_first(tree: Any, in_axes: Any, name: str) -> tuple[Any, list[tuple[str, int | None]]]:
    """`tree` with its lanes on axis 0, and each leaf's name and number of lanes, None if shared."""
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
    leaves, sizes = [], []
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(tree), axes, strict=True):
        label = name + jax.tree_util.keystr(path)
        # A model's functions and flags are the same in every lane.
        is_mapped = axis is not None and (is_array(leaf) or is_number(leaf))
        leaves.append(_move_axis(leaf, axis, label) if is_mapped else leaf)
        sizes.append((label, len(leaves[-1]) if is_mapped else None))
    return jax.tree.unflatten(jax.tree.structure(tree), leaves), sizes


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


def _per_lane_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options that have one axis more than `minimize` takes."""
    per_lane = {}
    for name, value in options.items():
        if name in _NUMERIC_OPTIONS and (isinstance(value, list | tuple) or is_array(value)):
            value = value if is_array(value) else np.asarray(value)
            if value.dtype.kind not in "fiuV":
                raise TypeError(f"`{name}` must hold real numbers, not {options[name]!r}.")
        if name not in (*_NUMERIC_OPTIONS, "key") or not is_array(value):
            continue
        extra_axes = value.ndim - (name == "key" and not is_key(value))
        if extra_axes > 1:
            raise ValueError(
                f"`{name}` must be one value, or one for each lane, not of shape {value.shape}."
            )
        if extra_axes == 1:
            per_lane[name] = value
    if "max_evals" in per_lane:
        # Without 64-bit types, JAX would wrap a large integer around.
        per_lane["max_evals"] = per_lane["max_evals"] * 1.0
    return per_lane


def _check_sizes(sizes: list[tuple[str, int | None]]) -> None:
    found = {size: label for label, size in reversed(sizes) if size is not None}
    if not found:
        raise ValueError(
            "Nothing varies between lanes. Give `x0` or `args` an axis in `in_axes`, or pass a "
            "batch of keys or of tolerances."
        )
    if len(found) > 1:
        listed = ", ".join(f"`{label}` has {size}" for size, label in reversed(found.items()))
        raise ValueError(
            f"The numbers of lanes differ: {listed}. If all lanes share one start, pass "
            "`in_axes=(None, 0)` to vary `args`, or `in_axes=None` to vary only options."
        )
    if 0 in found:
        raise ValueError(f"There are no lanes: `{found[0]}` is empty.")


def _read_shared(fun: Any, x0: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Check the options now, while their values can be seen, and put them in a form to trace."""
    Solver(fun, x0, **options)
    options = {
        name: float(value) if name in _NUMERIC_OPTIONS and is_number(value) else value
        for name, value in options.items()
    }
    layout, _ = read_variables(x0)
    if bounds := read_bounds(options.get("bounds"), layout):
        options["bounds"] = tuple(layout.assemble(side, with_fixed=False) for side in bounds)
    return options
