"""What is certified is the user's function: not its trace, nor its rewriting, nor a forgery."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein import Status

N = 60


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_k_means_from_a_running_minimum(dtype):
    def spread(centres, points, first):
        def nearer(best, centre):
            return jnp.minimum(best, jnp.sum((points - centre[None]) ** 2, axis=1)), None

        return jax.lax.scan(nearer, jnp.full(len(points), first), centres)[0].sum()

    for seed in range(3):
        rng = np.random.default_rng(seed)
        clusters = (rng.normal(size=(50, 6, 10)) + 8 * rng.normal(size=(1, 6, 10))).astype(dtype)
        for first in (1e10, 1e30, np.inf):
            args = (clusters.reshape(-1, 10), dtype(first))
            result = jg.minimize(spread, clusters[0], args)
            assert result.success
            assert jg.verify(result, spread, args)
            np.testing.assert_allclose(result.x, clusters.mean(axis=0), atol=1e-2)


@pytest.mark.slow
def test_a_mask_of_huge_numbers_in_a_constraint():
    """Half of the entries count, and each of those is at its target less the same amount."""
    target, valid = np.linspace(1, 2, N), np.arange(N) % 2 == 0

    def fun(x, big, budget):
        return jnp.sum((x - target) ** 2)

    def ineq(x, big, budget):
        return jnp.maximum(jnp.where(valid, x, -big), -0.01).sum() - budget

    for big in (1e3, 1e30, np.inf):
        budget = target[valid].sum() - 0.3 - 15
        result = jg.minimize(fun, jnp.zeros(N), (big, budget), ineq=ineq)
        assert result.success
        np.testing.assert_allclose(result.x, target - 0.5 * valid, atol=1e-6)
        assert jg.verify(result, fun, (big, budget), ineq=ineq)
        assert not jg.verify(result, fun, (big, budget - 1), ineq=ineq).checks["feasible"]


def distance(x):
    return jnp.sum((x - 1) ** 2)


def guarded(x):
    try:
        return 1.5 - math.sqrt(x[0])
    except TypeError:  # as a tracer raises
        return -1.0


def test_a_trace_that_follows_an_except_branch_is_no_success():
    solver = jg.Solver(distance, jnp.full(2, 3.0), ineq=guarded)
    for _ in range(2):
        result = jg.minimize(distance, jnp.full(2, 3.0), ineq=guarded)
        assert result.status == Status.INVALID_INPUT
        assert "`try`/`except`" in result.message
    assert solver.result(solver.run(solver.init())).status == Status.INVALID_INPUT
    claim = result._replace(status=jnp.int32(Status.KKT))
    assert not jg.verify(claim, distance, ineq=guarded).checks["feasible"]


def test_a_frozen_random_draw_is_no_success():
    rng = np.random.default_rng(0)

    def noisy(x):
        return jnp.sum((x - rng.normal(size=2)) ** 2)

    assert jg.minimize(noisy, jnp.zeros(2)).status == Status.INVALID_INPUT
    assert np.all(jg.sweep(noisy, jnp.zeros((3, 2))).status == Status.INVALID_INPUT)


def test_a_function_that_rounding_moves_is_neither_certified_nor_called_invalid():
    def fun(x):
        # XLA folds the two constants, so the last term is 0 only when compiled.
        return jnp.sum((x - 0.3) ** 2) + 1 + 1e8 * jnp.sum((x + 1e5) - 1e5 - x)

    for seed in range(3):
        result = jg.minimize(fun, jnp.zeros(2), key=jax.random.key(seed))
        np.testing.assert_allclose(result.x, 0.3, atol=1e-5)
        assert abs(fun(result.x) - result.fun) > 1e-6
        assert result.status == Status.STALLED


def test_verify_notices_a_global_that_has_changed():
    target = [1.0]

    def fun(x):
        return jnp.abs(x - target[0])

    result = jg.minimize(fun, 0.0)
    assert jg.verify(result, fun)
    target[0] = 2.0
    assert not jg.verify(result, fun).checks["value"]


def forged(result, x, value, slopes, radius, **figures):
    """A certificate of slopes that claims ζ = 0, no gap and no curvature at x."""
    stated, zero = result.certificate, jnp.zeros(())
    kinks = stated.kinks._replace(
        used=jnp.array(True), slopes=slopes, radius=zero + radius, length=zero, gap=zero
    )
    figures = {"delta": zero + 1e-3, "eps": zero + 1e-3, "gamma0": zero + 1} | figures
    stated = stated._replace(kinks=kinks, residual=zero, kkt_residual=zero, **figures)
    return result._replace(x=x, fun=zero + value, certificate=stated, status=jnp.int32(0))


def blank(fun, args, **problem):
    solver = jg.Solver(fun, jnp.full(N, 0.5), args, **problem)
    return solver.result(solver.init())


@pytest.mark.slow
def test_verify_refutes_a_kink_that_hides_behind_bounds():
    """f = cost·x falls off one bound. Two kinks that cancel are given slopes that hide it."""

    def fun(x, cost, normal, one):
        return cost @ x + jax.nn.relu(normal @ x) - one * jax.nn.relu(normal @ x)

    for axis in (0, 17, N - 1):
        normal = np.where(np.arange(N) == axis, 1.0, -1.0)
        args = (np.where(normal > 0, -1.0, 2.0), normal, 1.0)
        lower, result = args[0] + normal, blank(fun, args, bounds=(0, 1))
        gamma0 = 1 / (1 + jnp.sum(lower))
        for radius in (1e-3, 1e-12):
            figures = {"gamma0": gamma0, "eta": gamma0 * 1e-3}
            claim = forged(result, jnp.zeros(N), 0, jnp.array([1.0, 0.0]), radius, **figures)
            multipliers = claim.multipliers._replace(lower=lower, upper=0 * lower)
            found = jg.verify(claim._replace(multipliers=multipliers), fun, args, bounds=(0, 1))
            assert [name for name, ok in found.checks.items() if not ok] == ["descent"]


@pytest.mark.slow
def test_verify_refutes_curvature_that_is_zero_only_at_x():
    def fun(x):
        return x[0] + jnp.abs(1e-10 * (2 + jnp.tanh(x[0] / 1e-10))) + jnp.sum((x[1:] - 1) ** 2)

    x = jnp.ones(N).at[0].set(0)
    found = jg.verify(forged(blank(fun, ()), x, fun(x), jnp.array([-1.0]), 1e-4), fun)
    assert [name for name, ok in found.checks.items() if not ok] == ["descent"]


@pytest.mark.slow
def test_verify_refuses_a_radius_that_rounding_swallows():
    target, x = jnp.linspace(1, 2, N), jnp.full(N, 5.0)

    def fun(x, weight):
        return jnp.sum((x - target) ** 2 + 5 * jnp.abs(x - 5) - weight * jnp.abs(x - 5))

    slopes, result = jnp.concatenate([target - x, x - target]) / 5, blank(fun, (5.0,))
    for radius in (1e-10, 1e-14, 2e-15, 1e-18, 1e-300):
        found = jg.verify(forged(result, x, fun(x, 5.0), slopes, radius), fun, (5.0,))
        assert not found.ok
        assert found.checks["radius"] == (radius > 1e-15)
