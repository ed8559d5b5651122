"""Solves with the merit's Hessian, from products with it.

Conjugate gradients serve any size. Where they prove slow and n allows, the matrix is formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import (
    all_finite,
    count,
    dot,
    noise,
    one_hot,
    positive_or_one,
    roundoff,
)
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax.control import only_if, varying_with, while_loop
from jaxgoldstein.accelerators._multipliers.state import Newton

MAX_DIRECT_SIZE = 2048
MAX_ITERATIONS = 2000
BATCH_ENTRIES = 2**19  # in the largest array of a batch of products, so that it stays in cache
NUM_SAMPLES = 6


class System(NamedTuple):
    """Hessian + diagonal. Its methods measure each variable in its own size."""

    problem: FlatProblem
    product: Callable[[Array, Array | None], Array]  # from `curvature_at`
    diagonal: Array
    sizes: Array  # 0 for a variable that is fixed

    def times(self, v: Array) -> Array:
        return self._scaled(v, None) + self._own_diagonal() * v

    def preconditioner(self, seed: Array) -> Array:
        """The norms of the Lagrangian's rows, and about the diagonal of the penalties' JᵀρJ.

        A penalty's own rows would not do: one dense constraint would swamp all else.
        """
        nothing, per_row = (
            jnp.zeros_like(self.sizes),
            jnp.zeros(self.problem.num_values - 1, self.sizes.dtype),
        )

        def mean_square(sample: Callable[[Array], Array]) -> Array:
            def add(index: Array, total: Array) -> Array:
                return total + sample(seed + index) ** 2 / NUM_SAMPLES

            return lax.fori_loop(count(0), count(NUM_SAMPLES), add, nothing)

        rows = mean_square(lambda k: self._scaled(jnp.sign(noise(nothing, k)), per_row)) ** 0.5
        if per_row.size:
            rows += mean_square(lambda k: self._scaled(nothing, jnp.sign(noise(per_row, k))))
        return rows + self._own_diagonal()

    def _scaled(self, v: Array, u: Array | None) -> Array:
        return jnp.where(self.sizes > 0, self.sizes * self.product(self.sizes * v, u), 0)

    def _own_diagonal(self) -> Array:
        return jnp.where(self.sizes > 0, self.sizes**2 * self.diagonal, 1)


def solve(system: System, right: Array, newton: Newton, widest: int) -> tuple[Array, Newton]:
    """`widest` is the size of the program's largest array."""
    n, right = right.size, system.sizes * right
    # The number of products that costs about as much as forming the matrix and factorising it.
    work = widest + sum(jnp.size(a) for a in system.problem.parameters) // 40
    limit = min(30 + n // 4 + n**3 // (10**6 + 1000 * work), MAX_ITERATIONS)

    def directly(_: Array) -> Array:
        return _factorised(system, right, max(1, BATCH_ENTRIES // widest))

    can_factorise, weights = n <= MAX_DIRECT_SIZE, system.preconditioner(newton.products)
    allowed = jnp.where(newton.is_direct, 0, limit)
    y, made = conjugate_gradients(system.times, weights, right, newton.forcing, allowed)
    y = only_if(newton.is_direct, directly, y) if can_factorise else y
    made = jnp.where(newton.is_direct, limit, made + NUM_SAMPLES)
    return system.sizes * y, newton._replace(
        is_direct=can_factorise & (made >= limit),
        steps=newton.steps + 1,
        products=newton.products + made,
    )


def conjugate_gradients(
    times: Callable[[Array], Array],
    weights: Array,
    right: Array,
    forcing: Array | float,
    limit: Array | int,
) -> tuple[Array, Array]:
    """A solution that leaves the share `forcing` of the residual, and the products that it took."""
    first = dot(right, right / weights)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        made, y, residual, heading, size = carry
        image = times(heading)
        bend = dot(heading, image)
        # Along negative curvature, take the step that its opposite would give, and stop.
        length = size / positive_or_one(jnp.abs(bend))
        residual -= length * image
        smaller = jnp.where(bend > 0, dot(residual, residual / weights), 0)
        turned = residual / weights + smaller / size * heading
        return made + 1, y + length * heading, residual, turned, smaller

    start: tuple[Array, ...] = (count(0), jnp.zeros_like(right), right, right / weights, first)
    made, y, *_ = while_loop(
        lambda c: (c[0] < limit) & (c[-1] > forcing**2 * first), iterate, start
    )
    return y, made


def _factorised(system: System, right: Array, batch_size: int) -> Array:
    n = right.size
    batches = -(-n // batch_size)
    indices = jnp.arange(batches * -(-n // batches), dtype=jnp.int32).reshape(batches, -1)
    rows = lax.map(jax.vmap(lambda i: system.times(one_hot(i, n).astype(right.dtype))), indices)
    matrix = rows.reshape(-1, n)[:n]

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tried, shift, _ = carry
        factor = lax.linalg.cholesky(matrix + jnp.diag(shift), symmetrize_input=False)
        # An indefinite matrix gives NaN, and is shifted further each time.
        return tried + 1, 30 * shift, jax.scipy.linalg.cho_solve((factor, True), right)

    least = roundoff(right) * jnp.abs(jnp.diagonal(matrix))
    start = varying_with((count(0), least, jnp.full_like(right, jnp.nan)), right)
    return while_loop(lambda c: (c[0] < 14) & ~all_finite(c[2]), attempt, start)[2]
