"""Models as `x0`. Each fits a line under an ℓ₁ loss, which ignores the one outlier."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgoldstein as jg

INPUTS = np.linspace(-1, 1, 9, dtype=np.float32)[:, None]
TARGETS = 2 * INPUTS + 1 + 5 * (np.arange(9) == 4)[:, None].astype(np.float32)


def loss_and_predictions(predictions):
    return jnp.sum(jnp.abs(predictions - TARGETS)), {"predictions": predictions}


def check(result, predictions):
    assert result.success
    assert result.fun == pytest.approx(5, abs=1e-2)
    np.testing.assert_allclose(predictions, 2 * INPUTS + 1, atol=1e-2)
    np.testing.assert_allclose(result.aux["predictions"], predictions, atol=1e-5)


@pytest.mark.slow
def test_flax_linen(float32):
    model = pytest.importorskip("flax.linen").Dense(1)
    params = model.init(jax.random.key(0), INPUTS)
    result = jg.minimize(
        lambda params: loss_and_predictions(model.apply(params, INPUTS)), params, has_aux=True
    )
    check(result, model.apply(result.x, INPUTS))


@pytest.mark.slow
def test_flax_nnx_split_into_parameters_and_the_rest(float32):
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
    model = nnx.Sequential(nnx.Linear(1, 1, rngs=rngs), dropout)
    graph, params, rest = nnx.split(model, nnx.Param, ...)
    result = jg.minimize(
        lambda params: loss_and_predictions(nnx.merge(graph, params, rest)(INPUTS)),
        params,
        has_aux=True,
    )
    nnx.update(model, result.x)
    check(result, model(INPUTS))


@pytest.mark.slow
def test_flax_nnx_whole(float32):
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    result = jg.minimize(lambda model: loss_and_predictions(model(INPUTS)), model, has_aux=True)
    check(result, result.x(INPUTS))


def test_equinox_with_functions_among_its_leaves(float32):
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(1, 1, width_size=1, depth=0, key=jax.random.key(0))
    result = jg.minimize(
        lambda model: loss_and_predictions(jax.vmap(model)(INPUTS)), model, has_aux=True
    )
    check(result, jax.vmap(result.x)(INPUTS))
    assert result.x.activation is model.activation


@pytest.mark.slow
def test_equinox_in_a_constrained_training_loop(float32):
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(1, 1, width_size=1, depth=0, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)
    optimizer = jg.goldstein(ineq=lambda params: jnp.abs(params.layers[0].weight) - 1.5)

    def loss(params):
        return loss_and_predictions(jax.vmap(eqx.combine(params, static))(INPUTS))[0]

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(None, state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for _ in range(100):
        params, state = step(params, state)
    assert state.status == jg.Status.KKT
    assert 1.499 <= params.layers[0].weight[0, 0] <= 1.5
    errors = TARGETS - 1.5 * INPUTS
    assert loss(params) == pytest.approx(np.sum(np.abs(errors - np.median(errors))), abs=1e-2)
