"""`sweep` and `best`. Each lane projects its own centre onto an ℓ₁ ball."""

import logging
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxgoldstein as jg
from jaxgoldstein._sweep import dispatch as _dispatch
from jaxgoldstein._sweep.lanes import read_lanes

START = np.zeros(3)
S = jg.Status


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def ball(x, centre):
    return jnp.sum(jnp.abs(x)) - 1


def centres(number):
    return np.random.default_rng(0).standard_normal((number, 3))


def projections(points):
    """Soft thresholds (Duchi, Shalev-Shwartz, Singer and Chandra, 2008)."""
    sizes = -np.sort(-np.abs(points), axis=1)
    thresholds = (np.cumsum(sizes, axis=1) - 1) / np.arange(1, sizes.shape[1] + 1)
    threshold = thresholds.max(axis=1, initial=0, keepdims=True)
    return np.sign(points) * np.maximum(np.abs(points) - threshold, 0)


def project(points, *, delta=1e-6, max_evals=20_000, **options):
    """All calls have the same per-lane options, so that they share one compiled program."""
    lanes = np.ones(len(points))
    options |= {"delta": delta * lanes, "max_evals": max_evals * lanes}
    return jg.sweep(distance, START, (points,), (None, 0), ineq=ball, **options)


def mixed_lanes():
    points, delta, max_evals = centres(7), np.full(7, 1e-6), np.full(7, 20_000)
    points[1], max_evals[2], delta[4], delta[5] = np.nan, 6, -1, 1e-3
    statuses = [S.KKT, S.NOT_FINITE, S.MAX_EVALS, S.KKT, S.INVALID_INPUT, S.KKT, S.KKT]
    return points, {"delta": delta, "max_evals": max_evals}, statuses


@pytest.mark.parametrize("number", [1, 5, 2503])
def test_every_lane_gets_its_own_projection(number):
    points = centres(number)
    result = project(points)
    assert isinstance(result.x, jax.Array)
    assert result.state is None
    assert np.mean(result.success) >= 0.995
    np.testing.assert_allclose(result.x, projections(points), atol=1e-4)


def test_each_lane_ends_as_minimize_does():
    points, options, statuses = mixed_lanes()
    result = project(points, **options)
    assert result.status.tolist() == statuses
    assert result.certificate.delta[5] == 1e-3
    alone = jax.jit(lambda c, options: jg.minimize(distance, START, (c,), ineq=ball, **options))
    for lane, centre in enumerate(points):
        expected = alone(centre, {name: value[lane] for name, value in options.items()})
        assert result.status[lane] == expected.status
        # Two compiled programs round differently, which can change the last few steps.
        np.testing.assert_allclose(result.num_evals[lane], expected.num_evals, rtol=0.5)
        np.testing.assert_allclose(result.x[lane], expected.x, atol=1e-5)


def test_a_second_sweep_compiles_no_solve_even_at_another_size(caplog):
    project(centres(4))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        project(centres(9) + 1, delta=1e-5)
        jax.jit(lambda control: control)(0.0)
    compiled = [line for line in caplog.messages if "Finished XLA compilation" in line]
    assert len(compiled) == 1
    assert "lambda" in compiled[0]


