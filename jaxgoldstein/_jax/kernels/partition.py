"""Cuts a program into kernels.

The time to compile a kernel grows faster than its length, and separate kernels compile in parallel.
But each call of one costs microseconds. So a loop is cut only if it must be, or if it is a *frame*
around other long loops, and the caller expects it to turn seldom.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._jax.jaxprs import (
    excerpt,
    frames_long_loops,
    is_long_loop,
    last_readers,
    length,
    traced_from,
)
from jaxgoldstein._jax.kernels.fit import fitted
from jaxgoldstein._jax.kernels.rewrite import as_equation, with_bodies

SHORTEST_KERNEL = 16  # fewer operations than this would fuse into one or two anyway


def partition(jaxpr: Any, cuts_frames: bool, known: dict[Any, Any]) -> Any:
    """The same computation, in which each run of operations that fit a kernel is one."""
    last_reader = last_readers(jaxpr)
    equations, end = [], 0
    for run, fits in _runs(jaxpr.eqns, cuts_frames, known):
        end += len(run)
        outputs = [v for equation in run for v in equation.outvars if last_reader.get(v, 0) >= end]
        is_kernel = fits and outputs and length(run) >= SHORTEST_KERNEL
        equations += [_kernel(jaxpr, run, outputs)] if is_kernel else run
    return jaxpr.replace(eqns=equations)


def _runs(
    equations: Sequence[Any], cuts_frames: bool, known: dict[Any, Any]
) -> Iterator[tuple[list[Any], bool]]:
    """The equations in groups, each with whether it fits a kernel."""
    within = functools.partial(partition, cuts_frames=cuts_frames, known=known)
    run: list[Any] = []
    for equation in equations:
        fit = None if cuts_frames and frames_long_loops(equation) else fitted(equation, known)
        if fit is None:
            is_open = equation.primitive.name in ("cond", "jit", "scan", "while")
            is_open &= not _is_checkpointed(equation)
            yield run, True
            yield [with_bodies(equation, within) if is_open else equation], False
            run = []
        elif is_long_loop(fit):
            yield [*run, fit], True
            run = []
        else:
            run.append(fit)
    yield run, True


def _is_checkpointed(equation: Any) -> bool:
    """Kernels would copy the buffers of Equinox's loops at each step, and halve their speed."""
    is_loop = equation.primitive.name == "while"
    return is_loop and "equinox" in traced_from(equation.params["body_jaxpr"])[1]


def find_marker() -> Any:
    """JAX's function for giving a call attributes, or None if it has moved."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return None
    return set_xla_metadata


def _kernel(jaxpr: Any, run: list[Any], outputs: list[Any]) -> Any:
    mark, body = find_marker(), excerpt(jaxpr, run, outputs)

    @jax.jit
    def kernel(*arrays: Array) -> Any:
        # XLA aborts on a kernel with an unused argument. Returning them all uses them.
        return jax.core.eval_jaxpr(body, [], *arrays), [jnp.copy(array) for array in arrays]

    def marked(*arrays: Array) -> list[Array]:
        # Under `shard_map`, one barrier around them all would make each vary between devices.
        results = kernel(*[lax.optimization_barrier(array) for array in arrays])[0]
        # These are the attributes with which XLA marks its own small loops.
        return mark(results, xla_cpu_small_call="true", inlineable="false")

    return as_equation(marked, body.invars, outputs)
