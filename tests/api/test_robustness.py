"""Random problems with known optima, under bad scaling, float32 and injected NaNs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from benchmarks import _planted
from jaxgoldstein import Status

SIZE = 5


def random_lanes(number, seed, decades, dtype):
    """Convex problems built around a KKT point, so that the optimum is 1 at `solution`."""
    rng = np.random.default_rng(seed)
    normal, slopes = rng.normal(size=(number, SIZE)), rng.normal(size=(number, 3, SIZE))
    # The pieces' mean gradient is −normal, so the constraint's multiplier is 1.
    slopes = slopes - slopes.mean(axis=1, keepdims=True) - normal[:, None]
    lanes = {
        "solution": rng.normal(size=(number, SIZE)),
        "start": 2 * rng.normal(size=(number, SIZE)),
        "normal": normal,
        "slopes": slopes,
        "units": 10 ** (rng.uniform(-1, 1, size=(number, 3)) * decades),
        "holes": np.zeros(number),
    }
    return {name: value.astype(dtype) for name, value in lanes.items()}


def fun(x, lane):
    offset = x / lane["units"][2] - lane["solution"]
    value = 1 + jnp.max(lane["slopes"] @ offset) + offset @ offset
    in_hole = (1e4 * jnp.sum(offset) + 0.75) % 1 < lane["holes"]
    return lane["units"][0] * jnp.where(in_hole, jnp.nan, value)


def ineq(x, lane):
    offset = x / lane["units"][2] - lane["solution"]
    return lane["units"][1] * jnp.stack(
        [lane["normal"] @ offset + offset @ offset / 8, offset[0] - 3]
    )


@jax.jit
@jax.vmap
def solve(lane):
    result = jg.minimize(fun, lane["start"] * lane["units"][2], (lane,), ineq=ineq, max_evals=3000)
    return result, jg.verify(result, fun, (lane,), ineq=ineq).ok


def gaps(result, lanes):
    return result.fun / lanes["units"][:, 0] - 1


def test_scaling_changes_nothing():
    lanes = random_lanes(200, 0, np.array([9, 9, 5]), np.float64)
    result, verified = solve(lanes)
    assert np.mean(result.success) >= 0.99
    np.testing.assert_array_equal(verified, result.success)
    assert np.all(np.abs(gaps(result, lanes)) < 1e-6)
    multipliers = result.multipliers.ineq[:, 0] * lanes["units"][:, 1] / lanes["units"][:, 0]
    np.testing.assert_allclose(multipliers[result.success], 1, atol=1e-2)


@pytest.mark.parametrize("share", [0.01, 0.1, 0.5])
def test_no_false_success_among_nans(share):
    lanes = random_lanes(200, 1, np.array([9, 9, 5]), np.float64)
    lanes["holes"] += share
    result, verified = solve(lanes)
    assert np.any(result.success)
    assert np.all(verified[result.success])
    assert np.all(gaps(result, lanes)[result.success] < 1e-4)
    assert np.mean(np.isfinite(result.fun)) > 0.9


def test_float32(float32):
    lanes = random_lanes(200, 2, np.array([6, 6, 3]), np.float32)
    result, verified = solve(lanes)
    assert result.x.dtype == jnp.float32
    assert np.mean(result.success) >= 0.95
    assert np.all(verified[result.success])
    assert np.mean(gaps(result, lanes) < 1e-3) >= 0.95


def test_a_tolerance_below_rounding_stalls_promptly(float32):
    def bowl(x):
        return jnp.sum(jnp.abs(x**2 - 2)) + jnp.sum(x)

    result = jg.minimize(bowl, jnp.ones(3), delta=1e-12, eps=1e-12)
    assert result.status == Status.STALLED
    assert "float64" in result.message
    assert result.num_evals < 2000
    np.testing.assert_allclose(np.abs(result.x), 2**0.5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "index"),
    [
        pytest.param("none", 107135, id="others settle while one variable grows"),
        pytest.param("inequalities", 51386, id="the variable with the largest units stays near 0"),
    ],
)
def test_a_start_of_zeros_with_unlike_units_is_no_false_success(kind, index):
    problem = jax.tree.map(lambda a: a[index], _planted.draw(kind, 125_000, 0, np.float32))
    status, _, error = jax.jit(_planted.solve, static_argnums=0)(kind, problem)
    assert status == jg.Status.KKT
    assert error < 1e-2