def test_the_bar_counts_lanes_and_successes(capsys):
    pytest.importorskip("tqdm")
    points, options, _ = mixed_lanes()
    result = project(points, **options, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "7/7" in last
    assert "4 KKT" in last
    np.testing.assert_array_equal(result.x, project(points, **options).x)


@pytest.mark.slow
def test_each_lane_has_its_own_bounds_and_goes_on_where_it_ran_out():
    points, upper = centres(5), np.array([0.1, 0.5, -3.0, 2.0, 0.0])

    def clipped(**options):
        bounds = ([-1, -2, -0.5], upper)
        in_axes = (None, 0, (None, 0))
        return jg.sweep(
            distance, START, (points,), in_axes, bounds=bounds, keep_state=True, **options
        )

    first = clipped(max_evals=[5, 999, 999, 999, 6])
    assert first.status.tolist() == [S.MAX_EVALS, S.KKT, S.INVALID_INPUT, S.KKT, S.MAX_EVALS]
    saved = jg.State.from_arrays(first.state.to_arrays())
    second = clipped(max_evals=999, resume=saved)
    assert second.status.tolist() == [S.KKT, S.KKT, S.INVALID_INPUT, S.KKT, S.KKT]
    expected, sound = np.clip(points, [[-1, -2, -0.5]], upper[:, None]), upper > -1
    np.testing.assert_allclose(second.x[sound], expected[sound], atol=1e-5)
    np.testing.assert_array_equal(second.num_evals[1:4], first.num_evals[1:4])
    np.testing.assert_array_equal(second.x[1:4], first.x[1:4])
    whole = clipped(max_evals=[999] * 5)
    np.testing.assert_allclose(second.num_evals, whole.num_evals, atol=2)


def test_one_state_can_start_every_lane_warm():
    state = jax.eval_shape(jg.Solver(distance, START, (START,), ineq=ball).init)
    found = jax.eval_shape(lambda state: project(centres(4), warm_start=state), state)
    assert found.x.shape == (4, 3)
    with pytest.raises(ValueError, match="or `warm_start` to begin"):
        jax.eval_shape(lambda state: project(centres(4), warm_start=state, resume=state), state)


def test_chunks_do_not_grow_with_the_number_of_lanes():
    def plan(number, batch_size, size=3, **options):
        points = np.broadcast_to(0.0, (number, size))
        lanes, _ = read_lanes(distance, np.zeros(size), (points,), (None, 0), options)
        return _dispatch.make_plan(lanes, None, batch_size)

    assert plan(10**6, None) == plan(10**8, None)
    assert plan(10**6, 64) == plan(10**8, 64)
    assert plan(10**6, 64).capacity < 10**4
    # Witnesses in 1,000 variables fill two 1,002 × 1,000 arrays, which is 16 MB.
    by_witnesses = jg.Method(jg.searches.bundle(), jg.accelerators.barrier_bfgs())
    assert plan(10**6, None, size=1000, method=by_witnesses).capacity == 1


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"in_axes": None}, ValueError, "Nothing varies"),
        ({"in_axes": 0}, ValueError, r"`x0` has 3, `args\[0\]` has 4"),
        ({"in_axes": (None, 0, 0)}, ValueError, "must be a pair"),
        ({"in_axes": (None, (0, 0))}, ValueError, "pytree of them like `args`"),
        ({"in_axes": (None, 2)}, ValueError, r"axis 2 of `args\[0\]`"),
        ({"in_axes": (None, 0.0)}, TypeError, "integers and None"),
        ({"args": (1.0,)}, ValueError, "Stack its values"),
        ({"args": (np.zeros((0, 3)),)}, ValueError, "no lanes"),
        ({"delta": np.ones(5)}, ValueError, "`delta` has 5"),
        ({"delta": np.ones((4, 2))}, ValueError, "one for each lane"),
        ({"delta": ["a"] * 4}, TypeError, "real numbers"),
        ({"delta": -1.0}, ValueError, "must be positive"),
        ({"max_evals": np.ones(4, bool)}, TypeError, "real numbers"),
        ({"key": np.arange(4)}, TypeError, "JAX key"),
        ({"bounds": (1, 0)}, ValueError, "lower <= upper"),
        ({"method": "newton"}, ValueError, "`method` must be"),
        ({"tol": 1e-3}, TypeError, "no option `tol`"),
        ({"resume": None}, TypeError, "keeps no states"),
        ({"resume": "state"}, TypeError, "must be a `jaxgoldstein.State`"),
        ({"keep_state": "yes"}, TypeError, "True or False"),
        ({"bounds": (0, np.ones(5)), "in_axes": (None, 0, (None, 0))}, ValueError, "has 5"),
        ({"bounds": (0, np.ones(4)), "in_axes": (None, 0, 0)}, ValueError, "the axis None"),
        ({"bounds": np.ones(4), "in_axes": (None, 0, 0)}, ValueError, r"\(lower, upper\)"),
        ({"bounds": (np.ones((4, 2)),) * 2, "in_axes": (None, 0, 0)}, ValueError, "shape of `x0`"),
        ({"batch_size": 0}, ValueError, "positive integer"),
        ({"batch_size": 2.5}, TypeError, "positive integer"),
        ({"devices": 2}, TypeError, "distinct devices"),
        ({"devices": []}, ValueError, "distinct devices"),
        ({"progress": "yes"}, TypeError, "True or False"),
    ],
)
def test_bad_input_is_explained(arguments, error, words):
    with pytest.raises(error, match=words):
        jg.sweep(distance, START, **{"args": (centres(4),), "in_axes": (None, 0), **arguments})


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [1, 2])
def test_under_jit_and_in_lockstep(batch_size, monkeypatch):
    # Small chunks, so that seven lanes need several, the last of them padded.
    monkeypatch.setattr(_dispatch, "SERIAL_LANES", 3)
    monkeypatch.setattr(_dispatch, "LOCKSTEP_BATCHES", 2)
    points, options, statuses = mixed_lanes()
    result = jax.jit(lambda c, options: project(c, **options, batch_size=batch_size))(
        points, options
    )
    assert result.status.tolist() == statuses
    assert result.num_evals[2] <= 6
    solved = np.array([0, 3, 6])
    np.testing.assert_allclose(result.x[solved], projections(points[solved]), atol=1e-4)


