"""Minibatch steps propose, and a check on all the data after each epoch accepts or refuses.

What they propose is a running mean of the iterates, which has far less of their noise. Nothing
here knows how many epochs are to come, so a run that is made longer is the same run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, positive_or_one, select
from jaxgoldstein._loop import recording
from jaxgoldstein._training.job import Check, Job, Point, is_more_promising, judge, keep_better
from jaxgoldstein._training.model import Leaves, inner
from jaxgoldstein._training.modules import Buffers
from jaxgoldstein._training.placement import compiled
from jaxgoldstein._training.step import Learner, new_learner, take_step
from jaxgoldstein.accelerators._augmented import are_inequalities

WINDOW = 0.05  # the running mean's memory, as a share of the steps so far
LONG_WINDOW = 0.15  # likewise, for the multipliers, which settle sooner than x and swing more
BIAS = 0.5  # the weight of one check in the estimate of the batches' bias
BLOW_UP = 1e3  # times the best point's size and loss


class Means(NamedTuple):
    x: Leaves
    presence: Array  # the share of batches that bore on each constraint
    constraints: Array  # with 0 for the others
    weights: Array  # of [loss, ineq, eq]; from here on, they have the long window
    gradient: Leaves | None  # with bounds only, as is the next
    contact: Leaves | None  # −1 on the lower bound, and 1 on the upper

    def per_loss(self, mean: Array) -> Array:
        """A mean of weights or of gradients, scaled so that the loss's weight is 1."""
        return mean / positive_or_one(self.weights[0])

    @property
    def multipliers(self) -> Array:
        return self.per_loss(self.weights[1:])


class Walk(NamedTuple):
    """What changes at each step."""

    x: Leaves
    buffers: Buffers
    learner: Learner
    means: Means
    batches: Array  # of this epoch


class Course(NamedTuple):
    """What steers the steps of one epoch."""

    bias: Array  # how much higher the constraints are on all the data than they look in batches
    damping: Array  # multiplies the optimiser's updates
    epoch: Array  # those that are finished
    num_evals: Array  # before it


class Run(NamedTuple):
    """A saved state names its entries after these fields: see `saving.py`."""

    walk: Walk
    course: Course
    fallback: Walk  # at the start of this epoch
    origin: Leaves
    latest: Point  # the last mean whose values were finite
    hopeful: Point  # the most promising of the later epochs, feasible or not
    hopeful_epoch: Array
    best: Point
    num_steps: Array
    history: recording.Recorder | None


@compiled
def first_point(job: Job) -> Leaves:
    job.check_shapes()
    return job.model.clip(job.start)


@compiled
def begin(job: Job, x: Leaves, checks: list[Check]) -> Run:
    learner, buffers = new_learner(job.optimizer.value, job.model, x, job.shapes), job.model.buffers
    zeros, start = learner.duals.multipliers, judge(job, x, buffers, checks, learner.duals)
    blank = None if job.model.bounds is None else [jnp.zeros_like(a) for a in x]
    history = recording.start(job.history, *entry_of(job, start)) if job.history else None
    means = Means(x, zeros, zeros, jnp.zeros_like(start.values[0]), blank, blank)
    walk = Walk(x, buffers, learner, means, count(0))
    course = Course(zeros, jnp.ones((), zeros.dtype), count(0), count(1))
    return Run(walk, course, walk, x, start, start, count(0), start, count(0), history)


