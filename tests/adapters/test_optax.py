import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgoldstein as jg


def loss(params, target):
    return jnp.sum(jnp.abs(params["w"] - target))


def disc(params):
    return params["w"] @ params["w"] - 2


OPTIMIZER = jg.goldstein(ineq=disc, bounds=(-1.3, None))


@jax.jit
def train_step(params, state, target):
    value, grads = jax.value_and_grad(loss)(params, target)
    updates, state = OPTIMIZER.update(
        grads, state, params, value=value, grad=grads, value_fn=loss, target=target, unknown=1
    )
    return optax.apply_updates(params, updates), state


def train(w, target, state=None):
    """The parameters after each update until the end, and the last state."""
    params, path = {"w": jnp.asarray(w, float)}, []
    state = OPTIMIZER.init(params) if state is None else state
    for _ in range(300):
        params, state = train_step(params, state, jnp.asarray(target, float))
        path.append(params["w"])
        if state.status != jg.Status.RUNNING:
            break
    return np.array(path), state


@pytest.mark.parametrize("start", [[0, 0], [1e6, -3e6]])
def test_every_update_is_feasible_and_lowers_the_loss(start):
    path, state = train(start, [2, 2])
    assert state.status == jg.Status.KKT
    np.testing.assert_allclose(path[-1], [1, 1], atol=1e-4)
    assert np.all(np.sum(path**2, axis=1) <= 2)
    assert np.all(path >= -1.3)
    assert np.all(np.diff(np.abs(path - 2).sum(axis=1)) <= 1e-9)


def test_updates_are_zero_after_the_end():
    path, state = train([0, 0], [-2, 0.1])
    np.testing.assert_allclose(path[-1], [-1.3, 0.1], atol=1e-6)
    more, state = train(path[-1], [-2, 0.1], state)
    np.testing.assert_array_equal(more, path[-1:])
    assert state.status == jg.Status.KKT


def test_a_new_objective_with_the_same_value_is_noticed():
    path, state = train([0, 0], [2, 2])
    mirrored = 2 * path[-1] - 2
    path, state = train(path[-1], mirrored, state)
    assert state.status == jg.Status.KKT
    np.testing.assert_allclose(path[-1], mirrored, atol=1e-6)


def test_moved_parameters_are_noticed():
    _, state = train([0, 0], [2, 2])
    path, state = train([-1, 0], [2, 2], state)
    assert len(path) > 3
    np.testing.assert_allclose(path[-1], [1, 1], atol=1e-4)


def test_progress_when_the_objective_changes_at_every_update():
    params = {"w": jnp.array([-1.0, -0.5])}
    state = OPTIMIZER.init(params)
    for target in 0.5 + 0.01 * np.random.default_rng(0).normal(size=(20, 2)):
        params, state = train_step(params, state, jnp.asarray(target))
    np.testing.assert_allclose(params["w"], 0.5, atol=0.1)


@pytest.mark.slow
def test_rounding_never_crosses_a_bound_in_float32(float32):
    optimizer = jg.goldstein(bounds=(1e-3, None), method="auto")

    def run(start):
        def step(carry, _):
            params, state = carry
            updates, state = optimizer.update(None, state, params, value_fn=jnp.sum)
            params = optax.apply_updates(params, updates)
            return (params, state), params

        (_, state), path = jax.lax.scan(step, (start, optimizer.init(start)), length=60)
        return path, state.status

    starts = 10 ** np.random.default_rng(0).uniform(-6, 1, size=(16, 2))
    paths, statuses = jax.jit(jax.vmap(run))(jnp.asarray(starts))
    assert np.all(paths >= np.float32(1e-3))
    assert np.all(statuses == jg.Status.KKT)
    np.testing.assert_allclose(paths[:, -1], 1e-3, atol=1e-4)


@pytest.mark.slow
def test_updates_outside_jit_compile_once_even_under_strict_promotion(compilations):
    optimizer, params = jg.goldstein(), {"w": jnp.zeros(2)}
    with jax.numpy_dtype_promotion("strict"):
        state = optimizer.init(params)
        for target in (1.0, 2.0, 3.0, 4.0):
            compilations.clear()
            value_fn = functools.partial(loss, target=jnp.full(2, target))
            updates, state = optimizer.update(None, state, params, value_fn=value_fn)
            before, params = params, optax.apply_updates(params, updates)
            assert value_fn(params) < value_fn(before)
            assert target == 1 or compilations == []


def test_optax_finds_the_status():
    state = optax.chain(optax.identity(), OPTIMIZER).init({"w": jnp.zeros(2)})
    assert optax.tree.get(state, "status") == jg.Status.RUNNING


def test_a_misspelt_keyword_draws_a_warning():
    params = {"w": jnp.zeros(2)}
    state = OPTIMIZER.init(params)
    with pytest.raises(UserWarning, match=r"no `traget`.*`target`"):
        OPTIMIZER.update(None, state, params, value_fn=lambda p, target=0: 0.0, traget=1)


def test_bad_input():
    optimizer, params = jg.goldstein(), jnp.zeros(2)
    state = optimizer.init(params)
    with pytest.raises(TypeError, match="value_fn=loss"):
        optimizer.update(params, state, params)
    with pytest.raises(ValueError, match="shapes and dtype"):
        optimizer.update(None, state, jnp.zeros(3), value_fn=jnp.sum)
    with pytest.raises(TypeError, match="all float32 or all float64"):
        optimizer.init(jnp.zeros(2, jnp.bfloat16))
    with pytest.raises(TypeError, match="must be an optax optimiser"):
        jg.accelerators.from_optax(optax.adam)


