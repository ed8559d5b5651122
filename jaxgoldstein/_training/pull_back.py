"""Moves the end of training the short way into the feasible set, by gradients on all the data.

It runs L-BFGS on the squared distances to the constraints, each aimed a little inside, and stops at
the first feasible point. Its first step is Newton's for one constraint, and is often enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, dot, positive_or_one, select
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._training.epochs import Run, offer
from jaxgoldstein._training.job import Job, is_safe, judge, more_promising
from jaxgoldstein.accelerators._optax.lagrangian import free_part, one_sided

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
    moves: Array  # (MEMORY, n) the newest first
    turns: Array  # the gradient's changes along them


class Pull(NamedTuple):
    run: Run
    descent: Descent
    depth: Array
    is_done: Array
    idle: Array
    stalls: Array
    passes: Array


def pull_back(job: Job, run: Run) -> Run:
    """Offer the last iterate, and then the most promising point, made feasible."""
    layout, duals, forces = job.model.layout, run.walk.learner.duals, run.walk.means.forces
    values_at = job.on_all_rows(job.model.values)
    last = judge(job, run.walk.x, *values_at(run.walk.x), duals)
    run = offer(job, run, last)
    if not forces.size:
        return run
    start = more_promising(run.hopeful, last, forces)
    sides = zip(*job.model.box(start.x), strict=True)
    vectors = (start.x, job.model.clip(job.start), *sides)
    x, first, lower, upper = (layout.join(leaves, forces.dtype) for leaves in vectors)
    # What the optimiser has never moved, it may have been told to leave alone.
    movable = x != first
    units, is_ineq = positive_or_one(duals.slopes[1:]), jnp.arange(forces.size) < job.num_ineq

    def one_pass(now: Pull) -> Pull:
        trial = jnp.clip(now.descent.base + now.descent.step, lower, upper)
        values, pull, errors = jax.vjp(lambda z: values_at(layout.split(z)), trial, has_aux=True)
        point = judge(job, layout.split(trial), values, errors, duals)
        aims = jnp.where(is_ineq, 2 * point.tolerances / units + now.depth, 0)
        misses = one_sided(values[1:] / units + aims, job.num_ineq)
        value = jnp.where(jnp.isfinite(point.violation), dot(misses, misses) / 2, jnp.inf)
        (gradient,) = pull(jnp.append(0, misses / units).astype(values.dtype))
        gradient = jnp.where(movable, free_part(gradient, trial, lower, upper), 0)
        descent = _descend(now.descent, trial, value, gradient)
        idle = jnp.where(value < 0.99 * now.descent.value, 0, now.idle + 1)
        stalled = idle >= MAX_IDLE
        return Pull(
            run=offer(job, now.run, point),
            descent=select(stalled, _new_descent(descent.base), descent),
            depth=jnp.where(stalled, now.depth / 30, now.depth),
            is_done=is_safe(job, point),
            idle=jnp.where(stalled, 0, idle),
            stalls=now.stalls + stalled,
            passes=now.passes + 1,
        )

    def unfinished(now: Pull) -> Array:
        return ~now.is_done & (now.stalls < MAX_STALLS) & (now.passes < MAX_PASSES)

    depth = DEPTH * jnp.max(jnp.where(is_ineq, start.values[1:] / units, 0), initial=0)
    begun = Pull(run, _new_descent(x), depth, is_safe(job, start), count(0), count(0), count(0))
    return while_loop(unfinished, one_pass, begun).run


def _new_descent(x: Array) -> Descent:
    zeros, table = jnp.zeros_like(x), jnp.zeros((MEMORY, x.size), x.dtype)
    return Descent(x, jnp.full((), jnp.inf, x.dtype), zeros, zeros, table, table)


def _descend(now: Descent, x: Array, value: Array, gradient: Array) -> Descent:
    move, turn = x - now.base, gradient - now.gradient
    pushed = (jnp.concatenate([a[None], b[:-1]]) for a, b in ((move, now.moves), (turn, now.turns)))
    moves, turns = select(dot(move, turn) > 0, tuple(pushed), (now.moves, now.turns))
    curvatures = positive_or_one(jnp.sum(moves * turns, axis=1))

    def strip(rest: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        share = dot(pair[0], rest) / pair[2]
        return rest - share * pair[1], share

    def restore(step: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        return step + (pair[3] - dot(pair[1], step) / pair[2]) * pair[0], None

    rest, shares = lax.scan(strip, gradient, (moves, turns, curvatures))
    newest, newton = dot(turns[0], turns[0]), 2 * value / positive_or_one(dot(gradient, gradient))
    scale = jnp.where(newest > 0, curvatures[0] / positive_or_one(newest), newton)
    step, _ = lax.scan(restore, scale * rest, (moves, turns, curvatures, shares), reverse=True)
    onward = Descent(x, value, gradient, -step, moves, turns)
    return select(value < now.value, onward, now._replace(step=now.step / 4))
