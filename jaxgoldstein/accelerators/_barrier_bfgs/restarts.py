"""Where the barrier accelerator begins again after a stage that was lost, or too rough."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, select
from jaxgoldstein._core.problem import FlatProblem, closeness, excesses
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs import scaling, settings
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    NEW_STAGE,
    BarrierState,
    knows_rows,
    relative_violation,
)


def end_stage(
    problem: FlatProblem, state: BarrierState, is_lost: Array, is_unusable: Array
) -> BarrierState:
    """`is_unusable` says that it was lost at its very first point."""
    return select(is_lost, _replace(problem, state, is_unusable), _review_sizes(problem, state))


def _review_sizes(problem: FlatProblem, state: BarrierState) -> BarrierState:
    """Tolerances follow the sizes. If those were far too large, the answer is rough: go again."""
    scales, base = state.proposal.scales, state.base
    resized, has_offsets = scaling.in_hindsight(problem, state, base.x)
    error = jnp.max(scales.extent(base.x) / resized.extent(base.x))
    is_rough = has_offsets | (error * default_tolerance(error) > settings.ROUGH)
    if knows_rows(problem, state):
        resized = scaling.with_rows(problem, state, resized, base, resized.extent(base.x))
    resized = resized._replace(first_rows=scales.first_rows / error)
    return state.proposing(x=base.x, scales=resized, done=~is_rough)._replace(
        purpose=jnp.where(is_rough, NEW_STAGE, state.purpose),
        next_mu=jnp.full_like(state.next_mu, jnp.inf),
    )


def _replace(problem: FlatProblem, state: BarrierState, is_unusable: Array) -> BarrierState:
    """Ask for a new stage in place of a lost one.

    - If it strayed from the equalities while lowering f, restore them from where it stands.
    - If restoration reached the constraints and found no room inside, do without an interior.
    - Otherwise begin from a random point, further away each time, and in the end give up.
    """
    base, restoring, scales = state.base, state.merit.restoring, state.proposal.scales
    has_strayed = ~is_unusable & ~restoring
    pinched, is_pinch = _pinch(problem, state)
    is_pinch &= ~is_unusable

    number, first = state.perturbations.astype(base.x.dtype), settings.FIRST_PERTURBATION
    distance = jnp.where(number == 0, first, settings.PERTURBATION_GROWTH * number)
    violation = closeness(base.x) * relative_violation(problem, scales, base.values)
    depth = jnp.minimum(violation, settings.FIRST_DEPTH)
    move = select(has_strayed, (first * depth, depth), (distance, settings.FIRST_DEPTH * distance))
    distance, depth = (jnp.where(is_pinch, 0, a) for a in move)
    origin = jnp.where(is_unusable | (state.proposal.interior & restoring), state.anchor, base.x)
    sizes, seed = jnp.maximum(scales.variables, jnp.abs(origin - scales.origin)), state.seed + 1
    return state.proposing(
        x=_units.displaced(problem, origin, sizes, distance, depth, seed),
        done=~is_pinch & (state.perturbations >= settings.MAX_PERTURBATIONS),
        scales=scales._replace(pinched=jnp.where(is_pinch, pinched, scales.pinched)),
    )._replace(
        purpose=count(NEW_STAGE),
        next_mu=jnp.where(has_strayed, jnp.inf, state.next_mu),
        perturbations=state.perturbations + ~is_pinch,
        must_restore=state.must_restore | ~is_pinch,
        seed=seed,
    )


def _pinch(problem: FlatProblem, state: BarrierState) -> tuple[Array, Array]:
    """The inequalities that restoration could only touch, and whether that is why it was lost."""
    merit, before, m = state.merit, state.proposal.scales.pinched, problem.num_ineq
    near = settings.PINCH * closeness(merit.mu) * jnp.concatenate([merit.reach[:m], merit.eq_units])
    excess = excesses(problem, state.base.values)
    pinched = before | (excess > -near)[:m]
    may_lack_room = ~state.proposal.interior | (problem.num_eq > 0)
    is_new = jnp.any(pinched != before)
    return pinched, merit.restoring & jnp.all(excess <= near) & may_lack_room & is_new
