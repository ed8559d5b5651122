"""Norms that the problem wants large: repulsion, and fits to distances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from certifying import certified
from scipy.optimize import least_squares

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]

LENGTHS = {
    "norm": lambda a: jnp.linalg.norm(a, axis=1),
    "root": lambda a: jnp.sum(a * a, axis=1) ** 0.5,
}


@pytest.mark.parametrize("length", LENGTHS.values(), ids=LENGTHS)
def test_charges_on_a_sphere_converge_at_newtons_rate(length):
    """Thomson's problem for 24 charges, whose energy Erber and Hockney give (J. Phys. A 24, 1991).

    Ipopt takes some tens of steps. With the wrong sign on the norms' curvature it is hundreds.
    """
    first, second = np.triu_indices(24, 1)

    def energy(x):
        return jnp.sum(1 / length(x[first] - x[second]))

    def on_sphere(x):
        return length(x) - 1

    for key in jax.random.split(jax.random.key(0), 3):
        result = certified(energy, jax.random.normal(key, (24, 3)), eq=on_sphere)
        np.testing.assert_allclose(result.fun, 223.347074052, rtol=1e-9)
        assert result.num_evals < 150


@pytest.mark.parametrize("length", LENGTHS.values(), ids=LENGTHS)
def test_sensors_are_placed_from_noisy_distances(length):
    places = np.random.default_rng(0).uniform(size=(60, 2))
    is_near = np.linalg.norm(places[:, None] - places, axis=2) < 0.35
    first, second = np.nonzero(np.triu(is_near, 1))

    def misses(x, distances):
        x = x.reshape(-1, 2)
        return jnp.append(length(x[first] - x[second]) - distances, x[:4] - places[:4])

    def loss(x, distances):
        return jnp.sum(misses(x, distances) ** 2)

    true = np.linalg.norm(places[first] - places[second], axis=1)
    for seed, noise in enumerate([0.05, 1e-2, 1e-3]):
        args = (true * (1 + noise * np.random.default_rng(seed).normal(size=true.size)),)
        peer = least_squares(jax.jit(misses), places.ravel(), args=args, ftol=1e-14)
        result = certified(loss, places.ravel(), args=args)
        np.testing.assert_allclose(result.fun, 2 * peer.cost, rtol=1e-6)
