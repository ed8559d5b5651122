"""What a trial point shows: whether its line is over, and if not, what to try next."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import dot, norm, roundoff, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._barrier_bfgs import settings, wolfe
from jaxgoldstein.accelerators._barrier_bfgs.bfgs import Dense
from jaxgoldstein.accelerators._barrier_bfgs.merit import merit_terms, slacks
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    SAME_POINT,
    TRIAL,
    BarrierState,
    Line,
    Point,
    Trial,
    knows_rows,
    merit_gradient,
)
from jaxgoldstein.oracles._linearize import Linearization
from jaxgoldstein.oracles._queries import jacobian_of


def read_trial(problem: FlatProblem, state: BarrierState, at: Linearization) -> Trial:
    """The merit and its gradient at the proposal, and whether the line search accepts it."""
    x, values = state.proposal.x, at.value
    terms = merit_terms(problem, state.merit, x, values)
    jacobian, needed = _differentiate(problem, state, at, terms.weights)
    finite = jnp.all(jnp.isfinite(jacobian), axis=1)
    # A stage that lowers f cannot begin where f has no gradient.
    values = jnp.where((jnp.arange(values.size) == 0) & ~finite[0], jnp.nan, values)
    point = Point(x, values, jnp.where(finite[:, None], jacobian, 0))
    value = jnp.where(jnp.all(finite | ~needed), terms.value, jnp.inf)
    gradient, extent = merit_gradient(problem, state, point, terms), state.proposal.scales.extent(x)
    slope = dot(gradient, state.line.heading(state.bracket.length))
    accepted = wolfe.accepts(state.bracket, value, slope, _nears_boundary(problem, state, point))
    accepted |= state.purpose == SAME_POINT
    return Trial(point, value, terms.weights, gradient, extent, slope, accepted)


def _differentiate(
    problem: FlatProblem, state: BarrierState, at: Linearization, weights: Array
) -> tuple[Array, Array]:
    """The rows of the Jacobian that are kept, and which of them the merit needs."""
    if knows_rows(problem, state):
        return jacobian_of(at), weights != 0
    is_objective = jnp.arange(weights.size) == 0
    rows = jnp.stack([is_objective.astype(weights.dtype), jnp.where(is_objective, 0, weights)])
    return jax.vmap(at.pullback)(rows), weights[0] != jnp.array([0, 2])


def _nears_boundary(problem: FlatProblem, state: BarrierState, point: Point) -> Array:
    """With under half of a slack left, a step twice as long would leave the domain."""
    before, after = (slacks(problem, *a[:2]) for a in (state.base, point))
    return jnp.any((2 * after < before) & (state.merit.penalties == 0))


def is_exhausted(state: BarrierState, trial: Trial) -> Array:
    """Whether a shorter trial could not be told from the base, in x or in the merit."""
    bracket, ulp = state.bracket, roundoff(trial.value)
    unmoved = jnp.all(jnp.abs(trial.point.x - state.base.x) <= 4 * ulp * trial.extent)
    unseen = bracket.length * bracket.decrement <= 0.1 * ulp * jnp.abs(bracket.value)
    shrinking = jnp.isfinite(bracket.long) & (unmoved | unseen)
    # Where f and its gradient are both 0, only μ shows that a line has nothing to offer.
    is_flat = unmoved & (bracket.decrement <= ulp * state.merit.mu)
    return shrinking | is_flat | (bracket.trials >= settings.MAX_TRIALS) | ~(bracket.decrement > 0)


def is_null_step(problem: FlatProblem, state: BarrierState, trial: Trial) -> Array:
    """Whether to learn from a first trial that overshot, and stay, as bundle methods do.

    The next direction is shorter, as a line search would make it, and also turns along the kink.
    """
    if not isinstance(state.metric, Dense) or not knows_rows(problem, state):
        return jnp.zeros((), bool)  # a short memory is better spent on steps that were taken
    is_first = (state.purpose == TRIAL) & (state.bracket.trials == 0)
    # A stage's first length is a mere guess, so that line is searched.
    is_first &= jnp.isfinite(state.progress.best_merit) | (state.progress.level > 0)
    rises = jnp.isfinite(trial.value) & ~wolfe.descends(state.bracket, trial.value)
    return is_first & rises & (trial.slope > 0)


def try_another_length(problem: FlatProblem, state: BarrierState, trial: Trial) -> BarrierState:
    base, point, line, bracket = state.base, trial.point, state.line, state.bracket
    known, t = knows_rows(problem, state), bracket.length
    boundary = wolfe.first_boundary(
        -problem.ineq_of(base.values),
        -problem.ineq_of(point.values),
        -problem.ineq_of(dot(point.jacobian, line.heading(t))) if known else None,
        t,
    )
    narrowed = wolfe.narrow(bracket, trial.value, trial.slope, boundary)
    if known and problem.num_values > 1:
        corrected, is_small = second_order_correction(state, trial)
        corrects = (bracket.trials == 0) & jnp.isinf(trial.value) & is_small
        again = bracket._replace(trials=narrowed.trials)
        line, narrowed = select(corrects, (corrected, again), (line, narrowed))
    x = line.point(problem, base.x, narrowed.length)
    return state.proposing(x=x)._replace(line=line, bracket=narrowed)


def second_order_correction(state: BarrierState, trial: Trial) -> tuple[Line, Array]:
    """A straight line jams against a curved constraint (Nocedal and Wright, section 15.6).

    Returns the arc that removes the trial's error, and whether it bends less than it advances.
    """
    base, line, t, roots = state.base, state.line, state.bracket.length, state.line.root_curvatures
    error = jnp.where(roots > 0, trial.point.values - base.values - t * line.value_rates, 0)
    coordinates = state.metric.solve(dot(roots * (roots * error), base.jacobian))[0] / (t * t)
    correction = state.metric.step(coordinates)
    size = t * norm(correction / trial.extent) / norm(line.step / trial.extent)
    arc = line._replace(correction=correction, correction_coordinates=coordinates)
    return arc, (size > 0) & (size < 1)
