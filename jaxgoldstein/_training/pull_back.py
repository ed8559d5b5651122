"""Moves the end of training the short way into the feasible set, by gradients on all the data.

Each step goes to the plane on which the linearised violations, weighted by themselves, cancel.
That is Newton's step for one constraint. For several, each step keeps what the last one gained,
which for linear equalities is Craig's method of conjugate gradients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, dot, positive_or_one, select
from jaxgoldstein._jax.control import only_if, while_loop
from jaxgoldstein._training.epochs import Run, offer
from jaxgoldstein._training.job import Job, Point, inner, is_safe, judge
from jaxgoldstein._training.model import Leaves
from jaxgoldstein.accelerators._optax.lagrangian import free_part, one_sided

MAX_PASSES = 200
MAX_SETBACKS = 8  # passes in a row that come no nearer
OVERSHOOT = 0.2  # of the worst violation. Aiming at the boundary itself would never cross it.


class Pull(NamedTuple):
    run: Run
    x: Leaves  # the next point to try
    normal: Leaves  # of the last step's plane
    nearest: Point
    distance: Array  # its violations' norm, each in units of x
    length: Array  # the share of a step to take
    setbacks: Array
    passes: Array


def pull_back(job: Job, run: Run) -> Run:
    """Offer the last iterate, and then the better of it and the mean, made feasible."""
    values_at, duals = job.on_all_rows(job.model.values), run.walk.learner.duals
    mean, x, slopes = run.latest, run.walk.x, duals.slopes[1:]
    last = judge(job, x, values_at(x), duals)
    run = offer(job, run, last)
    if not slopes.size:
        return run
    forces = run.walk.means.forces
    start = select(_promise(last, forces) < _promise(mean, forces), last, mean)
    # What the optimiser has never moved, it may have been told to leave alone.
    movable = [a != b for a, b in zip(x, job.model.clip(job.start), strict=True)]

    def one_pass(now: Pull) -> Pull:
        values, pull = jax.vjp(values_at, now.x)
        point = judge(job, now.x, values, duals)
        misses = _misses(job, point, slopes)
        distance = jnp.where(jnp.isfinite(point.violation), jnp.linalg.norm(misses), jnp.inf)
        is_lost = ~(distance < 4 * now.distance)
        now = now._replace(
            run=offer(job, now.run, point),
            nearest=select((distance < now.distance) | is_safe(job, point), point, now.nearest),
            setbacks=jnp.where(distance < 0.99 * now.distance, 0, now.setbacks + 1),
            distance=jnp.fmin(distance, now.distance),
            passes=now.passes + 1,
        )

        def step(now: Pull) -> Pull:
            (gradient,) = pull(jnp.append(0, misses / positive_or_one(slopes)).astype(values.dtype))
            parts = zip(gradient, now.x, job.model.box(now.x), movable, strict=True)
            gradient = [jnp.where(may, free_part(g, a, *box), 0) for g, a, box, may in parts]
            undone = jnp.minimum(inner(gradient, now.normal), 0)
            undone /= positive_or_one(inner(now.normal, now.normal))
            normal = [a - undone * b for a, b in zip(gradient, now.normal, strict=True)]
            length = now.length * dot(misses, misses) / positive_or_one(inner(normal, normal))
            x = job.model.clip([a - length * b for a, b in zip(now.x, normal, strict=True)])
            return now._replace(x=x, normal=normal)

        back = now._replace(x=now.nearest.x, normal=blank, length=now.length / 2)
        return select(is_lost, back, only_if(~is_lost & unfinished(now), step, now))

    def unfinished(now: Pull) -> Array:
        return (
            ~is_safe(job, now.nearest) & (now.setbacks < MAX_SETBACKS) & (now.passes < MAX_PASSES)
        )

    blank, one = [jnp.zeros_like(a) for a in x], jnp.ones_like(run.damping)
    first = Pull(run, start.x, blank, start, jnp.inf * one, one, count(0), count(0))
    return while_loop(unfinished, one_pass, first).run


def _promise(point: Point, forces: Array) -> Array:
    """To first order, the loss once the constraints that the point breaks are met."""
    costs = jnp.maximum(forces * point.values[1:], 0)
    return jnp.where(jnp.isfinite(point.violation), point.values[0] + jnp.sum(costs), jnp.inf)


def _misses(job: Job, point: Point, slopes: Array) -> Array:
    """How far x is from where each constraint is aimed at."""
    is_ineq, units = jnp.arange(slopes.size) < job.num_ineq, positive_or_one(slopes)
    distances = (point.values[1:] + jnp.where(is_ineq, 2 * point.tolerances, 0)) / units
    worst = jnp.max(jnp.where(is_ineq, distances, 0), initial=0)
    return one_sided(distances + jnp.where(is_ineq, OVERSHOOT * worst, 0), job.num_ineq)
