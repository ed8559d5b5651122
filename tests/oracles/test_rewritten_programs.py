"""A program with its kinks marked must be the user's function, whatever its operands' sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kink_checks import envelope

from jaxgoldstein._input.statement import state_problem
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.read import read

DRAWS = 2000


def running_minimum(x, c):
    return lax.scan(lambda best, a: (jnp.minimum(best, a), None), c[0], x)[0]


# Each takes three variables and three constants, and gives one number: a sum would hide a loss.
FUNCTIONS = {
    "maximum": lambda x, c: jnp.maximum(x[0], x[1]),
    "minimum": lambda x, c: jnp.minimum(x[0], x[1]),
    "maximum with data": lambda x, c: jnp.maximum(c[0], x[0]),
    "minimum with a literal": lambda x, c: jnp.minimum(x[0], 5.0),
    "of products": lambda x, c: jnp.maximum(0.3 * x[0], 0.7 * x[1]),
    "nested": lambda x, c: jnp.minimum(jnp.maximum(x[0], x[1]), x[2]),
    "masked": lambda x, c: jnp.maximum(jnp.where(c[0] > 0, x[0], c[1]), -0.01),
    "running minimum": running_minimum,
    "clip": lambda x, c: jnp.clip(x[0], c[0], c[1]),
    "clamp": lambda x, c: lax.clamp(x[1], x[0], c[1]),
    "hard_tanh": lambda x, c: jax.nn.hard_tanh(x[0]),
    "relu": lambda x, c: jax.nn.relu(x[0]),
    "relu6": lambda x, c: jax.nn.relu6(x[0]),
    "abs": lambda x, c: jnp.minimum(jnp.abs(x[0]), x[1]),
    "squared hinge": lambda x, c: jnp.maximum(x[0], 0) ** 2,
    "where": lambda x, c: jnp.where(x[0] < x[1], x[0], x[1]),
    "unequal slopes": lambda x, c: (lambda z: jnp.where(z > 0, z, 1e20 * z))(x[0]),
    "slopes from data": lambda x, c: (lambda z: jnp.where(z > 0, z, jnp.arctan(c[0]) * z))(x[0]),
    "max": lambda x, c: jnp.max(x),
    "masked min": lambda x, c: jnp.min(jnp.where(c > 0, x, jnp.inf)),
    "two largest": lambda x, c: lax.top_k(jnp.abs(x), 2)[0].sum(),
    "hypot": lambda x, c: jnp.hypot(x[0], x[1]),
    "complex abs": lambda x, c: jnp.abs(lax.complex(x[0], x[1])),
}


def operands(dtype):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-30, 30, (2, DRAWS, 3))
    sizes = np.where(rng.uniform(size=sizes.shape) < 0.1, np.inf, sizes)
    return (rng.choice([-1, 1], sizes.shape) * sizes).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_rewritten_program_equals_the_original(function, dtype):
    def rewritten(x, c):
        problem, x, _ = state_problem(function, x, (c,), None, None, None, False).flatten()
        program = read(problem, x).program
        slopes = program.run(problem, x, attained, [None] * len(program.kinks)).reports
        duals = Duals(slopes, jnp.ones(1, x.dtype))
        reading = Lagrangian(program, problem, duals).read(x)
        return reading.values[0], reading.gradient

    def attained(slopes, z, given):
        return slopes.value(z), jax.grad(lambda z: slopes.value(z).sum())(z)

    x, c = operands(dtype)
    values, gradients = jax.jit(jax.vmap(rewritten))(x, c)
    expected = jax.vmap(function)(x, c)
    slopes = jax.vmap(jax.grad(function))(x.astype(float), c.astype(float))
    np.testing.assert_allclose(values, expected, rtol=8 * np.finfo(dtype).eps)
    usual = np.all(np.isfinite(x) & np.isfinite(slopes), axis=1) & np.isfinite(expected)
    np.testing.assert_allclose(gradients[usual], slopes[usual], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["maximum", "running minimum", "clip", "max", "masked min"])
def test_a_smoothed_kink_stays_within_its_width_of_the_original(name):
    width, function = 1e-3, FUNCTIONS[name]

    def smoothed(x, c):
        problem, x, _ = state_problem(function, x, (c,), None, None, None, False).flatten()
        program = read(problem, x).program
        given = list(
            zip(program.zeros(x), [1 / width + a for a in program.outer_zeros(x)], strict=True)
        )
        return program.run(problem, x, envelope, given).values[0]

    x, c = operands(np.float64)
    found, expected = (jax.jit(jax.vmap(f))(x, c) for f in (smoothed, function))
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=2 * width)
