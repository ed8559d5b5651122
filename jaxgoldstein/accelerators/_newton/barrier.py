"""The log barrier on the inequalities' slacks and on the bounds."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import positive_or_one, roundoff, tail
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators import _barrier
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.state import TRIAL, NewtonState, Point
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.slopes import Largest


class Pairs(NamedTuple):
    """Each slack with its multiplier: the inequalities', then the lower and the upper bounds'."""

    slacks: Array
    duals: Array
    sizes: Array  # a slack's own unit
    is_live: Array  # not so for a bound that is absent, or an inequality during restoration

    @property
    def shares(self) -> Array:
        """Of μ. The barrier fades with distance, or it would push x off to infinity."""
        fading = 1 - self.slacks / (settings.BARRIER_REACH * self.sizes)
        return jnp.where(self.is_live, jnp.maximum(fading, 0), 0)


def pairs_of(problem: FlatProblem, state: NewtonState, point: Point) -> Pairs:
    m, units = problem.num_ineq, state.units
    slacks, sizes, is_live = point.slacks, units.rows[:m], jnp.broadcast_to(~state.is_restoring, m)
    if problem.bounded:
        room, own = -problem.bound_values(point.x), jnp.tile(units.sizes, 2)
        is_near = room < settings.FAR * own
        slacks = jnp.concatenate([slacks, jnp.where(is_near, room, 1)])
        sizes = jnp.concatenate([sizes, positive_or_one(own)])
        is_live = jnp.concatenate([is_live, is_near])
    duals = jnp.concatenate([problem.ineq_of(point.duals.weights), point.bound_duals])
    return Pairs(slacks, jnp.where(is_live, duals, 0), sizes, is_live)


def with_duals(problem: FlatProblem, point: Point, pairs: Pairs, duals: Array) -> Point:
    """The point with these multipliers for its live pairs."""
    m, weights = problem.num_ineq, point.duals.weights
    ineq = jnp.where(pairs.is_live[:m], duals[:m], problem.ineq_of(weights))
    weights = jnp.concatenate([weights[:1], ineq, problem.eq_of(weights)])
    bound_duals = jnp.where(tail(pairs.is_live, m), tail(duals, m), 0)
    return point._replace(duals=point.duals._replace(weights=weights), bound_duals=bound_duals)


def levels_of(problem: FlatProblem, state: NewtonState, values: Array) -> Array:
    """The constraints. Each inequality has a margin for rounding, and is never far below 0."""
    scales, rows = state.proposal.scales, state.units.rows[: problem.num_ineq]
    margins = (
        settings.MARGIN_ULPS * roundoff(values) * problem.ineq_of(scales.rows + scales.offsets)
    )
    margins = jnp.where(scales.pinched, -margins, margins) - state.barrier.relaxations
    ineq = jnp.maximum(problem.ineq_of(values) + margins, -settings.FAR * rows)
    return jnp.concatenate([ineq, problem.eq_of(values)])


def residuals_of(problem: FlatProblem, state: NewtonState, point: Point, values: Array) -> Array:
    """ineq + slack, and eq. Restoration has no slacks, and gets the violations."""
    ineq, eq = levels_of(problem, state, values)[: problem.num_ineq], problem.eq_of(values)
    ineq = jnp.where(state.is_restoring, jnp.maximum(ineq, 0), ineq + point.slacks)
    return jnp.concatenate([ineq, eq])


def with_slacks_reset(
    problem: FlatProblem, state: NewtonState, point: Point, values: Array
) -> Point:
    """An inequality that has about the slack predicted, or more, is not violated."""
    room = -levels_of(problem, state, values)[: problem.num_ineq]
    return point._replace(
        slacks=jnp.where(room > settings.SLACK_RESET * point.slacks, room, point.slacks)
    )


def violation_of(state: NewtonState, residuals: Array) -> Array:
    """θ, the ℓ₁ norm with each constraint in its own size."""
    return jnp.sum(jnp.abs(residuals) / state.units.rows)


def num_terms(program: Program, problem: FlatProblem, state: NewtonState) -> Array:
    """On the central path, the gap is about this many times μ."""
    pairs = pairs_of(problem, state, state.point)
    shapes = [k.shape if isinstance(k.slopes, Largest) else k.outer for k in program.kinks]
    shares = jnp.fmax(
        pairs.shares, (state.purpose == TRIAL) * state.barrier.weights / state.progress.mu
    )
    number = jnp.sum(shares) + sum(map(math.prod, shapes))
    return jnp.maximum(number + state.is_restoring * (problem.num_values - 1), 1)


def weights_of(problem: FlatProblem, state: NewtonState, blurs: Array, finest_gap: Array) -> Array:
    """`blurs` is how far smoothing may move each inequality, which its slack must cover.

    The last step goes on to the bounds and kinks, so the inequalities keep room for that too.
    """
    pairs, mu, m = pairs_of(problem, state, state.point), state.progress.mu, problem.num_ineq
    mus, least = (
        jnp.broadcast_to(jnp.maximum(mu, settings.ROOM_SHARE * finest_gap / max(m, 1)), m),
        blurs,
    )
    if problem.bounded:
        mus = jnp.concatenate([mus, jnp.broadcast_to(state.final_mu, 2 * problem.size)])
        least = jnp.concatenate(
            [blurs, settings.SLACK_ULPS * roundoff(mu) * jnp.tile(abs(state.point.x), 2)]
        )
    return mus * pairs.shares + pairs.duals * least


def centred(problem: FlatProblem, state: NewtonState, values: Array, depth: Array) -> Point:
    """New slacks, at least `depth` in their own units, with multipliers near the central path."""
    m, point, mu = problem.num_ineq, state.point, state.progress.mu
    levels, rows = levels_of(problem, state, values)[:m], state.units.rows[:m]
    point = point._replace(slacks=jnp.maximum(jnp.abs(levels), depth * rows))
    pairs = pairs_of(problem, state, point)
    duals = _barrier.near_centre(pairs.duals, mu, pairs.slacks, 1, settings.CENTRALITY[1])
    return with_duals(problem, point, pairs, duals)
