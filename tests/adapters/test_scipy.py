import bisect
import gc
import math
import subprocess
import sys
import weakref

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
    assert len(seen) <= result.nfev  # SciPy answers a repeated point from its cache.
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
def test_jax_code_without_a_jac_is_traced(float32):
    calls = []

    def fun(x):
        calls.append(x)
        return jnp.sum(jnp.abs(x.at[0].add(1) - np.pi))

    result = solve(fun, np.zeros(2))
    np.testing.assert_allclose(result.x, [np.pi - 1, np.pi], atol=1e-9)
    assert not result.estimated_derivatives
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


def test_rosenbrock_without_a_jac_and_with_every_call_counted():
    points = []

    def fun(x):
        points.append(x)
        return optimize.rosen(x)

    result = solve(fun, [-1.2, 1], tol=0)
    assert result.success
    assert result.estimated_derivatives
    assert "finite differences" in result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    # A generic point lies up to 6e-8 from x, where the curvature is 1,000.
    np.testing.assert_allclose(result.jac, optimize.rosen_der(result.x), atol=2e-4)
    assert len(points) == result.nfev > 3 * result.njev > 0


@pytest.mark.parametrize(
    ("fun", "x"),
    [
        # Forward differences at the start are all zero.
        (lambda x: max(-x[0], -x[1]) + 2 * max(0, x[0] + x[1] - 2), [1, 1]),
        (lambda x: 1e9 + np.linalg.norm(x - 2) ** 2, [2, 2]),
        (lambda x: round(float(np.sum((x - 2.1) ** 2)), 8), [2.1, 2.1]),
        (lambda x: float(np.sum((x.astype(np.float32) - 2.1) ** 2)), [2.1, 2.1]),
    ],
    ids=["tie", "offset", "few digits", "float32"],
)
def test_differences_that_vanish_give_no_false_success(fun, x):
    np.testing.assert_allclose(solve(fun, [0, 0]).x, x, atol=1e-3)


def test_differences_at_a_smooth_minimum_have_no_bias():
    # A forward difference alone is off by half a step's curvature, which moves x by 1e-6.
    result = solve(lambda x: float(optimize.rosen(x)), [0.3, 0.4], options={"maxfev": 1000})
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_function_is_minimised_but_not_certified(seed):
    random = np.random.default_rng(seed)
    result = solve(lambda x: np.linalg.norm(x - 2) ** 2 + 1e-9 * random.normal(), [0.3, 0.4])
    np.testing.assert_allclose(result.x, 2, atol=1e-3)
    assert result.status == jg.Status.STALLED


def test_a_budget_that_ends_before_the_check_for_noise_gives_no_success():
    def run(maxfev):
        return solve(
            lambda x: 1 + float(np.sum((x - 2) ** 2)), [0.3, 0.4], options={"maxfev": maxfev}
        )

    least = bisect.bisect_left(range(1000), True, lo=1, key=lambda maxfev: run(maxfev).success)
    cut_short = run(least - 1)
    assert cut_short.certificate.kkt_residual <= cut_short.certificate.eps
    assert cut_short.status == jg.Status.MAX_EVALS


def test_plain_arithmetic_is_traced_unless_it_keeps_a_log():
    class Logged:
        def __init__(self):
            self.values = []

        def fun(self, x):
            self.values.append(plain(x))
            return self.values[-1]

    def plain(x):
        return abs(x[0] - 1) + (x[1] - 2) ** 2

    logged = Logged()
    for fun, estimated in ((plain, False), (logged.fun, True)):
        result = solve(fun, [0, 0])
        np.testing.assert_allclose(result.x, [1, 2], atol=1e-5)
        assert result.estimated_derivatives == estimated
    assert np.array(logged.values).shape == (result.nfev,)


def guarded(function, fallback):
    """On a tracer `math` and `float` raise, so a trace sees only the fallback."""

    def call(x):
        try:
            return function(x)
        except Exception:
            return fallback

    return call


def bowl(x):
    return (x[0] - 1) ** 2 + ((x[1:] - 2) ** 2).sum()


ROOT = {f"{c:.1f}": guarded(lambda x: math.sqrt(x[0]) - 1.5, c) for c in (1.0, -1.0, 0.5)}
# Each is right at x0 = 4 and around it, and wrong where its trace leads.
CAPPED = guarded(lambda x: min(math.sqrt(x[0]) - 1.5, 0.25), 0.25)
HINGE = guarded(lambda x: 10 * max(2.25 - float(x[0]), 0), 0.0)
GUARDS = {f"fallback {name}": (bowl, function) for name, function in ROOT.items()} | {
    "right at first": (bowl, CAPPED),
    "one term of a constraint": (bowl, lambda x: x[0] - 0.5 - 7 * (0.25 - CAPPED(x))),
    "one term of the objective": (lambda x: bowl(x) + HINGE(x), lambda x: x[0]),
    "objective": (guarded(lambda x: float(bowl(x)), 1e10), lambda x: x[0] - 2.25),
}


