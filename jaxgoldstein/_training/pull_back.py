"""Moves the end of training the short way into the feasible set, by gradients on all the data.

It runs L-BFGS on the squared distances to the constraints, each aimed a little inside, and stops at
the first feasible point. Its first step is Newton's for one constraint, and is often enough.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, dot, positive_or_one, select
from jaxgoldstein._training.epochs import Run, offer
from jaxgoldstein._training.job import Check, Job, Point, is_more_promising, is_safe, judge
from jaxgoldstein._training.model import Leaves
from jaxgoldstein._training.modules import Buffers
from jaxgoldstein._training.placement import compiled
from jaxgoldstein.accelerators._augmented import are_inequalities, one_sided
from jaxgoldstein.accelerators._barrier_bfgs.lbfgs import Limited, limited
from jaxgoldstein.accelerators._optax.step import free_part

MAX_PASSES = 300
MAX_IDLE = 10  # passes in a row that gain next to nothing; then it aims less deep
MAX_STALLS = 3
DEPTH = 0.1  # of the worst violation. Aiming at the boundary itself would never cross it.
MEMORY = 8


class Descent(NamedTuple):
    """L-BFGS with backtracking, one evaluation at a time."""

    base: Array  # (n,)
    value: Array
    gradient: Array
    step: Array  # from there to the point to try
    metric: Limited


class Pull(NamedTuple):
    trial: Leaves
    buffers: Buffers
    movable: Array  # (n,)
    descent: Descent
    depth: Array
    idle: Array
    stalls: Array
    passes: Array
    is_over: Array


@compiled
def choose(job: Job, run: Run, checks: list[Check]) -> tuple[Run, Point, Array]:
    """Offer the last iterate, which has these checks. Also gives the most promising point, and
    whether it must be pulled in.
    """
    last = judge(job, run.walk.x, run.walk.buffers, checks, run.walk.learner.duals)
    start = select(
        is_more_promising(last, run.hopeful, run.walk.means.multipliers), last, run.hopeful
    )
    return offer(job, run, last), start, ~is_safe(job, start) & (start.constraints.size > 0)


@compiled
def begin(job: Job, run: Run, start: Point, is_needed: Array) -> Pull:
    x, origin = (job.model.layout.join(a, start.values.dtype) for a in (start.x, run.origin))
    distances = (start.constraints / _units(run))[:, : job.num_ineq]
    depth, zero = DEPTH * jnp.max(distances, initial=0), count(0)
    # What the optimiser has never moved, it may have been told to leave alone.
    movable = x != origin
    return Pull(
        start.x, start.buffers, movable, _new_descent(x), depth, zero, zero, zero, ~is_needed
    )


@compiled
def weigh(
    job: Job, run: Run, pull: Pull, checks: list[Check]
) -> tuple[Run, Pull, Array, list[Array]]:
    """Offer the trial point. Also gives its squared distance, and each check's cotangent."""
    point, units = judge(job, pull.trial, pull.buffers, checks, run.walk.learner.duals), _units(run)
    is_ineq = are_inequalities(point.constraints, job.num_ineq)
    aims = jnp.where(is_ineq, 2 * point.tolerances / units + pull.depth, 0)
    misses = one_sided(point.constraints / units + aims, job.num_ineq)
    value = jnp.where(jnp.isfinite(point.violation), jnp.sum(misses**2) / 2, jnp.inf)
    weights = list(jnp.pad(misses / units, ((0, 0), (1, 0))).astype(value.dtype))
    return offer(job, run, point), pull._replace(is_over=is_safe(job, point)), value, weights


@compiled
def advance(job: Job, pull: Pull, value: Array, gradients: list[Leaves]) -> Pull:
    layout = job.model.layout
    sides = zip(*job.model.box(pull.trial), strict=True)
    x, lower, upper, *parts = (
        layout.join(a, value.dtype) for a in (pull.trial, *sides, *gradients)
    )
    gradient = jnp.where(pull.movable, free_part(sum(parts[1:], parts[0]), x, lower, upper), 0)
    descent = _descend(pull.descent, x, value, gradient)
    idle = jnp.where(value < 0.99 * pull.descent.value, 0, pull.idle + 1)
    stalled = idle >= MAX_IDLE
    descent = select(stalled, _new_descent(descent.base), descent)
    stalls, passes = pull.stalls + stalled, pull.passes + 1
    return pull._replace(
        trial=layout.split(jnp.clip(descent.base + descent.step, lower, upper)),
        descent=descent,
        depth=jnp.where(stalled, pull.depth / 30, pull.depth),
        idle=jnp.where(stalled, 0, idle),
        stalls=stalls,
        passes=passes,
        is_over=pull.is_over | (stalls >= MAX_STALLS) | (passes >= MAX_PASSES),
    )


def _units(run: Run) -> Array:
    return positive_or_one(run.walk.learner.duals.slopes[None, 1:])


def _new_descent(x: Array) -> Descent:
    zeros = jnp.zeros_like(x)
    return Descent(x, jnp.full((), jnp.inf, x.dtype), zeros, zeros, limited(x, MEMORY, 0))


def _descend(now: Descent, x: Array, value: Array, gradient: Array) -> Descent:
    move, turn = x - now.base, gradient - now.gradient
    is_curved = dot(move, turn) > 0
    metric = now.metric.learn(move, turn, is_curved, jnp.array(True))
    # One scale for all the variables keeps the way short.
    newton = 2 * value / positive_or_one(dot(gradient, gradient))
    scale = jnp.where(metric.length > 0, now.metric.diagonal[0], newton)
    scale = jnp.where(metric.length > now.metric.length, dot(move, turn) / dot(turn, turn), scale)
    metric = metric._replace(diagonal=jnp.full_like(x, scale))
    onward = Descent(x, value, gradient, metric.solve(gradient)[0], metric)
    return select(value < now.value, onward, now._replace(step=now.step / 4))
