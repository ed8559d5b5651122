"""Problems on which other solvers have been reported to fail, or to report a false success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from certifying import certified

import jaxgoldstein as jg
from jaxgoldstein import Status
from jaxgoldstein.problems import PROBLEMS


def square(x):
    return jnp.sum(x**2)


def test_a_hundred_pieces_active_in_one_constraint():
    result = certified(jnp.sum, jnp.zeros(100), ineq=lambda x: -20 - jnp.min(x))
    np.testing.assert_allclose(result.fun, -2000, rtol=1e-7)
    np.testing.assert_allclose(result.multipliers.ineq, 100, rtol=1e-5)


def penalised_distance(x, weight):
    return square(x - np.broadcast_to([3, 4], x.shape)) + weight * jnp.maximum(square(x) - 1, 0)


@pytest.mark.parametrize("start", [[0.5, -0.5], [3.0, -1.0]])
@pytest.mark.parametrize("weight", [1e3, 1e5, 1e7, 1e9])
def test_a_steep_penalty_does_not_excuse_a_wrong_point(start, weight):
    result = jg.minimize(penalised_distance, start, args=(weight,))
    # The nearest point of the unit disc to (3, 4) is 4 away.
    assert result.success or weight > 1e5
    assert not result.success or abs(result.fun - 16) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e5, 1e7, 1e9])
def test_nor_does_it_in_a_large_problem(weight):
    result = jg.minimize(penalised_distance, np.tile([0.05, -0.05], (40, 1)), args=(weight,))
    assert result.success or weight > 1e5
    assert not result.success or abs(result.fun - (5 * 40**0.5 - 1) ** 2) < 1e-2


def distance_on_a_plane(x, weight, centre):
    return square(x - centre) + weight * jnp.abs(jnp.sum(x) - 1)


@pytest.mark.parametrize("size", [4, pytest.param(80, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("dtype", "weights"), [(np.float64, [1e3, 1e9, 1e10]), (np.float32, [1e2, 1e4, 1e5])]
)
def test_nor_does_a_penalty_that_is_steep_on_both_sides(size, dtype, weights):
    random = np.random.default_rng(0)
    for weight in np.repeat(weights, 3).astype(dtype):
        start, centre = (random.normal(mean, 2, size).astype(dtype) for mean in (0, 2))
        result = jg.minimize(distance_on_a_plane, start, args=(weight, centre))
        assert result.success or weight > weights[0]
        if result.success:
            np.testing.assert_allclose(result.fun, (centre.sum() - 1) ** 2 / size, rtol=0.02)


def distance_to_three(x, points):
    return jnp.sum(jnp.abs(x[None, :] - points))


@pytest.mark.slow
@pytest.mark.parametrize("scatter", [0, 1e-8, 1e-6])
def test_a_large_fit_that_is_nearly_exact_is_not_taken_for_a_penalty(scatter):
    random = np.random.default_rng(0)
    points = random.normal(size=1100) + scatter * random.normal(size=(3, 1100))
    result = jg.minimize(distance_to_three, np.zeros(1100), args=(points,), max_evals=500)
    assert result.success
    assert result.fun - np.ptp(points, axis=0).sum() <= 1e-8 * np.abs(points).sum()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scatter", [1e-7, 1e-9])
def test_the_little_that_a_nearly_exact_fit_leaves_is_minimised(scatter, seed):
    random = np.random.default_rng(seed)
    points = random.normal(size=1100) + scatter * random.normal(size=(3, 1100))
    result = jg.minimize(distance_to_three, np.zeros(1100), args=(points,), max_evals=500)
    assert result.success
    np.testing.assert_allclose(result.fun, np.ptp(points, axis=0).sum(), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_ravine_is_followed_while_the_search_still_descends(seed):
    problem = PROBLEMS["Dembo5"]
    options = {"ineq": problem.ineq, "bounds": problem.bounds, "key": jax.random.key(seed)}
    result = jg.minimize(problem.fun, problem.feasible_x0, **options)
    assert result.success
    np.testing.assert_allclose(result.fun, problem.optimum, rtol=1e-7)


@pytest.mark.slow
def test_a_minimum_of_zero_that_is_lost_in_cancellation_is_certified():
    """Its terms are near 1 and sum to 0, so f cannot show the last of the descent."""
    problem = PROBLEMS["ChainedCrescentII_50"]
    for seed in range(6):
        result = jg.minimize(problem.fun, problem.x0, key=jax.random.key(seed))
        assert result.success
        assert abs(result.fun) <= 1e-12


def test_a_solve_ends_soon_once_f_and_its_gradient_are_exactly_zero():
    problem = PROBLEMS["HS6"]
    result = jg.minimize(problem.fun, problem.feasible_x0, eq=problem.eq)
    assert result.success
    assert result.num_evals < 100
    np.testing.assert_allclose(result.x, 1, atol=1e-9)


def test_a_start_where_the_gradient_is_nan():
    assert certified(jnp.linalg.norm, jnp.zeros(10)).fun == 0


def test_a_start_on_a_bound():
    result = certified(square, [0, 0.5], bounds=(0, 1))
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


def test_large_variables_and_infinite_slopes_at_the_bounds():
    def fun(x):
        return -(0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36)

    result = certified(fun, [2500, 2500], eq=lambda x: jnp.sum(x) - 5000, bounds=(0, 5000))
    np.testing.assert_allclose(result.fun, -14.9138395, atol=1e-6)


def test_a_tiny_objective_and_variables_of_unlike_sizes():
    t, truth = jnp.linspace(1, 2, 100), np.array([1.2e-8, 1.4, 0.11])

    def bell(p):
        return p[0] * jnp.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2))

    result = certified(lambda p: square(bell(p) - bell(truth)), [1.5e-8, 1.6, 0.2])
    assert result.fun < 1e-21
    np.testing.assert_allclose(np.abs(result.x), truth, rtol=1e-4)


def test_an_infeasible_start_where_every_gradient_vanishes():
    result = certified(square, jnp.zeros(2), ineq=lambda u: 1 + u[0] ** 2 / 9 - u[1] ** 2 / 16)
    np.testing.assert_allclose(result.fun, 16, rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", pytest.param("rand", marks=pytest.mark.slow), "bisect"])
def test_constraints_that_contradict_each_other(method):
    result = jg.minimize(square, [0.3, 0.6], ineq=lambda x: [1 - x[0], x[0]], method=method)
    assert result.status == Status.INFEASIBLE
    assert "local" in result.message
    np.testing.assert_allclose([result.x[0], result.violation], 0.5, atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "rand"])
def test_an_objective_that_is_nan_everywhere(method):
    result = jg.minimize(lambda x: x * jnp.nan, 1.0, method=method)
    assert (result.status, result.x) == (Status.NOT_FINITE, 1)


def test_an_unbounded_problem():
    result = jg.minimize(lambda x: x[0] + jnp.abs(x[1]), [0, 1], ineq=lambda x: x[0] - 1)
    assert result.status == Status.UNBOUNDED
    assert np.isfinite(result.fun)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -square(x),
        lambda x: -jnp.log(1 + square(x)),
        lambda x: -jnp.sqrt(1 + jnp.abs(x[0])) + x[1] ** 2,
        lambda x: -jnp.exp(x[0]) + jnp.abs(x[1]),
        lambda x: 1e-12 * x[0] + jnp.abs(x[1]) * 1e-12,
    ],
)
def test_no_success_without_a_minimum(fun):
    assert not jg.minimize(fun, [1.0, 1.0]).success


@pytest.mark.slow
def test_a_constant_objective_asks_only_for_feasibility():
    result = certified(lambda x: 0.0, [5.0, 5.0], ineq=lambda x: square(x) - 1)
    assert square(result.x) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("fun", [lambda x: x[0] ** 2 - x[1] ** 2, lambda x: -jnp.sum(jnp.abs(x))])
def test_leaves_a_saddle_or_a_peak(fun):
    result = certified(fun, jnp.zeros(2), bounds=(-1, 1))
    assert result.fun <= -1 + 1e-6


def test_a_cusp_is_only_a_fritz_john_point():
    def cusp(x):
        return [x[1] - (1 - x[0]) ** 3, -x[1]]

    result = jg.minimize(lambda x: -x[0], [0.0, 0.5], ineq=cusp)
    assert result.status == Status.FRITZ_JOHN
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-2)


def test_the_foot_of_a_cliff_is_not_certified():
    # The slope is 1 on both sides, so no hull of gradients holds zero.
    result = jg.minimize(lambda x: x + jnp.where(x > 0, 0, 1e6), 1.0, bounds=(-1, 2))
    assert result.status == Status.STALLED
    assert 0 < result.x < 1e-6