@pytest.mark.parametrize(
    ("name", "size"),
    [*((name, 2) for name in GUARDS), pytest.param("right at first", 60, marks=pytest.mark.slow)],
)
def test_a_guarded_function_is_solved_as_it_is_written(name, size):
    """In each, x[0] is held at 2.25."""
    fun, limit = GUARDS[name]
    result = solve(fun, np.full(size, 4.0), constraints={"type": "ineq", "fun": limit})
    assert result.success
    assert result.estimated_derivatives
    np.testing.assert_allclose(result.x, [2.25] + [2] * (size - 1), atol=1e-4)
    assert (result.fun, result.maxcv) == (fun(result.x), 0)
    assert limit(result.x) >= 0


@pytest.mark.parametrize("options", [{"maxfev": n} for n in (2, 5, 9, 30)] + [{"maxiter": 2}])
def test_a_run_cut_short_reports_the_users_own_values(options):
    def fun(x):
        return bowl(x) + HINGE(x)

    result = solve(fun, [4, 4], constraints={"type": "ineq", "fun": CAPPED}, options=options)
    assert result.status == jg.Status.MAX_EVALS
    assert result.nfev <= options.get("maxfev", np.inf)
    assert (result.fun, result.maxcv) == (fun(result.x), max(-CAPPED(result.x), 0))


def test_a_guarded_constraint_is_kept_feasible():
    def fun(x):
        assert x[0] >= 2.25 - 1e-12
        return float(bowl(x))

    kept = optimize.NonlinearConstraint(CAPPED, 0, np.inf, keep_feasible=True)
    result = solve(fun, [4, 4], constraints=kept, bounds=optimize.Bounds(0, np.inf))
    np.testing.assert_allclose(result.x, [2.25, 2], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["traceable", "jac", "jac=True", "constraint"])
def test_a_random_draw_is_never_certified(form, seed):
    random = np.random.default_rng(seed)

    def noisy(x):
        return bowl(x) + 1e-6 * random.normal()

    def slope(x):
        return 2 * (x - [1, 2])

    problem = {
        "traceable": {"fun": noisy},
        "jac": {"fun": noisy, "jac": slope},
        "jac=True": {"fun": lambda x: (noisy(x), slope(x)), "jac": True},
        "constraint": {"fun": bowl, "constraints": {"type": "ineq", "fun": noisy, "jac": slope}},
    }[form]
    assert solve(x0=[3, 3], **problem).status == jg.Status.STALLED


def test_terms_that_cancel_do_not_cost_a_function_its_trace():
    target = np.array([1e3 / 3, 1e3 / 7])
    result = solve(lambda x: x @ x - 2 * (x * target).sum() + target @ target, [1, 1])
    np.testing.assert_allclose(result.x, target, atol=1e-3)
    assert not result.estimated_derivatives


def in_place(x):
    y = x.copy()
    y[0] -= 1
    y[1] -= 2
    return jnp.sum(y**2)


def through_a_callback(x):
    like = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda y: np.sum((np.asarray(y) - [1, 2]) ** 2), like, x)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum((jax.lax.stop_gradient(x) - np.array([1, 2])) ** 2),
        lambda x: jnp.sum((x - [1, 2]) ** 2),
        in_place,
        through_a_callback,
    ],
)
def test_a_given_jac_is_used(fun):
    result = solve(fun, [0, 0], jac=lambda x: 2 * (x - [1, 2]))
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-5)
    assert result.success
    assert not result.estimated_derivatives


def test_problems_of_one_shape_share_a_solver_and_are_not_kept(compilations):
    solve(optimize.rosen, [0, 0], options={"maxiter": 1})
    target = np.array([3.0, 4.0])

    def fun(x, target):
        return np.linalg.norm(x - target, 1)

    compilations.clear()
    result = solve(fun, [0, 0], args=(target,), jac=lambda x, target: np.sign(x - target))
    np.testing.assert_allclose(result.x, target, atol=1e-6)
    assert compilations == []
    solve(fun, [0, 0], args=(target,), options={"maxiter": 1})  # it fails to trace, half way
    references = [weakref.ref(fun), weakref.ref(target)]
    del fun, target
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.slow
def test_a_solve_may_run_inside_another():
    def outer(x):
        inner = solve(lambda y: distance(y, x), [0, 0], jac=True).x
        return np.sum((inner - [1, 2]) ** 2)

    result = solve(outer, [3, 3], jac=lambda x: 2 * (x - [1, 2]), options={"maxiter": 4})
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-2)


@pytest.mark.parametrize("start", [[-1.2, 1], [3, 3], [2, -2], [0, 0]])
def test_one_iteration_is_a_real_step(start):
    result = solve(optimize.rosen, start, options={"maxiter": 1})
    assert (result.nit, result.success) == (1, False)
    assert np.linalg.norm(result.x - start) > 0.1
    assert result.fun < optimize.rosen(start)


