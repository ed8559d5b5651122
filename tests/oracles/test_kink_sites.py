"""Which kinks are found in a function, and the sets of slopes that they get."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from scipy.optimize import brentq

from jaxgoldstein._input.statement import state_problem
from jaxgoldstein.oracles import plain_autodiff
from jaxgoldstein.oracles._kinks import read as reader
from jaxgoldstein.oracles._kinks.slopes import Ball, Eigenvalues, Interval, Largest, SingularValues

X = np.random.default_rng(0).normal(size=(3, 4))
WEIGHTS = np.random.default_rng(1).uniform(1, 2, size=(3, 4))
ABS, RELU = Interval(-1), Interval(0)


def read(function):
    statement = state_problem(lambda x: jnp.sum(function(x)), X, (), None, None, None, False)
    problem, x, _ = statement.flatten()
    return reader.read(problem, x).program, problem, x


def symmetric(x):
    return x[:, :3] + x[:, :3].T


def scanned(x):
    return lax.scan(lambda s, row: (jnp.abs(s + row), jnp.linalg.norm(s + row)), x[0], x)[1]


FOUND = {
    "abs": (jnp.abs, [ABS]),
    "maximum": (lambda x: jnp.maximum(x, x**2), [RELU]),
    "minimum with infinite limits": (
        lambda x: jnp.minimum(x, np.where(X > 0, np.inf, -0.5)),
        [RELU],
    ),
    "relu": (jax.nn.relu, [RELU]),
    "relu6": (lambda x: jax.nn.relu6(9 * x), [RELU, RELU]),
    "leaky_relu": (jax.nn.leaky_relu, [RELU]),
    "hard_tanh": (jax.nn.hard_tanh, [RELU, RELU]),
    "clip": (lambda x: jnp.clip(x, -0.2, 0.3), [RELU, RELU]),
    "clamp": (lambda x: lax.clamp(-0.2, x, 0.3), [RELU, RELU]),
    "pinball by where": (lambda x: jnp.where(x > 0, WEIGHTS * x, (WEIGHTS - 3) * x), [RELU]),
    "hinge by where": (lambda x: jnp.where(x < 0.25, 0.25 - x, 0), [RELU]),
    "max along an axis": (lambda x: x.max(axis=1), [Largest(1)]),
    "min": (jnp.min, [Largest(1)]),
    "sort": (lambda x: jnp.sort(x)[:, -2:].mean(axis=1), [Largest(2)]),
    "reversed sort": (lambda x: jnp.sort(x.ravel())[::-1][:5], [Largest(5)]),
    "negated sort": (lambda x: (-jnp.sort(-x.ravel()))[:5], [Largest(5)]),
    "top_k": (lambda x: lax.top_k(x, 3)[0], [Largest(3)]),
    "norm": (lambda x: jnp.linalg.norm(x, axis=0), [Ball()]),
    "hypot": (lambda x: jnp.hypot(x[0], x[1]), [Ball()]),
    "root of squares": (lambda x: jnp.sqrt((WEIGHTS * x**2).mean(0) + x[0] ** 2 + 1e-3), [Ball()]),
    "root of a product": (lambda x: (lambda v: jnp.sqrt(v @ v))(x[0]), [Ball()]),
    "std": (jnp.std, [Ball()]),
    "complex abs": (lambda x: jnp.abs(jnp.fft.fft(x)), [Ball()]),
    "nuclear": (lambda x: jnp.linalg.norm(x, "nuc"), [SingularValues(3)]),
    "spectral": (lambda x: jnp.linalg.norm(x, 2), [SingularValues(1)]),
    "largest eigenvalue": (lambda x: jnp.linalg.eigvalsh(symmetric(x))[-1], [Eigenvalues(1)]),
    "least eigenvalue": (lambda x: jnp.linalg.eigvalsh(symmetric(x)).min(), [Eigenvalues(1)]),
    "jit and vmap": (jax.jit(jax.vmap(jax.checkpoint(jnp.linalg.norm))), [Ball()]),
    "scan": (scanned, [ABS, Ball()]),
    "logsumexp is smooth": (jax.nn.logsumexp, []),
    "softplus is smooth": (jax.nn.softplus, []),
    "so is a power of abs": (lambda x: jnp.abs(x) ** 1.5 + jnp.maximum(x, 0) ** 2, []),
    "and a linear solve": (lambda x: jnp.linalg.solve(x[:, :3], x[:, 3]), []),
    "even by indexed products": (
        lambda x: jax.scipy.sparse.linalg.cg(lambda v: 3 * v + v[jnp.arange(4)[::-1]], x[0])[0],
        [],
    ),
    "huber": (lambda x: optax.losses.huber_loss(x, delta=0.5), [ABS, RELU]),
}


@pytest.mark.parametrize(("function", "expected"), FOUND.values(), ids=FOUND)
def test_kinks_are_found_and_the_function_is_unchanged(function, expected):
    program, problem, x = read(function)
    assert [kinks.slopes for kinks in program.kinks] == expected

    def exact(slopes, z, _):
        return slopes.value(z), None

    values = jax.jit(lambda x: program.run(problem, x, exact, [None] * len(expected)).values)(x)
    np.testing.assert_allclose(values[0], jax.jit(function)(X).sum(), rtol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        jnp.median,
        lambda x: lax.cummax(x),
        lambda x: x.ravel()[jnp.argmax(x)],
        lambda x: x.ravel()[lax.top_k(x.ravel(), 2)[1]],
        lambda x: jnp.linalg.svd(x, compute_uv=False)[-1],
        lambda x: jnp.linalg.eigh(symmetric(x))[1],
        lambda x: lax.cond(x[0, 0] > 0, jnp.exp, jnp.negative, x),
    ],
)
def test_any_other_kink_is_kept_under_a_guard(function):
    program, problem, x = read(function)
    assert program.has_guards
    assert not program.kinks
    np.testing.assert_allclose(program.run(problem, x, None, []).values, function(X).sum())


@pytest.mark.parametrize("function", [lambda x: jax.nn.relu(x[0]) @ x[1], plain_autodiff(jnp.abs)])
def test_a_network_or_a_supplied_oracle_is_left_to_the_main_method(function):
    assert read(function)[0] is None


@pytest.mark.parametrize(
    "function", [lambda x: jnp.where(x > 0, x**2, 1), lambda x: (x**4) ** 0.25]
)
def test_a_switch_or_a_root_that_is_no_known_kink_gets_a_guard(function):
    program, problem, x = read(function)
    assert not program.kinks
    assert len(program.run(problem, x, None, []).guards) == 1


def capped(w, k, at_most=False):
    if at_most and np.clip(w, 0, 1).sum() <= k:
        return np.clip(w, 0, 1)
    shift = brentq(lambda t: np.clip(w - t, 0, 1).sum() - k, w.min() - 2, w.max(), xtol=1e-15)
    return np.clip(w - shift, 0, 1)


def by_eigenvalues(w, k):
    values, vectors = np.linalg.eigh(w)
    return vectors @ np.diag(capped(values, k)) @ vectors.T


def by_singular_values(w, k):
    left, values, right = np.linalg.svd(w, full_matrices=False)
    return left @ np.diag(capped(values, k, at_most=True)) @ right


@pytest.mark.parametrize(
    ("slopes", "shape", "reference"),
    [
        (Ball(), (5,), lambda w: w / max(1, np.linalg.norm(w))),
        (Largest(1), (9,), lambda w: capped(w, 1)),
        (Largest(4), (9,), lambda w: capped(w, 4)),
        (Eigenvalues(2), (5, 5), lambda w: by_eigenvalues(w, 2)),
        (SingularValues(1), (6, 4), lambda w: by_singular_values(w, 1)),
        (SingularValues(4), (4, 6), lambda w: by_singular_values(w, 4)),
    ],
)
def test_projections_and_their_derivatives(slopes, shape, reference):
    project = jax.jit(lambda w, change: jax.jvp(slopes.project, (w,), (change,)))
    for seed, size in enumerate([0.02, 0.3, 1, 30]):
        w, change = np.random.default_rng(seed).normal(size=(2, *shape))
        if isinstance(slopes, Eigenvalues):
            w, change = w + w.T, change + change.T
        s, turn = project(size * w, change)
        np.testing.assert_allclose(s, reference(size * w), atol=1e-12)
        ahead, behind = (reference(size * w + h * change) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(turn, (ahead - behind) / 2e-6, atol=1e-6)
        # A far point projects onto the slope that attains κ.
        np.testing.assert_allclose(np.sum(project(1e7 * w, change)[0] * w), slopes.value(w), 1e-6)
