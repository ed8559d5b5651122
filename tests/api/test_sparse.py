"""Trajectories, fields and networks, against published values and independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from certifying import certified
from jax.experimental.sparse import BCOO
from scipy import sparse
from scipy.optimize import linprog

import jaxgoldstein as jg
from benchmarks import _closed_loop as driving
from benchmarks import _sparse_problems as problems
from jaxgoldstein import Status

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("build", "least", "digits"),
    [
        # The first three are in COPS 3.0, to six digits. Ipopt gave the rest.
        (problems.rocket, -1.01283, 1e-5),
        pytest.param(problems.steering, 0.554572, 1e-5, marks=pytest.mark.exhaustive),
        pytest.param(problems.cam, -4.27427, 1e-5, marks=pytest.mark.exhaustive),
        pytest.param(problems.swing_up, 47.7998407, 1e-6, marks=pytest.mark.exhaustive),
        (problems.reactor, -0.60637165, 1e-6),
        pytest.param(problems.reservoir, -2659050.477, 1e-4, marks=pytest.mark.exhaustive),
    ],
)
def test_known_values(build, least, digits):
    problem = build()
    result = certified(problem.fun, problem.x0, **problem.constraints)
    np.testing.assert_allclose(result.fun, least, rtol=digits)
    assert result.fun <= least + 1e-5 * abs(least)


def test_kinks_in_running_sums_with_no_interior():
    """A battery that ends full. At positive prices, charging and draining apart is no gain."""
    n = 48

    def charge(u):
        return 1 + jnp.cumsum(jnp.where(u > 0, 0.95 * u, u / 0.95)) / 12

    limits = {
        "ineq": lambda u, _: jnp.concatenate([-charge(u), charge(u) - 1]),
        "eq": lambda u, _: charge(u)[-1] - 1,
        "bounds": (-1.0, 1.0),
    }
    sums = np.kron([0.95, -1 / 0.95], np.tri(n)) / 12
    rows = (np.r_[sums, -sums], np.repeat([0, 1], n), sums[-1:], [0], (0, 1))

    def cost(u, price):
        return price @ u

    for seed in range(8):
        price = 100 + 40 * np.sin(np.arange(n) / 5) + 8 * np.random.default_rng(seed).normal(size=n)
        result = certified(cost, np.zeros(n), args=(price,), **limits)
        np.testing.assert_allclose(result.fun, linprog(np.r_[price, -price], *rows).fun, rtol=1e-6)


def test_a_sparse_programme_with_more_variables_than_equalities():
    """Its equalities also hold ten variables at their bounds, so that it has no interior."""
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((200, 1500), density=0.004, rng=rng) + sparse.eye_array(200, 1500)
    matrix = sparse.vstack([matrix, np.arange(1500)[None] >= 1490]).tocsr()
    sides, prices = matrix @ np.r_[rng.uniform(size=1490), np.zeros(10)], rng.uniform(1, 2, 1500)
    rows = BCOO.from_scipy_sparse(matrix)
    limits = {"eq": lambda x: rows @ x - sides, "bounds": (0, None)}
    result = certified(lambda x: prices @ x, np.zeros(1500), **limits)
    np.testing.assert_allclose(result.fun, linprog(prices, A_eq=matrix, b_eq=sides).fun, rtol=1e-6)


def test_a_run_that_is_cut_short_ends_feasible():
    problem = problems.swing_up(60)
    for budget in (16, 20, 24):
        result = jg.minimize(problem.fun, problem.x0, **problem.constraints, max_evals=budget)
        assert result.status == Status.MAX_EVALS
        assert result.violation == 0
        assert np.abs(problem.constraints["eq"](result.x)).max() < 1e-7


def test_closed_loop_control():
    """The car's first position is no variable, and at times lies exactly on an obstacle."""
    problem = driving.car(20)
    solve = jax.jit(
        lambda plan, state, warm: jg.minimize(
            problem.fun, plan, (state,), **problem.constraints, warm_start=warm
        )
    )
    fresh = jg.Solver(problem.fun, problem.x0, (driving.START,), **problem.constraints).init()
    plan, state, warm, work = jnp.asarray(problem.x0), jnp.asarray(driving.START), fresh, []
    for _ in range(25):
        result, cold = solve(plan, state, warm), solve(problem.x0 + 0 * plan, state, fresh)
        assert result.success
        assert cold.success
        work.append([result.num_evals, cold.num_evals])
        plan, warm = jnp.concatenate([result.x[1:], result.x[-1:]]), result.state
        state = driving.drive(state, result.x[0])
    assert np.sum(work, axis=0)[0] < np.sum(work, axis=0)[1]

    # From 2.9, full braking leaves 2.6 after one step, against a limit of 2.5.
    too_fast = jnp.array([0, 0, 0, 2.9])
    result = solve(0 * plan, too_fast, fresh)
    assert result.status == Status.INFEASIBLE
    excesses = np.concatenate(
        jax.tree.map(np.ravel, problem.constraints["ineq"](result.x, too_fast))
    )
    np.testing.assert_allclose(excesses[excesses > 0], [0.1], rtol=1e-4)
    assert result.message.startswith("x violates ineq[1][0] by 0.1.")


