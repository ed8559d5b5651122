"""Runs a function in kernels, wherever they are known to work."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
from jax import Array
from jax.custom_batching import custom_vmap

from jaxgoldstein._jax.jaxprs import calls_python
from jaxgoldstein._jax.kernels.partition import find_marker, partition

T = TypeVar("T")

# A kernel's attributes are not a stable interface, and XLA may abort on one that it misreads.
TRIED_VERSIONS = {"0.7.2", "0.10.2", "0.12.1"}
SWITCH = "JAXGOLDSTEIN_KERNELS"


def in_kernels(function: Callable[..., T], *args: Any, cuts_frames: bool = True) -> T:
    """`function(*args)`, with as much as possible in kernels. It cannot be differentiated."""
    if not is_available():
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def evaluate(jaxpr: Any, inputs: list[Array]) -> list[Array]:
        split = len(traced.consts)
        return jax.core.eval_jaxpr(jaxpr, inputs[:split], *inputs[split:])

    def ordinary(inputs: list[Array]) -> list[Array]:
        return evaluate(traced.jaxpr, inputs)

    @custom_vmap
    def call(inputs: list[Array]) -> list[Array]:
        return evaluate(partition(traced.jaxpr, cuts_frames), inputs)

    @call.def_vmap
    def partition_anew(size: int, is_batched: list[list[bool]], inputs: list[Array]) -> Any:
        # An array that fits a kernel may be too large for one once it is batched.
        axes = [0 if batched else None for batched in is_batched[0]]
        batch = jax.vmap(ordinary, (axes,), axis_size=size)
        outputs = in_kernels(batch, inputs, cuts_frames=cuts_frames)
        return outputs, [True] * len(outputs)

    # `custom_vmap` would hide side effects, such as a print, from JAX. And between kernels, XLA
    # runs independent callbacks at once, though the Python behind them may not be thread-safe.
    is_pure = not traced.effects and not calls_python(traced)
    outputs = (call if is_pure else ordinary)([*traced.consts, *jax.tree.leaves(args)])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def is_available() -> bool:
    mesh = jax.sharding.get_abstract_mesh()
    # Across devices, the compiler may put a collective inside a kernel.
    is_local = mesh.are_all_axes_manual or jax.device_count() == 1
    return _is_wanted() and jax.default_backend() == "cpu" and is_local and bool(find_marker())


def _is_wanted() -> bool:
    setting = os.environ.get(SWITCH, "")
    if setting not in ("", "0", "1"):
        raise ValueError(f"{SWITCH} must be 0 (off), 1 (on) or unset, not {setting!r}.")
    return setting == "1" if setting else {jax.__version__, jaxlib.__version__} <= TRIED_VERSIONS
