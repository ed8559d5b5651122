"""`jg.constrained`, in a loop of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgoldstein as jg

RNG = np.random.default_rng(0)
BATCHES = {"y": RNG.normal(size=(2000, 16, 3)) + 2, "group": RNG.random((2000, 16)) < 0.1}
FIRST = jax.tree.map(lambda a: a[0], BATCHES)
START = {"w": np.zeros(3)}


def loss(params, batch):
    return jnp.mean(jnp.sum((params["w"][None] - batch["y"]) ** 2, axis=1)) / 2


def cap(params, batch):
    """In expectation, 2·w[0] − 2."""
    total = jnp.sum(batch["group"] * batch["y"][:, 0] * params["w"][0])
    return {"group": total / jnp.maximum(batch["group"].sum(), 1) - 2}


OPTIMIZER = jg.constrained(
    optax.adam(0.01),
    ineq=cap,
    eq=lambda params, batch: params["w"][1] - 3,
    bounds=(None, np.array([9, 9, 0.3])),
)


@jax.jit
def train(batches):
    def step(carry, batch):
        params, state = carry
        updates, state = OPTIMIZER.update(None, state, params, value_fn=loss, batch=batch)
        params = optax.apply_updates(params, updates)
        return (params, state), (params["w"], state.multipliers, state.violation)

    return jax.lax.scan(step, (START, OPTIMIZER.init(START, batch=FIRST)), batches)[1]


def test_it_hovers_about_the_solution_and_its_multipliers():
    path, multipliers, violations = train(BATCHES)
    np.testing.assert_allclose(path[1000:].mean(axis=0), [1, 3, 0.3], atol=0.05)
    assert path[:, 2].max() <= 0.3
    assert multipliers.ineq["group"][1000:].mean() == pytest.approx(0.5, rel=0.1)
    assert multipliers.eq[1000:].mean() == pytest.approx(-1, rel=0.1)
    assert violations[0] == 3
    assert np.median(violations[1000:]) < 0.2


def test_an_absent_group_leaves_its_multiplier_alone():
    multipliers = train(BATCHES)[1].ineq["group"]
    changed, present = np.diff(multipliers) != 0, BATCHES["group"].any(axis=1)[1:]
    assert np.sum(~present) > 100
    np.testing.assert_array_equal(changed[1000:], present[1000:])


def test_a_batch_with_nan_changes_nothing():
    y = BATCHES["y"].copy()
    y[500, 0] = np.nan
    path, multipliers, _ = train(BATCHES | {"y": y})
    np.testing.assert_array_equal(path[500], path[499])
    assert multipliers.eq[500] == multipliers.eq[499]
    assert np.all(np.isfinite(path))


def test_without_constraints_it_is_the_optimizer_itself():
    inner = optax.adamw(0.1, mask={"w": False})
    optimizer = jg.constrained(inner)
    state = optimizer.init(START, batch=FIRST)
    updates, _ = optimizer.update(None, state, START, value_fn=loss, batch=FIRST, unknown=1)
    expected, _ = inner.update(jax.grad(loss)(START, FIRST), inner.init(START), START)
    np.testing.assert_allclose(updates["w"], expected["w"])


def test_bad_input():
    with pytest.raises(TypeError, match="batch=batch"):
        OPTIMIZER.init(START)
    state = OPTIMIZER.init(START, batch=FIRST)
    with pytest.raises(TypeError, match="value_fn=loss"):
        OPTIMIZER.update(START, state, START)
    with pytest.raises(ValueError, match="same number of rows"):
        OPTIMIZER.init(START, batch=FIRST | {"y": FIRST["y"][:3]})
    with pytest.raises(TypeError, match="must be an optax optimiser"):
        jg.constrained(optax.adam)
    with pytest.raises(TypeError, match="must be one function"):
        jg.constrained(optax.adam(0.1), ineq=[cap])


@pytest.mark.parametrize("first", [0, 1500])
def test_the_violation_is_infinite_while_batches_are_skipped(first):
    y = BATCHES["y"].copy()
    y[first:1800, 0] = np.nan
    violations = train(BATCHES | {"y": y})[2]
    assert np.all(violations[first:1800] == np.inf)
    assert np.all(np.isfinite(np.delete(violations, np.s_[first:1800])))


@pytest.mark.parametrize("w", [np.zeros(3, int), jnp.zeros(3, jnp.uint8), [0, 0, 0]])
def test_integer_parameters_are_refused(w):
    with pytest.raises(TypeError, match="integer"):
        OPTIMIZER.init({"w": w}, batch=FIRST)
    state = OPTIMIZER.init(START, batch=FIRST)
    with pytest.raises(TypeError, match="integer"):
        OPTIMIZER.update(None, state, {"w": w}, value_fn=loss, batch=FIRST)


def distance(w, batch):
    return jnp.mean((w - 2) ** 2)


def ball(w, batch):
    return w @ w - 1


@pytest.mark.parametrize(
    "inner",
    [optax.adam(0.01), optax.adam(0.03), optax.sgd(0.02, 0.9), optax.adamw(0.02)],
)
def test_without_noise_it_settles_on_the_boundary(inner):
    optimizer = jg.constrained(inner, ineq=ball)

    def step(carry, _):
        w, state = carry
        updates, state = optimizer.update(None, state, w, value_fn=distance)
        return (w + updates, state), w

    def path(w):
        return jax.lax.scan(step, (w, optimizer.init(w)), length=3000)[1]

    paths = jax.jit(jax.vmap(path))(jnp.array([[0.0, 0.0], [3.0, -1.0], [-0.5, 0.2]]))
    assert np.abs(np.linalg.norm(paths[:, 1500:], axis=2) - 1).max() < 0.01
    np.testing.assert_allclose(paths[:, -1], 0.5**0.5, atol=0.01)


def test_it_takes_gradients_and_goes_inside_other_transformations():
    inner = optax.MultiSteps(
        optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau(patience=999)), 2
    )
    optimizer = optax.chain(optax.clip(10.0), jg.constrained(inner, ineq=ball))

    def step(carry, _):
        w, state = carry
        value, grads = jax.value_and_grad(distance)(w, None)
        updates, state = optimizer.update(grads, state, w, value=value)
        return (w + updates, state), w

    path = jax.lax.scan(step, (jnp.zeros(2), optimizer.init(jnp.zeros(2))), length=1500)[1]
    np.testing.assert_allclose(path[1000:].mean(axis=0), 0.5**0.5, atol=0.02)


def test_flax_train_state():
    train_state = pytest.importorskip("flax.training.train_state")
    tx = jg.constrained(optax.adam(0.01), ineq=cap, batch=FIRST)

    def step(state, batch):
        grads = jax.grad(loss)(state.params, batch)
        return state.apply_gradients(grads={"grads": grads, "batch": batch}), state.params["w"]

    state = train_state.TrainState.create(apply_fn=None, params=START, tx=tx)
    path = jax.lax.scan(step, state, BATCHES)[1]
    np.testing.assert_allclose(path[1000:].mean(axis=0), [1, 2, 2], atol=0.05)


@pytest.mark.parametrize("has_constraint", [True, False])
def test_nnx_optimizer(has_constraint):
    nnx = pytest.importorskip("flax.nnx")

    class Centre(nnx.Module):
        def __init__(self):
            self.w = nnx.Param(jnp.zeros(3))

    model = Centre()
    graph = nnx.graphdef(model)

    def ineq(params, batch):
        return cap({"w": nnx.merge(graph, params).w[...]}, batch)

    tx = jg.constrained(optax.adam(0.01), ineq=ineq if has_constraint else None, batch=FIRST)
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.scan(in_axes=(nnx.Carry, 0), out_axes=(nnx.Carry, 0))
    def steps(carry, batch):
        model, optimizer = carry
        grads = nnx.grad(lambda model: loss({"w": model.w[...]}, batch))(model)
        optimizer.update(model, grads, batch=batch)
        return carry, model.w[...]

    path = steps((model, optimizer), jax.tree.map(jnp.asarray, BATCHES))[1]
    np.testing.assert_allclose(path[1000:].mean(axis=0), [2 - has_constraint, 2, 2], atol=0.05)


@pytest.mark.parametrize(("reads_labels", "share"), [(True, 1.0), (False, 0.01)])
def test_only_a_loss_without_labels_of_its_own_gives_way(reads_labels, share):
    """The constraint is far off, and leaves w[1] to the loss, whose slope there is 1."""

    def value_fn(w, batch):
        return w[1] + (batch["y"].mean() if reads_labels else 0)

    optimizer, w = jg.constrained(optax.sgd(0.1), ineq=lambda w, _: 9 - w[0]), jnp.zeros(2)
    updates, _ = optimizer.update(None, optimizer.init(w), w, value_fn=value_fn, batch=FIRST)
    assert updates[1] == pytest.approx(-0.1 * share, rel=0.02)