def test_the_derivative_of_a_long_trajectory():
    """The least Σu² that moves a point by d in n steps has u = d/n, and the path is a line."""
    n = 400

    def path(distance):
        def eq(z):
            return jnp.append(jnp.diff(z[0], prepend=0) - z[1], z[0, -1] - distance)

        return jg.minimize(lambda z: jnp.sum(z[1] ** 2), jnp.zeros((2, n)), eq=eq).x[0]

    np.testing.assert_allclose(jax.jit(jax.jacfwd(path))(3.0), np.arange(1, n + 1) / n, atol=1e-6)


def cart(z, distance):
    """From rest to rest in unit time. The rows of z are place, speed and thrust."""
    place, speed, dt = jnp.append(0.0, z[0]), jnp.append(0.0, z[1]), 1 / z.shape[1]
    moves = jnp.diff(place) - dt * (speed[1:] + speed[:-1]) / 2
    return moves, jnp.diff(speed) - dt * z[2], place[-1] - distance, speed[-1]


@pytest.mark.parametrize("n", [200, 800])
def test_the_derivative_through_two_integrators(n):
    """The least effort is 12d², on the path d·(3t² − 2t³). The steps add an error of about 1/n²."""

    def solve(distance):
        result = jg.minimize(
            lambda z, _: jnp.mean(z[2] ** 2), jnp.zeros((3, n)), args=(distance,), eq=cart
        )
        return result.fun, result.x[0]

    slopes, t = jax.jit(jax.jacfwd(solve)), np.arange(1, n + 1) / n
    for distance in [0.1, 2.0, 300.0]:
        of_effort, of_path = slopes(distance)
        np.testing.assert_allclose(of_effort, 24 * distance, rtol=2 / n**2)
        np.testing.assert_allclose(of_path, 3 * t**2 - 2 * t**3, atol=2 / n**2)


def test_the_derivative_of_the_least_fuel():
    """Full thrust to a speed v, and a coast, cover d = v(1 − v) on 2v of fuel."""
    n = 1000
    top = np.array([np.inf, np.inf, 1.0])[:, None] * np.ones(n)

    def fuel(distance):
        problem = {"args": (distance,), "eq": cart, "bounds": (-top, top)}
        return jg.minimize(lambda z, _: jnp.mean(jnp.abs(z[2])), jnp.zeros((3, n)), **problem).fun

    slope = jax.jit(jax.grad(fuel))
    for speed in [0.1005, 0.2005, 0.3005]:
        np.testing.assert_allclose(slope(speed * (1 - speed)), 2 / (1 - 2 * speed), rtol=1e-4)


@pytest.mark.parametrize("side", [4, 30])
def test_the_derivative_under_redundant_equalities(side):
    """The least table with given margins is (aᵢ + bⱼ)/n − Σa/n². Its last margin is redundant."""
    a, b = np.linspace(1, 2, side), np.linspace(2, 1, side)

    def table(scale):
        def margins(x, scale):
            return x.sum(1) - scale * a, x.sum(0) - scale * b

        start = jnp.zeros((side, side))
        return jg.minimize(lambda x, _: jnp.sum(x**2), start, args=(scale,), eq=margins).x

    slope = jax.jit(jax.jacfwd(table))
    for scale in [0.01, 1.0, 70.0]:
        np.testing.assert_allclose(slope(scale), (a[:, None] + b) / side - a.sum() / side**2, 1e-6)


def test_a_field_whose_pattern_is_dissected():
    """A membrane under a product of sines bends to that shape, over the Laplacian's eigenvalue."""
    side = 150
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    load, eigenvalue = np.outer(wave, wave), 4 - 4 * np.cos(np.pi / (side + 1))

    def energy(height, weight):
        framed = jnp.pad(height, 1)
        stretch = sum(jnp.sum(jnp.diff(framed, axis=axis) ** 2) for axis in (0, 1))
        return stretch / 2 - weight * eigenvalue * jnp.sum(load * height)

    def shape(weight):
        return jg.minimize(energy, 0 * load, (weight,)).x

    assert "dissected" in str(jg.explain(energy, 0 * load, (1.0,)))
    heights, rates = jax.jit(jax.vmap(lambda w: jax.jvp(shape, (w,), (1.0,))))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(heights, [load, 2 * load], atol=1e-5)
    np.testing.assert_allclose(rates, [load, load], atol=1e-5)
