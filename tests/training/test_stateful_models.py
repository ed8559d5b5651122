"""`jg.fit` on models with dropout and batch normalisation, as their libraries write them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgoldstein as jg

pytestmark = pytest.mark.usefixtures("float32")

RNG = np.random.default_rng(0)
GROUP = RNG.random(600) < 0.3
CENTRED = (RNG.normal(size=(600, 3)) + GROUP[:, None]).astype(np.float32)
DATA = {"x": 3 * CENTRED + 5, "y": CENTRED[:, 0] + CENTRED[:, 1], "group": GROUP}
BATCHES = [jax.tree.map(lambda a, i=i: a[i : i + 64], DATA) for i in range(0, 600, 64)]
SETTINGS = {"optimizer": optax.adam(0.01), "epochs": 40}


def error_of(scores, batch):
    return jnp.mean((scores - batch["y"]) ** 2)


def gap_of(scores, batch):
    """The data's own gap is 1.4, so the constraint must be active."""
    return jnp.mean(scores, where=batch["group"]) - scores.mean() - 0.5


def check(result, scores, running_mean):
    """With the scores in inference mode. Each model begins with a batch norm of the inputs."""
    assert result.status == jg.Status.FEASIBLE
    assert -0.05 < gap_of(scores, DATA) <= 0
    assert result.fun == pytest.approx(float(error_of(scores, DATA)), rel=1e-4)
    shrinkage = 0.5 / (DATA["y"][GROUP].mean() - DATA["y"].mean())
    assert result.fun < (1 - shrinkage) ** 2 * DATA["y"].var()
    np.testing.assert_allclose(running_mean, DATA["x"].mean(axis=0), atol=0.3)


@pytest.mark.parametrize("data", [{"data": DATA, "batch_size": 64}, {"data": BATCHES}])
def test_nnx(data):
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.BatchNorm(3, momentum=0.9, rngs=rngs),
        nnx.Linear(3, 16, rngs=rngs),
        nnx.relu,
        nnx.Dropout(0.1, rngs=rngs),
        nnx.Linear(16, 1, rngs=rngs),
    )

    def loss(model, batch):
        return error_of(model(batch["x"])[:, 0], batch)

    def gap(model, batch):
        return gap_of(model(batch["x"])[:, 0], batch)

    result = jg.fit(loss, model, ineq=gap, **data, **SETTINGS)
    half = jg.fit(loss, model, ineq=gap, **data, **SETTINGS | {"epochs": 20})
    resumed = jg.fit(loss, model, ineq=gap, resume=jax.device_get(half.state), **data, **SETTINGS)
    chex.assert_trees_all_equal(resumed.state, result.state)
    norm, _, _, dropout, _ = result.x.layers
    assert not dropout.deterministic
    assert dropout.rngs.count[...] > 100  # a new mask at each step
    assert not np.any(model.layers[0].mean[...])
    result.x.eval()
    check(result, result.x(DATA["x"])[:, 0], norm.mean[...])


def test_nnx_weights_stay_tied_and_a_constraint_may_gather_the_statistics():
    nnx = pytest.importorskip("flax.nnx")
    layer = nnx.Linear(3, 3, rngs=nnx.Rngs(0))
    model = nnx.Sequential(nnx.BatchNorm(3, momentum=0.9, rngs=nnx.Rngs(0)), layer, layer)

    def size(model, batch):
        return jnp.sum(model.layers[1].kernel[...] ** 2)

    def error(model, batch):
        return error_of(model(batch["x"])[:, 0], batch) - 0.5

    trained = jg.fit(size, model, DATA, ineq=error, batch_size=64, **SETTINGS).x
    trained.eval()
    assert trained.layers[1].kernel is trained.layers[2].kernel
    assert error(trained, DATA) <= 0
    np.testing.assert_allclose(trained.layers[0].mean[...], DATA["x"].mean(axis=0), atol=0.3)


def test_equinox():
    eqx = pytest.importorskip("equinox")

    class Network(eqx.Module):
        norm: eqx.nn.BatchNorm
        inner: eqx.nn.Linear
        dropout: eqx.nn.Dropout
        outer: eqx.nn.Linear

        def __init__(self, keys):
            self.norm = eqx.nn.BatchNorm(3, "batch", momentum=0.9, mode="ema")
            self.inner, self.dropout = eqx.nn.Linear(3, 16, key=keys[0]), eqx.nn.Dropout(0.1)
            self.outer = eqx.nn.Linear(16, "scalar", key=keys[1])

        def __call__(self, x, state, key):
            x, state = self.norm(x, state)
            return self.outer(self.dropout(jax.nn.relu(self.inner(x)), key=key)), state

    def predict(params, x, key):
        model, state = params
        keys = None if key is None else jax.random.split(key, len(x))
        return jax.vmap(model, (0, None, 0), (0, None), axis_name="batch")(x, state, keys)

    def loss(params, batch, key):
        scores, state = predict(params, batch["x"], key)
        return error_of(scores, batch), state

    def gap(params, batch, key):
        return gap_of(predict(params, batch["x"], key)[0], batch)

    params = eqx.nn.make_with_state(Network)(jax.random.split(jax.random.key(0)))
    result = jg.fit(loss, params, BATCHES, ineq=gap, has_aux=True, **SETTINGS)
    model, state = result.x
    mean = state.get(model.norm.ema_state_index)[0]
    check(result, predict((eqx.nn.inference_mode(model), state), DATA["x"], None)[0], mean)
    with pytest.raises(TypeError, match="Return the new one"):
        jg.fit(gap, params, BATCHES, **SETTINGS)


def test_linen():
    nn = pytest.importorskip("flax.linen")

    class Network(nn.Module):
        @nn.compact
        def __call__(self, x, train):
            self.variable("counters", "steps", lambda: 0).value += train
            x = nn.relu(nn.Dense(16)(nn.BatchNorm(not train, momentum=0.9)(x)))
            return nn.Dense(1)(nn.Dropout(0.1, deterministic=not train)(x))[:, 0]

    def predict(variables, x, key):
        options = {"rngs": key, "mutable": ["batch_stats", "counters"]}
        return Network().apply(variables, x, key is not None, **options)

    def loss(variables, batch, key):
        scores, updates = predict(variables, batch["x"], key)
        return error_of(scores, batch), updates

    def gap(variables, batch, key):
        return gap_of(predict(variables, batch["x"], key)[0], batch)

    variables = Network().init(jax.random.key(0), DATA["x"], False)
    result = jg.fit(loss, variables, BATCHES, ineq=gap, has_aux=True, **SETTINGS)
    mean = result.x["batch_stats"]["BatchNorm_0"]["mean"]
    check(result, predict(result.x, DATA["x"], None)[0], mean)
    assert int(result.x["counters"]["steps"]) in range(10, 401, 10)
