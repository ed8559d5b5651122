"""What the end of a line changes: the multipliers, the metric and the base point."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, dot, positive_or_one, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators import _barrier
from jaxgoldstein.accelerators._barrier_bfgs import settings
from jaxgoldstein.accelerators._barrier_bfgs.bfgs import Dense
from jaxgoldstein.accelerators._barrier_bfgs.merit import barred, has_levels, slacks
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    TRIAL,
    BarrierState,
    Trial,
    knows_rows,
    linearises,
)


def end_line(problem: FlatProblem, state: BarrierState, trial: Trial) -> tuple[BarrierState, Array]:
    """Learn from the last trial, and move there if accepted. Also return the predicted decrease."""
    base, line, t = state.base, state.line, state.bracket.length
    searched = state.purpose == TRIAL
    stepped = _step_multipliers(problem, state, trial)
    # Asked before learning, since the known curvature is stored relative to the old metric.
    predicted = predicted_decrease(problem, stepped, trial)
    metric = state.metric.learn(
        coordinates=t * line.step_coordinates + t * t * line.correction_coordinates,
        change=dot(_secant_weights(problem, stepped, trial), trial.point.jacobian - base.jacobian),
        wanted=searched & jnp.isfinite(trial.value),
        shortened=_was_shortened(state, trial),
    )
    state = stepped._replace(
        purpose=count(TRIAL),
        warm=state.warm & state.merit.restoring,
        base=select(trial.accepted, trial.point, base),
        duals=jnp.where(trial.accepted & searched, stepped.duals, state.duals),
        metric=metric,
        bracket=state.bracket._replace(
            value=jnp.where(trial.accepted, trial.value, state.bracket.value)
        ),
    )
    return state, jnp.where(searched, predicted, jnp.inf)


def _step_multipliers(problem: FlatProblem, state: BarrierState, trial: Trial) -> BarrierState:
    """The slacks' duals take their whole step, and ν goes as far along its own as x does."""
    line, merit, duals = state.line, state.merit, state.duals
    if duals.size:
        before, after = (slacks(problem, *point[:2]) for point in (state.base, trial.point))
        rates = _barrier.slack_rates(problem, -problem.ineq_of(line.value_rates), line.step)
        duals = _barrier.next_duals(merit.mu, duals, before, rates)
        duals = _barrier.near_centre(duals, merit.mu, after, *settings.CENTRALITY)
        duals = jnp.where(jnp.isfinite(duals) & (after > 0) & (before > 0), duals, 0)
    if linearises(problem, state):
        merit = merit._replace(
            nu=merit.nu - (1 - jnp.minimum(state.bracket.length, 1)) * line.nu_step
        )
    return state._replace(merit=merit, duals=duals)


def _secant_weights(problem: FlatProblem, state: BarrierState, trial: Trial) -> Array:
    """For the Jacobian's rows. BFGS learns the Lagrangian, so these are the best multipliers."""
    merit, weights, values, m = state.merit, trial.weights, trial.point.values, problem.num_ineq
    if not knows_rows(problem, state):
        return jnp.stack([weights[0], jnp.ones_like(weights[0])])
    ineq, eq = problem.ineq_of(weights), problem.eq_of(weights)
    if m:
        duals = jnp.maximum(state.duals - merit.mu / positive_or_one(merit.reach), 0)
        duals = jnp.where(barred(merit, slacks(problem, trial.point.x, values)), duals, 0)
        ineq = jnp.where(merit.penalties[:m] > 0, ineq, duals[:m])
    if problem.num_eq:
        # Where ν vanishes, a mild penalty's curvature still keeps the steps short.
        mild = state.proposal.scales.rows[0] * problem.eq_of(values) / merit.eq_units**2
        eq = jnp.where(merit.restoring, eq, merit.nu + mild)
    return jnp.concatenate([weights[:1], ineq, eq])


def predicted_decrease(problem: FlatProblem, state: BarrierState, trial: Trial) -> Array:
    """Newton's decrement at the base or the trial, and the worth of the equalities' violation."""
    predicted = state.bracket.decrement
    if isinstance(state.metric, Dense) and has_levels(problem):
        predicted = jnp.fmin(predicted, state.metric.solve(trial.gradient)[1])
    if linearises(problem, state):
        allowed = settings.EQ_ACCURACY * state.proposal.scales.eq_tolerances(problem)
        excess = jnp.maximum(jnp.abs(problem.eq_of(trial.point.values)) - allowed, 0)
        predicted += dot(jnp.abs(state.merit.nu), excess) / settings.CUT
    return predicted


def _was_shortened(state: BarrierState, trial: Trial) -> Array:
    """Whether something other than the metric's own curvature ended the step."""
    bracket, own = state.bracket, state.line.step_coordinates
    shortened = (jnp.isfinite(bracket.long) & (bracket.length < 1)) | ~trial.accepted
    if isinstance(state.metric, Dense):
        # If the known curvature sets the step, a flatter metric would only cost digits.
        shortened |= dot(own, own) < settings.LEAST_SHARE * bracket.decrement
    return shortened
