"""The shortest vector in a hull, against SciPy's nonnegative least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgoldstein.searches import _min_norm

optimize = pytest.importorskip("scipy.optimize")


@jax.jit
def shortest(points):
    def add_the_best(hull, _):
        point = points[jnp.argmin(points @ hull.direction())]
        one, yes = jnp.ones(()), jnp.ones((), bool)
        return _min_norm.add(hull, point, point, jnp.int32(-1), factor=one, wanted=yes), None

    hull, _ = jax.lax.scan(add_the_best, _min_norm.empty_hull(points[0]), length=100)
    return hull.weights(), hull.gradients


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_nonnegative_least_squares(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(20, 6)) * np.logspace(0, -(seed % 4) * 2, 6) + rng.normal(size=6) * (
        seed % 3
    )
    points[10:13] = points[:3]
    expected, _ = optimize.nnls(np.vstack([points.T, np.ones(20)]), np.eye(7)[-1])
    weights, kept = shortest(points)
    assert np.all(weights >= 0)
    np.testing.assert_allclose(weights.sum(), 1)
    np.testing.assert_allclose(weights @ kept, expected @ points / expected.sum(), atol=1e-9)
