"""The interface of `minimize`: its answers, its pytrees, and JAX's transformations of it."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.flatten_util import ravel_pytree

import jaxgoldstein as jg

METHODS = ["auto", "rand", "bisect"]


def parabola(x, c):
    return (x - c) ** 2


def interval(x, c):
    return jnp.stack([1 - x, x - 2])


@pytest.mark.parametrize("form", ["ineq", pytest.param("bounds", marks=pytest.mark.slow)])
def test_multipliers_of_an_interval(form):
    options = {"ineq": interval} if form == "ineq" else {"bounds": (1.0, 2.0)}

    def solve(c):
        result = jg.minimize(parabola, 1.5, (c,), **options)
        return result, jg.verify(result, parabola, (c,), **options).ok

    c = np.linspace(0, 3, 101)
    result, verified = jax.jit(jax.vmap(solve))(c)
    found = result.multipliers
    lower, upper = found.ineq.T if form == "ineq" else (found.lower, found.upper)
    assert np.all(result.success)
    assert np.all(verified)
    np.testing.assert_allclose(result.x, np.clip(c, 1, 2), atol=1e-5)
    np.testing.assert_allclose(lower, 2 * np.maximum(1 - c, 0), atol=1e-3)
    np.testing.assert_allclose(upper, 2 * np.maximum(c - 2, 0), atol=1e-3)


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=pytest.mark.slow) for m in ("rand", "bisect"))]
)
def test_one_trace_serves_a_batch_of_everything(method):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def fun(x, target):
        return jnp.sum(jnp.abs(x["a"] - target)) + jnp.abs(x["b"])

    def ineq(x, target):
        return {"ball": jnp.sum(x["a"] ** 2) - 2}

    def solve(x0, seed, target, delta, eps):
        key = jax.random.key(seed)
        return jg.minimize(
            fun, x0, (target,), ineq=ineq, method=method, delta=delta, eps=eps, key=key
        )

    starts = {
        "a": jnp.array([[0.0, 0.5], [-1.0, 0.2], [3.0, 3.0]]),
        "b": jnp.array([1.0, 0.0, -1.0]),
    }
    targets, deltas = jnp.array([2.0, 3.0, 4.0]), jnp.array([0.02, 0.01, 0.005])
    epsilons = jnp.array([0.05, 0.02, 0.01])
    result = jax.jit(jax.vmap(solve))(starts, jnp.arange(3), targets, deltas, epsilons)

    certificate = result.certificate
    assert np.all(result.success)
    chex.assert_trees_all_equal_shapes(result.x, starts)
    np.testing.assert_allclose(result.fun, 2 * (targets - 1), atol=0.1)
    np.testing.assert_allclose(result.multipliers.ineq["ball"], 0.5, atol=0.05)
    np.testing.assert_array_equal(certificate.delta, deltas)
    assert np.all(
        (certificate.kkt_residual if method == "auto" else certificate.residual) <= epsilons
    )
    flat = jax.vmap(lambda x: ravel_pytree(x)[0])(result.x)
    assert np.all(
        np.linalg.norm(certificate.points - flat[:, None], axis=2).max(axis=1)
        <= deltas * (1 + 1e-9)
    )


def curtis_overton(x):
    return 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2


def corner(x):
    return jnp.maximum(np.sqrt(2) * x[0], 2 * x[1]) - 1


def test_certificate_is_what_its_fields_say():
    result = jg.minimize(curtis_overton, jnp.zeros(2), ineq=corner)
    certificate = result.certificate
    assert result.status == jg.Status.KKT
    assert result.status.dtype == jnp.int32
    np.testing.assert_allclose(result.x, [0.5**0.5, 0.5], atol=1e-8)
    np.testing.assert_allclose(result.fun, (1 - 0.5**0.5) ** 2, atol=1e-9)
    used = np.asarray(certificate.weights) != 0
    witnesses = (certificate.points, certificate.gradients, certificate.rows)
    for (a, b), gradient, row in zip(
        *(np.asarray(field)[used] for field in witnesses), strict=True
    ):
        # Each piece's value and gradient. On a kink, either of the two will do.
        pieces = [(8 * s * (a * a - b), [16 * s * a - 2 * (1 - a), -8 * s]) for s in (1, -1)]
        pieces = pieces if row == -1 else [(2**0.5 * a, [2**0.5, 0]), (2 * b, [0, 2])]
        top = max(value for value, _ in pieces)
        active = [own for value, own in pieces if value >= top - 1e-14]
        assert any(np.allclose(gradient, own, rtol=0, atol=1e-12) for own in active)
    zeta = certificate.weights @ certificate.gradients
    gamma0 = certificate.weights[certificate.rows == -1].sum()
    np.testing.assert_allclose(np.linalg.norm(zeta), certificate.residual, atol=1e-12)
    np.testing.assert_allclose([certificate.weights.sum(), certificate.gamma0], [1, gamma0])
    np.testing.assert_allclose(result.multipliers.ineq, (1 - gamma0) / gamma0)
    assert certificate.kkt_residual <= certificate.eps < 1e-4


def test_a_second_eager_call_compiles_nothing(caplog):
    jg.minimize(curtis_overton, jnp.zeros(2), ineq=corner)
    start = jnp.asarray(np.array([0.1, -0.3]))
    with jax.log_compiles():
        jg.minimize(curtis_overton, start, ineq=corner)
        assert not caplog.records
        jax.jit(lambda x: 2 * x)(start)
        assert caplog.records


def test_budget_is_kept_and_more_of_it_never_hurts():
    budgets = np.arange(1, 200)
    result = jax.lax.map(
        lambda m: jg.minimize(curtis_overton, jnp.zeros(2), ineq=corner, max_evals=m), budgets
    )
    assert np.all(result.num_evals <= budgets)
    assert np.all(np.diff(result.fun) <= 0)
    assert set(np.asarray(result.status)) == {jg.Status.MAX_EVALS, jg.Status.KKT}
    assert np.all(jax.vmap(corner)(result.x) <= 0)
    # A run that is cut short still says how far it got.
    assert np.all(np.isfinite(result.certificate.residual[20:]))


def test_arguments_of_every_kind_and_a_solve_inside_scan():
    def fun(x, centre, settings, power):
        weight = {"heavy": 2.0, "light": 1.0}[settings["mode"]]
        return weight * jnp.sum(jnp.abs(x[:power] - centre) ** power), {"twice": 2 * x}

    def solve(x, centre):
        result = jg.minimize(fun, x, (centre, {"mode": "heavy"}, 2), has_aux=True)
        return result.x, result

    centres = jnp.array([1.0, -2.0, 3.0])
    _, result = jax.lax.scan(solve, jnp.zeros(2), centres)
    assert np.all(result.success)
    np.testing.assert_allclose(result.aux["twice"], np.outer(centres, [2, 2]), atol=1e-6)


@pytest.mark.parametrize(
    ("x0", "shape", "dtype"),
    [
        (3, (), "float64"),
        ([1, 2], (2,), "float64"),
        ((1.0, 2.0), (2,), "float64"),
        ([[1, 2], [3, 4.5]], (2, 2), "float64"),
        (np.arange(3), (3,), "float64"),
        (np.ones(3, np.float32), (3,), "float32"),
        (np.ones(3, np.float16), (3,), "float32"),
        (np.ones(3, jnp.bfloat16), (3,), "float32"),
    ],
)
def test_starts_are_converted(x0, shape, dtype):
    result = jax.eval_shape(lambda: jg.minimize(lambda x: jnp.sum(x * np.float64(2)), x0))
    assert (result.x.shape, result.x.dtype, result.fun.dtype) == (shape, dtype, dtype)


@pytest.mark.parametrize("method", METHODS)
def test_lowers_for_accelerators_with_full_precision(method, float32):
    def solve(x0):
        return jg.minimize(curtis_overton, x0, ineq=corner, bounds=(-5, 5), method=method)

    exported = export.export(
        jax.jit(lambda x0: jax.tree.leaves(solve(x0))), platforms=["cuda", "tpu"]
    )
    lines = exported(jnp.zeros(2)).mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert not any("callback" in line and "custom_call" in line for line in lines)


def test_import_changes_no_setting_and_loads_no_optional_package():
    script = """
import os, sys, jax, optax
before = dict(os.environ), dict(jax.config.values), set(sys.modules)
import jaxgoldstein
assert (dict(os.environ), dict(jax.config.values)) == before[:2]
loaded = {name.split(".")[0] for name in set(sys.modules) - before[2]}
assert not loaded & {"matplotlib", "tqdm", "scipy", "flax", "equinox", "orbax"}, loaded
"""
    subprocess.run([sys.executable, "-c", script], check=True)
