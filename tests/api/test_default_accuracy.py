"""With default tolerances, a success is near the optimum: offsets and steep terms hide nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxgoldstein as jg
from jaxgoldstein.problems import PROBLEMS

# (offset of the intercept, weight of the penalty, constant)
HAZARDS = [(0, 1e3, 0), (1.7e9, 0, 0), (1e6, 0, -1e6), (0, 1e6, 1e4), (0, 1e8, 0), (1e5, 1e7, 0)]


def regression(n, seed):
    """A design with an intercept, its targets, and HiGHS's least sums of absolute errors: free,
    and with the other coefficients summing to 1."""
    rng, m = np.random.default_rng(seed), 5 * n // 2
    design = np.c_[np.ones(m), rng.normal(size=(m, n - 1))]
    targets, eye = design @ rng.normal(size=n) + rng.normal(size=m), np.eye(m)
    programme = {
        "c": np.r_[np.zeros(n), np.ones(m)],
        "A_ub": np.block([[design, -eye], [-design, -eye]]),
        "b_ub": np.r_[targets, -targets],
        "bounds": (None, None),
    }
    total = {"A_eq": [np.r_[0, np.ones(n - 1), np.zeros(m)]], "b_eq": [1]}
    return design, targets, linprog(**programme).fun, linprog(**programme, **total).fun


def by_abs(x, design, targets, weight, constant):
    return jnp.abs(design @ x - targets).sum() + weight * jnp.abs(x[1:].sum() - 1) + constant


def by_maximum(x, design, targets, weight, constant):
    errors, total = design @ x - targets, x[1:].sum()
    return (
        constant + jnp.maximum(total - 1, 1 - total) * weight + jnp.maximum(errors, -errors).sum()
    )


@pytest.mark.parametrize(
    ("n", "fun"),
    [(6, by_abs), (60, by_abs), pytest.param(60, by_maximum, marks=pytest.mark.slow)],
)
def test_offsets_constants_and_steep_terms(n, fun):
    for seed in range(3):
        design, targets, free, held = regression(n, seed)
        for offset, weight, constant in HAZARDS:
            args = (design, targets + offset, float(weight), float(constant))
            result = jg.minimize(fun, jnp.zeros(n), args, key=jax.random.key(seed))
            assert result.success, (seed, offset, weight, constant)
            assert jg.verify(result, fun, args)
            np.testing.assert_allclose(result.fun - constant, held if weight else free, rtol=1e-5)


def test_a_term_too_steep_to_solve_beside_gives_no_false_success():
    for seed in range(8):
        design, targets, _, held = regression(6, seed)
        for weight, constant in [(3e9, 0.0), (1e10, 3e5), (1e12, 0.0)]:
            result = jg.minimize(by_abs, jnp.zeros(6), (design, targets, weight, constant))
            rounding = 1e-14 * weight
            assert not result.success or result.fun - constant <= held * (1 + 1e-5) + rounding


def test_a_steep_term_does_not_hide_a_distant_optimum():
    for seed in range(3):
        design, targets, _, held = regression(60, seed)
        for offset, weight in [(1e6, 1e10), (3e7, 5e9), (1e8, 1e10)]:
            result = jg.minimize(by_abs, jnp.zeros(60), (design, targets + offset, weight, 0.0))
            assert not result.success or result.fun <= held * (1 + 1e-5)
            assert result.fun <= 2 * held


def test_a_start_where_f_is_zero_and_a_steep_term_hides_its_slope():
    def fun(x, weight):
        return weight * jnp.abs(x[0] - x[1]) - x[0]

    for weight in (1e3, 1e6, 1e8, 1e10):
        result = jg.minimize(fun, jnp.zeros(2), (weight,), bounds=(-1, 1))
        assert result.success or weight > 1e8
        assert not result.success or result.fun <= -1 + 1e-5


def test_an_offset_does_not_loosen_an_equality():
    def fun(x, offset):
        return jnp.sum((x - jnp.array([offset, 1, 2])) ** 2)

    def eq(x, offset):
        return x[0] - offset + x[1] + x[2]

    for offset in (1e4, 1e7, 1e9):
        for start in (0, offset):
            result = jg.minimize(fun, np.array([start, 0.5, 0.5]), (offset,), eq=eq)
            assert result.success
            np.testing.assert_allclose(result.x - np.array([offset, 0, 0]), [-1, 0, 1], atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_small_change_to_large_variables_in_float32():
    """The least ℓ∞ change that moves a linear score by a gap is the gap over ‖weights‖₁."""

    def size(x, clean, weights):
        return jnp.abs(x - clean).max()

    def margin(x, clean, weights):
        return 0.005 * jnp.abs(weights).sum() - weights @ (x - clean)

    for seed in range(3):
        rng = np.random.default_rng(seed)
        args = (rng.uniform(0.2, 0.8, 400).astype("f4"), rng.normal(size=400).astype("f4"))
        result = jg.minimize(size, args[0], args, ineq=margin, bounds=(0, 1))
        assert result.success
        np.testing.assert_allclose(result.fun, 0.005, rtol=1e-2)
        assert result.certificate.delta <= np.linalg.norm(result.x - args[0]) / 4


def crescent(x):
    circle = jnp.sum(x[:-1] ** 2 + (x[1:] - 1) ** 2 - 1)
    return jnp.maximum(x[1:].sum() + circle, x[1:].sum() - circle)


def crescents(x):
    return jnp.sum(x[1:] + jnp.abs(x[:-1] ** 2 + (x[1:] + 1) ** 2 - 4 * x[1:] - 1))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("fun", [crescent, crescents])
def test_a_minimum_of_zero_where_constants_cancel_in_float32(fun):
    """Chained Crescent I and II (Haarala, Miettinen and Mäkelä, 2004), whose minima are 0."""
    start = np.resize([-1.5, 2], 50).astype("f4")
    for seed in range(6):
        result = jg.minimize(fun, start, key=jax.random.key(seed))
        assert result.success
        assert abs(result.fun) <= 1e-5
        assert jg.verify(result, fun)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 0), (np.float64, 1e6)])
def test_squares_beside_a_norm_that_is_zero_at_the_minimum(dtype, offset):
    """The pull on the first three entries is shorter than 1, so the norm holds them at 0."""

    def fun(x, design, centre):
        pull = 0.3 * x[:3].sum()
        return jnp.sum((design @ (x - centre)) ** 2) + pull + jnp.linalg.norm(x[:3]) + 1

    for seed in range(6):
        rng = np.random.default_rng(seed)
        centre = np.r_[0, 0, 0, offset, rng.normal(size=36)].astype(dtype)
        design = rng.normal(size=(80, 40)).astype(dtype)
        result = jg.minimize(fun, np.ones(40, dtype), (design, centre))
        assert result.success
        np.testing.assert_allclose(result.x, centre, atol=1e-4)


def test_sizes_that_were_measured_far_away_excuse_nothing():
    for seed in range(3):
        design, targets, free, _ = regression(60, seed)
        far = jg.minimize(by_abs, jnp.zeros(60), (design, 1e17 * targets, 0.0, 0.0))
        args = (design, targets, 0.0, 0.0)
        result = jg.minimize(by_abs, jnp.zeros(60), args, warm_start=far.state)
        assert result.success
        np.testing.assert_allclose(result.fun, free, rtol=1e-6)
        assert result.certificate.delta <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Goffin", "MXHILB"])
def test_a_maximum_whose_entries_all_fall_to_zero(name):
    problem = PROBLEMS[name]
    for seed in range(8):
        result = jg.minimize(problem.fun, problem.x0, key=jax.random.key(seed))
        assert result.success
        assert result.fun <= 1e-12
        assert result.certificate.delta <= 1e-3


def test_given_tolerances_are_kept():
    design, targets, *_ = regression(6, 0)
    result = jg.minimize(by_abs, jnp.zeros(6), (design, targets, 1e3, 0.0), delta=0.1, eps=0.5)
    assert result.success
    assert (result.certificate.delta, result.certificate.eps) == (0.1, 0.5)