def step(job: Job, course: Course, walk: Walk, batch: Any) -> Walk:
    model = job.model.holding(walk.buffers, is_training=True)
    key = jax.random.fold_in(job.key, course.num_evals + walk.batches)
    change, learner, seen = take_step(
        job.optimizer.value, model, job.num_ineq, walk.x, walk.learner, batch, key, {}, course.bias
    )
    x = model.clip([a + course.damping * b for a, b in zip(walk.x, change, strict=True)])
    gradient: Any = None
    contact: Any = None
    if model.bounds is not None:
        sides = zip(x, model.box(x), strict=True)
        contact = [(a >= high).astype(a.dtype) - (a <= low) for a, (low, high) in sides]
        gradient = seen.gradient
    presence, constraints = seen.present, jnp.where(seen.present, seen.constraints, 0)
    newest = Means(x, presence, constraints, seen.weights, gradient, contact)

    def blend(old: Any, new: Any, window: float) -> Any:
        share = 1 / (1 + window * learner.steps.astype(course.damping.dtype))
        return jax.tree.map(lambda a, b: a + share * (b - a), old, new)

    means = map(blend, walk.means, newest, (WINDOW,) * 3 + (LONG_WINDOW,) * 3)
    return Walk(x, seen.buffers, learner, Means(*means), walk.batches + 1)


@compiled
def clipped(job: Job, x: Leaves) -> Leaves:
    return job.model.clip(x)


@compiled
def end_epoch(job: Job, run: Run, x: Leaves, checks: list[Check]) -> Run:
    """With the checks of the proposal x."""
    walk, course = run.walk, run.course
    point = judge(job, x, walk.buffers, checks, walk.learner.duals)
    course = course._replace(epoch=course.epoch + 1, num_evals=course.num_evals + walk.batches)
    run = _go_on_from(job, offer(job, run._replace(course=course), point), point)
    walk, history = run.walk._replace(batches=count(0)), run.history
    if history is not None:
        entry = (run.course.epoch, run.course.num_evals, *entry_of(job, point))
        history = recording.record(history, jnp.array(True), *entry)
    return run._replace(walk=walk, fallback=walk, history=history)


def offer(job: Job, run: Run, point: Point) -> Run:
    best, is_better = keep_better(job, run.best, point)
    course = run.course._replace(num_evals=run.course.num_evals + 1)
    return run._replace(best=best, course=course, num_steps=run.num_steps + is_better)


def entry_of(job: Job, point: Point) -> tuple[Array, Array, Array]:
    """What a history holds of a point."""
    dtype = point.values.dtype
    x = job.model.layout.join(point.x, dtype) if job.records_x else jnp.zeros(0, dtype)
    return x, point.loss, point.violation


def _go_on_from(job: Job, run: Run, point: Point) -> Run:
    """Learn the batches' bias from a check. After a blow-up, go back and take shorter steps."""
    means, course, constraints = run.walk.means, run.course, point.constraints
    # Steering by the worse of the two sets tightens an inequality by its gap in generalisation.
    is_ineq = are_inequalities(course.bias, job.num_ineq)
    worst = jnp.where(is_ineq, jnp.max(constraints, axis=0), constraints[0])
    gap = worst - means.constraints / means.presence
    bias = jnp.where(jnp.isfinite(gap), course.bias + BIAS * (gap - course.bias), course.bias)
    is_stale = 2 * run.hopeful_epoch <= course.epoch
    is_hopeful = is_stale | is_more_promising(point, run.hopeful, means.multipliers)
    hopeful, epoch = select(is_hopeful, (point, course.epoch), (run.hopeful, run.hopeful_epoch))
    onward = run._replace(
        course=course._replace(bias=bias), latest=point, hopeful=hopeful, hopeful_epoch=epoch
    )
    back = run._replace(
        walk=run.fallback._replace(x=run.latest.x),
        course=course._replace(damping=course.damping / 4),
    )
    has_stopped = run.walk.learner.steps == run.fallback.learner.steps
    return select(has_stopped | _has_diverged(point, run.best), back, onward)


def _has_diverged(point: Point, best: Point) -> Array:
    is_far = inner(point.x, point.x) > BLOW_UP**2 * jnp.maximum(inner(best.x, best.x), 1)
    is_high = point.loss > BLOW_UP * jnp.abs(best.loss)
    return ~jnp.isfinite(point.violation) | (is_far & is_high)