def test_a_callback_of_two_arguments_gets_the_state_and_may_stop_the_run():
    def callback(x, state):
        assert state.fun == optimize.rosen(x)
        return state.nit == 2

    result = solve(optimize.rosen, [-1.2, 1], callback=callback)
    assert (result.status, result.nit) == (99, 2)


@pytest.mark.slow
def test_maxfev_includes_differences():
    points = []
    result = solve(
        lambda x: points.append(x) or optimize.rosen(x), [-1.2, 1], options={"maxfev": 50}
    )
    assert (result.status, result.nfev, len(points)) == (jg.Status.MAX_EVALS, 50, 50)
    assert result.fun == optimize.rosen(result.x) < optimize.rosen([-1.2, 1])


@pytest.mark.slow
def test_the_objective_is_called_only_within_bounds_and_kept_constraints():
    def fun(x):
        assert x @ x <= 1
        assert 0 <= x[0] <= 0.6
        return -np.log(x[0] + 1) - float(x[1])

    disc = optimize.NonlinearConstraint(lambda x: np.dot(x, x), -np.inf, 1, keep_feasible=True)
    result = solve(fun, [0, 0], bounds=[(0, 0.6), (None, None)], constraints=disc)
    angle = optimize.brentq(lambda t: np.tan(t) * (1 + np.sin(t)) - 1, 0, 1)
    assert result.success
    np.testing.assert_allclose(result.x, [np.sin(angle), np.cos(angle)], atol=1e-4)

    with pytest.warns(optimize.OptimizeWarning, match="keep_feasible"):
        result = solve(lambda x: -x[1], [0, 5], bounds=[(0, 1), (0, 9)], constraints=disc)
    assert result.fun == pytest.approx(-1, abs=1e-6)


@pytest.mark.slow
def test_the_global_optimisers_take_it():
    def fun(x):
        return np.linalg.norm(x - [2, 2], 2) ** 2

    local = {"method": jg.scipy_method}
    below = {"type": "ineq", "fun": lambda x: 2 - x[0] - x[1]}
    result = optimize.shgo(fun, [(-3, 3)] * 2, constraints=below, minimizer_kwargs=local, n=8)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    result = optimize.basinhopping(fun, [0, 0], niter=3, minimizer_kwargs=local, rng=0)
    np.testing.assert_allclose(result.x, 2, atol=1e-4)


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
        ({"fun": lambda x: (x[1] - 1) ** 2 + (x[2] - 3) ** 2}, IndexError, "out of bounds"),
        ({"fun": lambda x: jnp.abs(x[2])}, IndexError, "out of bounds"),
        ({"fun": lambda x: None}, TypeError, "must return real numbers"),
        ({"tol": -1}, ValueError, "`tol`"),
        ({"fun": lambda x: x}, ValueError, "must return a scalar"),
        ({"constraints": {"type": "eq", "fun": lambda x: x[2]}}, IndexError, "out of bounds"),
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


@pytest.mark.slow
def test_a_large_problem_in_jax_gets_a_multiplier_for_each_kink():
    centre = np.linspace(-2, 2, 2000)
    shrunk = np.sign(centre) * np.maximum(np.abs(centre) - 0.5, 0)
    constraints = [
        optimize.NonlinearConstraint(lambda x: jnp.abs(x).sum(), -np.inf, np.abs(shrunk).sum()),
        optimize.LinearConstraint(np.ones(2000), 0, 0),
    ]
    result = solve(
        lambda x: jnp.sum((x - centre) ** 2) / 2,
        np.zeros(2000),
        constraints=constraints,
    )
    assert result.success
    assert result.nfev > 10
    np.testing.assert_allclose(result.x, shrunk, atol=1e-5)
    np.testing.assert_allclose(np.concatenate(result.v), [0.5, 0], atol=1e-5)


@pytest.mark.slow
def test_it_runs_on_the_cpu_whatever_the_default_device():
    """A second CPU device stands for a GPU. JAX fixes its devices at start-up."""
    script = """
import jax, jax.numpy as jnp, numpy as np, scipy.optimize
jax.config.update("jax_num_cpu_devices", 2)
import jaxgoldstein as jg

first, second = jax.devices("cpu")
jax.config.update("jax_default_device", second)
centre, seen = jax.device_put(jnp.array([1.0, -2.0]), second), set()

def fun(x):
    return jnp.abs(x - centre).sum()

def look(x):
    seen.update(jnp.zeros(1).devices())

result = scipy.optimize.minimize(fun, np.zeros(2), method=jg.scipy_method, callback=look)
assert result.success and np.allclose(result.x, [1, -2], atol=1e-6), result
assert seen == {first}, seen
assert jnp.zeros(1).devices() == {second}
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
