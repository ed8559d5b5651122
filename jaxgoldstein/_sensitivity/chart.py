"""The problem near its solution, in units in which everything is of order one.

A point p = (y, s) stands for the variables x + extent·y and the data θ + s·drift. The drift is one
generic change of all the data being differentiated, so a derivative that exists along it exists,
barring coincidence, along any other.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, dot, noise, one_hot, positive_or_one, roundoff, take
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.oracles._linearize import linearize

# Gradients that differ by less than this, once carried to the same point, are of one smooth piece.
SMALLEST_KINK = 3e-5
NUM_SAMPLES = 4


def resolution(like: Array) -> float:
    """The distance at which pieces are sampled. It is far above rounding; its square is not."""
    return 3e-6 if like.dtype == jnp.float64 else 3e-4


def generic(like: Array, seed: Array | int) -> Array:
    """Entries of either sign, between 1/2 and 1 in size."""
    entries = noise(like, jnp.asarray(seed)).reshape(like.shape)
    return (jnp.sign(entries) + entries) / 2


class Chart(NamedTuple):
    """Its rows are the problem's values, followed by any bounds written as inequalities."""

    problem: FlatProblem
    x: Array  # (n,)
    extent: Array  # (n,)
    drift: dict[int, Array]  # by position among the problem's leaves
    units: Array  # (rows,)

    def origin(self) -> Array:
        return jnp.zeros(self.x.size + 1, self.x.dtype)

    def values(self, point: Array) -> Array:
        problem, x = self._problem_at(point[-1]), self.x + self.extent * point[:-1]
        bounds = [problem.bound_values(x)] if problem.bounded else []
        return jnp.concatenate([problem.values(x), *bounds]) / self.units

    def inside(self, point: Array) -> Array:
        """The point, bounced back off any bound that it has crossed, where a kink may also lie."""
        if not self.problem.bounded:
            return point
        lower, upper = self._problem_at(point[-1]).box(self.x)
        y = point[:-1]
        low, high = (lower - self.x) / self.extent, (upper - self.x) / self.extent
        y += 1.25 * (jnp.clip(y, low, high) - y)
        return jnp.append(jnp.clip(y, low, high), point[-1])

    def is_equality(self) -> Array:
        rows = jnp.arange(self.units.size)
        return (rows > self.problem.num_ineq) & (rows < self.problem.num_values)

    def near(self) -> Array:
        """The rows that may be active: the objective, equalities, and what is almost violated."""
        values = self.values(self.origin())
        return one_hot(count(0), values.size) | self.is_equality() | (values > -resolution(values))

    def _problem_at(self, s: Array) -> FlatProblem:
        leaves = jax.tree.leaves(self.problem)
        moved = {k: leaves[k] + s.astype(change.dtype) * change for k, change in self.drift.items()}
        return with_leaves(self.problem, moved)


def with_leaves(problem: FlatProblem, changed: dict[int, Array]) -> FlatProblem:
    leaves, treedef = jax.tree.flatten(problem)
    return jax.tree.unflatten(treedef, [changed.get(k, leaf) for k, leaf in enumerate(leaves)])


@jax.jit
def piece(chart: Chart, point: Array, row: Array) -> tuple[Array, Array]:
    """The value and gradient of a row at a point."""
    values, _, pullback = linearize(chart.values, point)
    return take(values, row), pullback(one_hot(row, values.size).astype(point.dtype))


def jet(chart: Chart, point: Array, row: Array) -> Array:
    """The gradient and then the value, at the origin, of the smooth piece that holds at `point`."""
    (value, gradient), (_, change) = jax.jvp(lambda p: piece(chart, p, row), (point,), (-point,))
    return jnp.append(gradient + change, value - dot(gradient + change / 2, point))


@jax.jit
def slopes(chart: Chart, point: Array, direction: Array) -> tuple[Array, Array]:
    """Each row's slope at a point, and what its smooth piece adds on the way to the origin."""
    return jax.jvp(lambda p: linearize(chart.values, p, direction).slope, (point,), (-point,))


def drift_of(problem: FlatProblem, extent: Array, varied: list[int]) -> dict[int, Array]:
    """A generic change of the problem's leaves at the positions `varied`."""
    leaves, drift = jax.tree.leaves(problem), {}
    for position in varied:
        leaf = leaves[position]
        size = jnp.where(jnp.isfinite(leaf), jnp.abs(leaf), 0)
        size = positive_or_one(jnp.maximum(size, jnp.mean(size)))
        is_bound = position >= len(problem.parameters)
        drift[position] = (extent if is_bound else size) * generic(size, 100 + position)
    return drift


def chart_at(problem: FlatProblem, x: Array, extent: Array, varied: list[int]) -> Chart:
    """The chart for derivatives with respect to those leaves."""
    drift = drift_of(problem, extent, varied)
    units = jnp.concatenate(
        [jnp.ones(problem.num_values, x.dtype), *[extent] * 2 * problem.bounded]
    )
    # `jit` keeps its static arguments for ever, and these would hold data.
    problem = dataclasses.replace(problem, known=None)
    return _rescale(Chart(problem, x, extent, drift, units))


def _rescale(chart: Chart) -> Chart:
    """Give each row a gradient or a curvature of about 1, and the drift an effect of about 1."""
    radius, last = resolution(chart.x), one_hot(count(chart.x.size), chart.x.size + 1)

    def sample(index: Array) -> tuple[Array, Array]:
        point = chart.inside(jnp.where(last, 0, radius * generic(chart.origin(), index // 2)))
        slope, change = slopes(chart, point, jnp.where(index % 2 == 0, point / radius, last))
        return slope, change / radius

    def largest(samples: Array) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(samples), jnp.abs(samples), 0), axis=0)

    slope, curvature = jax.lax.map(sample, jnp.arange(2 * NUM_SAMPLES))
    sizes = positive_or_one(
        jnp.maximum(largest(slope[::2]), largest(curvature[::2]) / chart.x.size)
    )
    sizes = jnp.where(jnp.arange(sizes.size) < chart.problem.num_values, sizes, 1)
    chart = chart._replace(units=chart.units * sizes)

    # A rate that all of the objective's pieces share moves nothing, but its rounding must not show.
    rates = slope[1::2]
    shared = jnp.where(one_hot(count(0), sizes.size), rates[0], 0)
    rounding = 10 * roundoff(rates) / SMALLEST_KINK * shared
    effects = (
        largest(jnp.concatenate([rates - shared[None], curvature[1::2], rounding[None]])) / sizes
    )
    effect = jnp.max(jnp.where(chart.near(), effects, 0), initial=0.01)
    return chart._replace(
        drift={k: a / effect.astype(a.real.dtype) for k, a in chart.drift.items()}
    )
