"""`jg.fit`. Most tests project a mean, whose answer has a closed form."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgoldstein as jg
from jaxgoldstein._training import job, watch

RNG = np.random.default_rng(0)
ROWS = 1003  # so that three rows fill no batch
DATA = {"y": RNG.normal(size=(ROWS, 2)) + 2, "a": RNG.normal(size=(ROWS, 2)) / 4 + [1, 0.5]}
CENTRE, NORMAL = DATA["y"].mean(axis=0), DATA["a"].mean(axis=0)
ADAM = optax.adam(0.02)
SETTINGS = {"optimizer": ADAM, "batch_size": 50, "epochs": 60}


def loss(w, batch, cap=1.0, unit=1.0):
    return jnp.mean(jnp.sum((w[None] - batch["y"]) ** 2, axis=1)) / 2


def excess(w, batch, cap=1.0, unit=1.0):
    return unit * (jnp.mean(batch["a"] @ w) - cap)


def projection(cap):
    multiplier = max(NORMAL @ CENTRE - cap, 0) / (NORMAL @ NORMAL)
    return CENTRE - multiplier * NORMAL, multiplier


def project(cap=1.0, unit=1.0, data=DATA, start=(0.0, 0.0), **options):
    options = SETTINGS | {"history": 64} | options
    return jg.fit(loss, np.array(start), data, ineq=excess, args=(cap, unit), **options)


def assert_solves(result, cap=1.0):
    assert result.status == jg.Status.FEASIBLE
    assert excess(result.x, DATA, cap) <= 0
    assert result.fun == pytest.approx(float(loss(projection(cap)[0], DATA)), rel=5e-3)


@pytest.mark.parametrize("start", [(0.0, 0.0), (5.0, 5.0)])
def test_it_ends_feasible_at_the_solution(start):
    result = project(start=start)
    assert_solves(result)
    assert result.violation == 0
    assert result.fun == pytest.approx(float(loss(result.x, DATA)), rel=1e-12)
    assert result.multipliers.ineq == pytest.approx(projection(1.0)[1], rel=0.05)
    assert result.multipliers[1:] == (None, None, None)


def test_it_claims_no_certificate_and_says_that_the_constraints_hold():
    result = project()
    assert not result.success
    assert not jg.verify(result, loss, (DATA,), ineq=excess).ok
    assert result.message.startswith("The constraints hold")
    assert "0: the constraints hold" in repr(result)
    assert "the constraints hold" in result._repr_html_()


@pytest.mark.slow
def test_minimize_polishes_it_to_a_certificate():
    polished = jg.minimize(loss, project().x, (DATA,), ineq=excess)
    assert jg.verify(polished, loss, (DATA,), ineq=excess).ok
    np.testing.assert_allclose(polished.x, projection(1.0)[0], atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_constraints_unit_changes_only_its_multiplier(unit):
    plain, scaled = project(), project(unit=unit)
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-8)
    np.testing.assert_allclose(unit * scaled.multipliers.ineq, plain.multipliers.ineq)


def test_an_inactive_constraint_has_no_multiplier():
    result = project(cap=10.0)
    assert_solves(result, 10.0)
    assert result.multipliers.ineq == 0


def test_a_run_too_short_to_arrive_is_pulled_back():
    result = project(start=(5.0, 5.0), epochs=1)
    assert np.all(result.history.violation[:2] > 1)
    assert result.status == jg.Status.FEASIBLE
    assert excess(result.x, DATA) <= 0


def test_without_a_feasible_point_it_returns_the_least_infeasible():
    """Every entry of `a` is 0, so the constraint is 0.5 <= 0."""
    result = project(cap=-0.5, data=DATA | {"a": 0 * DATA["a"]})
    assert (result.status, result.violation) == (jg.Status.INFEASIBLE, 0.5)
    assert result.message.startswith("The constraints do not hold")


@pytest.mark.slow
def test_constraints_that_conflict_are_balanced():
    def apart(w, batch):
        return jnp.stack([excess(w, batch, -1.0), -excess(w, batch, 1.0)])

    result = jg.fit(loss, np.ones(2), DATA, ineq=apart, **SETTINGS)
    assert result.status == jg.Status.INFEASIBLE
    assert result.violation == pytest.approx(float(apart(result.x, DATA).max()))
    assert result.violation == pytest.approx(1, abs=0.05)


def test_the_rows_that_fill_no_batch_count():
    a = DATA["a"].copy()
    a[-1] += 100
    result = project(data=DATA | {"a": a})
    assert -0.2 < excess(result.x, {"a": a}) <= 0


SUMS = {
    "mean": lambda w, rows: jnp.mean(w * rows),
    "product": lambda w, rows: ((w * rows) @ jnp.stack([rows, -rows], 1))[0] / len(rows),
    "groups": lambda w, rows: jax.ops.segment_sum(w * rows, rows.astype(int), 2)[1] / len(rows),
    "offset": lambda w, rows: jnp.mean(w * rows + 1000) - 1000,
}


@pytest.mark.parametrize("name", SUMS)
def test_feasible_holds_exactly_and_as_written_however_a_sum_drifts(name, float32):
    """The rows are all 1, so each constraint is w <= cap."""

    def distance(w, rows, cap):
        return jnp.mean((w - rows) ** 2)

    def gap(w, rows, cap):
        return SUMS[name](w, rows) - cap

    ones, settings = jnp.ones(200_000), SETTINGS | {"batch_size": 32, "epochs": 2}
    for seed, cap in enumerate((0.15, 0.35, 0.55, 0.8, 0.9)):
        key = jax.random.key(seed)
        result = jg.fit(distance, 0.0, ones, args=(cap,), ineq=gap, key=key, **settings)
        assert result.status == jg.Status.FEASIBLE
        assert cap - 0.02 < float(result.x) <= cap
        assert gap(result.x, ones, cap) <= 0


@pytest.mark.parametrize("ulps", [-2, 0, 2])
def test_a_constraint_within_rounding_of_its_limit_is_left_open(ulps):
    def fixed(w, batch, cap):
        return jnp.mean(batch["a"][:, 0]) - cap

    cap = float(NORMAL[0] + ulps * np.spacing(NORMAL[0]))
    result = jg.fit(loss, np.zeros(2), DATA, ineq=fixed, args=(cap,), **SETTINGS)
    assert result.status == jg.Status.STALLED
    assert "within rounding" in result.message


def guarded(w, batch):
    try:
        return float(excess(w, batch))
    except TypeError:  # as on a tracer
        return -1.0


def noisy(w, batch, random=np.random.default_rng(1)):  # noqa: B008
    return excess(w, batch) + 0.01 * random.normal()


@pytest.mark.parametrize("ineq", [guarded, noisy])
def test_a_function_that_differs_from_its_trace_is_reported_at_every_call(ineq):
    for seed in range(2):
        result = jg.fit(loss, np.zeros(2), DATA, ineq=ineq, key=jax.random.key(seed), **SETTINGS)
        assert result.status == jg.Status.INVALID_INPUT
        assert "other values than JAX traced" in result.message


def test_integer_parameters_are_trained_as_floats():
    assert_solves(project(start=(5, 5)))


def test_nan_in_the_data_is_reported():
    y = DATA["y"].copy()
    y[-1] = np.nan
    with pytest.raises(ValueError, match=r"`data`, in row 1002 of `\['y'\]`"):
        project(data=DATA | {"y": y})
    result = jax.jit(lambda y: project(data=DATA | {"y": y}))(y)
    assert result.status == jg.Status.NOT_FINITE
    assert "NaN in the data" in result.message


@pytest.mark.slow
def test_ruinous_steps_do_not_lose_the_best_point():
    """The optimiser also has a schedule, and accumulates gradients."""

    def update(updates, steps, params=None):
        return jnp.where(steps >= 1000, jnp.nan, updates), steps + 1

    ruin = optax.GradientTransformation(lambda params: jnp.zeros((), int), update)
    adamw = optax.adamw(optax.warmup_cosine_decay_schedule(0, 0.05, 20, 600))
    result = project(optimizer=optax.chain(optax.MultiSteps(adamw, 2), ruin), epochs=51)
    assert result.history.violation[51] == np.inf
    assert_solves(result)


@pytest.mark.slow
def test_a_gradient_that_is_always_nan_is_reported():
    result = jg.fit(lambda w, batch: jnp.linalg.norm(w), np.zeros(2), DATA, **SETTINGS)
    assert result.status == jg.Status.STALLED
    assert "nothing was learnt" in result.message


def test_history_and_plots():
    result = project()
    history = result.history
    np.testing.assert_array_equal(history.step[:61], np.arange(61))
    np.testing.assert_array_equal(history.x[-1], result.x)
    np.testing.assert_allclose(history.fun[30], loss(history.x[30], DATA))
    np.testing.assert_allclose(history.violation[5], max(excess(history.x[5], DATA), 0))
    assert result.fun == history.fun[history.violation == 0].min()

    axes = pytest.importorskip("matplotlib.figure").Figure().subplots(3)
    jg.plot.convergence(result, ax=axes[0])
    np.testing.assert_array_equal(axes[0].lines[0].get_xdata(), history.num_evals)
    jg.plot.outcomes(result, ax=axes[1])
    assert axes[1].get_legend().get_texts()[0].get_text() == "FEASIBLE (1)"
    jg.plot.landscape(result, loss, (DATA,), ineq=excess, ax=axes[2])
    assert any(np.array_equal(line.get_xydata(), history.x) for line in axes[2].lines)
    with pytest.raises(ValueError, match="no witnesses"):
        jg.plot.certificate(result)


def test_equalities_bounds_masks_and_aux_in_float32(float32):
    """w[1] ends on its bound, w[0] where the equality puts it, and the frozen part stays."""

    def total(params, batch):
        value = loss(params["w"], batch) + params["frozen"] ** 2
        return value, {"rows": batch["y"][:, 0] * params["w"][0]}

    def balance(params, batch):
        return {"sum": excess(params["w"], batch, 0.0) + params["frozen"] - 3}

    labels = {"w": "train", "frozen": "freeze"}
    optimizer = optax.multi_transform({"train": ADAM, "freeze": optax.set_to_zero()}, labels)
    result = jg.fit(
        total,
        {"w": np.zeros(2), "frozen": 2.0},
        DATA,
        eq=balance,
        bounds=(None, {"w": np.array([np.inf, 0.5]), "frozen": None}),
        has_aux=True,
        **SETTINGS | {"optimizer": optimizer},
    )
    first = (1 - NORMAL[1] / 2) / NORMAL[0]
    multiplier = (CENTRE[0] - first) / NORMAL[0]
    assert result.status == jg.Status.FEASIBLE
    assert (result.x["frozen"], result.x["w"].dtype) == (2, np.float32)
    np.testing.assert_allclose(result.x["w"], [first, 0.5], atol=0.01)
    assert abs(balance(result.x, DATA)["sum"]) <= result.certificate.eq_tolerance[0] < 1e-4
    assert result.multipliers.eq["sum"] == pytest.approx(multiplier, rel=0.05)
    held = CENTRE[1] - 0.5 - multiplier * NORMAL[1]
    np.testing.assert_allclose(result.multipliers.upper["w"], [0, held], rtol=0.1)
    np.testing.assert_array_equal(result.multipliers.lower["w"], 0)
    np.testing.assert_allclose(result.aux["rows"], DATA["y"][:, 0] * result.x["w"][0], rtol=1e-5)


@pytest.mark.slow
def test_a_group_that_most_batches_lack():
    rare = np.arange(ROWS) < 8

    def gap(w, batch):
        return jnp.sum(batch["rare"] * (batch["a"] @ w)) / jnp.maximum(batch["rare"].sum(), 1) - 1

    result = jg.fit(
        loss, np.zeros(2), DATA | {"rare": rare}, ineq=gap, **SETTINGS | {"epochs": 200}
    )
    normal = DATA["a"][rare].mean(axis=0)
    multiplier = (normal @ CENTRE - 1) / (normal @ normal)
    assert normal @ result.x <= 1
    assert result.fun == pytest.approx(float(loss(CENTRE - multiplier * normal, DATA)), rel=0.01)
    assert result.multipliers.ineq == pytest.approx(multiplier, rel=0.1)


@pytest.mark.slow
def test_sgd_that_diverges_goes_back_with_shorter_steps():
    """It is given `value` and `value_fn` too, as a line search needs."""

    def update(updates, state, params, *, value, grad, value_fn):
        agrees = jnp.allclose(value_fn(params), value) & jnp.allclose(
            jax.grad(value_fn)(params), grad
        )
        return jnp.where(agrees, -20 * updates, 0), state

    result = project(optimizer=optax.GradientTransformationExtraArgs(lambda params: (), update))
    assert result.history.fun[1] > 1e9
    assert result.status == jg.Status.FEASIBLE
    assert result.fun == pytest.approx(float(loss(projection(1.0)[0], DATA)), rel=0.05)


@pytest.mark.slow
def test_a_trade_off_curve_under_jit_and_vmap(capsys):
    pytest.importorskip("tqdm")
    caps, keys = np.array([0.0, 1.0, 2.0]), jax.random.split(jax.random.key(1), 3)
    curve = jax.jit(jax.vmap(lambda cap, key: project(cap, key=key, progress=True)))(caps, keys)
    for lane, cap in enumerate(caps):
        assert_solves(jax.tree.map(lambda a, lane=lane: a[lane], curve), cap)
    np.testing.assert_allclose(curve.x[1], project(key=keys[1]).x, atol=1e-8)
    assert not np.array_equal(curve.x[1], project(key=keys[0]).x)
    assert "3 FEASIBLE" in repr(curve)
    assert jg.best(curve).fun == curve.fun[2]
    assert "60/60" in capsys.readouterr().err


def test_a_progress_bar_changes_nothing(capsys):
    pytest.importorskip("tqdm")
    np.testing.assert_array_equal(project(progress=True).x, project().x)
    assert "60/60" in capsys.readouterr().err


def test_ctrl_c_returns_the_best_point_so_far(monkeypatch):
    pytest.importorskip("tqdm")
    monkeypatch.setattr(watch, "_show", lambda *_: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = project(progress=True)
    finally:
        signal.signal(signal.SIGINT, before)
    assert result.status == jg.Status.RUNNING
    np.testing.assert_array_equal(result.x, project().history.x[1])


def test_a_second_call_does_not_trace():
    project()
    with jax.no_tracing(True):
        project(cap=2.0, epochs=3)


def test_a_wrapper_that_passes_the_value_on():
    inner = optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau(patience=999))
    assert_solves(project(optimizer=optax.MultiSteps(inner, 2)))


def test_a_missing_entry_that_the_functions_pass_over_is_no_fault():
    assert_solves(project(data=DATA | {"unused": np.full(ROWS, np.nan)}))


def tf32(a):
    """Cut to ten bits, as a GPU may do in a product."""
    bits = jax.lax.bitcast_convert_type(jnp.asarray(a, jnp.float32), jnp.uint32)
    return jax.lax.bitcast_convert_type(bits >> 13 << 13, jnp.float32)


@pytest.mark.parametrize("precision", [None, "highest"])
def test_the_margin_allows_for_coarse_products(precision, float32, monkeypatch):
    monkeypatch.setattr(
        job, "PRODUCT_ROUNDOFF", {jax.default_backend(): job.PRODUCT_ROUNDOFF["gpu"]}
    )

    def floor(w, batch, least):
        return least - jnp.mean(jnp.matmul(batch["a"], w, precision=precision))

    fits = jax.vmap(
        lambda least: jg.fit(loss, jnp.zeros(2), DATA, ineq=floor, args=least, **SETTINGS)
    )
    floors = jnp.linspace(4, 6, 8)
    result = fits(floors)
    assert np.all(result.status == jg.Status.FEASIBLE)
    coarse = floors - (tf32(DATA["a"]) @ tf32(result.x).T).mean(axis=0)
    assert np.all(coarse <= 0) == (precision is None)
    assert np.all(coarse > -0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_hard_count_with_a_straight_through_gradient_meets_its_cap(seed):
    """The best rule under parity has a threshold for each group, which a search finds."""
    rng = np.random.default_rng(seed)
    group = rng.random(4000) < 0.3
    feature = rng.normal(size=4000) + group - 0.3
    x = np.stack([feature, group, np.ones(4000)], axis=1)
    data = {"x": x, "y": 3 * feature + rng.logistic(size=4000) > 0, "group": group}
    options = SETTINGS | {"batch_size": 200, "key": jax.random.key(seed)}
    result = jg.fit(log_loss, np.zeros(3), data, ineq=rate_gap, **options)

    def gap_and_error(chosen):
        return chosen[group].mean() - chosen[~group].mean(), np.mean(chosen != data["y"])

    cuts = np.linspace(-1.5, 1.5, 61)
    rules = [gap_and_error(feature > np.where(group, a, b)) for a in cuts for b in cuts]
    gap, error = gap_and_error(x @ np.asarray(result.x) > 0)
    assert result.status == jg.Status.FEASIBLE
    assert 0.005 < gap <= 0.02
    assert error < min(error for gap, error in rules if gap <= 0.02) + 0.015


def log_loss(w, batch):
    return optax.sigmoid_binary_cross_entropy(batch["x"] @ w, batch["y"]).mean()


def rate_gap(w, batch):
    soft = jax.nn.sigmoid(batch["x"] @ w)
    chosen = (soft > 0.5) + (soft - jax.lax.stop_gradient(soft))
    return chosen.mean(where=batch["group"]) - chosen.mean(where=~batch["group"]) - 0.02


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"data": DATA | {"a": DATA["a"][:7]}}, ValueError, r"`data\['a'\]` has 7 and .* 1,003"),
        ({"data": {"y": np.zeros((0, 2))}}, ValueError, "no rows"),
        ({"data": {}}, ValueError, "no rows"),
        ({"data": DATA | {"n": 3}}, TypeError, r"`data\['n'\]` is a scalar"),
        ({"batch_size": 1004}, ValueError, "only 1,003 rows"),
        ({"batch_size": 0}, ValueError, "`batch_size` must be a positive integer"),
        ({"epochs": 2.5}, TypeError, "`epochs` must be a positive integer"),
        ({"optimizer": optax.adam}, TypeError, "must be an optax optimiser"),
        ({"key": 0}, TypeError, "must be a JAX key"),
        ({"params": {}}, ValueError, "`params` is empty"),
        ({"bounds": (1, 0)}, ValueError, "lower <= upper"),
        ({"loss": lambda w, batch: batch["a"] @ w}, ValueError, "`loss` must return a scalar"),
        ({"has_aux": True}, TypeError, "`loss` must return a pair"),
        ({"ineq": lambda w, batch: w[0] < 1}, TypeError, "not booleans"),
        ({"ineq": lambda w, batch: batch["a"] @ w}, ValueError, "one entry for each row"),
        ({"loss": lambda w, batch, key: jax.random.normal(key)}, TypeError, "key is None"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        jg.fit(**{"loss": loss, "params": np.zeros(2), "data": DATA} | SETTINGS | change)
