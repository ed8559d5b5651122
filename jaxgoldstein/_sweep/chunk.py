"""The compiled part of a sweep: solves a chunk of lanes, a share on each device."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgoldstein._api.solver import budget_of, from_parts, parts_of, solve
from jaxgoldstein._jax.caches import OwnedJit
from jaxgoldstein._jax.control import cond, varying_with
from jaxgoldstein._jax.leaves import is_array
from jaxgoldstein._output.result import Result
from jaxgoldstein._sweep.lanes import Lanes

AXIS = "lanes"


@functools.partial(OwnedJit, static_argnames=("mesh", "batch_size", "keep_state"))
def solve_chunk(
    lanes: Lanes, wanted: Array, mesh: Mesh | None, batch_size: int, keep_state: bool
) -> Result:
    """The lanes' results, with `x` as a list of leaves. Those not `wanted` only pad the chunk."""

    def solve_share(lanes: Lanes, wanted: Array) -> Result:
        wanted = varying_with(wanted, lanes)
        if batch_size == 1:
            result = lax.map(lambda item: _alone(lanes, *item), (lanes.mapped, wanted))
        else:
            result = jax.vmap(functools.partial(_in_batch, lanes, batch_size))(lanes.mapped, wanted)
        return result if keep_state else result._replace(state=None)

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


@OwnedJit
def solve_lane(lane: Lanes) -> Result:
    """For `lane.mapped` without the axis of lanes."""
    return _with_listed_x(solve(*lane.problem(lane.mapped)))


def _alone(lanes: Lanes, own: list[Any], is_wanted: Array) -> Result:
    lane = lanes.with_mapped(own)
    shapes = solve_lane.trace(lane).out_info
    return cond(
        is_wanted,
        lambda: solve_lane(lane),
        lambda: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes),
    )


def _in_batch(lanes: Lanes, batch_size: int, own: list[Any], is_wanted: Array) -> Result:
    solver, resume, warm_start = lanes.problem(own)
    statement, options = parts_of(solver)
    # Without a budget, a lane ends before its first turn.
    budget = jnp.where(is_wanted, budget_of(solver), 0)
    options = dataclasses.replace(options, max_evals=budget, batch_size=batch_size)
    return _with_listed_x(solve(from_parts(statement, options), resume, warm_start))


def _with_listed_x(result: Result) -> Result:
    return result._replace(x=[leaf for leaf in jax.tree.leaves(result.x) if is_array(leaf)])
