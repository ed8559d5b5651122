"""The problem as every part of the solver sees it: one function of one flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import positive_or_one, roundoff, tail

OBJECTIVE = -1  # the objective's number in a certificate's `rows`


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """For each parameter, its value if that is known while the solve is traced; otherwise None."""

    arrays: list[Any]


class Answer(NamedTuple):
    """The functions at one point."""

    x: Array  # (n,)
    values: Array  # (num_values,)
    slopes: Array  # (num_values,) along the direction that was asked for
    jacobian: Array  # (num_values, n)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatProblem:
    """Minimise `values(x)[0]`; the next `num_ineq` values are <= 0, and the rest are 0."""

    parameters: list[Array]  # every array that the user's functions read, besides x
    lower: Array | None  # (n,), perhaps with infinite entries; None exactly when `upper` is
    upper: Array | None
    function: Callable[[list[Array], Array], Array] = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})
    num_ineq: int = dataclasses.field(metadata={"static": True})
    num_eq: int = dataclasses.field(metadata={"static": True})
    layout: Any = dataclasses.field(default=None, metadata={"static": True})  # of the user's x0
    constant: Array | None = None  # what is plainly added to f
    known: Known | None = dataclasses.field(default=None, metadata={"static": True})
    answer: Answer | None = None  # stands for the functions, in a step on data alone
    # `function` with its repeats, whose kinks an older certificate may list.
    as_written: Any = dataclasses.field(default=None, metadata={"static": True})

    def values(self, x: Array) -> Array:
        return self.function(self.parameters, x) if self.answer is None else self.answer.values

    @property
    def num_values(self) -> int:
        return 1 + self.num_ineq + self.num_eq

    @property
    def bounded(self) -> bool:
        return self.lower is not None

    @property
    def first_eq_row(self) -> int:
        """Certificate rows run over inequalities, lower bounds, upper bounds, then equalities."""
        return self.num_ineq + 2 * self.size

    def level(self, f: Array) -> Array:
        """|f|, or less if it is mostly a constant."""
        return jnp.minimum(jnp.abs(f), jnp.abs(f if self.constant is None else f - self.constant))

    def ineq_of(self, values: Array) -> Array:
        return tail(values, 1)[: self.num_ineq]

    def eq_of(self, values: Array) -> Array:
        return tail(values, 1 + self.num_ineq)

    def box(self, like: Array) -> tuple[Array, Array]:
        if self.lower is None or self.upper is None:
            return jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)
        return self.lower, self.upper

    def outline(self) -> "FlatProblem":
        """The shapes and bounds alone. A `jit` that takes this is traced once for all functions."""
        sizes = (self.size, self.num_ineq, self.num_eq)
        return FlatProblem([], self.lower, self.upper, _no_function, *sizes, constant=self.constant)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.bounded else x

    def bound_values(self, x: Array) -> Array:
        """The 2n bounds, written as inequalities."""
        lower, upper = self.box(x)
        return jnp.concatenate([lower - x, x - upper])

    def row_of(self, index: Array) -> Array:
        """The certificate row of an entry of `values`."""
        return index - 1 + jnp.where(index > self.num_ineq, 2 * self.size, 0).astype(index.dtype)

    def index_of(self, row: Array) -> Array:
        """The entry of `values` for a certificate row that is not a bound."""
        return jnp.where(row >= self.first_eq_row, row + 1 - 2 * self.size, row + 1)

    def is_bound(self, row: Array) -> Array:
        return (row >= self.num_ineq) & (row < self.first_eq_row)


def _no_function(parameters: list[Array], x: Array) -> Array:
    raise TypeError("A problem's outline cannot be evaluated.")


class Scales(NamedTuple):
    """The problem's own units. Every default tolerance is relative to these."""

    variables: Array  # (n,) the size of each variable at the start
    gradient: Array  # (n,) the objective's gradient at the first feasible point; 0 if unknown
    rows: Array  # (num_values,) how much each value changes when x moves by its extent
    first_rows: Array  # the same, at the first feasible point
    pinched: Array  # (num_ineq,) inequalities that leave no interior, and so act as equalities
    origin: Array  # (n,) 0, but for a variable whose distance from 0 is an offset and no size
    offsets: Array  # (num_values,) as `rows`, for a move by `origin`: it only adds to the rounding

    def extent(self, x: Array) -> Array:
        """The size of each variable at x. If all are near 0, the start keeps it from vanishing."""
        own = jnp.abs(x - self.origin)
        shrinkage = jnp.clip(jnp.max(own / positive_or_one(self.variables)), 1e-3, 1)
        return jnp.maximum(own, shrinkage * self.variables)

    def constraint_terms(self, weights: Array) -> Array:
        """Σ multiplier × the size of its constraint's terms. `weights` begin with f's."""
        return jnp.sum((jnp.abs(weights) * (self.rows + self.offsets))[1:])

    def margins(self, problem: FlatProblem) -> Array:
        """Slack that keeps an inequality met when another compilation rounds it differently."""
        rounding = 4 * roundoff(self.rows) * problem.ineq_of(self.rows + self.offsets)
        return jnp.where(self.pinched, -problem.ineq_of(self._closeness()), rounding)

    def inexact(self, problem: FlatProblem) -> Array:
        """(num_values − 1,) which constraints are met only to a tolerance."""
        return jnp.concatenate([self.pinched, jnp.ones(problem.num_eq, bool)])

    def tolerances(self, problem: FlatProblem) -> Array:
        """(num_values − 1,) how far each constraint may be missed: 0 if it has an interior."""
        return jnp.where(self.inexact(problem), self._closeness()[1:], 0)

    def eq_tolerances(self, problem: FlatProblem) -> Array:
        return problem.eq_of(self._closeness())

    def _closeness(self) -> Array:
        return closeness(self.rows) * self.rows + 8 * roundoff(self.rows) * self.offsets


