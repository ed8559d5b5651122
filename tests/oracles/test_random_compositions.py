"""Random compositions of kinked operations, at points of small integers, where most entries tie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from kink_checks import assert_exact, assert_matches, differences, directions_for

from jaxgoldstein.oracles import plain_autodiff


def scanned(a, b):
    return lax.scan(lambda low, p: (jnp.minimum(low, p), low - p), b[0], a)[1]


def branched(a, b):
    return lax.cond(a[0] > b[0], lambda: a - a[0] + b[0], lambda: a + 2 * (a[0] - b[0]))


# Each maps two vectors of four integers to a third, so that later operations meet exact ties too.
OPERATIONS = [
    lambda a, b: jnp.abs(a - b),
    jnp.maximum,
    jnp.minimum,
    lambda a, b: jnp.max(a) - b,
    lambda a, b: jnp.min(a) + b,
    lambda a, b: jnp.clip(a, -1, jnp.abs(b)),
    lambda a, b: nn.relu(a) - nn.relu(b),
    lambda a, b: nn.leaky_relu(a, 2.0) - nn.hard_tanh(b),
    lambda a, b: jnp.where(a > b, a, 2 * b - a),
    lambda a, b: jnp.sort(a) - b,
    lambda a, b: jnp.median(a[:3]) - b,
    lambda a, b: jnp.concatenate([lax.top_k(a, 2)[0], b[:2]]),
    lambda a, b: lax.cummax(a) - b,
    lambda a, b: lax.reduce_window(a, -jnp.inf, lax.max, (2,), (1,), "SAME") - b,
    lambda a, b: a[jnp.argmin(a)] - b,
    lambda a, b: a * jnp.clip(b, -1, 1),
    lambda a, b: jnp.roll(a, 1) - b,
    jax.jit(scanned),
    jax.checkpoint(branched),
]
# Each is at its kink where the vector is zero.
CONES = [
    jnp.linalg.norm,
    lambda a: jnp.hypot(a[0], a[1]),
    lambda a: jnp.linalg.eigvalsh(jnp.eye(2) + a.reshape(2, 2))[-1],
    lambda a: jnp.linalg.norm(jnp.eye(2) + a.reshape(2, 2), 2),
]


def composition(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.integers(-1, 2, 4).astype(float), rng.integers(1, 4, 4)
    program = [(OPERATIONS[rng.integers(len(OPERATIONS))], rng.integers(i + 1)) for i in range(5)]
    cone = CONES[seed % len(CONES)]

    def vector(x):
        results = [x[::-1], x]
        for operation, earlier in program:
            results.append(operation(results[-1], results[earlier]))
        return results[-1]

    apex = np.asarray(jax.jit(vector)(x))

    def fun(x):
        last = vector(x)
        return weights @ last - cone(last - apex)

    return fun, x


TIERS = [pytest.mark.slow, pytest.mark.exhaustive]


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=TIERS[: (seed > 0) + (seed > 5)]) for seed in range(32)]
)
def test_random_composition(seed):
    # On a finer grid, two slopes can be too close for differences to tell apart.
    assert_exact(*composition(seed), grid=8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40, 48))
def test_random_composition_in_float32(seed, request):
    fun, x = composition(seed)
    directions = directions_for(x.size)
    expected = differences(fun, x, directions)
    request.getfixturevalue("float32")
    assert_matches(fun, x, directions, expected, batched=False)


def test_the_check_rejects_plain_autodiff():
    with pytest.raises(AssertionError):
        assert_exact(plain_autodiff(lambda x: nn.relu(x[0]) - nn.relu(-x[0])), [0.0])
