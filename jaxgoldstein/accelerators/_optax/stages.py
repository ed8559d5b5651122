"""The merit that an optax optimiser minimises on exact values, and how it changes between stages.

It is the augmented Lagrangian of g + margin, and a *stage* has fixed λ, ρ and margin. The margin
makes the optimiser aim a little inside the inequalities, since only feasible points become
iterates. A fixed step length never settles on a kink, so steps are shortened after each stage that
gains nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import (
    all_finite,
    count,
    dot,
    norm,
    positive_or_one,
    roundoff,
    select,
)
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._augmented import AugmentedLagrangian, weights_of
from jaxgoldstein.accelerators._base import Proposal
from jaxgoldstein.accelerators._optax import settings
from jaxgoldstein.accelerators._optax.step import free_part
from jaxgoldstein.oracles._linearize import Linearization


class Merit(NamedTuple):
    multipliers: Array  # (num_values − 1,) λ
    units: Array  # (num_values,) of each value
    rho: Array  # in those units
    margin: Array  # likewise


class Stage(NamedTuple):
    """What has been seen under one merit function. Its first half is left to transients."""

    steps: Array
    lowest_x: Array  # (n,)
    lowest: Array
    early: Array  # the lowest merit of the first half
    last: Array
    rises: Array  # steps on which the merit rose
    mean_estimates: Array  # (num_values − 1,) of the multipliers, over the second half
    violation: Array  # the least in the second half, in the merit's units
    travel: Array  # the length of the path, relative to the variables' size


class OptaxState(NamedTuple):
    proposal: Proposal
    optimizer: list[Array]  # the leaves of its state, with random keys as raw words
    measured: Array  # whether the scales have been
    damping: Array  # multiplies the optimiser's updates
    multiplier_step: Array  # (num_values − 1,) the last stage's change in λ, divided by ρ
    merit: Merit
    stage: Stage
    seed: Array


def least_rho(problem: FlatProblem) -> float:
    return settings.LEAST_CURVATURE / problem.size**0.5


def _stiffness(merit: Merit) -> Array:
    """How much each multiplier's estimate grows when its constraint does by one of its units."""
    return merit.rho * merit.units[0] / merit.units[1:]


def evaluate_merit(
    problem: FlatProblem, merit: Merit, x: Array, at: Linearization
) -> tuple[Array, Array, Array]:
    """The merit, its gradient less what the bounds hold back, and its slope in each constraint."""
    units = merit.units[1:]
    lagrangian = AugmentedLagrangian(merit.multipliers, _stiffness(merit) / units, problem.num_ineq)
    margins = jnp.where(jnp.arange(units.size) < problem.num_ineq, merit.margin * units, 0)
    estimates = lagrangian.estimates(at.value[1:] + margins)
    gradient = at.pullback(weights_of(estimates))
    if problem.bounded:
        gradient = free_part(gradient, x, *problem.box(x))
    return at.value[0] + lagrangian.penalty(estimates), gradient, estimates


def measure(problem: FlatProblem, state: OptaxState, at: Linearization) -> OptaxState:
    x, scales, values = state.proposal.x, state.proposal.scales, at.value
    gradient = at.pullback((jnp.arange(values.size) == 0).astype(x.dtype))
    usable = all_finite(gradient) & jnp.isfinite(values[0])
    sizes = _units.variable_sizes(problem, state.stage.lowest_x, x, values[0], gradient)
    first = usable & ~state.measured
    scales = select(first, scales._replace(variables=sizes, gradient=gradient), scales)
    extent = _units.within_widths(problem, scales.extent(x))
    (rows,) = _units.sampled_row_sizes(problem, x, [extent], state.seed)
    scales = scales._replace(rows=rows, first_rows=jnp.where(first, rows, scales.first_rows))
    # Where a gradient vanishes, f keeps part of its last unit, and a constraint takes its slack's.
    before = jnp.where(first, norm(sizes * gradient), state.merit.units[0] / 2)
    slacks = jnp.nan_to_num(jnp.abs(values[1:]), posinf=0)
    # Passing near the origin shrinks the extent, and must not stiffen the penalty.
    rows *= norm(jnp.maximum(extent, scales.variables)) / norm(extent)
    units = jnp.maximum(rows, jnp.append(before, slacks / 10))
    return state._replace(
        proposal=state.proposal._replace(scales=scales),
        measured=state.measured | usable,
        merit=state.merit._replace(units=positive_or_one(units)),
    )


