"""Finds smooth pieces that span the kinks and constraints that are active at a solution.

Let C be the hull of the objective's nearby gradients plus the cone of the active constraints'.
Wolfe's method writes the point of C nearest a target with affinely independent pieces. A
certificate does that for the target 0, where symmetry can get by with too few: for ‖x‖₁, two. A
target that is tilted off 0 in a generic direction needs a piece for every dimension of C.
In many dimensions the last few pieces have weights below rounding, so more are then sampled, on the
same side of any kink that the tilt has left, for as long as they widen the span.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import (
    all_finite,
    argmax,
    count,
    dot,
    noise,
    norm,
    one_hot,
    positive_or_one,
    roundoff,
    select,
    take,
)
from jaxgoldstein._jax.control import varying_with, while_loop
from jaxgoldstein._sensitivity.chart import SMALLEST_KINK, Chart, jet, resolution, slopes
from jaxgoldstein.searches import _min_norm
from jaxgoldstein.searches._min_norm import Hull

MAX_NULL_STEPS = 6  # samples in a row that add nothing, after which each phase ends


class Pieces(NamedTuple):
    """K slots, of which the used ones come first. The others repeat the first."""

    points: Array  # (K, n + 1) where each was sampled
    rows: Array  # (K,)
    gradients: Array  # (K, n + 1) at the chart's origin
    values: Array  # (K,) likewise
    used: Array  # (K,)
    complete: Array  # whether the search ran to its end, and met only finite numbers


class Seeds(NamedTuple):
    """Pieces to try before sampling any: the first `number` of these."""

    points: Array
    rows: Array
    number: Array


class _Goal(NamedTuple):
    """Vectors here are laid out as `jet` gives them: a gradient, and then a value."""

    chart: Chart
    near: Array  # (rows,)
    tilt: Array  # (n + 1,)
    target: Array  # (n + 2,)
    metric: Array  # (n + 2,) 1 for the entries that count, and otherwise 0
    seeds: Seeds
    seed: Array


class _Search(NamedTuple):
    hull: Hull  # of jets, with the target taken off the objective's
    widening: Array  # whether Wolfe's method has ended
    iterations: Array
    null_steps: Array
    finite: Array


def find_pieces(
    chart: Chart, centre: Array, tilt: Array, follow_drift: Array, seeds: Seeds, seed: Array
) -> Pieces:
    """The pieces whose hull comes nearest to a point just off `centre`, in the direction `tilt`.

    Unless `follow_drift`, the gradients' last entries, which belong to the data, do not count.
    """
    target = jnp.append(centre + resolution(tilt) * tilt, jnp.zeros_like(tilt[0]))
    metric = jnp.append(jnp.ones_like(chart.x), jnp.stack([follow_drift, False]))
    goal = _Goal(chart, chart.near(), tilt, target, metric, seeds, seed)
    limit, no = seeds.number + 30 * tilt.size + 100, jnp.zeros((), bool)

    def unfinished(search: _Search) -> Array:
        return (search.null_steps < MAX_NULL_STEPS) & (search.iterations < limit) & search.finite

    start = varying_with(_Search(_min_norm.empty_hull(target), no, count(0), count(0), ~no), chart)
    hull, _, iterations, _, finite = while_loop(unfinished, lambda now: _sample(goal, now), start)
    order = jnp.argsort(hull.coefficients <= 0)
    used = hull.coefficients[order] > 0
    order = jnp.where(used, order, order[0])
    rows = jnp.maximum(hull.rows[order], 0)
    jets = hull.gradients[order] + jnp.where(rows[:, None] == 0, target[None, :], 0)
    complete = finite & (iterations < limit) & used[0]
    return Pieces(hull.points[order, :-1], rows, jets[:, :-1], jets[:, -1], used, complete)


def _sample(goal: _Goal, search: _Search) -> _Search:
    """Sample one point, and offer the hull the piece there that promises most."""
    chart, seeds, hull, first = goal.chart, goal.seeds, search.hull, search.iterations == 0
    seed = 7919 * goal.seed + 2 * search.iterations
    away = hull.direction()[:-1]
    heading = jnp.where(first, goal.tilt, -away / positive_or_one(jnp.max(jnp.abs(away))))
    # The heading runs along the kinks already found. Leave them, or rounding would pick sides.
    heading += noise(heading, seed) * jnp.where(
        search.widening, 0.03, 0.1 / (1 + search.null_steps**2)
    )
    seeded = ~first & (search.iterations <= seeds.number)
    slot = jnp.clip(search.iterations - 1, 0, seeds.rows.size - 1)
    point = chart.inside(jnp.where(seeded, take(seeds.points, slot), resolution(away) * heading))

    # All the pieces held have one slope, `level` or 0, along a direction that is normal to them.
    lifted = _unspanned(hull, jnp.append(goal.metric, 1) * noise(hull.basis[0], seed + 1))
    direction = jnp.where(search.widening, lifted[:-2], away)
    level = jnp.where(search.widening, -lifted[-1], dot(_nearest(goal, hull)[:-1], away))
    rates = jnp.add(*slopes(chart, point, direction))
    rates -= jnp.where(one_hot(count(0), rates.size), level + dot(goal.target[:-1], direction), 0)
    signs = jnp.where(chart.is_equality() & (rates > 0), -1, 1).astype(rates.dtype)
    pushes = jnp.zeros_like(rates).at[hull.rows].add(hull.weights())
    # An equality pushes one way at a time. Its pieces would otherwise cancel one another.
    gains = jnp.where(signs * pushes < 0, 0, -signs * rates)
    offers = jnp.where(
        search.widening, jnp.where(pushes != 0, jnp.abs(rates), 0), jnp.where(goal.near, gains, 0)
    )
    row = jnp.where(first, 0, jnp.where(seeded, take(seeds.rows, slot), argmax(offers)))

    found = jet(chart, point, row) - jnp.where(row == 0, goal.target, 0)
    novelty = _unspanned(hull, jnp.append(goal.metric * found, row == 0))
    gain = jnp.minimum(take(jnp.where(seeded, gains, offers), row), norm(novelty))
    wanted = all_finite(found) & (first | (gain > SMALLEST_KINK))
    entry = (jnp.append(point, jnp.zeros_like(point[0])), found, row)
    nearer = _min_norm.add(
        hull,
        *entry,
        factor=take(signs, row),
        metric=goal.metric,
        ray=row != 0,
        wanted=wanted & ~search.widening,
    )
    grown = select(wanted & search.widening, _widen(hull, *entry, novelty), nearer)

    null_steps = jnp.where(
        jnp.any(grown.coefficients != hull.coefficients) | seeded, 0, search.null_steps + 1
    )
    arrived = (null_steps >= MAX_NULL_STEPS) | (norm(_nearest(goal, grown)) <= 4 * roundoff(point))
    switch = ~search.widening & arrived & (search.iterations >= seeds.number)
    finite = search.finite & (seeded | (all_finite(offers) & all_finite(found)))
    return _Search(
        grown,
        search.widening | switch,
        search.iterations + 1,
        jnp.where(switch, 0, null_steps),
        finite,
    )


def _nearest(goal: _Goal, hull: Hull) -> Array:
    """From the target to the nearest point of the hull."""
    weights = hull.weights()
    total = jnp.sum(jnp.where(hull.rows == 0, weights, 0))
    return goal.metric * dot(weights, hull.gradients) / positive_or_one(total)


def _unspanned(hull: Hull, column: Array) -> Array:
    for _ in range(2):
        column -= dot(dot(hull.basis, column), hull.basis)
    return column


def _widen(hull: Hull, point: Array, gradient: Array, row: Array, novelty: Array) -> Hull:
    """Hold a piece that has no weight. After this the hull serves only as a basis."""
    free = hull.coefficients == 0
    slot = one_hot(argmax(free), free.size) & free
    return hull._replace(
        points=jnp.where(slot[:, None], point[None, :], hull.points),
        gradients=jnp.where(slot[:, None], gradient[None, :], hull.gradients),
        basis=jnp.where(slot[:, None], (novelty / norm(novelty))[None, :], hull.basis),
        rows=jnp.where(slot, row, hull.rows),
        coefficients=jnp.where(slot, 1, hull.coefficients),
        factors=jnp.where(slot, 0, hull.factors),
    )
