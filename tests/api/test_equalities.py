"""Equalities that are nonlinear, degenerate or in disguise, and statuses that fit their points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from certifying import certified
from scipy.optimize import linprog

import jaxgoldstein as jg
from jaxgoldstein import Status


def duration(z):
    return z["time"]


def test_the_least_time_to_push_a_mass():
    """At full force, three steps of length h cover (1 + 2 + 3)h²."""

    def motion(z):
        h = z["time"] / 3
        moved, gained = (jnp.diff(z[name], prepend=0) for name in ("place", "speed"))
        return moved - h * z["speed"], gained - h * z["force"], z["place"][-1] - 1

    start = dict.fromkeys(("place", "speed", "force"), jnp.full(3, 0.5)) | {"time": 2.0}
    upper = dict.fromkeys(start) | {"force": 1}
    result = certified(duration, start, eq=motion, bounds=(0, upper))
    np.testing.assert_allclose(result.fun, 3 / np.sqrt(6), rtol=1e-7)


def lap(z):
    """Exact steps of v' = throttle − v, from rest to a distance of 1."""
    place, speed, throttle, h = (
        z["place"],
        z["speed"],
        z["throttle"],
        z["time"] / z["throttle"].size,
    )
    lost = (throttle - speed[:-1]) * jnp.expm1(-h)
    ends = jnp.stack([place[0], speed[0], place[-1] - 1])
    return jnp.diff(place) - h * throttle - lost, jnp.diff(speed) + lost, ends


LAP_BOUNDS = (
    {"place": None, "speed": None, "throttle": 0, "time": 0},
    {"place": None, "speed": None, "throttle": 1, "time": None},
)


@pytest.mark.slow
def test_a_lap_in_one_step():
    start = {"place": [0, 1], "speed": [0.5, 0.5], "throttle": [0.5], "time": 2}
    start = {name: jnp.asarray(value, float) for name, value in start.items()}
    time = certified(duration, start, eq=lap, bounds=LAP_BOUNDS).fun
    np.testing.assert_allclose(time + np.expm1(-time), 1, rtol=1e-7)


@pytest.mark.slow
def test_a_lap_under_a_speed_limit():
    def limit(z):
        return z["speed"] - 1 + jnp.sin(2 * jnp.pi * z["place"]) / 2

    start = {"place": jnp.zeros(21), "speed": jnp.ones(21), "throttle": jnp.zeros(20), "time": 1.0}
    result = certified(duration, start, eq=lap, ineq=limit, bounds=LAP_BOUNDS)
    np.testing.assert_allclose(result.fun, 1.9012485188, rtol=1e-6)  # SLSQP's


