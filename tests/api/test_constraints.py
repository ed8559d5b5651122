"""Infeasible starts, equalities, bounds, and constraints without an interior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein import Status


def l1(x):
    return jnp.sum(jnp.abs(x))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "rand", "bisect"])
def test_once_feasible_always_feasible(method):
    def disc(x):
        return jnp.sum((x - 2) ** 2) - 2

    starts = jnp.array(
        [[-30.0, 4.0], [0.0, 0.0], [3.0, 3.0], [2.0, 2.0]]
    )  # the third is on the edge
    result = jax.vmap(lambda x0: jg.minimize(l1, x0, ineq=disc, method=method, history=999))(starts)
    assert np.all(result.success)
    np.testing.assert_allclose(result.fun, 2, atol=1e-8 if method == "auto" else 0.05)
    feasible = np.asarray(jax.vmap(jax.vmap(disc))(result.history.x) <= 0)
    np.testing.assert_array_equal(feasible, np.maximum.accumulate(feasible, axis=1))
    assert np.all(feasible[:, -1])
    assert np.all(np.diff(result.history.fun)[feasible[:, :-1]] <= 0)


def solve_all(fun, starts, **problem):
    result = jax.vmap(lambda x0: jg.minimize(fun, x0, **problem))(starts)
    assert np.all(result.success), result
    assert jg.verify(result, fun, **problem)
    return result


def test_l1_on_a_sphere():
    starts = np.random.default_rng(0).normal(size=(4, 30))
    result = solve_all(l1, starts, eq=lambda x: jnp.sum(x**2) - 1)
    # Every local minimum is a signed unit vector, where 1 + 2ν = 0.
    np.testing.assert_allclose(result.fun, 1, atol=1e-6)
    np.testing.assert_allclose(np.sum(result.x**2, axis=1), 1, atol=1e-8)
    np.testing.assert_allclose(result.multipliers.eq, -0.5, atol=1e-4)


@pytest.mark.slow
def test_l1_on_orthonormal_frames():
    starts = np.random.default_rng(0).normal(size=(4, 5, 2))
    # Each off-diagonal equality is stated twice, as users write it.
    result = solve_all(l1, starts, eq=lambda x: x.T @ x - jnp.eye(2))
    assert np.all(result.fun >= 2 - 1e-7)
    np.testing.assert_allclose(np.min(result.fun), 2, atol=1e-6)
    np.testing.assert_allclose(
        np.einsum("bij,bik->bjk", result.x, result.x) - np.eye(2), 0, atol=1e-8
    )


@pytest.mark.slow
def test_a_nonsmooth_equality_with_multipliers_of_both_signs():
    def solve(c):
        problem = {"fun": lambda x: jnp.sum((x - c) ** 2), "eq": lambda x: l1(x) - 1}
        result = jg.minimize(x0=jnp.array([0.3, 0.2]), **problem)
        return result, jg.verify(result, **problem).ok

    result, verified = jax.vmap(solve)(jnp.array([[2.0, 0.5], [0.25, 0.25], [1.0, 1.0]]))
    assert np.all(result.success & verified)
    np.testing.assert_allclose(result.x, [[1, 0], [0.5, 0.5], [0.5, 0.5]], atol=1e-5)
    np.testing.assert_allclose(result.multipliers.eq, [2, -0.5, 1], atol=1e-4)


@pytest.mark.slow
def test_equalities_that_cannot_be_met():
    result = jg.minimize(l1, jnp.ones(2), eq=lambda x: jnp.sum(x**2) + 1)
    assert result.status == Status.INFEASIBLE
    np.testing.assert_allclose(result.violation, 1, atol=1e-4)


def test_functions_are_never_called_outside_the_bounds():
    lower = {"a": np.array([0.0, -np.inf, 1.0]), "b": None}
    upper = {"a": np.array([np.inf, 0.5, 1.0]), "b": -1}
    seen = []

    def fun(x):
        jax.debug.callback(lambda a, b: seen.append(np.append(a, b)), x["a"], x["b"])
        return l1(x["a"] - jnp.array([-1.0, 2.0, 3.0])) + x["b"] ** 2

    result = jg.minimize(fun, {"a": jnp.full(3, 7.0), "b": 5.0}, bounds=(lower, upper))
    jax.effects_barrier()
    assert result.success
    assert len(seen) == result.num_evals + 1  # the answer is confirmed by a direct call
    assert np.all(
        (np.array(seen) >= [0, -np.inf, 1, -np.inf]) & (np.array(seen) <= [np.inf, 0.5, 1, -1])
    )
    np.testing.assert_allclose(result.fun, 1 + 1.5 + 2 + 1, atol=1e-8)
    np.testing.assert_allclose(result.multipliers.lower["a"], [1, 0, 0], atol=1e-5)
    np.testing.assert_allclose(result.multipliers.upper["a"], [0, 1, 1], atol=1e-5)
    np.testing.assert_allclose(result.multipliers.upper["b"], 2, atol=1e-5)


@pytest.mark.slow
def test_functions_that_are_undefined_outside_the_feasible_set():
    def entropy(x):
        return jnp.sum(x * jnp.log(x)) + jnp.sum(jnp.sqrt(x)) * 0

    starts = jnp.array([[0.1, 0.01], [5.0, 9.0], [-1.0, 0.2], [0.0, 0.0]])
    result = solve_all(entropy, starts, ineq=lambda x: [-x, jnp.sum(x) - 0.5])
    np.testing.assert_allclose(result.x, 0.25, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ineq",
    [
        lambda x: (x[0] + x[1] - 1) ** 2,
        lambda x: jnp.abs(x[0] + x[1] - 1),
    ],
)
def test_an_equality_in_disguise_is_solved_or_named(ineq):
    starts = jnp.array([[1.0, 0.0], [3.0, -1.0], [0.0, 0.0]])
    results = jax.vmap(lambda x0: jg.minimize(lambda x: jnp.sum(x**2), x0, ineq=ineq))(starts)
    assert np.all(results.violation == 0)
    for status, value in zip(results.status.tolist(), results.fun, strict=True):
        if status == Status.KKT:
            np.testing.assert_allclose(value, 0.5, atol=1e-6)
        else:
            assert "no interior" in Status(status).message
