"""What a fit is given, and how it judges a point on all the data."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import roundoff, select
from jaxgoldstein._core.problem import closeness
from jaxgoldstein._jax.jaxprs import all_equations
from jaxgoldstein._jax.leaves import Frozen, Skeleton
from jaxgoldstein._training.duals import Duals
from jaxgoldstein._training.forms import Form
from jaxgoldstein._training.model import Leaves, Model, Shapes, inner
from jaxgoldstein._training.modules import Buffers
from jaxgoldstein.accelerators._augmented import are_inequalities, one_sided

CAUTION = 1.5  # times its multiplier: what a violation is expected to cost
# By default these devices cut the float32 operands of a product to TF32, and to bfloat16.
PRODUCT_ROUNDOFF = {"gpu": 2.0**-10, "tpu": 2.0**-7}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    model: Model
    start: Leaves
    key: Array
    form: Form  # of the training data
    optimizer: Frozen = dataclasses.field(metadata={"static": True})
    history: int = dataclasses.field(metadata={"static": True})
    records_x: bool = dataclasses.field(metadata={"static": True})

    @property
    def skeleton(self) -> Skeleton:
        return self.model.skeleton

    def checker(self, buffers: Buffers) -> Model:
        return self.model.holding(buffers, is_training=False)

    @functools.cached_property
    def shapes(self) -> Shapes:
        whole = self.form.like(self.form.num_rows)
        return self.checker(self.model.buffers).shapes(self.start, whole, None)

    @property
    def num_ineq(self) -> int:
        return self.shapes.ineq.size

    def check_shapes(self) -> None:
        batch = self.form.like(self.form.batch_size)
        if self.shapes != self.model.shapes(self.start, batch, self.key):
            raise ValueError(
                "`ineq` and `eq` must have the same shapes for any batch, and cannot have one "
                "entry for each row. Reduce over the rows, with a mean for example."
            )

    @functools.cached_property
    def product_roundoff(self) -> float:
        """Whether a product is cut depends on its kernel, and so on the number of rows."""
        if not (coarse := PRODUCT_ROUNDOFF.get(jax.default_backend(), 0.0)):
            return 0.0
        values, batch = (
            self.checker(self.model.buffers).values,
            self.form.like(self.form.batch_size),
        )
        return coarse * any(
            equation.primitive.name in ("dot_general", "conv_general_dilated")
            and equation.invars[0].aval.dtype != jnp.float64
            and equation.params["precision"] != (lax.Precision.HIGHEST,) * 2
            for equation in all_equations(jax.make_jaxpr(values)(self.start, batch, None))
        )


class Check(NamedTuple):
    """The functions on one whole set of rows."""

    values: Array  # [loss, ineq, eq]
    errors: Array  # how much another order of summation may change each


class Point(NamedTuple):
    """Parameters that have been checked. Each table has a row for `data`, then for `validation`."""

    x: Leaves
    buffers: Buffers
    values: Array  # [loss, ineq, eq]
    errors: Array  # of the constraints
    tolerances: Array  # those, and the rounding within a row
    violation: Array  # infinite if a value is not finite

    @property
    def loss(self) -> Array:
        return self.values[0, 0]

    @property
    def score(self) -> Array:
        """The loss by which points are compared."""
        return self.values[-1, 0]

    @property
    def constraints(self) -> Array:
        return self.values[:, 1:]


def judge(job: Job, x: Leaves, buffers: Buffers, checks: list[Check], duals: Duals) -> Point:
    values, errors = _tables(checks)
    # Rounding errors grow with the terms of a sum, and with each parameter's own effect.
    scales = duals.spread + duals.growths[1:] + 4 * _size(job, x) * duals.slopes[1:]
    shares = jnp.where(
        are_inequalities(scales, job.num_ineq), 32 * roundoff(values), closeness(values)
    )
    tolerances = ((shares + job.product_roundoff) * scales)[None] + 2 * errors
    return _with_violation(job, Point(x, buffers, values, errors, tolerances, values[0, 0]))


def judge_again(job: Job, point: Point, checks: list[Check]) -> Point:
    """A saved point's values may be those of other data, or of other functions."""
    values, errors = _tables(checks)
    tolerances = point.tolerances + 2 * jnp.maximum(errors - point.errors, 0)
    return _with_violation(job, point._replace(values=values, errors=errors, tolerances=tolerances))


def _tables(checks: list[Check]) -> tuple[Array, Array]:
    return jnp.stack([a.values for a in checks]), jnp.stack([a.errors[1:] for a in checks])


def _with_violation(job: Job, point: Point) -> Point:
    misses = jnp.abs(one_sided(point.constraints, job.num_ineq))
    counts = are_inequalities(misses, job.num_ineq) | (misses + point.errors > point.tolerances)
    is_finite = jnp.all(jnp.isfinite(point.values[:, 0])) & jnp.isfinite(_size(job, point.x))
    is_finite &= ~jnp.any(jnp.isnan(point.values))
    worst = jnp.max(jnp.where(counts, misses, 0), initial=0)
    return point._replace(violation=jnp.where(is_finite, worst, jnp.inf))


def is_safe(job: Job, point: Point) -> Array:
    """Feasible beyond rounding. A 0 that no sum's error can reach is exact, as if clipped there."""
    tables = (point.constraints, point.tolerances, point.errors)
    ineq, margins, errors = (table[:, : job.num_ineq] for table in tables)
    return (point.violation == 0) & jnp.all((ineq <= -margins) | ((ineq == 0) & (errors == 0)))


def is_clearly_violated(job: Job, point: Point) -> Array:
    """Beyond rounding. An equality is met within one tolerance, so this takes two."""
    return jnp.any(jnp.abs(one_sided(point.constraints, job.num_ineq)) > 2 * point.tolerances)


def keep_better(job: Job, best: Point, point: Point) -> tuple[Point, Array]:
    """Algorithm 1's test: once a point is feasible, only a feasible and lower one replaces it."""
    is_lower = is_safe(job, point) & (~is_safe(job, best) | (point.score < best.score))
    is_better = is_lower | (point.violation < best.violation)
    return select(is_better, point, best), is_better


def is_more_promising(new: Point, old: Point, estimates: Array) -> Array:
    """Whether its loss should be lower once it is made feasible. Far ones pay for the doubt."""

    def promise(point: Point) -> Array:
        price = CAUTION * jnp.sum(jnp.max(estimates[None] * point.constraints, axis=0, initial=0))
        return jnp.where(jnp.isfinite(point.violation), point.score + price, jnp.inf)

    return promise(new) <= promise(old)


def _size(job: Job, x: Leaves) -> Array:
    return jnp.sqrt(inner(x, x) / job.model.layout.size)
