"""Where the barrier accelerator begins again after a stage that was lost, or too rough."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, default_tolerance, dot, positive_or_one, select
from jaxgoldstein._core.problem import FlatProblem, Scales, closeness, excesses
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs.stages import with_rows
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    NEW_STAGE,
    BarrierState,
    knows_rows,
    miss_of,
)

MAX_KICKS = 6


def end_stage(
    problem: FlatProblem, state: BarrierState, lost: Array, unborn: Array
) -> BarrierState:
    return select(lost, _rescue(problem, state, unborn), _review_sizes(problem, state))


def in_hindsight(problem: FlatProblem, state: BarrierState, x: Array) -> tuple[Scales, Array]:
    """The scales with the sizes that the answer x shows, and whether their origin has moved."""
    scales, base = state.proposal.scales, state.base
    # A constraint's gradient counts as much as f's.
    pulls = jnp.abs(base.jacobian)
    pulls = jnp.concatenate([jnp.maximum(pulls[:1], jnp.abs(scales.gradient)[None]), pulls[1:]])
    effects = dot(pulls, scales.extent(x))
    steepness = dot(positive_or_one(effects[0]) / positive_or_one(effects), pulls)
    sizes = _units.sizes_in_hindsight(scales, state.start, x, base.jacobian[0])
    scales, level = (
        scales._replace(variables=sizes),
        _units.level_from(problem.level(base.values[0])),
    )
    return _units.without_offsets(scales, state.start, x, steepness, base.jacobian[0], level)


def _review_sizes(problem: FlatProblem, state: BarrierState) -> BarrierState:
    """Tolerances follow the sizes. If those were far too large, the answer is rough: go again."""
    scales, base = state.proposal.scales, state.base
    resized, has_offsets = in_hindsight(problem, state, base.x)
    error = jnp.max(scales.extent(base.x) / resized.extent(base.x))
    is_rough = has_offsets | (error * default_tolerance(error) > 1e-3)
    if knows_rows(problem, state):
        resized = with_rows(problem, state, resized, base, resized.extent(base.x))
    resized = resized._replace(first_rows=scales.first_rows / error)
    return state._replace(
        proposal=state.proposal._replace(x=base.x, scales=resized, done=~is_rough),
        purpose=jnp.where(is_rough, NEW_STAGE, state.purpose),
        pressure=jnp.full_like(state.pressure, jnp.inf),
    )


def _rescue(problem: FlatProblem, state: BarrierState, unborn: Array) -> BarrierState:
    """Ask for a new stage in place of a lost one. That is `unborn` if its first point was unusable.

    - If it strayed from the equalities while lowering f, restore them from where it stands.
    - If restoration reached the constraints and found no room inside, do without an interior.
    - Otherwise begin from a random point, further away each time, and in the end give up.
    """
    base, merit, scales, m = state.base, state.merit, state.proposal.scales, problem.num_ineq
    strayed = ~unborn & ~merit.restoring
    units = jnp.concatenate([merit.reach[:m], merit.eq_units])
    excess, close = excesses(problem, base.values), 10 * closeness(base.x) * units
    pinched = scales.pinched | (excess > -close)[:m]
    touches = ~unborn & merit.restoring & jnp.all(excess <= close)
    touches &= ~state.proposal.interior | (problem.num_eq > 0)
    touches &= jnp.any(pinched != scales.pinched)

    distance = jnp.where(state.kicks == 0, 0.01, 0.3 * state.kicks.astype(base.x.dtype))
    depth = jnp.minimum(closeness(base.x) * miss_of(problem, scales, base.values), 0.01)
    distance, depth = select(strayed, (depth / 100, depth), (distance, 0.01 * distance))
    distance, depth = (jnp.where(touches, 0, a) for a in (distance, depth))
    origin = jnp.where(unborn | (state.proposal.interior & merit.restoring), state.anchor, base.x)
    sizes, seed = jnp.maximum(scales.variables, jnp.abs(origin - scales.origin)), state.seed + 1
    proposal = state.proposal._replace(
        x=_units.displaced(problem, origin, sizes, distance, depth, seed),
        done=~touches & (state.kicks >= MAX_KICKS),
        scales=scales._replace(pinched=jnp.where(touches, pinched, scales.pinched)),
    )
    return state._replace(
        proposal=proposal,
        purpose=count(NEW_STAGE),
        pressure=jnp.where(strayed, jnp.inf, state.pressure),
        kicks=state.kicks + ~touches,
        strayed=state.strayed | ~touches,
        seed=seed,
    )
