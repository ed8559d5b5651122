"""Measures how far each kink's argument and each constraint move when x moves by its own size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, noise, positive_or_one
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax.control import varying_with, while_loop
from jaxgoldstein.oracles._kinks.program import Program

NUM_SAMPLES = 8
SCATTER = 2.5  # so few samples cannot tell apart sizes that are within this factor


class Moves(NamedTuple):
    widths: list[Array]  # for each kink, the change in z for each unit of slope
    rows: Array  # (num_values,) the norms of the Jacobian's rows
    totals: Array  # (num_values,) the change when x is doubled, which is more for a long sum
    kink_offsets: list[Array]  # as `widths` and `rows`, for a move by the origin
    offsets: Array


def measure(
    program: Program, problem: FlatProblem, x: Array, sizes: Array, origin: Array, seed: Array
) -> Moves:
    change = jax.linearize(lambda x: program.run_exactly(problem, x)[:2], x)[1]

    def add(index: Array, sums: Any) -> Any:
        """Sample 0 is along x itself. Any after the usual ones are along the origin."""
        is_usual, is_extra = (index > 0) & (index <= NUM_SAMPLES), index > NUM_SAMPLES
        # Uniform entries have a variance of 1/3.
        move = 3**0.5 * jnp.where(is_usual, sizes, origin) * noise(x, seed + index - 1)
        rates, moves = change(jnp.where(index == 0, x - origin, move))
        squares = [
            k.apply(k.slopes.total, z * z) for k, z in zip(program.kinks, moves, strict=True)
        ]

        def added(wanted: Array, totals: Any) -> Any:
            return jax.tree.map(
                lambda a, b: a + jnp.where(wanted, b, 0), totals, (squares, rates**2)
            )

        along_x = jnp.where(index == 0, jnp.abs(rates), sums[2])
        return added(is_usual, sums[0]), added(is_extra, sums[1]), along_x

    zeros = (program.outer_zeros(x), jnp.zeros(problem.num_values, x.dtype))
    number = 1 + NUM_SAMPLES * (1 + count(jnp.any(origin != 0)))
    (squares, rows), extra, totals = while_loop(
        lambda now: now[0] < number,
        lambda now: (now[0] + 1, add(*now)),
        varying_with((count(0), (zeros, zeros, zeros[1])), x),
    )[1]
    widths = [_evened(a) / k.slopes.radius for a, k in zip(squares, program.kinks, strict=True)]
    groups = (rows[:1], problem.ineq_of(rows), problem.eq_of(rows))
    rows = jnp.concatenate([_evened(group) for group in groups])
    kink_offsets, offsets = jax.tree.map(lambda a: jnp.sqrt(_known(a) / NUM_SAMPLES), extra)
    return Moves(widths, rows, _known(totals), kink_offsets, offsets)


def _known(sizes: Array) -> Array:
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


def _evened(squares: Array) -> Array:
    """Root mean squares, drawn towards their geometric mean, which also stands in for a zero."""
    known = jnp.isfinite(squares) & (squares > 0)
    logs = jnp.log(jnp.where(known, squares / NUM_SAMPLES, 1)) / 2
    mean = jnp.sum(logs) / positive_or_one(jnp.sum(known).astype(logs.dtype))
    offsets = jnp.where(known, logs - mean, 0)
    return jnp.exp(mean + offsets - jnp.clip(offsets, -jnp.log(SCATTER), jnp.log(SCATTER)))