def accelerated_by(optimizer):
    return jg.Method(jg.searches.bundle(), jg.accelerators.from_optax(optimizer))


OPTIMIZERS = {
    "adam": optax.adam(0.03),
    "sgd that diverges": optax.sgd(30.0, momentum=0.9),
    "warm-up": optax.adamw(optax.warmup_cosine_decay_schedule(0, 0.1, 200, 10_000), weight_decay=0),
    "lbfgs": optax.lbfgs(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_accelerator_solves_a_constrained_problem(name):
    """x₀ ends on a kink, x₁ on its bound, and the rest on the sphere that they leave."""

    def fun(x):
        value = 3 * jnp.abs(x[0] - 0.5) + (x[1] + 2) ** 2 + jnp.sum((x[2:] - 2) ** 2)
        return jnp.where(x[1] >= -0.5, value, -1e9)

    def solve(start):
        problem = {"ineq": lambda x: x @ x - 2.5, "bounds": (-0.5, None)}
        return jg.minimize(fun, start, method=accelerated_by(OPTIMIZERS[name]), **problem)

    solve = jax.jit(solve)
    for start in (np.zeros(4), np.full(4, 5.0)):
        result = solve(start)
        assert result.fun == pytest.approx(4.25, abs=1e-6)
        if name == "sgd that diverges":
            continue  # One step length for all variables is too crude to be sure of a certificate.
        assert result.success
        np.testing.assert_allclose(result.x, [0.5, -0.5, 1, 1], atol=1e-4)
        assert result.multipliers.ineq == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_line_search_stays_inside_the_bounds():
    points = []

    def fun(x):
        points.append(x.copy())
        return np.sum((x - [3, 0.5]) ** 2)

    wrapped = jg.oracles.black_box(fun, lambda x: 2 * (x - [3, 0.5]))
    result = jg.minimize(wrapped, jnp.zeros(2), bounds=(0, 1), method=accelerated_by(optax.lbfgs()))
    np.testing.assert_allclose(result.x, [1, 0.5], atol=1e-5)
    assert 0 <= np.min(points) <= np.max(points) <= 1


@pytest.mark.slow
def test_an_optimizer_with_a_random_key_resumes_from_plain_arrays(float32):
    noisy = optax.chain(optax.add_noise(0.01, 0.55, key=jax.random.key(0)), optax.adam(0.03))

    def fun(x):
        return jnp.sum(jnp.abs(x - 1))

    solver = jg.Solver(fun, jnp.zeros(3), method=accelerated_by(noisy))
    paused = jg.State.from_arrays(solver.run(solver.init(), 30).to_arrays())
    resumed, whole = solver.run(paused), solver.run(solver.init())
    assert resumed.status == jg.Status.KKT
    assert resumed.num_evals == whole.num_evals
    np.testing.assert_array_equal(resumed.x, whole.x)


@pytest.mark.slow
def test_adam_projects_ten_thousand_variables_onto_a_ball():
    c = np.random.default_rng(0).normal(size=10_000)
    threshold = 1.0
    radius = np.sum(np.maximum(np.abs(c) - threshold, 0))
    result = jg.minimize(
        lambda x: jnp.sum((x - c) ** 2),
        jnp.zeros(c.size),
        ineq=lambda x: jnp.sum(jnp.abs(x)) - radius,
        method=accelerated_by(optax.adam(0.03)),
        max_evals=3000,
    )
    assert np.sum(np.abs(result.x)) <= radius
    assert result.fun == pytest.approx(np.sum(np.minimum(np.abs(c), threshold) ** 2), rel=1e-3)


@pytest.mark.slow
def test_an_accelerator_meets_an_equality_and_sees_the_pytree():
    """The nearest point to (2, 2, 2) with a sum of 3 and with `last` <= 0 is (1.5, 1.5, 0)."""
    rates = {"fast": optax.adam(0.05), "slow": optax.adam(0.02)}
    method = accelerated_by(optax.multi_transform(rates, {"pair": "fast", "last": "slow"}))
    problem = {"ineq": lambda x: x["last"], "eq": lambda x: jnp.sum(x["pair"]) + x["last"] - 3}

    def fun(x):
        return jnp.sum((x["pair"] - 2) ** 2) + (x["last"] - 2) ** 2

    result = jg.minimize(fun, {"pair": np.array([0.0, 1.0]), "last": 1.0}, method=method, **problem)
    assert jg.verify(result, fun, **problem).ok
    np.testing.assert_allclose([*result.x["pair"], result.x["last"]], [1.5, 1.5, 0], atol=1e-5)
    np.testing.assert_allclose(result.multipliers[:2], [3, 1], atol=1e-3)


def test_an_optimizer_for_the_flat_vector_still_gets_it():
    method = accelerated_by(optax.chain(optax.scale_by_adam(), optax.scale(-np.arange(1, 4) / 99)))
    solver = jg.Solver(lambda x: x["b"] ** 2, {"a": np.ones(2), "b": 1.0}, method=method)
    workspace = jax.eval_shape(lambda: dict(solver.init().workspace))
    assert workspace["scratch.accelerator.optax.optimizer.1"].shape == (3,)
