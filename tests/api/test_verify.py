"""`verify` accepts what is true, and refuses every change to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg

# Minimise |x₀ − a| + s·|x₁| − x₂ + shift on x₀ <= b, x₀ >= −9, x₂ <= 1: the answer is (b, 0, 1).
ARGS = (2.0, 1.0, 1.0, 0.0)
BOUNDS = (-10.0, np.array([10.0, 10.0, 1.0]))


def fun(x, a, b, s, shift):
    return jnp.abs(x[0] - a) + s * jnp.abs(x[1]) - x[2] + shift


def ineq(x, a, b, s, shift):
    return jnp.stack([x[0] - b, -9 - x[0]])


def check(result, args=ARGS, bounds=BOUNDS):
    return jg.verify(result, fun, args, ineq=ineq, bounds=bounds)


def solve(max_evals):
    return jg.minimize(fun, jnp.full(3, 0.5), ARGS, ineq=ineq, bounds=BOUNDS, max_evals=max_evals)


@pytest.fixture(scope="module")
def result():
    return solve(1000)


def edit(result, **fields):
    return result._replace(certificate=result.certificate._replace(**fields))


def test_accepts_a_true_certificate(result):
    verification = check(result)
    assert verification.ok
    assert verification.radius <= result.certificate.delta
    assert "Verified" in str(verification)
    np.testing.assert_allclose(result.multipliers.ineq, [1, 0], atol=1e-6)
    np.testing.assert_allclose(result.multipliers.upper, [0, 0, 1], atol=1e-6)


TAMPERINGS = {
    "feasible": lambda r, c: r._replace(x=r.x + jnp.array([1e-8, 0, 0])),
    "value": lambda r, c: r._replace(fun=r.fun - 1e-6),
    "radius": lambda r, c: edit(r, delta=c.delta / 1e3),
    "weights": lambda r, c: edit(r, weights=c.weights / 2),
    "stationary": lambda r, c: edit(
        r, weights=jnp.where(c.weights > 0, jnp.arange(5.0) + 1, 0) / 10
    ),
    "gradients": lambda r, c: edit(r, gradients=0 * c.gradients),
    "figures": lambda r, c: r._replace(
        multipliers=r.multipliers._replace(ineq=jnp.array([1.1, 0]))
    ),
    "status": lambda r, c: r._replace(status=jnp.int32(jg.Status.STALLED)),
}


@pytest.mark.parametrize("name", TAMPERINGS)
def test_names_the_check_that_a_tampered_result_fails(result, name):
    verification = check(TAMPERINGS[name](result, result.certificate))
    assert not verification.ok
    assert not verification
    assert not verification.checks[name]
    assert "Not verified" in str(verification)


@pytest.mark.parametrize(
    "field",
    ["delta", "eps", "residual", "kkt_residual", "eta", "gamma0", "points", "gradients", "weights"],
)
@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0])
def test_refuses_nonsense_in_any_field(result, field, value):
    spoilt = jnp.full_like(getattr(result.certificate, field), value)
    assert not check(edit(result, **{field: spoilt})).ok


@pytest.mark.parametrize("row", [-2, 1, 99])
def test_refuses_other_rows(result, row):
    rows = result.certificate.rows
    assert not check(edit(result, rows=jnp.where(rows == 0, row, rows))).ok


def test_refuses_a_moved_point_with_all_its_witnesses(result):
    shift = jnp.array([0.0, 0.5, 0.0])
    moved = edit(result, points=result.certificate.points + shift[None, :])
    assert not check(moved._replace(x=result.x + shift, fun=result.fun + 0.5)).checks["stationary"]


def test_refuses_another_problem(result):
    assert not check(result, (2.0, 1.0, 1.0, 1e-3)).ok
    assert not check(result, (0.0, 1.0, 1.0, 0.0)).ok  # the same value, and the opposite slope
    assert not check(result, (2.0, 1.5, 1.0, 0.0)).checks["active"]
    assert not check(result, bounds=(-10.0, np.full(3, 10.0))).checks["active"]
    assert not jg.verify(result, fun, ARGS).checks["shapes"]


def test_refuses_an_unfinished_run_that_is_called_a_success():
    assert not check(solve(12)._replace(status=jnp.int32(jg.Status.KKT))).ok


def test_checks_a_batch_lane_by_lane(result):
    batch = jax.tree.map(lambda a, b: jnp.stack([a, b]), result, solve(12))
    np.testing.assert_array_equal(check(batch).ok, [True, False])


def expanded_square(x, matrix, moments, total):
    """‖Ax − b‖² multiplied out. Where it is 0, large terms cancel, and no gradient shows them."""
    return x @ matrix @ x - 2 * moments @ x + total


@pytest.mark.parametrize("size", [5, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_allows_for_the_rounding_of_terms_that_cancel_and_for_no_more(size, dtype):
    certified = 0
    for seed in range(8):
        random = np.random.default_rng(seed)
        a = 50 * random.normal(size=(size + 1, size))
        b = a @ random.uniform(-4, 4, size)
        args = tuple(np.asarray(part, dtype) for part in (a.T @ a, a.T @ b, b @ b))
        result = jg.minimize(expanded_square, np.ones(size, dtype), args, key=jax.random.key(seed))
        if not result.success:
            continue
        certified += 1
        assert jg.verify(result, expanded_square, args)
        forged = result._replace(fun=result.fun - 1000 * np.finfo(dtype).eps * args[2])
        assert not jg.verify(forged, expanded_square, args).checks["value"]
    assert certified >= 6