def new_stage(problem: FlatProblem, x: Array) -> Stage:
    zero = jnp.zeros((), x.dtype)
    unseen, estimates = zero + jnp.inf, jnp.zeros(problem.num_values - 1, x.dtype)
    return Stage(count(0), x, unseen, unseen, unseen, count(0), estimates, unseen, zero)


def observe(
    problem: FlatProblem,
    state: OptaxState,
    values: Array,
    value: Array,
    estimates: Array,
    distance: Array,
) -> Stage:
    stage = state.stage
    late = jnp.maximum(
        stage.steps - settings.STAGE_LENGTH // 2, 0
    )  # steps of the second half before this
    excess = problem.ineq_of(values) + state.proposal.scales.margins(problem)
    violation = jnp.max(excess / problem.ineq_of(state.merit.units), initial=0)
    return Stage(
        steps=stage.steps + 1,
        lowest_x=jnp.where(value < stage.lowest, state.proposal.x, stage.lowest_x),
        lowest=jnp.minimum(value, stage.lowest),
        early=jnp.where(late == 0, jnp.minimum(value, stage.early), stage.early),
        last=value,
        rises=stage.rises + (value > stage.last),
        mean_estimates=stage.mean_estimates
        + (estimates - stage.mean_estimates) / (late + 1).astype(value.dtype),
        violation=jnp.where(late == 0, violation, jnp.minimum(violation, stage.violation)),
        travel=stage.travel + distance,
    )


def end_stage(problem: FlatProblem, state: OptaxState) -> OptaxState:
    stage, merit, tolerance = state.stage, state.merit, default_tolerance(state.damping)
    gained = stage.lowest < stage.early
    steady = gained & (stage.rises <= settings.MOST_RISES)
    stalled = ~gained & (stage.steps >= settings.STAGE_LENGTH)
    damping = state.damping * jnp.where(
        steady, settings.GROWTH, jnp.where(stalled, settings.CUT, 1)
    )
    outside = stage.violation > 0
    multiplier_step = (stage.mean_estimates - merit.multipliers) / _stiffness(merit)
    # Multipliers that creep one way need a stiffer penalty. Those that swing need a softer one.
    slow = (
        dot(multiplier_step, state.multiplier_step)
        > dot(state.multiplier_step, state.multiplier_step) / 2
    )
    rho = merit.rho * jnp.where(slow, 2, 0.5)
    merit = merit._replace(
        multipliers=stage.mean_estimates,
        rho=jnp.clip(rho, least_rho(problem), settings.MAX_RHO),
        margin=jnp.where(
            outside,
            jnp.maximum(merit.margin, jnp.minimum(stage.violation, settings.MOST_MARGIN)),
            merit.margin / settings.MARGIN_CUT,
        ),
    )
    x = jnp.where(stalled, stage.lowest_x, state.proposal.x)
    # Equalities are met far more closely than the certificate's radius.
    still = stage.travel <= (roundoff(x) ** 0.75 if problem.num_eq else tolerance / 10)
    prices = 2 * jnp.abs(stage.mean_estimates[problem.num_ineq :])
    return state._replace(
        proposal=state.proposal._replace(x=x, done=still, eq_prices=prices),
        damping=jnp.minimum(damping, 1),
        multiplier_step=multiplier_step,
        merit=merit,
        stage=new_stage(problem, x),
    )
