"""The variables of the barrier accelerator.

A *stage* is a run of line searches under one metric. It restores feasibility or lowers f, and
within it μ falls by *levels*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, count, dot
from jaxgoldstein._core.problem import FlatProblem, Scales, excesses
from jaxgoldstein.accelerators import _barrier
from jaxgoldstein.accelerators._barrier_bfgs import settings
from jaxgoldstein.accelerators._barrier_bfgs.bfgs import Dense
from jaxgoldstein.accelerators._barrier_bfgs.lbfgs import Limited
from jaxgoldstein.accelerators._barrier_bfgs.merit import Merit, Terms
from jaxgoldstein.accelerators._barrier_bfgs.wolfe import Bracket
from jaxgoldstein.accelerators._base import Proposal

# What the next evaluation is for.
NEW_STAGE, SAME_POINT, TRIAL = range(3)


class Point(NamedTuple):
    x: Array  # (n,)
    values: Array  # (num_values,)
    # (num_values, n); without known curvature (2, n): of f, and of the constraints' merit terms
    jacobian: Array


class Line(NamedTuple):
    """The arc base + t·step + t²·correction."""

    step: Array  # (n,)
    correction: Array  # (n,) of second order
    step_coordinates: Array  # (n,) in the metric's own basis
    correction_coordinates: Array  # (n,)
    value_rates: Array  # (num_values,) zero without known curvature
    root_curvatures: Array  # (num_values,) the square root of the known curvature in each value
    nu_step: Array  # (num_eq,) the change in ν that goes with the whole step

    def heading(self, length: Array) -> Array:
        return self.step + 2 * length * self.correction

    def point(self, problem: FlatProblem, base: Array, length: Array) -> Array:
        """It is finite, and strictly inside the bounds."""
        x = base + length * (self.step + length * self.correction)
        x = jnp.where(all_finite(x), x, base)
        return _barrier.inside_bounds(problem, base, x, settings.CURVED_TO_BOUNDARY)


class Progress(NamedTuple):
    level: Array
    converged_lines: Array  # in a row, at the last level, that predicted no decrease
    stalled_lines: Array  # since `best_merit` was beaten
    best_merit: Array  # at this level; infinite until a line has ended
    eq_violation: Array  # the largest, in the equalities' units, at the end of the last level


class BarrierState(NamedTuple):
    proposal: Proposal
    purpose: Array
    start: Array  # (n,) where the solve began
    eq_ceilings: Array  # (num_eq,) the most size that an equality may borrow from idle variables
    anchor: Array  # (n,) where this round began
    next_mu: Array  # the first μ of the next stage that lowers f; 0 if there has been none
    warm: Array  # whether a nearby problem's scales and metric have yet to be tried
    perturbations: Array  # random moves made for want of a usable or feasible point
    must_restore: Array  # whether the equalities must be met before f is lowered again
    seed: Array
    base: Point
    merit: Merit
    duals: Array  # (slacks,)
    metric: Dense | Limited
    line: Line
    bracket: Bracket
    progress: Progress

    def proposing(self, **changes: object) -> "BarrierState":
        return self._replace(proposal=self.proposal._replace(**changes))  # type: ignore[arg-type]


class Trial(NamedTuple):
    """The latest evaluation, as the merit function sees it."""

    point: Point
    value: Array  # infinite if the point is outside the domain, or lacks a gradient
    weights: Array  # (num_values,)
    gradient: Array  # (n,)
    extent: Array  # (n,) the size of each variable there
    slope: Array  # along the line
    accepted: Array


def knows_rows(problem: FlatProblem, state: BarrierState) -> bool:
    """Whether each constraint's gradient is formed, so that its curvature need not be learned."""
    return state.base.jacobian.shape[0] == problem.num_values


def linearises(problem: FlatProblem, state: BarrierState) -> bool:
    """Whether each step solves the linearised equalities."""
    return problem.num_eq > 0 and knows_rows(problem, state)


def penalises(problem: FlatProblem, state: BarrierState) -> bool:
    """Whether the method of multipliers handles them instead, and changes ν with the level."""
    return problem.num_eq > 0 and not knows_rows(problem, state)


def objective_scale(state: BarrierState) -> Array:
    """How much f changes over x's extent. At a smooth minimum its slope says too little."""
    scales = state.proposal.scales
    earlier = jnp.minimum(scales.first_rows[0], jnp.abs(state.base.values[0]))
    return jnp.maximum(scales.rows[0], earlier)


def relative_violation(problem: FlatProblem, scales: Scales, values: Array) -> Array:
    """Of the worst equality or pinched inequality, as a multiple of its tolerance."""
    excess = excesses(problem, values)
    return jnp.max(jnp.where(excess <= 0, 0, excess / scales.tolerances(problem)), initial=0)


def merit_gradient(problem: FlatProblem, state: BarrierState, point: Point, terms: Terms) -> Array:
    if knows_rows(problem, state):
        return dot(terms.weights, point.jacobian) + terms.bound_gradient
    return terms.weights[0] * point.jacobian[0] + point.jacobian[1] + terms.bound_gradient


def no_progress(zero: Array) -> Progress:
    return Progress(count(0), count(0), count(0), zero + jnp.inf, zero + jnp.inf)
