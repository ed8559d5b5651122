"""Where the barrier accelerator begins again after a stage is lost."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import select
from jaxgoldstein._core.problem import FlatProblem, closeness, excesses
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs.state import NEW_STAGE, BarrierState, miss_of

MAX_KICKS = 6


def rescue(problem: FlatProblem, state: BarrierState, lost: Array, unborn: Array) -> BarrierState:
    """Ask for a new stage if this one is `lost`. It is `unborn` if its first point was unusable.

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
    sizes, seed = jnp.maximum(scales.variables, jnp.abs(origin)), state.seed + lost
    proposal = state.proposal._replace(
        x=jnp.where(lost, _units.displaced(problem, origin, sizes, distance, depth, seed), base.x),
        done=state.proposal.done | (lost & ~touches & (state.kicks >= MAX_KICKS)),
        scales=scales._replace(pinched=jnp.where(lost & touches, pinched, scales.pinched)),
    )
    return state._replace(
        proposal=proposal,
        purpose=jnp.where(lost, NEW_STAGE, state.purpose),
        pressure=jnp.where(lost & strayed, jnp.inf, state.pressure),
        kicks=state.kicks + (lost & ~touches),
        strayed=state.strayed | (lost & ~touches),
        seed=seed,
    )
