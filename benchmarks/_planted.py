"""Seeded convex problems with planted answers, each seen through units and offsets of its own.

In natural variables y the minimiser is `best`, the least value is 0, and every slope is about 1.
The solver sees x = units·(y + shift), a scaled and shifted objective, and scaled constraints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgoldstein as jg

SIZE = 4
KINDS = {
    "none": (),
    "equality": ("eq",),
    "inequalities": ("ineq",),
    "all, with bounds": ("eq", "ineq", "bounds"),
}


class Planted(NamedTuple):
    start: np.ndarray
    best: np.ndarray
    units: np.ndarray
    shift: np.ndarray
    factor: np.ndarray  # of the quadratic part
    kinks: np.ndarray  # the weights of |y − best|
    tilt: np.ndarray  # the linear part, which makes `best` stationary
    normals: np.ndarray  # (3, SIZE) of an equality, a half-space and a ball
    floor: np.ndarray  # the lower bounds on y
    scales: np.ndarray  # (4,) of f and of the three constraints
    offset: np.ndarray  # added to f, in natural units


def draw(kind: str, count: int, seed: int, dtype: type) -> Planted:
    rng, parts = np.random.default_rng(seed), KINDS[kind]

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(count, *shape))

    def one_of(choices: list[float], *shape: int) -> np.ndarray:
        return rng.choice(choices, size=(count, *shape))

    best, normals = normal(SIZE), normal(3, SIZE)
    units = 10 ** (one_of([0, 1, 3], 1) * rng.uniform(-1, 1, (count, SIZE)))
    shift = one_of([0, 0, 1, 5], 1) * normal(SIZE)
    kinks = one_of([0, 1], 1) * one_of([0, 1], SIZE) * np.abs(normal(SIZE))
    held = one_of([0, 0, 1], SIZE) * ("bounds" in parts)
    used = np.array(["eq" in parts, "ineq" in parts, "ineq" in parts])
    multipliers = used * np.where([False, True, True], np.abs(normal(3)), normal(3))
    # Turned so that the inequalities and the bounds leave room along the equality.
    inward = np.abs(normal(SIZE))
    normals[:, 0] -= inward * _dot(normals[:, 0], inward) / _dot(inward, inward)
    normals[:, 1:] *= -np.sign(_dot(normals[:, 1:], inward[:, None]))
    tilt = held * np.abs(normal(SIZE)) - np.sum(multipliers[..., None] * normals, axis=1)
    tilt -= kinks * rng.uniform(-0.9, 0.9, (count, SIZE))
    # A start of 0 tells the solver nothing of that variable's units.
    known = rng.uniform(size=(count, SIZE)) < one_of([1, 1, 0.5, 0], 1)
    start = known * units * (normal(SIZE) + shift)
    factor = np.eye(SIZE) + normal(SIZE, SIZE) / 4
    floor = best - (1 - held) * (0.1 + 3 * np.abs(normal(SIZE)))
    scales, offset = 10 ** rng.uniform(-3, 3, (count, 4)), one_of([0, 1, -30])
    fields = (start, best, units, shift, factor, kinks, tilt, normals, floor, scales, offset)
    return Planted(*(np.asarray(field, dtype) for field in fields))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=-1, keepdims=True)


def natural_values(x: jax.Array, p: Planted) -> jax.Array:
    """The gap, the equality and the two inequalities, each on a scale of 1."""
    d = x / p.units - p.shift - p.best
    gap = jnp.sum((p.factor @ d) ** 2) / 2 + p.kinks @ jnp.abs(d) + p.tilt @ d
    eq, half_space, ball = p.normals @ d
    return jnp.stack([gap, eq, half_space, ball + d @ d / 8])


def solve(kind: str, p: Planted) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The status, the evaluations, and the larger of the gap and the violation."""
    constraints = {
        "eq": lambda x: p.scales[1] * natural_values(x, p)[1],
        "ineq": lambda x: p.scales[2:] * natural_values(x, p)[2:],
        "bounds": (p.units * (p.floor + p.shift), None),
    }
    result = jg.minimize(
        lambda x: p.scales[0] * (natural_values(x, p)[0] + p.offset),
        p.start,
        **{part: constraints[part] for part in KINDS[kind]},
    )
    gap, eq, *_ = natural_values(result.x, p)
    error = jnp.maximum(gap, jnp.abs(eq) * ("eq" in KINDS[kind]))
    return result.status, result.num_evals, error
