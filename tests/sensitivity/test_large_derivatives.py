"""Derivatives of solutions whose certificate is a slope for each kink."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg

pytestmark = pytest.mark.slow


def test_a_lasso_in_its_penalty():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(300, 2000)) / 300**0.5
    b, probe = a[:, :30] @ rng.normal(size=30) + 0.02 * rng.normal(size=300), rng.normal(size=2000)

    def solve(weight):
        def lasso(x):
            return jnp.sum((a @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()

        result = jg.minimize(lasso, jnp.zeros(2000))
        return jnp.stack([probe @ result.x, result.fun]), result.x

    (along_probe, of_value), x = jax.jit(jax.jacrev(solve, has_aux=True))(0.05)
    kept = np.abs(x) > 1e-7
    moves = -np.linalg.solve(a[:, kept].T @ a[:, kept], np.sign(x[kept]))
    np.testing.assert_allclose(along_probe, probe[kept] @ moves, rtol=1e-6)
    np.testing.assert_allclose(of_value, np.abs(x).sum(), rtol=1e-6)


def test_constraints_bounds_and_degenerate_points():
    centre = np.random.default_rng(1).normal(size=80)
    moving, capped = (np.abs(centre) > 0.5) & (centre < 1.5), centre >= 1.5
    radius = np.abs(np.minimum(np.sign(centre) * np.maximum(np.abs(centre) - 0.5, 0), 1)).sum()

    @jax.jit
    def change(centre, weights, tangents):
        def solve(radius, cap):
            result = jg.minimize(
                lambda x: weights @ (x - centre) ** 2 / 2,
                jnp.zeros(80),
                ineq=lambda x: jnp.abs(x).sum() - radius,
                bounds=(None, cap),
            )
            return result.x, result.fun

        return jax.jvp(solve, (radius, 1.0), tangents)[1]

    dx, dfun = change(centre, np.ones(80), (1.0, 2.0))
    share = (1 - 2 * capped.sum()) / moving.sum()
    np.testing.assert_allclose(dx, moving * np.sign(centre) * share + 2 * capped, atol=1e-6)
    np.testing.assert_allclose(dfun, -0.5 - 2 * np.sum(centre[capped] - 1.5), rtol=1e-6)

    # An entry that is exactly at the threshold has only one-sided derivatives.
    weak = np.where(np.arange(80) == np.argmin(np.abs(centre)), 0.5, centre)
    dx, dfun = change(weak, np.ones(80), (1.0, 0.0))
    assert np.all(np.isnan(dx))
    np.testing.assert_allclose(dfun, -0.5, rtol=1e-6)

    # With room to spare and a variable that costs nothing, the solution is not isolated.
    dx, dfun = change(centre / 10, 1.0 * (np.arange(80) > 0), (1.0, 0.0))
    assert np.all(np.isnan(dx))
    assert dfun == 0


def test_total_variation_whose_multipliers_are_not_unique():
    """Two flat halves of 32 pixels each close in at 8/32 for each unit of the weight."""
    image = np.repeat([0.0, 1.0], 32).reshape(8, 8)

    def solve(weight):
        def fun(x):
            variation = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in (0, 1))
            return jnp.sum((x - image) ** 2) / 2 + weight * variation

        return jg.minimize(fun, image).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(solve))(0.3), 0.25 - image / 2, atol=1e-6)
