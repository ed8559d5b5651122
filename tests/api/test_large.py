"""Many variables, and many constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein.problems import l1_projection


def largest_array(call):
    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (variable.aval.size for variable in equation.outvars)
            for value in jax.tree.leaves(equation.params):
                if hasattr(value, "eqns"):
                    yield from sizes(value)

    return max(sizes(jax.make_jaxpr(call)()))


@pytest.mark.parametrize("method", ["auto", "rand", "bisect"])
def test_no_square_matrix_and_no_dense_jacobian(method):
    n = 50_000

    def call():
        return jg.minimize(jnp.sum, jnp.zeros(n), ineq=jnp.diff, bounds=(-1, 1), method=method)

    assert largest_array(call) < 100 * n


def test_limited_memory_on_request():
    method = jg.Method(jg.searches.bundle(), jg.accelerators.barrier_bfgs(memory=5))
    weights = jnp.arange(1.0, 21.0)
    result = jg.minimize(
        lambda x: weights @ (x - 2) ** 2, jnp.zeros(20), bounds=(None, 1), method=method
    )
    assert result.success
    np.testing.assert_allclose(result.multipliers.upper, 2 * weights, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["auto", jg.Method(jg.searches.bundle(), jg.accelerators.barrier_bfgs())]
)
def test_thousands_of_active_bounds(method):
    centre = np.random.default_rng(0).normal(size=5000)
    problem = {"fun": lambda x: jnp.sum((x - centre) ** 2), "bounds": (-0.5, 0.5)}
    result = jg.minimize(x0=jnp.zeros(5000), method=method, **problem)
    assert result.success
    assert jg.verify(result, **problem)
    np.testing.assert_allclose(result.x, np.clip(centre, -0.5, 0.5), atol=1e-4)
    np.testing.assert_allclose(result.multipliers.upper, 2 * np.maximum(centre - 0.5, 0), atol=1e-3)


@pytest.mark.slow
def test_ten_thousand_constraints():
    angles = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    result = jg.minimize(lambda x: -x[0] - x[1], [5.0, 0.0], ineq=lambda x: normals @ x - 1)
    assert result.success
    np.testing.assert_allclose(result.fun, -np.sqrt(2), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "gap"), [(1000, 1e-6), (20_000, 1e-6)])
def test_projection_onto_an_l1_ball(size, gap):
    problem = l1_projection(size)
    result = jg.minimize(
        problem.fun,
        problem.feasible_x0,
        ineq=problem.ineq,
        max_evals=None if size == 1000 else 3000,
    )
    assert problem.ineq(result.x) <= 0
    assert result.fun - problem.optimum <= gap * max(1, problem.optimum)
    assert result.success
    assert jg.verify(result, problem.fun, ineq=problem.ineq)
