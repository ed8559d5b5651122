"""Where the default search evaluates next, and what it keeps of that evaluation."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import (
    all_finite,
    argmax,
    dot,
    first_code,
    noise,
    norm,
    positive_or_one,
    take,
)
from jaxgoldstein._core.problem import FlatProblem, violation
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein.oracles._queries import evaluate, row_of
from jaxgoldstein.searches._base import Outcome, Request, Verdict
from jaxgoldstein.searches._bundle import settings
from jaxgoldstein.searches._bundle.state import BundleState, Candidate, Segment
from jaxgoldstein.searches._min_norm import Hull


def trial_point(
    problem: FlatProblem, request: Request, state: BundleState, direction: Array
) -> Array:
    x, segment, reach = request.x, state.segment, _reach(state)
    # The step runs along the kinks already found. Leave them, so that rounding picks no sides.
    seed = 7919 * request.key[0] + request.key[1] + state.iterations.astype(jnp.uint32)
    jitter = noise(x, seed) / x.size**0.5
    heading = jnp.where(
        state.unit == 0, 0, direction + settings.JITTER * _shortness(state) * jitter
    )
    z = problem.clip(x - settings.REACH * segment.trial * reach * state.ball.metric * heading)
    return jnp.where(norm(z - x) <= reach, z, x)


def _reach(state: BundleState) -> Array:
    delta = state.ball.delta
    return jnp.where(state.looks_ahead, delta / default_tolerance(delta) ** 0.5, delta)


def _shortness(state: BundleState) -> Array:
    """‖ζ‖, relative to f's longest gradient."""
    return jnp.minimum(state.length / positive_or_one(state.largest[1]), 1)


def probe(
    problem: FlatProblem, request: Request, state: BundleState, direction: Array
) -> tuple[BundleState, Candidate]:
    """Evaluate one point of the step, and pick the function whose gradient there is most use."""
    x, ball, segment, scales = request.x, state.ball, state.segment, request.scales
    first, shortness, reach = state.unit == 0, _shortness(state), _reach(state)
    z = trial_point(problem, request, state, direction)
    at_z = evaluate(problem, z, x - z)
    values, slopes = at_z.value, at_z.slope
    assert slopes is not None

    distance = segment.trial * ball.delta
    units = positive_or_one(scales.rows) * ball.delta / jnp.max(scales.extent(x))
    excess = problem.ineq_of(values) + scales.margins(problem) / 2
    excess = jnp.where((excess > 0) & ~first, 2 + excess / problem.ineq_of(units), 0)
    cuts = (first | (slopes[0] < distance * state.length * settings.CUT)) & jnp.isfinite(values[0])
    signs = -jnp.sign(problem.eq_of(slopes))
    drift = jnp.abs(problem.eq_of(slopes)) / problem.eq_of(units)
    # Gradients of one equality from two points nearly cancel, and would span false directions.
    weights = _eq_weights(problem, state.hull)
    allowed = (signs * weights >= 0) & (drift > settings.LEAST_DRIFT * shortness)
    drift = jnp.where(allowed, drift / (1 + drift) / 2, 0)
    priorities = jnp.concatenate([cuts.astype(x.dtype)[None], excess, drift])
    index = argmax(priorities)
    gradient = row_of(problem, at_z, index)
    sign = take(jnp.concatenate([jnp.ones(1 + problem.num_ineq, x.dtype), signs]), index)
    wanted = (jnp.max(priorities) > 0) & all_finite(gradient) & jnp.isfinite(take(values, index))

    feasible = violation(problem, values, scales.tolerances(problem)) == 0
    gain = request.values[0] - values[0]
    descends = feasible & jnp.isfinite(gain) & (gain > reach * state.length * settings.DESCENT)
    wanted &= ~state.looks_ahead
    verdict = first_code((descends & ~wanted & ~first & (segment.null_steps == 0), Verdict.DESCENT))
    curving = take(request.values - values, index) - dot(gradient, x - z)
    state = state._replace(
        outcome=Outcome(verdict, z, values, state.outcome.num_evals + 1),
        segment=_bisect(segment, request.values, values, index),
    )
    # The values' difference may be all rounding, but the slopes limit what it can really be.
    steepest = jnp.maximum(norm(ball.shape * gradient), jnp.where(index == 0, state.largest[1], 0))
    is_ineq = (index > 0) & (index <= problem.num_ineq)
    slack = jnp.where(is_ineq, jnp.maximum(-take(request.values, index), 0), 0)
    error = jnp.minimum(jnp.abs(curving), 2 * ball.delta * steepest) + slack
    return state, Candidate(z, gradient, problem.row_of(index), sign, wanted, error)


def _bisect(segment: Segment, at_x: Array, at_trial: Array, index: Array) -> Segment:
    """Keep the half on which the tracked value rises more: somewhere there, so does its slope."""
    whole = segment.null_steps == 0
    index = jnp.where(whole, index, segment.tracked)
    low_value = jnp.where(whole, take(at_x, index), segment.low_value)
    rise = take(at_trial, index) - low_value
    far_half = ~whole & (2 * rise < segment.rise)
    low = jnp.where(far_half, segment.trial, segment.low)
    high = jnp.where(far_half, segment.high, segment.trial)
    return Segment(
        trial=(low + high) / 2,
        low=low,
        high=high,
        rise=jnp.where(far_half, segment.rise - rise, rise),
        low_value=jnp.where(far_half, low_value + rise, low_value),
        tracked=index,
        null_steps=segment.null_steps + 1,
    )


def _eq_weights(problem: FlatProblem, hull: Hull) -> Array:
    rows = problem.first_eq_row + jnp.arange(problem.num_eq, dtype=jnp.int32)
    return jnp.sum(
        jnp.where(rows[:, None] == hull.rows[None, :], hull.weights()[None, :], 0), axis=1
    )
