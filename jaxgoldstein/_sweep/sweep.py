"""Many solves in one call, and the choice of the best."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxgoldstein._api.confirm import confirmed_lanes
from jaxgoldstein._api.progress import SweepBar, read_progress
from jaxgoldstein._api.solver import parts_of
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.leaves import is_array, is_concrete
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._output.result import Result
from jaxgoldstein._sweep.chunk import AXIS
from jaxgoldstein._sweep.dispatch import make_plan, run_eagerly, run_traced
from jaxgoldstein._sweep.lanes import read_lanes


def sweep(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    in_axes: Any = (0, None),
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    keep_state: bool = False,
    **options: Any,
) -> Result:
    """`minimize` for many starts, parameter values, seeds or tolerances. Each is called a lane.

    It is `jax.vmap` of `minimize`, spread over all cores and devices, and cut into chunks so that
    the memory needed beyond the inputs and the result is bounded. It also works under `jit`.

    Args:
        fun, x0, args: As in `minimize`, with an axis of lanes where `in_axes` says.
        in_axes: The lanes' axis in `(x0, args)` or in `(x0, args, bounds)`, as in `jax.vmap`; None
            for what all lanes share.
        batch_size: How many lanes a device advances together. By default 1 on a CPU, unless they
            share a large matrix, and up to 4,096 elsewhere. Lower it if the functions need much
            memory.
        devices: The devices to use. By default all, those of other processes included: under
            `jax.distributed`, every process makes the same call and gets the whole result.
        progress: Whether to show a tqdm bar of the lanes that have ended.
        keep_state: Whether the result has a `state`. Pass that as `resume`, with a larger
            `max_evals`, to go on with the lanes that ran out.
        **options: Those of `minimize`. `key`, `delta`, `eps`, `max_evals`, `gcq`, `lipschitz`,
            `resume` and `warm_start` may each hold one value per lane.

    Returns:
        A `Result` whose arrays have the lanes on their first axis.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxgoldstein as jg
        >>> def wells(x):
        ...     return jnp.minimum(jnp.abs(x + 2) + 1, jnp.abs(x - 2))
        >>> result = jg.sweep(wells, jnp.array([-2.5, 2.5]))
        >>> print(result.success, f"{jg.best(result).x:.2f}")
        [ True  True] 2.00
    """
    lanes, layout = read_lanes(fun, x0, args, in_axes, options)
    if not isinstance(keep_state, bool):
        raise TypeError(f"`keep_state` must be True or False, not {keep_state!r}.")
    batch_size, mesh = _read_batch_size(batch_size), _read_devices(devices)
    # Processes that share a sweep would all draw the same bar.
    is_first = jax.process_index() == min(device.process_index for device in mesh.devices)
    bar = SweepBar(len(lanes)) if read_progress(progress) and is_first else None
    has_own_mesh = not jax.sharding.get_abstract_mesh().empty
    if is_eager():
        with contextlib.ExitStack() as stack:
            if has_own_mesh:
                stack.enter_context(jax.set_mesh(mesh))
            if bar:
                stack.enter_context(bar)
            result = run_eagerly(lanes, make_plan(lanes, mesh, batch_size, keep_state), bar)
        result = jax.device_put(result, None if devices is None else mesh.local_devices[0])
        if len(lanes) and all(map(is_concrete, jax.tree.leaves(lanes.mapped))):
            result = confirmed_lanes(parts_of(lanes.problem(lanes.take(0).mapped)[0])[0], result)
    else:
        plan = make_plan(lanes, None if has_own_mesh else mesh, batch_size, keep_state)
        result = run_traced(lanes, plan, bar)
    return result._replace(x=layout.assemble(result.x))


def best(result: Result) -> Result:
    """The feasible lane with the lowest objective; if none is feasible, the least infeasible.

    The lane keeps its own status, so check `success`. It also works under `jit`.

    Args:
        result: From `sweep`, or from `minimize` under one or more `vmap`s.
    """
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be what `sweep` returned, not a {type(result).__name__}.")
    if np.size(result.status) == 0:
        raise ValueError("`result` has no lanes.")
    lane = _best_lane(result.fun, result.violation, result.status)
    return jax.tree.map(lambda a: jnp.asarray(a)[lane] if is_array(a) else a, result)


@jax.jit
def _best_lane(fun: jax.Array, violation: jax.Array, status: jax.Array) -> tuple[jax.Array, ...]:
    usable = jnp.isfinite(fun) & (status != Status.INVALID_INPUT)
    nearest = usable & (violation == jnp.min(violation, initial=jnp.inf, where=usable))
    lowest = nearest & (fun == jnp.min(fun, initial=jnp.inf, where=nearest))
    # A certified lane wins a tie.
    rank = jnp.where(lowest, 1 + (status == Status.KKT), 0)
    return jnp.unravel_index(jnp.argmax(rank), rank.shape)


def _read_batch_size(batch_size: Any) -> int | None:
    if batch_size is None:
        return None
    advice = f"`batch_size` must be a positive integer, or None, not {batch_size!r}."
    if not isinstance(batch_size, int | np.integer) or isinstance(batch_size, bool):
        raise TypeError(advice)
    if batch_size < 1:
        raise ValueError(advice)
    return int(batch_size)


def _read_devices(devices: Any) -> Mesh:
    if devices is None:
        return Mesh(jax.devices(), (AXIS,))
    advice = "`devices` must list distinct devices of one kind, such as `jax.local_devices()`"
    listed = list(np.ravel(devices))
    if not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"{advice}, not {devices!r}.")
    if len({device.platform for device in listed}) != 1 or len(set(listed)) != len(listed):
        raise ValueError(f"{advice}, not {devices!r}.")
    if all(device.process_index != jax.process_index() for device in listed):
        raise ValueError("`devices` must include a device of this process.")
    return Mesh(listed, (AXIS,))