@pytest.mark.slow
def test_degenerate_linear_programmes_with_rows_of_unlike_sizes():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(8, 9, 12)) * (rng.random((8, 9, 12)) < 0.5)
    matrices *= 10 ** rng.uniform(-2, 2, (8, 9, 1))
    # Fewer entries are off their bounds than there are rows.
    corners = rng.random((8, 12)) * (np.arange(12) < 7)
    sides, costs = np.einsum("bij,bj->bi", matrices, corners), rng.random((8, 12))

    def solve(a, b, c):
        return jg.minimize(lambda x: c @ x, jnp.ones(12), eq=lambda x: a @ x - b, bounds=(0, 1))

    result = jax.vmap(solve)(matrices, sides, costs)
    triples = zip(matrices, sides, costs, strict=True)
    expected = [linprog(c, A_eq=a, b_eq=b, bounds=(0, 1)).fun for a, b, c in triples]
    assert np.all(result.success), result.status
    np.testing.assert_allclose(result.fun, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_complementarity(dtype):
    """Bard's bilevel problem (1988) has local minima of 17 and 25."""

    def ineq(z):
        return jnp.stack([z[1] - 3 * z[0] + 3, z[0] - z[1] / 2 - 4, z[0] + z[1] - 7])

    def eq(z):
        return z[2:] * ineq(z), 2 * (z[1] - 1) - 1.5 * z[0] + z[2] - z[3] / 2 + z[4]

    def fun(z):
        return (z[0] - 5) ** 2 + (2 * z[1] + 1) ** 2

    result = jg.minimize(fun, np.zeros(5, dtype), eq=eq, ineq=ineq, bounds=(0, None))
    assert result.violation == 0
    assert min(abs(result.fun - 17), abs(result.fun - 25)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_violation_at_the_level_of_rounding_is_not_called_infeasible(sign):
    """Bard's problem again, whose corners of complementarity float32 can barely meet."""

    def slack(z):
        return jnp.stack([3 * z[0] - z[1] - 3, 4 - z[0] + z[1] / 2, 7 - z[0] - z[1]])

    def eq(z):
        balance = 2 * (z[1] - 1) - 1.5 * z[0] + z[2] - 0.5 * z[3] + z[4]
        return jnp.append(sign * z[2:] * slack(z), balance)

    def fun(z):
        return (z[0] - 5) ** 2 + (2 * z[1] + 1) ** 2

    problem = {"eq": eq, "ineq": lambda z: -slack(z), "bounds": (0, None)}
    for seed in range(12):
        result = jg.minimize(fun, np.zeros(5, np.float32), key=jax.random.key(seed), **problem)
        assert result.status != Status.INFEASIBLE
        assert result.violation < 1e-4
        assert not result.success or jg.verify(result, fun, **problem)


def test_an_equality_whose_gradient_vanishes_is_met():
    result = jg.minimize(lambda x: (x - 1) ** 2, 0.5, eq=lambda x: x**2)
    assert result.status in (Status.KKT, Status.FRITZ_JOHN)
    assert result.violation == 0
    np.testing.assert_allclose(result.fun, 1, atol=1e-3)


@pytest.mark.slow
def test_a_cap_of_zero_leaves_only_the_start():
    start, risks = np.full(8, 1 / 8), np.arange(1.0, 9)
    problem = {
        "fun": lambda w: risks @ w**2,
        "eq": lambda w: jnp.sum(w) - 1,
        "ineq": lambda w: jnp.sum(jnp.abs(w - start)),
        "bounds": (0, 1),
    }
    result = jg.minimize(x0=start, **problem)
    assert result.violation == 0
    assert jg.verify(result, **problem)
    np.testing.assert_allclose(result.x, start, atol=1e-8)


def test_an_equality_written_as_two_inequalities():
    def pair(x):
        return [x[0] + x[1] - 1, 1 - x[0] - x[1]]

    result = certified(lambda x: jnp.sum(x**2), [3.0, -1.0], ineq=pair)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-6)
    np.testing.assert_allclose(np.diff(result.multipliers.ineq), 1, atol=1e-4)
    assert np.all(np.array(pair(result.x)) <= result.certificate.ineq_tolerance)
    assert np.all(result.certificate.ineq_tolerance < 1e-7)


@pytest.mark.slow
def test_leaving_the_equalities_is_not_unboundedness():
    """Off the circle, f falls faster than any quadratic penalty rises."""
    result = certified(lambda x: -jnp.sum(x**8), [0.9, 0.8], eq=lambda x: x @ x - 1)
    np.testing.assert_allclose(result.fun, -1, atol=1e-7)


@pytest.mark.slow
def test_unbounded_along_an_equality_ends_on_it():
    result = jg.minimize(lambda x: -x[0], [1.0, 0.0], eq=lambda x: x[0] - 2 * x[1])
    assert result.status == Status.UNBOUNDED
    assert abs(result.x[0] - 2 * result.x[1]) <= 1e-6 * abs(result.x[0])


@pytest.mark.slow
def test_a_run_to_infinity_does_not_loosen_an_equality():
    """The infimum, 0, is approached as the width grows. The other factors may grow with it."""

    def eq(x):
        thickness, width, length, load, speed = x
        return jnp.stack(
            [100 * load / (width * thickness) - speed, thickness**2 * speed / 50 - length]
        )

    def solve(key):
        bounds = (np.array([7.0, 0, 0, 45, 0]), None)
        return jg.minimize(lambda x: x[2], jnp.full(5, 0.5), eq=eq, bounds=bounds, key=key).x

    ends = jax.vmap(solve)(jax.random.split(jax.random.key(0), 8))
    np.testing.assert_allclose(jax.vmap(eq)(ends), 0, atol=1e-4)


@pytest.mark.slow
def test_no_false_success_in_float32_with_unlike_units(float32):
    rng = np.random.default_rng(0)
    best, normal, start = rng.normal(size=(3, 4000, 4))
    units = 10 ** rng.uniform(-3, 3, best.shape)

    def solve(best, normal, start, units):
        # The equality's multiplier is −1 at `best`, where the value is 0.
        def eq(x):
            return normal @ (x / units - best)

        def fun(x):
            return jnp.sum((x / units - best) ** 2) + eq(x)

        return jg.minimize(fun, start * units, eq=eq)

    result = jax.vmap(solve)(best, normal, start, units)
    assert np.mean(result.success) > 0.98
    assert np.max(np.abs(result.fun[result.success])) < 1e-2


@pytest.mark.slow
def test_loose_tolerances_cost_fewer_evaluations():
    def solve(tolerance):
        def fun(x):
            return jnp.sum(jnp.abs(x - jnp.arange(6.0))) + x @ x / 4

        options = {"ineq": lambda x: x @ x - 4, "delta": tolerance, "eps": tolerance}
        return jg.minimize(fun, jnp.zeros(6), **options)

    result = jax.vmap(solve)(jnp.array([1e-1, 1e-6]))
    assert np.all(result.success)
    assert result.num_evals[0] < 0.7 * result.num_evals[1]