@pytest.mark.slow
def test_lockstep_refills_through_several_chunks():
    points = centres(75)
    result = project(points, batch_size=4)
    assert result.success.all()
    np.testing.assert_allclose(result.x, projections(points), atol=1e-4)
    checked = jax.vmap(lambda lane, c: jg.verify(lane, distance, (c,), ineq=ball))(result, points)
    assert checked.ok.all()


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lockstep_lowers_for_accelerators(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    solve = jax.jit(lambda points: project(points, batch_size=4).x)
    exported = export.export(solve, platforms=[platform])(centres(9))
    jax.clear_caches()
    assert exported.out_avals[0].shape == (9, 3)


@pytest.mark.slow
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_batch_of_keys_gives_each_lane_its_seed(make_key):
    keys = jax.random.split(make_key(0), 4)
    options = {"ineq": ball, "method": "rand", "delta": 0.05, "eps": 0.05, "max_evals": 3000}
    args = (np.array([2.0, 0.3, 0.1]),)
    result = jg.sweep(distance, START, args, None, key=keys, **options)
    assert len(np.unique(result.fun)) == 4
    for lane, key in enumerate(keys):
        expected = jg.minimize(distance, START, args, key=key, **options)
        assert result.num_evals[lane] == expected.num_evals
        np.testing.assert_allclose(result.x[lane], expected.x, atol=1e-9)


@pytest.mark.slow
def test_pytrees_other_axes_bounds_aux_and_history(float32):
    def fun(model, target, power):
        miss = model["act"](model["w"] - target["w"]).sum() + (model["b"] - target["b"]) ** power
        return miss, {"twice": 2 * model["b"]}

    x0 = {"w": np.zeros((2, 5)), "b": 0.0, "act": jnp.abs}
    target = {"w": np.array([3.0, -0.5]), "b": np.linspace(-2, 2, 5)}
    in_axes = ({"w": -1, "b": None, "act": None}, ({"w": None, "b": 0}, None))
    bounds = (-1, {"w": [0.5, 2.0], "b": 1.5, "act": None})
    result = jg.sweep(fun, x0, (target, 2), in_axes, bounds=bounds, has_aux=True, history=4)
    assert result.success.all()
    assert result.x["act"] is jnp.abs
    assert result.fun.dtype == jnp.float32
    np.testing.assert_allclose(result.x["w"], [[0.5, -0.5]] * 5, atol=5e-3)
    np.testing.assert_allclose(result.aux["twice"], 2 * np.clip(target["b"], -1, 1.5), atol=1e-2)
    assert result.history.x.shape == (5, 4, 3)
    assert abs(jg.best(result).x["b"]) <= 1.01


@pytest.mark.slow
def test_derivatives_reach_an_array_that_the_objective_closes_over():
    def total(scale):
        def fun(x):
            return jnp.abs(x) + (x - scale) ** 2

        return jg.sweep(fun, jnp.array([-1.0, 0.5, 4.0])).fun.sum()

    # For s > 1/2 the least value is s − 1/4.
    assert jax.grad(total)(2.0) == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_a_compiled_sweep_draws_a_bar_on_every_run(capsys):
    pytest.importorskip("tqdm")
    solve = jax.jit(lambda points: project(points, progress=True).x)
    for _ in range(2):
        solve(centres(5)).block_until_ready()
        jax.effects_barrier()
        last = capsys.readouterr().err.split("\r")[-1]
        assert "5/5" in last
        assert "5 KKT" in last


@pytest.mark.slow
def test_python_callbacks_are_never_entered_twice_at_once():
    lock, clashes = threading.Lock(), []

    def on_host(centre):
        if not lock.acquire(blocking=False):
            clashes.append(centre)
            return centre
        time.sleep(1e-4)
        lock.release()
        return centre

    def fun(x, centre):
        return distance(x, jax.pure_callback(on_host, centre, centre, vmap_method="sequential"))

    result = jg.sweep(fun, START, (centres(16),), (None, 0))
    np.testing.assert_allclose(result.x, centres(16), atol=1e-4)
    assert not clashes


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(jax, "enable_x64"), reason="this JAX has no such context")
def test_settings_local_to_the_calling_thread_apply(float32):
    with jax.enable_x64(True):
        result = project(centres(20))
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, projections(centres(20)), atol=1e-4)


