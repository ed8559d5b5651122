"""What a method on data alone may ask of the user's functions, and how it reads the answer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, one_hot, take
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.oracles._linearize import Linearization, linearize

MAX_TABLE_SIZE = 100  # variables. Beyond this, a solve's state is too large to pass around.

# The kinds of query. GRADIENTS break ties in any way, and SLOPES along the query's direction.
NOTHING, VALUES, GRADIENTS, SLOPES, SNAP = range(5)


class Query(NamedTuple):
    kind: Array
    x: Array  # (n,)
    direction: Array  # (n,) for SNAP, the variables' sizes


@dataclasses.dataclass(frozen=True)
class _Table:
    """Stands in for a pullback. `jacobian_of` and `row_of` read it."""

    jacobian: Array


def query_for(kind: Array | int, x: Array, direction: Array | None = None) -> Query:
    return Query(count(kind), x, jnp.zeros_like(x) if direction is None else direction)


def has_few_rows(problem: FlatProblem) -> bool:
    """Each row of a Jacobian costs a reverse pass, so there must not be many more than n."""
    return problem.num_values - 1 <= 200 + 2 * problem.size


def fits_a_table(problem: FlatProblem) -> bool:
    return problem.size <= MAX_TABLE_SIZE and has_few_rows(problem)


def evaluate(problem: FlatProblem, x: Array, direction: Array | None = None) -> Linearization:
    """`linearize`, or the answer that was given in its place."""
    if problem.answer is None:
        return linearize(problem.values, x, direction)
    _, values, slopes, jacobian = problem.answer
    return Linearization(values, slopes, _Table(jacobian))  # type: ignore[arg-type]


def jacobian_of(at: Linearization) -> Array:
    if isinstance(at.pullback, _Table):
        return at.pullback.jacobian
    if at.value.size == 1:
        return at.pullback(jnp.ones_like(at.value))[None, :]
    return jax.vmap(at.pullback)(jnp.eye(at.value.size, dtype=at.value.dtype))


def row_of(problem: FlatProblem, at: Linearization, index: Array) -> Array:
    """Where an answer could be given, this rounds as that would."""
    if fits_a_table(problem):
        return take(jacobian_of(at), index)
    return at.pullback(one_hot(index, at.value.size).astype(at.value.dtype))
