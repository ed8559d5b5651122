import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg

optimize = pytest.importorskip("scipy.optimize")
sparse = pytest.importorskip("scipy.sparse")


def solve(fun, x0, **options):
    return optimize.minimize(fun, x0, method=jg.scipy_method, **options)


def distance(x, c):
    return np.sum(np.abs(np.asarray(x) - c)), np.sign(x - c)


def test_every_form_of_constraint_with_numpy_functions_in_float64(float32):
    """Separable, so each variable ends at the limit nearest its entry of c."""
    c, seen = np.array([3, -3, 3, -3, 3, 3, -3, np.pi]), []

    def fun(x, c):
        seen.append(x.copy())
        return distance(x, c)

    unit = np.eye(8)
    constraints = [
        {"type": "ineq", "fun": lambda x, a: a - x[0], "args": (1.0,)},
        optimize.LinearConstraint(sparse.csr_array(unit[1:3]), [-2, -np.inf], [5, 0.5]),
        optimize.NonlinearConstraint(
            lambda x: np.exp(x[3:5]),
            [0.5, 2],
            [4, 2],
            jac=lambda x: sparse.csr_array(np.exp(x) * unit[3:5]),
        ),
        {"type": "EQ", "fun": lambda x: np.array([2 * x[5] - 1]), "jac": lambda x: 2 * unit[5]},
    ]
    bounds = [(None, None)] * 6 + [(-1, None), (0, 4)]
    result = solve(fun, [0] * 8, args=(c,), jac=True, constraints=constraints, bounds=bounds)

    assert isinstance(result, optimize.OptimizeResult)
    assert result.success is True
    expected = [1, -2, 0.5, np.log(0.5), np.log(2), 0.5, -1, np.pi]
    np.testing.assert_allclose(result.x, expected, atol=1e-8)
    assert result.fun == pytest.approx(distance(expected, c)[0], abs=1e-7)
    multipliers = [[-1], [-1, 1], [-2, 0.5], [0.5], -unit[6]]
    for found, wanted in zip(result.v, multipliers, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    assert type(result.x) is np.ndarray
    assert {x.dtype for x in [result.x, *seen]} == {np.dtype(np.float64)}
    assert min(x[6] for x in seen) >= -1
    # SciPy answers a repeated point from its cache, so only distinct points can be compared.
    assert len({tuple(x) for x in seen}) <= result.nfev
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_agrees_with_slsqp_on_hock_schittkowski_71():
    problem = {
        "fun": lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        "x0": [1, 5, 5, 1],
        "bounds": optimize.Bounds(1, 5),
        "constraints": (
            {"type": "ineq", "fun": lambda x: x.prod() - 25},
            optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
        ),
    }
    ours, theirs = solve(**problem), optimize.minimize(**problem, method="SLSQP", tol=1e-12)
    assert ours.success
    assert ours.fun == pytest.approx(17.0140173, abs=1e-6)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)


@pytest.mark.slow
def test_tol_and_a_separate_jac(capsys):
    options = {"disp": True, "delta": 1e-7}
    result = solve(optimize.rosen, [-1.2, 1], jac=optimize.rosen_der, tol=1e-7, options=options)
    assert result.success
    assert (result.certificate.eps, result.certificate.delta) == (1e-7, 1e-7)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.message in capsys.readouterr().out


@pytest.mark.slow
def test_jax_code_that_returns_its_gradient_is_traced(float32):
    calls = []

    def fun(x):
        calls.append(x)
        return jnp.sum(jnp.abs(x - np.pi))

    result = solve(jax.value_and_grad(fun), np.zeros(2), jac=True)
    np.testing.assert_allclose(result.x, np.pi, atol=1e-9)
    assert len(calls) < 5 < result.nfev


@pytest.mark.slow
def test_a_callback_sees_every_iterate():
    points = []
    result = solve(distance, np.zeros(2), args=(2.0,), jac=True, callback=points.append)
    assert result.success
    assert len(points) == result.nit
    np.testing.assert_array_equal(points[-1], result.x)


@pytest.mark.slow
def test_a_callback_can_stop_the_run():
    values = []

    def callback(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    result = solve(optimize.rosen, [-1.2, 1], jac=optimize.rosen_der, callback=callback)
    assert (result.success, result.status, result.nit) == (False, 99, 3)
    assert values[0] > values[1] > values[2] == result.fun


@pytest.mark.slow
@pytest.mark.parametrize(("option", "counter"), [("maxiter", "nit"), ("maxfev", "nfev")])
def test_budgets(option, counter):
    result = solve(optimize.rosen, [-1.2, 1], jac=optimize.rosen_der, options={option: 8})
    assert (result.success, result.status) == (False, jg.Status.MAX_EVALS)
    assert 6 <= result[counter] <= 8


@pytest.mark.slow
def test_infeasible_constraints_are_no_success():
    constraint = optimize.LinearConstraint([[1, 1]], 3, np.inf)
    result = solve(lambda x: x @ x, [0, 0], bounds=[(0, 1), (0, 1)], constraints=constraint)
    assert (result.success, result.status) == (False, jg.Status.INFEASIBLE)
    assert result.maxcv == pytest.approx(1, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jac", "error", "message"),
    [(lambda x: {}["gone"], KeyError, "gone"), (lambda x: np.ones(3), ValueError, "has shape")],
)
def test_an_error_in_a_numpy_function_reaches_the_caller(jac, error, message):
    with pytest.raises(error, match=message):
        solve(optimize.rosen, [-1.2, 1], jac=jac)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fun": optimize.rosen}, TypeError, "cannot trace `fun`"),
        ({"fun": lambda x: x}, ValueError, "must return a scalar"),
        ({"constraints": {"type": "eq", "fun": np.linalg.norm}}, TypeError, "give it a `jac`"),
        ({"constraints": {"type": "leq", "fun": sum}}, ValueError, '"type" of constraint 0'),
        ({"constraints": {"type": "eq"}}, TypeError, "must be a function"),
        ({"constraints": sum}, TypeError, "must be a dict"),
        ({"constraints": optimize.LinearConstraint([[1]], 0, 1)}, ValueError, "has size 2"),
        ({"constraints": optimize.NonlinearConstraint(sum, 1, 0)}, ValueError, "lower <= upper"),
        ({"bounds": (0, 1)}, ValueError, "pair for each variable"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "have 2 entries"),
        ({"options": {"maxiter": -1}}, ValueError, "maxiter"),
        ({"options": {"ftol": 1e-9}}, optimize.OptimizeWarning, "ignores ftol"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        solve(**{"fun": lambda x: x @ x, "x0": [1.0, 2.0], **options})


@pytest.mark.slow
def test_importing_the_package_leaves_scipy_and_optax_alone():
    code = "import sys, jaxgoldstein; print({'scipy.optimize', 'optax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
