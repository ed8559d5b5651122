"""Reads the arguments of a sweep, and sorts its arrays into per-lane and shared ones."""

import dataclasses
import inspect
from typing import Any

import jax
import numpy as np

from jaxgoldstein._api.solver import Solver, check_states
from jaxgoldstein._input.flatten import Layout, read_bounds, read_variables
from jaxgoldstein._jax.leaves import Skeleton, is_array, is_key, is_number, partition
from jaxgoldstein._output.state import State
from jaxgoldstein._sweep.axes import PerLane, check_sizes, mark_lanes, read_in_axes, stand_in

_NUMERIC_OPTIONS = ("delta", "eps", "max_evals", "gcq", "lipschitz")
_STATES = ("resume", "warm_start")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lanes:
    """Many problems. The two lists interleave to the arrays among the arguments of `minimize`."""

    mapped: list[Any]  # each with the lanes on its first axis; None where the array is shared
    shared: list[Any]  # None where the array is mapped
    skeleton: Skeleton
    # Keys are held as raw data, which NumPy can slice. For each array, its kind of key or None.
    key_kinds: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return jax.tree.leaves(self.mapped)[0].shape[0]

    def with_mapped(self, mapped: list[Any]) -> "Lanes":
        return dataclasses.replace(self, mapped=mapped)

    def take(self, indices: Any) -> "Lanes":
        return self.with_mapped(jax.tree.map(lambda array: array[indices], self.mapped))

    def problem(self, lane: list[Any]) -> tuple[Solver, State | None, State | None]:
        """One lane's solver, `resume` and `warm_start`, given that lane's slice of `mapped`."""
        arrays = [b if a is None else a for a, b in zip(lane, self.shared, strict=True)]
        fun, x0, args, options, (resume, warm_start) = self.skeleton.fill(
            [
                array if kind is None else jax.random.wrap_key_data(array, impl=kind)
                for array, kind in zip(arrays, self.key_kinds, strict=True)
            ]
        )
        return Solver(fun, x0, args, **options), resume, warm_start


def read_lanes(
    fun: Any, x0: Any, args: Any, in_axes: Any, options: dict[str, Any]
) -> tuple[Lanes, Layout]:
    """The lanes, and the layout that turns a list of variables back into a pytree like `x0`."""
    _check_names(options)
    layout, variables = read_variables(x0)
    x0_axes, args_axes, bounds_axes = read_in_axes(in_axes, options.get("bounds") is not None)
    x0 = mark_lanes(layout.assemble(variables), x0_axes, "x0")
    args = mark_lanes(args, args_axes, "args")
    bounds = mark_lanes(options.get("bounds"), bounds_axes, "bounds")
    per_lane = {name: PerLane(a, name) for name, a in _per_lane_options(options).items()}
    states = _read_states(*map(options.get, _STATES))
    check_sizes((x0, args, bounds, per_lane, states))

    shared = {k: v for k, v in options.items() if k not in (*per_lane, *_STATES)}
    first = jax.tree.map(lambda leaf: stand_in(leaf, 0.0), x0)
    options = _read_shared(fun, first, shared | {"bounds": bounds}) | per_lane
    return _sorted_into_lanes((fun, x0, args, options, states)), layout


def _sorted_into_lanes(tree: Any) -> Lanes:
    plain = jax.tree.map(lambda leaf: leaf.array if isinstance(leaf, PerLane) else leaf, tree)
    arrays, skeleton = partition(plain)
    leaves = zip(jax.tree.leaves(tree), skeleton.outline.leaves, strict=True)
    is_mapped = [isinstance(leaf, PerLane) for leaf, fixed in leaves if fixed is None]
    key_kinds = tuple(jax.random.key_impl(a) if is_key(a) else None for a in arrays)
    arrays = [jax.random.key_data(a) if is_key(a) else a for a in arrays]
    pairs = list(zip(arrays, is_mapped, strict=True))
    mapped = [array if flag else None for array, flag in pairs]
    return Lanes(mapped, [None if flag else a for a, flag in pairs], skeleton, key_kinds)


def _check_names(options: dict[str, Any]) -> None:
    for name in options:
        if name not in (*inspect.signature(Solver).parameters, *_STATES):
            raise TypeError(f"`sweep` has no option `{name}`. It takes those of `minimize`.")
    if "resume" in options and options["resume"] is None:
        # This is the `state` of an ordinary sweep. To begin anew would hide the mistake.
        raise TypeError(
            "`resume` is None: a sweep keeps no states unless it is given `keep_state=True`. To "
            "begin a new sweep, leave `resume` out."
        )


def _read_states(*states: Any) -> list[Any]:
    """`resume` and `warm_start`. A state with an axis has one entry for each lane."""
    check_states(*states)
    marked = []
    for name, state in zip(_STATES, states, strict=True):
        shape = () if state is None else np.shape(state.status)
        if len(shape) > 1:
            raise ValueError(
                f"`{name}` must be one state, or one for each lane, not a batch of shape {shape}."
            )
        marked.append(mark_lanes(state, 0 if shape else None, name))
    return marked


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


def _read_shared(fun: Any, x0: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Check the options now, while their values can be seen, and put them in a form to trace."""
    bounds, originals = _widest(options["bounds"])
    Solver(fun, x0, **options | {"bounds": bounds})
    options = {
        name: float(value) if name in _NUMERIC_OPTIONS and is_number(value) else value
        for name, value in options.items()
    }
    layout, _ = read_variables(x0)
    if sides := read_bounds(bounds, layout):
        leaves = ([originals.get(id(leaf), leaf) for leaf in side] for side in sides)
        options["bounds"] = tuple(layout.assemble(side, with_fixed=False) for side in leaves)
    return options


def _widest(bounds: Any) -> tuple[Any, dict[int, PerLane]]:
    """The bounds with infinities for those that vary, and by their `id` what these stand for."""
    marked = jax.tree.leaves(bounds)
    if not any(isinstance(leaf, PerLane) for leaf in marked):
        return bounds, {}
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "`bounds` must be a tuple (lower, upper), also if they vary between lanes."
        )
    lower = jax.tree.map(lambda leaf: stand_in(leaf, -np.inf), bounds[0])
    upper = jax.tree.map(lambda leaf: stand_in(leaf, np.inf), bounds[1])
    pairs = zip(jax.tree.leaves((lower, upper)), marked, strict=True)
    return (lower, upper), {id(new): old for new, old in pairs if isinstance(old, PerLane)}
