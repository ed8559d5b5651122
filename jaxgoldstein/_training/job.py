"""What a fit is given, and how it judges a point on all the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import roundoff, select
from jaxgoldstein._core.problem import closeness
from jaxgoldstein._jax.leaves import Frozen, Skeleton
from jaxgoldstein._training.duals import Duals
from jaxgoldstein._training.model import Leaves, Model, Shapes
from jaxgoldstein._training.rows.chunks import with_errors
from jaxgoldstein.accelerators._optax.lagrangian import one_sided

BATCHES_PER_CHUNK = 4  # without a reverse pass, these take about the memory of one step
MAX_CHUNK = 8192  # rows. A longer sum may drift by more than a margin should cost.
CAUTION = 1.5  # times its multiplier: what a violation is expected to cost


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    model: Model
    start: Leaves
    data: Any
    key: Array
    epochs: Any
    optimizer: Frozen = dataclasses.field(metadata={"static": True})
    batch_size: int = dataclasses.field(metadata={"static": True})
    history: int = dataclasses.field(metadata={"static": True})

    @property
    def skeleton(self) -> Skeleton:
        return self.model.skeleton

    @functools.cached_property
    def shapes(self) -> Shapes:
        batch = jax.eval_shape(lambda: jax.tree.map(lambda a: a[: self.batch_size], self.data))
        shapes = self.model.shapes(self.start, self.data, None)
        if shapes != self.model.shapes(self.start, batch, self.key):
            raise ValueError(
                "`ineq` and `eq` must have the same shapes for any batch, and cannot have one "
                "entry for each row. Reduce over the rows, with a mean for example."
            )
        return shapes

    @property
    def num_rows(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def num_ineq(self) -> int:
        return self.shapes.ineq.size

    def on_all_rows(self, function: Callable[..., Any]) -> Callable[[Leaves], tuple[Any, Any]]:
        """A function of the parameters: the outputs, and the rounding errors of their sums."""
        most_rows = min(BATCHES_PER_CHUNK * self.batch_size, MAX_CHUNK)
        return with_errors(function, self.start, self.data, most_rows)


class Point(NamedTuple):
    """Parameters that have been evaluated on all the data."""

    x: Leaves
    values: Array  # [loss, ineq, eq]
    errors: Array  # how much another order of summation may change each constraint
    tolerances: Array  # that, and the rounding within a row
    violation: Array  # infinite if a value is not finite


def judge(job: Job, x: Leaves, values: Array, errors: Array, duals: Duals) -> Point:
    errors = errors[1:]
    size = jnp.sqrt(inner(x, x) / job.model.layout.size)
    # Rounding errors grow with the terms of a sum, and with each parameter's own effect.
    scales = duals.spread + duals.growths[1:] + 4 * size * duals.slopes[1:]
    is_ineq, ulp = jnp.arange(scales.size) < job.num_ineq, roundoff(values)
    tolerances = jnp.where(is_ineq, 32 * ulp, closeness(values)) * scales + 2 * errors
    misses = jnp.abs(one_sided(values[1:], job.num_ineq))
    worst = jnp.max(jnp.where(is_ineq | (misses + errors > tolerances), misses, 0), initial=0)
    is_finite = jnp.isfinite(values[0]) & jnp.isfinite(size) & ~jnp.any(jnp.isnan(values))
    return Point(x, values, errors, tolerances, jnp.where(is_finite, worst, jnp.inf))


def is_safe(job: Job, point: Point) -> Array:
    """Feasible beyond rounding. A 0 that no sum's error can reach is exact, as if clipped there."""
    ineq, margins = point.values[1 : 1 + job.num_ineq], point.tolerances[: job.num_ineq]
    is_exact = (ineq == 0) & (point.errors[: job.num_ineq] == 0)
    return (point.violation == 0) & jnp.all((ineq <= -margins) | is_exact)


def is_clearly_violated(job: Job, point: Point) -> Array:
    """Beyond rounding. An equality is met within one tolerance, so this takes two."""
    return jnp.any(jnp.abs(one_sided(point.values[1:], job.num_ineq)) > 2 * point.tolerances)


def keep_better(job: Job, best: Point, point: Point) -> tuple[Point, Array]:
    """Algorithm 1's test: once a point is feasible, only a feasible and lower one replaces it."""
    is_lower = is_safe(job, point) & (~is_safe(job, best) | (point.values[0] < best.values[0]))
    is_better = is_lower | (point.violation < best.violation)
    return select(is_better, point, best), is_better


def more_promising(old: Point, new: Point, forces: Array) -> Point:
    """The one whose loss should be lower once it is made feasible. Far ones pay for the doubt."""

    def promise(point: Point) -> Array:
        price = CAUTION * jnp.sum(jnp.maximum(forces * point.values[1:], 0))
        return jnp.where(jnp.isfinite(point.violation), point.values[0] + price, jnp.inf)

    return select(promise(new) <= promise(old), new, old)


def inner(a: Leaves, b: Leaves) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(u * v) for u, v in zip(a, b, strict=True)]))
