"""A user's search as the black box of Algorithm 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein import Status

START, DELTA, EPS = np.array([-0.5, 0.2]), 0.02, 0.05


def fun(x):
    return jnp.sum(jnp.abs(x - 2))


def ineq(x):
    return x @ x - 2  # the solution is (1, 1), with multiplier 1/2


def gradient_sampling(h, x, delta, eps, key):
    """Random points, weighted by Frank and Wolfe's method."""
    offsets = jax.random.normal(key, (12, x.size), x.dtype)
    points = x[None, :] + delta * offsets / jnp.linalg.norm(offsets, axis=1, keepdims=True)
    gradients = jax.vmap(h)(points)[1]

    def improve(t, weights):
        vertex = jnp.arange(12) == jnp.argmin(gradients @ (weights @ gradients))
        return weights + 2 * (vertex - weights) / (t + 2)

    return points, jax.lax.fori_loop(0, 300, improve, jnp.zeros(12, x.dtype))


SAMPLING = jg.Method(jg.searches.custom(gradient_sampling))


def check_solution(result):
    assert np.all(result.success)
    assert jg.verify(result, fun, ineq=ineq)
    assert np.all(np.abs(result.x - 1) < 0.1)
    assert np.all(np.abs(result.multipliers.ineq - 0.5) < 0.05)


@pytest.mark.slow
def test_a_sound_search_inherits_lemmas_1_and_2():
    def solve(key):
        options = {"method": SAMPLING, "delta": DELTA, "eps": EPS, "history": 1000}
        return jg.minimize(fun, START, ineq=ineq, key=key, **options)

    results = jax.device_get(jax.vmap(solve)(jax.random.split(jax.random.key(0), 8)))
    check_solution(results)
    assert len(np.unique(results.fun)) > 1  # each lane has its own key
    assert np.all(results.certificate.residual <= EPS)
    assert np.all(results.certificate.eta <= jg.theory.max_eta(DELTA, lipschitz=3))
    assert np.all((results.num_evals - 1) % 13 == 0)
    for points, steps in zip(results.history.x, results.num_steps, strict=True):
        assert np.all(np.sum(points**2, axis=1) < 2)
        assert np.all(np.diff(np.sum(points[: steps + 1], axis=1)) >= DELTA * EPS / 4)


def test_a_sound_search_reaches_a_certificate():
    result = jg.minimize(fun, START, bounds=(None, 1), method=SAMPLING, delta=DELTA, eps=EPS)
    assert result.success
    assert jg.verify(result, fun, bounds=(None, 1))
    np.testing.assert_allclose([result.x, result.multipliers.upper], 1, atol=0.15)


@jax.jit
def solve_with_answer(offsets, weights):
    """Minimise |x| from 1, with a search that gives the same answer whatever it is asked."""
    search = jg.searches.custom(lambda h, x, *_: (x[None, :] + offsets[:, None], weights))
    return jg.minimize(jnp.abs, 1.0, method=jg.Method(search), delta=0.1, max_evals=1000)


@pytest.mark.parametrize(
    ("offsets", "weights"),
    [
        ([0, 0.05], [0, 0]),
        ([0, 0.05], [np.nan, np.inf]),
        ([0, 0.05], [-1, -1]),
        ([-5, 5], [1, 1]),
        ([np.nan, np.inf], [1, 1]),
    ],
)
def test_a_useless_search_stalls_where_it_began(offsets, weights):
    result = solve_with_answer(np.array(offsets, float), np.array(weights, float))
    assert (result.status, result.x, result.num_evals) == (Status.STALLED, 1, 1 + 20 * 3)


@pytest.mark.parametrize(
    ("offsets", "weights"),
    [
        ([0.05, 0.06], [1, -1]),  # cancels by a negative weight
        ([0.05, -5], [1, 1]),  # cancels by a distant point
        ([0.05, 0.06], [1e-300, 1e-300]),  # short by tiny weights
        ([0.05, 0.06], [1e300, 1e300]),
    ],
)
def test_a_false_certificate_is_not_believed(offsets, weights):
    result = solve_with_answer(np.array(offsets, float), np.array(weights, float))
    # What is left of the answer points downhill, so the steps go on as far as the kink.
    assert result.status == Status.STALLED
    assert abs(result.x) < 1e-12


@pytest.mark.parametrize(
    ("search", "error", "message"),
    [
        (lambda h, x, *_: x, TypeError, "must return .points, weights."),
        (lambda h, x, *_: (x, jnp.ones(1)), ValueError, r"\(T, 2\)"),
        (lambda h, x, *_: (jnp.zeros((0, 2)), jnp.ones(0)), ValueError, "T >= 1"),
        (lambda h, x, *_: h(jnp.stack([x, x])), ValueError, "jax.vmap"),
        ("rand", TypeError, "must be a function"),
    ],
)
def test_a_malformed_search_gets_a_clear_error(search, error, message):
    with pytest.raises(error, match=message):
        jg.minimize(fun, START, method=jg.Method(jg.searches.custom(search)))


@pytest.mark.slow
def test_with_an_accelerator():
    method = jg.Method(SAMPLING.search, jg.accelerators.barrier_bfgs())
    result = jg.minimize(fun, START, ineq=ineq, method=method, delta=DELTA, eps=EPS)
    check_solution(result)
    assert result.fun == pytest.approx(2, abs=DELTA * EPS)


@pytest.mark.slow
def test_float32_theorem_2_and_an_infeasible_start(float32):
    start = jnp.array([3.0, -1.0])
    result = jg.minimize(fun, start, ineq=ineq, method=SAMPLING, delta=DELTA, eps=0.1, gcq=2.0)
    check_solution(result)
    assert result.certificate.kkt_residual <= 0.1


@pytest.mark.slow
def test_a_run_resumes_after_its_budget():
    options = {"ineq": ineq, "method": SAMPLING, "delta": DELTA, "eps": EPS}
    first = jg.minimize(fun, START, max_evals=100, **options)
    assert first.status == Status.MAX_EVALS
    assert 100 <= first.num_evals < 100 + 13
    resumed = jg.minimize(fun, START, max_evals=10**5, resume=first.state, **options)
    whole = jg.minimize(fun, START, max_evals=10**5, **options)
    check_solution(resumed)
    assert resumed.num_evals == whole.num_evals
    np.testing.assert_allclose(resumed.x, whole.x)
