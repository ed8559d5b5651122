"""Backtracks until a step lowers the Lagrangian or the violation θ.

The two are judged apart, as in a filter. With the Lagrangian in the place of f, whole steps pass
near a solution with no second-order correction (Ulbrich, Math. Programming 100, 2004). A funnel on
θ stands in for the filter's memory, since the smoothing changes at each step (Kiessling, Leyffer
and Vanaret, arXiv:2409.09208). A step that a few slacks would block is first tried with those
slacks projected back (Gill and Zhang, Comput. Optim. Appl. 88, 2024).
"""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, dot, norm, positive_or_one, roundoff, tail
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators import _barrier
from jaxgoldstein.accelerators._newton import barrier, model, restoration, settings
from jaxgoldstein.accelerators._newton.linear.solver import Effort
from jaxgoldstein.accelerators._newton.smoothing import is_spectral
from jaxgoldstein.accelerators._newton.state import SAME_POINT, TRIAL, Line, NewtonState, Point
from jaxgoldstein.oracles._kinks.lagrangian import Duals
from jaxgoldstein.oracles._kinks.program import Program


def opened(
    problem: FlatProblem, state: NewtonState, step: Point, slope: Array, values: Array
) -> NewtonState:
    point, scales = state.point, state.proposal.scales
    state = state._replace(line=state.line._replace(step=step))
    residuals, weights = barrier.residuals_of(problem, state, point, values), _multipliers(state)
    worth = jnp.sum(jnp.abs(tail(weights, 1) * residuals))
    terms = jnp.abs(values[0]) + scales.rows[0] + scales.offsets[0]
    terms = weights[0] * (terms + norm(scales.gradient * scales.origin)) + scales.constraint_terms(
        weights
    )
    merit = _merit(problem, state, point, values)
    reach = jnp.max(jnp.abs(step.x) / positive_or_one(state.units.sizes))
    most = jnp.fmax(
        settings.LONGEST_STEP, settings.STEP_GROWTH * state.line.length * state.line.reach
    )
    longest = 1 / jnp.maximum(reach / most, 1)
    unblocked = jnp.minimum(_to_boundary(problem, state, step), longest)
    line = Line(
        step=step,
        length=jnp.minimum(settings.PROJECTION * unblocked, longest),
        reach=reach,
        unblocked=unblocked,
        trials=count(0),
        merit=merit,
        slope=slope,
        rounding=settings.MERIT_ULPS * roundoff(values) * (terms + jnp.abs(merit)),
        violation=barrier.violation_of(state, residuals),
        seeks_feasibility=~state.is_restoring & (worth > settings.SWITCHING * -slope),
    )
    funnel = jnp.maximum(state.progress.funnel, line.violation)
    state = state._replace(line=line, progress=state.progress._replace(funnel=funnel))
    return _proposing(problem, state, count(TRIAL))


def judge(
    program: Program, problem: FlatProblem, state: NewtonState, values: Array
) -> tuple[Array, NewtonState]:
    """Whether the trial, where the functions have these values, is taken; and the state there."""
    line, progress, x = state.line, state.progress, state.proposal.x
    smooth = values
    if program.kinks:
        given = zip(state.point.duals.slopes, state.barrier.kinks, strict=True)
        smooth = model.smoothed_values(program, problem, x, [(s, *own) for s, own in given])
    slacks = state.point.slacks + line.length * line.step.slacks
    moved = state.point._replace(x=x, slacks=jnp.maximum(slacks, _kept(line) * state.point.slacks))
    trial = barrier.with_slacks_reset(problem, state, moved, smooth)
    violation = barrier.violation_of(state, barrier.residuals_of(problem, state, trial, smooth))
    rise = _merit(problem, state, trial, smooth) - line.merit

    descends = rise <= settings.ARMIJO * line.length * jnp.minimum(line.slope, 0) + line.rounding
    is_nearer = line.seeks_feasibility & (
        violation < (1 - settings.ARMIJO * line.length) * line.violation
    )
    # A projected step must leave no more violation than the blocked one would have.
    most = jnp.where(
        line.length > line.unblocked, (1 - line.unblocked) * line.violation, progress.funnel
    )
    is_inside = state.is_restoring | (violation <= most)
    is_taken = (descends | is_nearer) & is_inside & jnp.isfinite(rise + values[0])

    # Steps that only lower θ narrow the funnel, so they cannot alternate with the others for ever.
    funnel = jnp.where(descends, progress.funnel, (progress.funnel + line.violation) / 2)
    is_short = line.length < settings.SHORT_STEP
    progress = progress._replace(
        funnel=funnel,
        short_steps=jnp.where(is_short, progress.short_steps + 1, 0),
        failures=count(0),
    )
    point = _with_duals(
        program, problem, state, barrier.with_slacks_reset(problem, state, moved, values)
    )
    return is_taken, state._replace(point=point, progress=progress, effort=_next_effort(state))