def closeness(like: Array) -> float:
    """How closely an equality is met, relative to its scale."""
    return max(1e-9, 50 * roundoff(like))


def guess_scales(problem: FlatProblem, x: Array) -> Scales:
    """Scales from the start alone, before any gradient is known."""
    peak = jnp.max(jnp.abs(x))
    variables = jnp.broadcast_to(jnp.where(peak > 0, peak, 1), x.shape)
    rows = jnp.zeros(problem.num_values, x.dtype)
    zeros, pinched = jnp.zeros_like(x), jnp.zeros(problem.num_ineq, bool)
    return Scales(variables, zeros, rows, rows, pinched, zeros, rows)


def is_same(values: Array, others: Array, scales: Scales) -> Array:
    """Whether two evaluations at one point differ by no more than another order of rounding."""
    ulp = roundoff(values)
    sizes = jnp.abs(values) + scales.rows + ulp**0.25 * (scales.first_rows + scales.offsets)
    room = ulp**0.5 * jnp.where(sizes > 0, sizes, 1)
    room = jnp.where(jnp.isfinite(room), room, 0)
    return jnp.all(jnp.isclose(values, others, rtol=0, atol=room, equal_nan=True))


def with_bounds(gradient: Array, multipliers: Array) -> Array:
    """A Lagrangian's gradient, given the 2n bounds' multipliers. Without bounds they are empty."""
    n = gradient.size
    return gradient + multipliers[n:] - multipliers[:n] if multipliers.size else gradient


def excesses(problem: FlatProblem, values: Array) -> Array:
    """(num_values − 1,) by how much each constraint is missed; negative inside an inequality."""
    return jnp.concatenate([problem.ineq_of(values), jnp.abs(problem.eq_of(values))])


def violation(problem: FlatProblem, values: Array, tolerances: Any = 0) -> Array:
    """The worst constraint's violation: 0 if all are met, and infinite if any is NaN."""
    excess = excesses(problem, values)
    excess = jnp.where(excess <= tolerances, 0, excess)
    return jnp.max(jnp.where(jnp.isnan(excess), jnp.inf, excess), initial=0)
