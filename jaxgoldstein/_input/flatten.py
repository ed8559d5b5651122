"""Reads `x0` and `bounds`, and maps between a user's pytree and one flat vector."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._jax.leaves import Frozen, is_array, is_concrete, is_number

Bounds = tuple[list[Any], list[Any]]  # each side has a scalar or an array for every variable leaf


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a pytree of arrays, whose entries are ordered as by `ravel_pytree`."""

    treedef: Hashable
    shapes: tuple[tuple[int, ...], ...]
    fixed: tuple[tuple[int, Frozen], ...] = ()  # leaves that are not arrays, with their positions

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def join(self, leaves: Sequence[Any], dtype: Any) -> Array:
        parts = zip(leaves, self.shapes, strict=True)
        flat = [jnp.broadcast_to(jnp.asarray(a, dtype), shape).ravel() for a, shape in parts]
        return jnp.concatenate(flat) if flat else jnp.zeros(0, dtype)

    def split(self, flat: Array) -> list[Array]:
        if len(self.shapes) <= 1:
            return [flat.reshape(shape) for shape in self.shapes]
        parts = jax.lax.split(flat, [math.prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def assemble(self, leaves: Sequence[Any], *, with_fixed: bool = True) -> Any:
        """The pytree with these arrays. Without its fixed leaves, it has None in their places."""
        leaves = list(leaves)
        for position, leaf in self.fixed:
            leaves.insert(position, leaf.value if with_fixed else None)
        return jax.tree.unflatten(self.treedef, leaves)  # type: ignore[arg-type]


def read_variables(x0: Any) -> tuple[Layout, list[Any]]:
    """The layout of `x0` and its variable leaves. A model's functions and flags stay fixed."""
    leaves, treedef = jax.tree.flatten(x0, is_leaf=_is_list_of_numbers)
    variables, fixed = [], []
    for position, leaf in enumerate(leaves):
        if len(leaves) > 1 and (callable(leaf) or isinstance(leaf, bool)):
            fixed.append((position, Frozen(leaf)))
        else:
            variables.append(_as_real(leaf, "x0"))
    layout = Layout(treedef, tuple(np.shape(leaf) for leaf in variables), tuple(fixed))
    if layout.size == 0:
        raise ValueError("`x0` is empty. Pass an array, or a pytree of arrays, with some entries.")
    return layout, variables


def working_dtype(variables: list[Any]) -> Any:
    """The widest float type among the variables, and at least float32."""
    floats = [leaf for leaf in variables if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*floats) if floats else jnp.result_type(float)
    return dtype if dtype.itemsize >= 4 else jnp.dtype(jnp.float32)


def read_bounds(bounds: Any, layout: Layout) -> Bounds | None:
    if bounds is None:
        return None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    # With two variables, SciPy's list of (low, high) pairs would pass for (lower, upper).
    if not is_pair or (isinstance(bounds, list) and all(type(side) is tuple for side in bounds)):
        raise (ValueError if isinstance(bounds, tuple | list) else TypeError)(
            "`bounds` must be a tuple (lower, upper), each None, a scalar or a pytree like `x0`. "
            "For SciPy's list of pairs, pass `tuple(np.transpose(pairs))`."
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    lower, upper = _read_side(bounds[0], layout, -np.inf), _read_side(bounds[1], layout, np.inf)
    for low, high in zip(lower, upper, strict=True):
        known = is_concrete(low) and is_concrete(high)
        if known and not np.all(is_interval(np.asarray(low), np.asarray(high))):
            raise ValueError(
                "`bounds` must have lower <= upper, with no NaN and some finite number between "
                "them. Pass (lower, upper) in that order, with -inf or inf for a free side."
            )
    return lower, upper


def warn_if_pairs(bounds: Any, layout: Layout, variables: list[Any]) -> None:
    """With two variables, SciPy's ((low, high), (low, high)) is also a valid (lower, upper)."""
    if layout.shapes != ((2,),) or not _is_list_of_numbers(bounds) or np.shape(bounds) != (2, 2):
        return
    (lower, upper), (lows, highs) = np.array(bounds), np.transpose(bounds)
    likely = np.any(lower == upper)
    if is_concrete(variables[0]):
        x = np.asarray(variables[0])
        likely |= np.all((lows <= x) & (x <= highs)) and np.any((x < lower) | (x > upper))
    if likely and np.all(lows < highs):
        warnings.warn(
            f"`bounds` is read as (lower, upper): {lower[0]} <= x[0] <= {upper[0]} and {lower[1]} "
            f"<= x[1] <= {upper[1]}. For SciPy's pair per variable, pass "
            "`tuple(np.transpose(pairs))`. To keep this meaning, pass the two sides as arrays.",
            stacklevel=users_level(),
        )


def users_level() -> int:
    """The `stacklevel` at which our caller's warning points outside this package."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxgoldstein."):
        level, frame = level + 1, frame.f_back
    return level


def is_interval(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _read_side(side: Any, layout: Layout, absent: float) -> list[Any]:
    """One side's bound for each variable leaf. None or a scalar may stand for a whole subtree."""
    positions = layout.assemble(range(len(layout.shapes)), with_fixed=False)
    limits: dict[int, Any] = {}

    def spread(limit: Any, subtree: Any) -> None:
        indices = jax.tree.leaves(subtree)
        if _is_list_of_numbers(limit) and isinstance(subtree, list | tuple):
            jax.tree.map(spread, list(limit), list(subtree), is_leaf=_is_list_of_numbers)
        elif indices:
            limits.update(dict.fromkeys(indices, absent if limit is None else limit))

    try:
        jax.tree.map(spread, side, positions, is_leaf=lambda a: a is None or _is_list_of_numbers(a))
    except ValueError as error:
        raise ValueError(
            f"Each side of `bounds` must be None, a scalar or a pytree like `x0`, {layout.treedef},"
            f" not {jax.tree.structure(side)}. In a list, write -inf or inf for a free entry."
        ) from error
    leaves = [_as_real(limits[index], "bounds") for index in range(len(layout.shapes))]
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        if np.shape(leaf) not in ((), shape):
            raise ValueError(
                f"`bounds` has an array of shape {np.shape(leaf)} where `x0` has shape {shape}. "
                "Give each side as a scalar, or in the shape of `x0`."
            )
    return leaves


def _is_list_of_numbers(node: Any) -> bool:
    """Whether this is an array written out as a list or a plain tuple, perhaps nested."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(is_number(item) for item in node):
        return True
    return all(map(_is_list_of_numbers, node)) and len({np.shape(item) for item in node}) == 1


def _as_real(leaf: Any, name: str) -> Any:
    if isinstance(leaf, int) and not isinstance(leaf, bool):
        return float(leaf)
    if isinstance(leaf, float):
        return leaf
    if isinstance(leaf, list | tuple | complex) or not is_array(leaf):
        leaf = np.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        raise TypeError(
            f"`{name}` must be real, not complex. Pass the real and imaginary parts as two arrays."
        )
    if not (jnp.issubdtype(leaf.dtype, jnp.floating) or jnp.issubdtype(leaf.dtype, jnp.integer)):
        raise TypeError(f"`{name}` must hold arrays of real numbers, but it holds {leaf!r}.")
    if isinstance(leaf, jax.Array):
        return _replicated(leaf)
    # Without 64-bit types, JAX would wrap a large integer around.
    return leaf.astype(float) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" else leaf


def _replicated(array: Array) -> Array:
    """On a mesh with explicit axes, the solver's own vectors could not follow a sharded one."""
    if not any((sharding := jax.typeof(array).sharding).spec):
        return array
    whole = jax.sharding.PartitionSpec()
    if isinstance(array, jax.core.Tracer):
        return jax.sharding.reshard(array, jax.NamedSharding(sharding.mesh, whole))
    return jax.device_put(array, jax.NamedSharding(array.sharding.mesh, whole))  # type: ignore[attr-defined]