def lanes_with(fun, violation, status):
    fun = jnp.array(fun, float)
    fields = dict.fromkeys(jg.Result._fields) | {"x": jnp.arange(fun.size).reshape(fun.shape)}
    given = {"fun": fun, "violation": jnp.array(violation, float), "status": jnp.array(status)}
    return jg.Result(**fields | given)


@pytest.mark.parametrize("best", [jg.best, jax.jit(jg.best)], ids=["eager", "jit"])
@pytest.mark.parametrize(
    ("fun", "violation", "status", "lane"),
    [
        ([3, -9, 2], [0, 1e-9, 0], [S.KKT, S.INFEASIBLE, S.KKT], 2),
        ([3, 1, 2], [0, 0, 0], [S.KKT, S.MAX_EVALS, S.KKT], 1),
        ([1, 1, 2], [0, 0, 0], [S.STALLED, S.KKT, S.KKT], 1),
        ([np.nan, -np.inf, 2], [0, 0, 0], [S.NOT_FINITE, S.NOT_FINITE, S.KKT], 2),
        ([0, 1, 2], [0, 0, 0], [S.INVALID_INPUT, S.KKT, S.KKT], 1),
        ([0, 5, np.nan], [2, 1, 0], [S.INFEASIBLE, S.INFEASIBLE, S.NOT_FINITE], 1),
        ([np.nan] * 3, [0, 0, 0], [S.NOT_FINITE] * 3, 0),
        ([[4, 3], [1, 2]], [[0, 0], [0, 0]], [[S.KKT] * 2] * 2, 2),
        (7, 0, S.KKT, 0),
    ],
)
def test_best_picks_the_lowest_feasible_lane(best, fun, violation, status, lane):
    chosen = best(lanes_with(fun, violation, status))
    assert chosen.x == lane
    assert chosen.status == np.ravel(status)[lane]


def test_best_refuses_what_is_not_a_batch_of_results():
    with pytest.raises(TypeError, match="what `sweep` returned"):
        jg.best([1.0, 2.0])
    with pytest.raises(ValueError, match="no lanes"):
        jg.best(lanes_with([], [], []))
