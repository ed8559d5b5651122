"""Compiles the parts of a fit, and splits the rows of a batch between the data's devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxgoldstein._jax.caches import OwnedJit

T = TypeVar("T")
Axes = tuple[Any, ...]  # of a mesh, by name


def compiled(part: Callable[..., T]) -> Callable[..., T]:
    """`jit`, with the compiler left to place a batch's rows, which come from every device."""

    @functools.wraps(part)
    def placed(*arguments: Any) -> T:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return part(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(part, out_sharding=PartitionSpec())(*arguments)

    # A part that reads none of its arguments must still run on their devices.
    return OwnedJit(placed, keep_unused=True)


def axes_of_rows(array: Array) -> Axes:
    """Those over which its first axis is sharded. A tracer tells only of explicit ones."""
    sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
    names = next(iter(getattr(sharding, "spec", ())), None)
    return () if names is None else names if isinstance(names, tuple) else (names,)


def num_parts(array: Array, axes: Axes) -> int:
    return math.prod(jax.typeof(array).sharding.mesh.shape.get(name, 1) for name in axes)


def take_rows(array: Array, places: Array, axes: Axes, axis: int = 0) -> Array:
    """The rows at these places, split over `axes`. XLA would give each device all of them."""
    rows = array.at[(slice(None),) * axis + (places,)].get(mode="promise_in_bounds")
    if num_parts(rows, axes) == 1:
        return rows
    spec = PartitionSpec(*[None] * axis, axes)
    return lax.with_sharding_constraint(rows, NamedSharding(jax.typeof(rows).sharding.mesh, spec))
