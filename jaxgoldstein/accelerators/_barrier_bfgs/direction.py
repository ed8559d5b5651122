"""The Newton direction of the merit function, and the first step to try along it."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, dot
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators import _barrier
from jaxgoldstein.accelerators._barrier_bfgs import equalities, settings, wolfe
from jaxgoldstein.accelerators._barrier_bfgs.merit import (
    Merit,
    merit_terms,
    root_curvatures,
    slacks,
)
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    NEW_STAGE,
    SAME_POINT,
    BarrierState,
    Line,
    knows_rows,
    linearises,
    merit_gradient,
)


def open_line(problem: FlatProblem, state: BarrierState, after_null_step: Array) -> BarrierState:
    base, merit, is_linearised = state.base, state.merit, linearises(problem, state)
    model = equalities.model_merit(problem, state) if is_linearised else merit
    terms, slack = merit_terms(problem, model, base.x, base.values), slacks(problem, *base[:2])
    state, roots = _with_known_curvature(problem, state, model, slack)

    coordinates, decrement = state.metric.solve(merit_gradient(problem, state, base, terms))
    step = state.metric.step(coordinates)
    rates = dot(base.jacobian, step) if knows_rows(problem, state) else jnp.zeros_like(base.values)
    value, longest = terms.value, jnp.full_like(terms.value, jnp.inf)
    if is_linearised:
        merit, value, decrement, longest = equalities.line_merit(
            problem, state, model, step, rates, decrement
        )

    moves = _barrier.slack_rates(problem, -problem.ineq_of(rates), step)
    is_barred = (slack > 0) & (merit.penalties == 0)
    room = _barrier.to_boundary(slack, moves, is_barred, settings.TO_BOUNDARY)
    # An inequality's linearisation is a guess, but a bound's is exact.
    limit = jnp.minimum(jnp.min(room[problem.num_ineq :], initial=jnp.inf), longest)
    is_new_merit = jnp.isinf(state.progress.best_merit)
    guess = jnp.where(is_new_merit, 1, wolfe.guess_length(state.bracket, decrement))
    first = jnp.minimum(jnp.min(room, initial=1), guess)
    # A null step counts against the new line, so no two lines in a row end without a search.
    bracket = wolfe.open_bracket(value, decrement, first, limit, trials=count(after_null_step))

    straight = jnp.zeros_like(step)
    line = Line(step, straight, coordinates, straight, rates, roots, merit.nu - state.merit.nu)
    x = jnp.where(state.purpose == SAME_POINT, base.x, line.point(problem, base.x, first))
    x = jnp.where(state.purpose == NEW_STAGE, state.proposal.x, x)
    return state.proposing(x=x)._replace(merit=merit, line=line, bracket=bracket)


def _with_known_curvature(
    problem: FlatProblem, state: BarrierState, model: Merit, slack: Array
) -> tuple[BarrierState, Array]:
    """Add the barrier's and the penalties' to the metric. Also return its root in each value."""
    m, n, jacobian = problem.num_ineq, problem.size, state.base.jacobian
    own = root_curvatures(state.merit, slack, state.duals)
    roots = [jnp.zeros(1, slack.dtype), own[:m], jnp.sqrt(model.rho) / model.eq_units]
    in_values = jnp.concatenate(roots)
    rows = (in_values[:, None] * jacobian)[1:] if knows_rows(problem, state) else jacobian[:0]
    diagonal = jnp.hypot(own[m : m + n], own[m + n :]) if problem.bounded else None
    return state._replace(metric=state.metric.with_known(rows, diagonal)), in_values
