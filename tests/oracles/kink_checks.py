"""Check a subgradient against differences of the function's values, taken in float64."""

from typing import NamedTuple

import jax
import numpy as np

from jaxgoldstein.accelerators._newton.smoothing import proximal
from jaxgoldstein.oracles._linearize import linearize
from jaxgoldstein.oracles._order import generic_direction


class Differences(NamedTuple):
    value: float
    slopes: np.ndarray  # one-sided, along each direction
    gradients: np.ndarray  # at a smooth point just ahead along each direction


def directions_for(size, grid=64):
    """Random directions, then ones that run along kinks: axes, small integers and zero."""
    rng = np.random.default_rng(0)
    random = np.round(grid * rng.normal(size=(4, size))) / grid
    along = [np.eye(size), -np.eye(size), rng.integers(-1, 2, (6, size)), np.zeros((1, size))]
    return np.concatenate([random, *along])


def differences(fun, x, directions):
    # The points ahead tend to x as the steps shrink, so a match there proves membership of the
    # Clarke subdifferential.
    ahead = x + 1e-5 * directions + 1e-8 * generic_direction(x.size, float)
    step = 1e-11 * np.eye(x.size)
    groups = [x[None], x + 1e-7 * directions, ahead[:, None] + step, ahead[:, None] - step]
    points = [group.reshape(-1, x.size) for group in groups]
    values = np.asarray(jax.jit(lambda p: jax.lax.map(fun, p))(np.concatenate(points)))
    here, along, above, below = np.split(values, np.cumsum([len(p) for p in points[:-1]]))
    gradients = ((above - below) / 2e-11).reshape(directions.shape)
    return Differences(here[0], (along - here) / 1e-7, gradients)


def assert_matches(fun, x, directions, expected, *, batched=True):
    def oracle(x, v):
        value, slope, pullback = linearize(fun, x, v)
        return value, slope, pullback(1.0)

    if batched:
        results = jax.jit(jax.vmap(oracle))(np.broadcast_to(x, directions.shape), directions)
    else:
        results = jax.jit(lambda x, vs: jax.lax.map(lambda v: oracle(x, v), vs))(x, directions)
    values, slopes, gradients = map(np.asarray, results)
    scale = 1 + abs(expected.value) + np.abs(expected.gradients).max()
    close = {"rtol": 0, "atol": 1e-4 * scale, "equal_nan": False}
    np.testing.assert_allclose(values, expected.value, **close)
    np.testing.assert_allclose(slopes, expected.slopes, **close)
    np.testing.assert_allclose(np.sum(gradients * directions, axis=1), expected.slopes, **close)
    np.testing.assert_allclose(gradients, expected.gradients, rtol=0, atol=1e-2 * scale)


def assert_exact(fun, x, grid=64):
    x = np.asarray(x, float)
    directions = directions_for(x.size, grid)
    assert_matches(fun, x, directions, differences(fun, x, directions))


def envelope(slopes, z, given):
    """A stand-in for `Program.run`: Moreau's envelope, given a multiplier and a stiffness."""
    return slopes.value(z) + proximal(slopes, z, *given).rise, None
