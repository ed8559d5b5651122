"""The formulas of `jg.theory`. test_paper_methods.py holds real runs to them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

from jaxgoldstein import theory


def test_lemma_1_counts_steps():
    assert theory.max_steps(1, 0.25, 0.5) == 32
    assert theory.max_steps(1.01, 0.25, 0.5, descent=1 / 3) == 25  # ⌈24.24⌉


def test_lemma_2():
    assert theory.max_eta(delta=0.5, lipschitz=4) == 6
    assert theory.min_gamma0(eps=1, lipschitz=5, gcq=3) == 0.25
    assert theory.min_gamma0(eps=4, lipschitz=5, gcq=3) == 0


def test_theorem_1_counts_oracle_calls():
    # 32 steps, 64·9/0.25 samples, and ⌈2 log 320⌉ = ⌈11.54⌉ tries.
    assert theory.max_rand_calls(1, 0.25, 0.5, lipschitz=3, risk=0.1) == 32 * 2304 * 12
    # 24 steps, 16·9/0.25 bisections, and 1 + ⌊2.4⌋ points in each.
    assert theory.max_bisect_calls(1, 0.25, 0.5, lipschitz=3, nonconvexity=0.1) == 24 * 576 * 3
    assert theory.max_rand_calls(1e-9, 1, 1, lipschitz=1, risk=0.5) == 64


def test_bounds_broadcast_and_pass_the_range_of_float32(float32):
    eps = np.array([1e-12, 1e-13])
    calls = theory.max_bisect_calls(1, 1e-6, eps, lipschitz=1, nonconvexity=0)
    np.testing.assert_allclose(calls, 48 / (1e-6 * eps**3))


def test_theorem_2_tolerance_turns_lemma_2_into_eps():
    eps, lipschitz, gcq = np.random.default_rng(0).lognormal(size=(3, 100))
    inner = theory.inner_eps(eps, lipschitz, gcq)
    gamma0 = theory.min_gamma0(inner, lipschitz, gcq)
    np.testing.assert_allclose(inner / gamma0, eps)
    np.testing.assert_allclose(1 / gamma0, (eps + gcq + lipschitz) / gcq)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: theory.max_steps(-1, 1, 1), "gap"),
        (lambda: theory.max_steps(1, 1, [1, np.nan]), "eps"),
        (lambda: theory.max_steps(1, 1, 1, descent=1), "descent"),
        (lambda: theory.max_rand_calls(1, 1, 1, 1, risk=0), "risk"),
        (lambda: theory.max_bisect_calls(1, 1, 1, 1, nonconvexity=-1), "nonconvexity"),
        (lambda: theory.inner_eps(1, 1, None), "gcq"),
        (lambda: theory.estimate_gcq(jnp.sin, 0.0, radius=-1, slack=0), "radius"),
        (lambda: theory.estimate_gcq(jnp.sin, 0.0, radius=1, slack=[0, 1]), "slack"),
        (
            lambda: theory.estimate_gcq(jnp.sin, 0.0, radius=1, slack=0, num_samples=0),
            "num_samples",
        ),
        (lambda: theory.estimate_gcq(None, 0.0, radius=1, slack=0), "ineq"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        call()


@jax.jit
def footnote_b(a, c, with_second):
    """The least estimate over the feasible set [−1, 1], for the examples under Definition 3."""

    def ineq(x):
        second = jnp.where(jnp.abs(x) <= 1.5, jnp.abs(x) - 1, 0.5)
        return [x**2 - 1, jnp.where(with_second, second, -jnp.inf)]

    # The worst point is where the first constraint only just counts as nearly active.
    points = jnp.append(jnp.linspace(-1, 1, 41), jnp.sqrt(1 - c) + 1e-12)
    return jnp.min(jax.vmap(lambda x: theory.estimate_gcq(ineq, x, radius=a, slack=c))(points))


@pytest.mark.parametrize(("a", "c"), [(0, 1e-9), (0.1, 0.19), (0.45, 0.5), (0.15, 0.75)])
def test_gcq_on_the_footnotes_examples(a, c):
    b = 2 * (np.sqrt(1 - c) - a)
    assert footnote_b(a, c, False) == pytest.approx(b, abs=1e-9)
    assert footnote_b(a, c, True) == pytest.approx(min(b, 1), abs=1e-9)


def test_gcq_fails_once_the_ball_holds_a_stationary_point_of_the_constraint():
    assert footnote_b(0.6, 0.75, False) < 1e-12


@pytest.mark.slow
def test_gcq_of_a_polyhedron_matches_nnls():
    def ineq(x, normals, levels):
        return normals @ x["point"] + levels

    def estimate(slack):
        origin, box = {"point": jnp.zeros(5)}, (None, {"point": upper})
        return theory.estimate_gcq(
            ineq, origin, (normals, levels), radius=0.1, slack=slack, bounds=box, num_samples=2
        )

    generator, upper = np.random.default_rng(0), np.array([0.1, 0.2, 1, 1, np.inf])
    for _ in range(10):
        normals, levels = generator.normal(0.5, size=(12, 5)), -generator.uniform(0.01, 1, 12)
        near = np.concatenate([normals[levels >= -0.5], np.eye(5)[:2]])
        weights = nnls(np.vstack([near.T, np.ones(len(near))]), np.eye(6)[-1])[0]
        expected = np.linalg.norm(weights @ near) / weights.sum()
        assert estimate(0.5) == pytest.approx(expected, abs=1e-9)
    assert estimate(0.001) == np.inf


@pytest.mark.slow
def test_sampling_bounds_b_from_above(float32):
    # On a ball of radius 1/2 about a point of the unit sphere, ∇‖x‖ turns by up to 30°.
    x, exact = jnp.eye(3)[0], np.cos(np.pi / 6)
    few, many = (
        theory.estimate_gcq(lambda x: jnp.linalg.norm(x) - 1, x, radius=0.5, slack=0, num_samples=k)
        for k in (4, 2000)
    )
    assert many.dtype == jnp.float32
    assert exact - 1e-6 <= many <= exact + 1e-3 < few
