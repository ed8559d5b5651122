"""Puts a variable that is all but on its own kink or bound exactly there."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, noise, positive_or_one, roundoff
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein.oracles._kinks.program import Program

NEAR = 0.3  # of the default tolerance, in the variable's size


def can_snap(problem: FlatProblem, program: Program | None) -> bool:
    return problem.bounded or (program is not None and any(k.is_direct for k in program.kinks))


def snapped(problem: FlatProblem, program: Program | None, x: Array, sizes: Array) -> Array:
    reach = NEAR * default_tolerance(x) * sizes
    if program is not None and any(kinks.is_direct for kinks in program.kinks):
        move = _to_own_kinks(problem, program, x, reach)
        # Where the kink is at 0, the move's own rounding must not be left.
        x = jnp.where(jnp.abs(x + move) <= 8 * roundoff(x) * jnp.abs(move), 0, x + move)
    if problem.bounded:
        lower, upper = problem.box(x)
        x = jnp.where(x - lower <= reach, lower, jnp.where(upper - x <= reach, upper, x))
    return x


def _to_own_kinks(problem: FlatProblem, program: Program, x: Array, reach: Array) -> Array:
    """Newton's step on each z = 0 that is within reach, and has one variable in it."""

    def arguments(x: Array) -> Array:
        zs = program.run_exactly(problem, x).reports
        pairs = zip(program.kinks, zs, strict=True)
        return jnp.concatenate([z.ravel() for kinks, z in pairs if kinks.is_direct])

    z, pullback = jax.vjp(arguments, x)
    # Rates along 1, t and t² are in geometric progression only if a single variable gives them.
    t = 2 + noise(x, count(0))
    directions = reach[None] * jnp.stack([jnp.ones_like(t), t, t * t])
    first, second, third = jax.vmap(lambda v: jax.jvp(arguments, (x,), (v,))[1])(directions)
    is_own = jnp.abs((second / first) ** 2 - third / first) <= 100 * roundoff(x)
    is_own &= jnp.abs(z) <= jnp.abs(first)
    cotangents = jnp.where(is_own[None], jnp.stack([z / first, jnp.ones_like(z)]) / first[None], 0)
    ((totals, numbers),) = jax.vmap(pullback)(cotangents)
    return jnp.where(numbers > 0, -reach * totals / positive_or_one(numbers), 0)