def backtrack(problem: FlatProblem, state: NewtonState) -> NewtonState:
    """If nothing is found, go back to where the step began, with more damping."""
    line, progress, effort = state.line, state.progress, state.effort
    is_lost, is_projected = line.trials + 1 >= settings.MAX_TRIALS, line.length > line.unblocked
    cut = jnp.where(line.trials < settings.GENTLE_TRIALS, *settings.CUTS).astype(line.length.dtype)
    length = jnp.where(
        is_projected,
        jnp.maximum(settings.PROJECTION_CUT * line.length, line.unblocked),
        cut * line.length,
    )
    line = line._replace(length=jnp.where(is_lost, 0, length), trials=line.trials + ~is_projected)
    damping = jnp.maximum(
        settings.FAILURE_DAMPING * effort.damping, settings.FIRST_DAMPING * state.units.natural
    )
    state = state._replace(
        line=line,
        progress=progress._replace(failures=progress.failures + is_lost),
        effort=effort._replace(damping=jnp.where(is_lost, damping, effort.damping)),
    )
    return _proposing(problem, state, count(jnp.where(is_lost, SAME_POINT, TRIAL)))


def _proposing(problem: FlatProblem, state: NewtonState, purpose: Array) -> NewtonState:
    base = state.point.x
    x = base + state.line.length * state.line.step.x
    x = _barrier.inside_bounds(problem, base, x, 1 - _kept(state.line))
    return state._replace(proposal=state.proposal._replace(x=x), purpose=purpose)


def _kept(line: Line) -> Array:
    """The share of each slack that a step must leave."""
    return jnp.where(
        line.length > line.unblocked, settings.PROJECTED_SLACK, (1 - settings.TO_BOUNDARY) / 2
    ).astype(line.length.dtype)


def _to_boundary(problem: FlatProblem, state: NewtonState, step: Point) -> Array:
    """The length that the fraction-to-the-boundary rule allows."""
    pairs = barrier.pairs_of(problem, state, state.point)
    rates = _barrier.slack_rates(problem, step.slacks, step.x)
    lengths = _barrier.to_boundary(pairs.slacks, rates, pairs.is_live, settings.TO_BOUNDARY)
    return jnp.min(lengths, initial=jnp.inf)


def _multipliers(state: NewtonState) -> Array:
    return state.point.duals.weights + state.line.step.duals.weights


def _merit(problem: FlatProblem, state: NewtonState, point: Point, values: Array) -> Array:
    """The barrier problem's Lagrangian, with the multipliers that the step predicts."""
    pairs = barrier.pairs_of(problem, state, point)
    residuals = barrier.residuals_of(problem, state, point, values)
    usual = values[0] + dot(tail(_multipliers(state), 1), residuals)
    penalty = restoration.penalty(problem, state, barrier.levels_of(problem, state, values))[0]
    logs = jnp.where(pairs.is_live, state.barrier.weights * jnp.log(pairs.slacks / pairs.sizes), 0)
    return jnp.where(state.is_restoring, penalty, usual) - jnp.sum(logs)


def _with_duals(program: Program, problem: FlatProblem, state: NewtonState, point: Point) -> Point:
    """A multiplier that has a set to stay in takes its whole step, and is put back near the centre.

    Those of the equalities and of spectra have nothing to hold them, and move as far as x does.
    """
    step, length = state.line.step, state.line.length
    is_free = (jnp.arange(problem.num_values) > problem.num_ineq) & ~state.is_restoring
    weights = point.duals.weights + jnp.where(is_free, length, 1) * step.duals.weights
    weights = jnp.where(state.is_restoring, restoration.projected(problem, state, weights), weights)
    slopes = [
        site.apply(site.slopes.project, s + (length if is_spectral(site.slopes) else 1) * ds)
        for site, s, ds in zip(program.kinks, point.duals.slopes, step.duals.slopes, strict=True)
    ]
    point = point._replace(
        duals=Duals(slopes, weights), bound_duals=point.bound_duals + step.bound_duals
    )
    pairs = barrier.pairs_of(problem, state, point)
    mus = jnp.maximum(state.barrier.weights, settings.CENTRALITY[0] * state.progress.mu)
    duals = _barrier.near_centre(pairs.duals, mus, pairs.slacks, *settings.CENTRALITY)
    return barrier.with_duals(problem, point, pairs, duals)


def _next_effort(state: NewtonState) -> Effort:
    """Levenberg's rule: less damping after a step that was not cut, and more after two cuts."""
    effort, line = state.effort, state.line
    dx = line.step.x / positive_or_one(state.units.sizes)
    raised = settings.OVERSHOOT_DAMPING * jnp.abs(line.slope) / dot(dx, dx)
    # A matrix that was damped only just enough is nearly singular, and shows no curvature.
    raised = jnp.fmax(raised, settings.OVERSHOOT_GROWTH * effort.damping)
    damping = jnp.where(line.trials == 0, settings.DAMPING_DECAY * effort.damping, effort.damping)
    damping = jnp.fmax(damping, jnp.where(line.trials >= 2, raised, 0))
    return effort._replace(damping=damping, shift=settings.DAMPING_DECAY * effort.shift)
