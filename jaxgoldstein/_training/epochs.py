"""Minibatch steps propose, and a check on all the data after each epoch accepts or refuses.

What they propose is a running mean of the iterates, which has far less of their noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, noise, positive_or_one, select
from jaxgoldstein._loop import recording
from jaxgoldstein._training.job import Job, Point, inner, judge, keep_better, more_promising
from jaxgoldstein._training.model import Leaves
from jaxgoldstein._training.step import Learner, new_learner, take_step

WINDOW = 0.05  # the running mean's memory, as a share of the steps so far
LONG_WINDOW = 0.15  # likewise, for the multipliers, which settle sooner than x and swing more
BIAS = 0.5  # the weight of one check in the estimate of the batches' bias
SHORT_RUN = 2000  # steps. In fewer, the multipliers must find their size sooner.
MAX_HASTE = 4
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
    def forces(self) -> Array:
        return self.per_loss(self.weights[1:])


class Walk(NamedTuple):
    """What changes at each step."""

    x: Leaves
    learner: Learner
    means: Means


class Run(NamedTuple):
    walk: Walk
    bias: Array  # how much higher the constraints are on all the data than they look in batches
    damping: Array  # multiplies the optimiser's updates
    latest: Point  # the last mean whose values were finite
    hopeful: Point  # the most promising since half way, feasible or not
    best: Point
    epochs: Array
    num_evals: Array
    num_steps: Array
    history: recording.Recorder | None


def begin(job: Job) -> Run:
    x = job.model.clip(job.start)
    learner = new_learner(job.optimizer.value, job.model, x, job.shapes)
    zeros = learner.duals.multipliers
    blank = None if job.model.bounds is None else [jnp.zeros_like(a) for a in x]
    start = judge(job, x, *job.on_all_rows(job.model.values)(x), learner.duals)
    history = recording.start(job.history, *entry_of(job, start)) if job.history else None
    walk = Walk(x, learner, Means(x, zeros, zeros, jnp.zeros_like(start.values), blank, blank))
    damping = jnp.ones((), zeros.dtype)
    return Run(walk, zeros, damping, start, start, start, count(0), count(1), count(0), history)


def train(job: Job, run: Run, first: Array, last: Array) -> Run:
    """Run these epochs."""
    values_at = job.on_all_rows(job.model.values)

    def one_epoch(number: Array, run: Run) -> Run:
        batches = _shuffled(job, number)
        counts = run.num_evals + jnp.arange(len(batches), dtype=jnp.int32)

        def one_step(walk: Walk, inputs: tuple[Array, Array]) -> tuple[Walk, None]:
            return _step(job, run, walk, *inputs), None

        walk, _ = lax.scan(one_step, run.walk, (batches, counts))
        x = job.model.clip(walk.means.x)
        point = judge(job, x, *values_at(x), walk.learner.duals)
        run = run._replace(epochs=run.epochs + 1, num_evals=run.num_evals + len(batches))
        run = _go_on_from(job, offer(job, run, point), walk, point)
        if run.history is None:
            return run
        entry = (run.epochs, run.num_evals, *entry_of(job, point))
        return run._replace(history=recording.record(run.history, jnp.array(True), *entry))

    return lax.fori_loop(first, last, one_epoch, run)


def offer(job: Job, run: Run, point: Point) -> Run:
    best, is_better = keep_better(job, run.best, point)
    return run._replace(best=best, num_evals=run.num_evals + 1, num_steps=run.num_steps + is_better)


def entry_of(job: Job, point: Point) -> tuple[Array, Array, Array]:
    """What a history holds of a point."""
    return job.model.layout.join(point.x, point.values.dtype), point.values[0], point.violation


def _shuffled(job: Job, epoch: Array) -> Array:
    """Each step's rows. Those that fill no batch are others in each epoch."""
    num_rows, words = job.num_rows, jax.random.key_data(job.key)
    # Sorting hashes is `random.permutation` at half its cost, and a second less to compile.
    seed = words[0] + 65537 * words[-1] + epoch.astype(words.dtype)
    ranks = count(noise(jnp.zeros(num_rows, jnp.float32), seed) * 2**24)
    order = lax.sort_key_val(ranks, jnp.arange(num_rows, dtype=jnp.int32))[1]
    return order[: num_rows - num_rows % job.batch_size].reshape(-1, job.batch_size)


def _step(job: Job, run: Run, walk: Walk, rows: Array, number: Array) -> Walk:
    model, key = job.model, jax.random.fold_in(job.key, number)
    batch = jax.tree.map(lambda a: a.at[rows].get(mode="promise_in_bounds"), job.data)
    num_steps = job.epochs.astype(run.damping.dtype) * (job.num_rows // job.batch_size)
    options = {"bias": run.bias, "haste": jnp.clip(SHORT_RUN / num_steps, 1, MAX_HASTE)}
    change, learner, seen = take_step(
        job.optimizer.value, model, job.num_ineq, walk.x, walk.learner, batch, key, {}, **options
    )
    x = model.clip([a + run.damping * b for a, b in zip(walk.x, change, strict=True)])
    gradient: Any = None
    contact: Any = None
    if model.bounds is not None:
        sides = zip(x, model.box(x), strict=True)
        contact = [(a >= high).astype(a.dtype) - (a <= low) for a, (low, high) in sides]
        gradient = seen.gradient
    presence, constraints = seen.present, jnp.where(seen.present, seen.constraints, 0)
    newest = Means(x, presence, constraints, seen.weights, gradient, contact)

    def blend(old: Any, new: Any, window: float) -> Any:
        share = 1 / (1 + window * learner.steps.astype(run.damping.dtype))
        return jax.tree.map(lambda a, b: a + share * (b - a), old, new)

    means = map(blend, walk.means, newest, (WINDOW,) * 3 + (LONG_WINDOW,) * 3)
    return Walk(x, learner, Means(*means))


def _go_on_from(job: Job, run: Run, walk: Walk, point: Point) -> Run:
    """Learn the batches' bias from a check. After a blow-up, go back and take shorter steps."""
    means = walk.means
    gap = point.values[1:] - means.constraints / means.presence
    bias = jnp.where(jnp.isfinite(gap), run.bias + BIAS * (gap - run.bias), run.bias)
    is_late = 2 * run.epochs > job.epochs + 1
    hopeful = select(is_late, more_promising(run.hopeful, point, means.forces), point)
    onward = run._replace(walk=walk, bias=bias, latest=point, hopeful=hopeful)

    back = run._replace(walk=run.walk._replace(x=run.latest.x), damping=run.damping / 4)
    has_stopped = walk.learner.steps == run.walk.learner.steps
    return select(has_stopped | _has_diverged(point, run.best), back, onward)


def _has_diverged(point: Point, best: Point) -> Array:
    is_far = inner(point.x, point.x) > BLOW_UP**2 * jnp.maximum(inner(best.x, best.x), 1)
    is_high = point.values[0] > BLOW_UP * jnp.abs(best.values[0])
    return ~jnp.isfinite(point.violation) | (is_far & is_high)
