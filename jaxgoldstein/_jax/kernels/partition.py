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

from jaxgoldstein._jax.jaxprs import bodies, variables
from jaxgoldstein._jax.kernels.fit import fitted
from jaxgoldstein._jax.kernels.rewrite import as_equation, with_bodies

SHORTEST_KERNEL = 16  # fewer operations than this would fuse into one or two anyway
LONG_LOOP = 300  # operations


def partition(jaxpr: Any, cuts_frames: bool) -> Any:
    """The same computation, in which each run of operations that fit a kernel is one."""
    reads = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    last_reader = {v: index for index, atoms in enumerate(reads) for v in variables(atoms)}
    equations, end = [], 0
    for run, fits in _runs(jaxpr.eqns, cuts_frames):
        end += len(run)
        outputs = [v for equation in run for v in equation.outvars if last_reader.get(v, 0) >= end]
        is_kernel = fits and outputs and _length(run) >= SHORTEST_KERNEL
        equations += [_kernel(jaxpr, run, outputs)] if is_kernel else run
    return jaxpr.replace(eqns=equations)


def _runs(equations: Sequence[Any], cuts_frames: bool) -> Iterator[tuple[list[Any], bool]]:
    """The equations in groups, each with whether it fits a kernel."""
    within = functools.partial(partition, cuts_frames=cuts_frames)
    run: list[Any] = []
    for equation in equations:
        fit = None if cuts_frames and _frames_long_loops(equation) else fitted(equation)
        if fit is None:
            is_open = equation.primitive.name in ("cond", "jit", "scan", "while")
            yield run, True
            yield [with_bodies(equation, within) if is_open else equation], False
            run = []
        elif _is_long_loop(fit):
            yield [*run, fit], True
            run = []
        else:
            run.append(fit)
    yield run, True


def _length(equations: Sequence[Any]) -> int:
    return sum(max(1, sum(_length(body.eqns) for body in bodies(e))) for e in equations)


def _is_long_loop(equation: Any) -> bool:
    return equation.primitive.name == "while" and _length([equation]) >= LONG_LOOP


def _frames_long_loops(equation: Any) -> bool:
    return sum(_is_long_loop(inner) for body in bodies(equation) for inner in body.eqns) >= 2


def find_marker() -> Any:
    """JAX's function for giving a call attributes, or None if it has moved."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return None
    return set_xla_metadata


def _kernel(jaxpr: Any, run: list[Any], outputs: list[Any]) -> Any:
    mark = find_marker()
    made = {variable for equation in run for variable in equation.outvars}
    read = (variable for equation in run for variable in variables(equation.invars))
    inputs = [variable for variable in dict.fromkeys(read) if variable not in made]
    body = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=run)

    @jax.jit
    def kernel(*arrays: Array) -> Any:
        # XLA aborts on a kernel with an unused argument. Returning them all uses them.
        return jax.core.eval_jaxpr(body, [], *arrays), [jnp.copy(array) for array in arrays]

    def marked(*arrays: Array) -> list[Array]:
        # Under `shard_map`, one barrier around them all would make each vary between devices.
        results = kernel(*[lax.optimization_barrier(array) for array in arrays])[0]
        # These are the attributes with which XLA marks its own small loops.
        return mark(results, xla_cpu_small_call="true", inlineable="false")

    return as_equation(marked, inputs, outputs)
