"""A small plain call is driven from Python, by a step that all functions of its shapes share."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein._api import programs
from jaxgoldstein._loop import algorithm1
from jaxgoldstein.oracles._linearize import linearize

CENTRE = np.array([2.0, -0.25, -3.0, 1.0])
LIMITS = {"ineq": lambda x: x[0] + x[3] - 1.5, "bounds": (-1.0, 5.0)}
# Soft thresholds at 1/2. The third is clipped, and the first and last share a multiplier of 1/2.
SOLUTION = np.array([1.25, 0.0, -1.0, 0.25])


def lasso(x):
    return jnp.sum((x - CENTRE) ** 2 + jnp.abs(x))


@pytest.fixture
def traces(monkeypatch):
    """Grows by one each time that Algorithm 1 is traced, once the step for `lasso` exists."""
    jg.minimize(lasso, np.zeros(4), **LIMITS)
    seen, iterate = [], algorithm1.iterate
    monkeypatch.setattr(algorithm1, "iterate", lambda *args: seen.append(1) or iterate(*args))
    return seen


def test_an_edit_does_not_trace_the_solver_again(traces):
    for weight in (0.5, 3.0):
        result = jg.minimize(lambda x, w=weight: w * lasso(x), np.zeros(4), **LIMITS)
        assert result.success
        np.testing.assert_allclose(result.x, SOLUTION, atol=1e-5)
        assert result.multipliers.ineq == pytest.approx(weight / 2, rel=1e-3)
    assert not traces


def test_nor_does_another_pytree_of_the_same_size(traces):
    def flat(p):
        return jnp.append(p["a"].ravel(), p["b"])

    result = jg.minimize(
        lambda p, scale: (scale * lasso(flat(p)), p["b"]),
        {"a": np.zeros((1, 3)), "b": 0.0},
        (2.0,),
        ineq=lambda p, scale: {"sum": LIMITS["ineq"](flat(p))},
        bounds=LIMITS["bounds"],
        has_aux=True,
    )
    np.testing.assert_allclose(flat(result.x), SOLUTION, atol=1e-5)
    assert result.aux == result.x["b"]
    assert result.multipliers.ineq["sum"] == pytest.approx(1, rel=1e-3)
    assert not traces


def test_repeated_calls_compile_the_whole_loop_and_keep_their_bits(traces, monkeypatch):
    def solve_all(fun):
        # The small budgets end in a search that only reports, and the others in a snap.
        cases = [(seed, budget) for seed in range(3) for budget in (9, 30, 5000)]
        return [
            jg.minimize(fun, np.ones(4), **LIMITS, key=jax.random.key(seed), max_evals=budget)
            for seed, budget in cases
        ]

    driven = solve_all(lambda x: lasso(x))
    assert [result.success for result in driven] == 3 * [False, False, True]
    traces.clear()
    monkeypatch.setattr(programs, "DRIVEN_EVALS", 1)
    monkeypatch.setattr(programs, "DRIVEN_EVALS_PER_OPERATION", 0)
    whole = solve_all(lambda x: lasso(x))
    assert len(traces) == 1
    for first, later in zip(driven, whole, strict=True):
        chex.assert_trees_all_equal(first._replace(state=None), later._replace(state=None))


@pytest.mark.parametrize("budget", [9, 30, 5000])
def test_each_call_of_a_numpy_function_is_counted(budget):
    points = []

    def in_numpy(x):
        points.append(np.array(x))
        return np.sum((x - CENTRE) ** 2 + np.abs(x)), 2 * (x - CENTRE) + np.sign(x)

    fun, options = jg.oracles.black_box(in_numpy, True), {"max_evals": budget} | LIMITS
    jg.minimize(fun, np.ones(4), **options, key=jax.random.key(0))  # This one is also confirmed.
    points.clear()
    result = jg.minimize(fun, np.ones(4), **options, key=jax.random.key(0))
    assert len(points) == result.num_evals <= budget
    assert np.all(np.array(points) >= -1)


def test_slopes_through_a_rule_with_a_loop_of_unknown_length():
    """Such a rule has no transpose, as with Diffrax's adjoint."""

    @jax.custom_vjp
    def scaled(x):
        return 8 * x

    def doubled_thrice(_, cotangent):
        loop = jax.lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, cotangent)
        )
        return (loop[1],)

    scaled.defvjp(lambda x: (8 * x, None), doubled_thrice)
    at_kink = linearize(lambda x: jnp.abs(scaled(x)), jnp.zeros(2), jnp.array([1.0, -2.0]))
    np.testing.assert_allclose(at_kink.slope, [8, 16])
    np.testing.assert_allclose(at_kink.pullback(jnp.ones(2)), [8, -8])
