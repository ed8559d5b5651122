"""Measures how far each kink's argument and each constraint move when x moves by its own size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, noise, positive_or_one
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.slopes import Slopes

NUM_SAMPLES = 8
SCATTER = 2.5  # so few samples cannot tell apart sizes that are within this factor


class Units(NamedTuple):
    widths: list[Array]  # for each kink, the change in z for each unit of slope
    rows: Array  # (num_values,) the norms of the Jacobian's rows
    totals: Array  # (num_values,) the change when x is doubled, which is more for a long sum


def measure(program: Program, problem: FlatProblem, x: Array, sizes: Array, seed: Array) -> Units:
    def exact(slopes: Slopes, z: Array, _: None) -> tuple[Array, Array]:
        return slopes.value(z), z

    def outputs(x: Array) -> tuple[Array, list[Array]]:
        return program.run(problem, x, exact, [None] * len(program.kinks))[:2]

    change = jax.linearize(outputs, x)[1]

    def add(index: Array, sums: Any) -> Any:
        # Uniform entries have a variance of 1/3. The last sample is along x itself.
        is_last = index == NUM_SAMPLES
        rates, moves = change(jnp.where(is_last, x, 3**0.5 * sizes * noise(x, seed + index)))
        squares = [
            k.apply(k.slopes.total, z * z) for k, z in zip(program.kinks, moves, strict=True)
        ]
        more = jax.tree.map(
            lambda a, b: a + jnp.where(is_last, 0, b), sums[:2], (squares, rates**2)
        )
        return *more, jnp.abs(rates)

    per_value = jnp.zeros(problem.num_values, x.dtype)
    start = varying_with((program.outer_zeros(x), per_value, per_value), x)
    squares, rows, totals = lax.fori_loop(count(0), count(NUM_SAMPLES + 1), add, start)
    widths = [_evened(a) / k.slopes.radius for a, k in zip(squares, program.kinks, strict=True)]
    groups = jnp.split(rows, [1, 1 + problem.num_ineq])
    rows = jnp.concatenate([_evened(group) for group in groups])
    return Units(widths, rows, jnp.where(jnp.isfinite(totals), totals, 0))


def _evened(squares: Array) -> Array:
    """Root mean squares, drawn towards their geometric mean, which also stands in for a zero."""
    known = jnp.isfinite(squares) & (squares > 0)
    logs = jnp.log(jnp.where(known, squares / NUM_SAMPLES, 1)) / 2
    mean = jnp.sum(logs) / positive_or_one(jnp.sum(known).astype(logs.dtype))
    offsets = jnp.where(known, logs - mean, 0)
    return jnp.exp(mean + offsets - jnp.clip(offsets, -jnp.log(SCATTER), jnp.log(SCATTER)))
