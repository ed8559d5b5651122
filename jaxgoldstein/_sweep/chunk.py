"""The compiled part of a sweep: solves a chunk of lanes, a share on each device."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgoldstein._api.solver import solve
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import cond, varying_with, while_loop
from jaxgoldstein._jax.leaves import is_array
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State
from jaxgoldstein._sweep.lanes import Lanes

AXIS = "lanes"
# Long enough to repay the copying of states, and short beside a typical solve.
EVALS_BETWEEN_REFILLS = 64


@functools.partial(jax.jit, static_argnames=("mesh", "batch_size"))
def solve_chunk(lanes: Lanes, wanted: Array, mesh: Mesh | None, batch_size: int) -> Result:
    """The lanes' results, with `x` as a list of leaves. Those not `wanted` only pad the chunk."""

    def solve_share(lanes: Lanes, wanted: Array) -> Result:
        wanted = varying_with(wanted, lanes)
        if batch_size == 1:
            return _one_by_one(lanes, wanted)
        return _in_lockstep(lanes, wanted, batch_size)

    if mesh is None or mesh.size == 1:
        return solve_share(lanes, wanted)
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    specs = Lanes(split, whole, lanes.skeleton, lanes.key_kinds)  # type: ignore[arg-type]
    # Lanes exchange nothing, so the user's functions need not pass the check of varying axes.
    result = jax.shard_map(
        solve_share, mesh=mesh, in_specs=(specs, split), out_specs=split, check_vma=False
    )(lanes, wanted)
    if mesh.is_multi_process:
        return lax.with_sharding_constraint(result, NamedSharding(mesh, whole))
    return result


def bytes_per_lane(lanes: Lanes, with_state: bool) -> int:
    """The memory that a lane holds while it waits in a chunk."""
    lane = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype)),
        lanes.mapped,
    )
    result = _solve_lane.eval_shape(lanes.with_mapped(lane))
    held = jax.tree.leaves((lane, result if with_state else _trimmed(result)))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in held)


@jax.jit
def _solve_lane(lane: Lanes) -> Result:
    return _with_listed_x(solve(lane.solver(lane.mapped)))


def _with_listed_x(result: Result) -> Result:
    return result._replace(x=[leaf for leaf in jax.tree.leaves(result.x) if is_array(leaf)])


def _trimmed(result: Result) -> Result:
    return result._replace(state=None)


def _one_by_one(lanes: Lanes, wanted: Array) -> Result:
    """On a CPU this beats `vmap` many times over: no lane waits, and no idle branch is computed."""

    def solve_if_wanted(item: tuple[list[Any], Array]) -> Result:
        lane = lanes.with_mapped(item[0])
        shapes = _trimmed(_solve_lane.eval_shape(lane))
        return cond(
            item[1],
            lambda: _trimmed(_solve_lane(lane)),
            lambda: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes),
        )

    return lax.map(solve_if_wanted, (lanes.mapped, wanted))


def _in_lockstep(lanes: Lanes, wanted: Array, batch_size: int) -> Result:
    """Advance `batch_size` lanes at a time under `vmap`, and replace those that end."""
    constant = lax.stop_gradient(lanes)

    def running(states: State) -> Array:
        return wanted & (states.status == Status.RUNNING)

    def advance(lane: list[Any], state: State, active: Array) -> State:
        later = constant.solver(lane).run(state, jnp.where(active, EVALS_BETWEEN_REFILLS, 0))
        return jax.tree.map(lambda a, b: jnp.where(active, a, b), later, state)

    def refill_and_advance(states: State) -> State:
        chosen = jnp.argsort(~running(states), stable=True)[:batch_size]
        batch = jax.tree.map(lambda a: a[chosen], (constant.mapped, states, running(states)))
        later = jax.vmap(advance)(*batch)
        return jax.tree.map(lambda a, b: a.at[chosen].set(b, unique_indices=True), states, later)

    def report(lane: list[Any], state: State) -> Result:
        return _trimmed(_with_listed_x(lanes.solver(lane).result(state)))

    def each_lane(function: Any, *arrays: Any) -> Any:
        # The user's functions never run on more than `batch_size` lanes at once.
        batches = jax.tree.map(
            lambda a: a.reshape(len(a) // batch_size, batch_size, *a.shape[1:]), arrays
        )
        outputs = lax.map(lambda batch: jax.vmap(function)(*batch), batches)
        return jax.tree.map(lambda a: a.reshape(len(wanted), *a.shape[2:]), outputs)

    states = each_lane(lambda lane: constant.solver(lane).init(), constant.mapped)
    states = while_loop(lambda states: jnp.any(running(states)), refill_and_advance, states)
    return each_lane(report, lanes.mapped, states)
