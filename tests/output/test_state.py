"""Stepping, resuming, warm starts, and states on disk."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein import Status

CENTRE = np.array([2.0, -1.5, 0.3, 0.1])
PROJECTION = np.array([1.25, -0.75, 0, 0])  # soft thresholding at 0.75


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def ball(x, centre):
    return jnp.sum(jnp.abs(x)) - 2


def solver(max_evals=10**6, centre=CENTRE, **options):
    return jg.Solver(distance, jnp.ones(4), (centre,), ineq=ball, max_evals=max_evals, **options)


def resume(state, centre=CENTRE, **options):
    return jg.minimize(distance, jnp.ones(4), (centre,), ineq=ball, resume=state, **options)


def assert_same_run(a, b):
    chex.assert_trees_all_equal(a[:6], b[:6])


@pytest.mark.parametrize("method", ["auto", pytest.param("rand", marks=pytest.mark.slow), "bisect"])
def test_a_run_in_pieces_is_the_same_run(method):
    whole = solver(method=method)
    end = whole.run(whole.init())
    assert end.status == Status.KKT
    for budget in [1, 2, 3, 10, 40, *range(int(end.num_evals) - 8, int(end.num_evals))]:
        cut = solver(budget, method=method).run(whole.init())
        assert cut.status == Status.MAX_EVALS
        assert_same_run(whole.run(cut), end)
    for advance in (
        whole.step,
        lambda state: whole.run(state, 1),
        lambda state: whole.run(state, 7),
    ):
        state = whole.init()
        for _ in range(int(end.num_evals) + 50):
            state = advance(state)
        assert_same_run(state, end)


def test_a_pause_too_far_off_to_count_is_no_pause():
    stepper = solver()
    for evals in (10**12, np.inf, np.int64(2**32)):
        assert stepper.run(stepper.init(), evals).status == Status.KKT


@pytest.mark.parametrize(
    ("evals", "error"), [("9", TypeError), (np.ones(2), ValueError), (np.nan, ValueError)]
)
def test_a_pause_that_is_not_a_number_is_refused(evals, error):
    with pytest.raises(error, match="`evals`"):
        solver().run(solver().init(), evals)


def test_steps_in_a_scan():
    stepper = solver()

    def step(state, _):
        return stepper.step(state), state.num_steps

    state, steps = jax.lax.scan(step, stepper.init(), length=12)
    np.testing.assert_array_equal(steps, np.arange(12))
    assert stepper.result(state).status == Status.RUNNING
    np.testing.assert_allclose(stepper.result(stepper.run(state)).x, PROJECTION, atol=1e-6)


@pytest.fixture(scope="module")
def halfway():
    return solver(30).run(solver().init())


def test_round_trip_through_plain_arrays(halfway, tmp_path):
    np.savez(tmp_path / "state.npz", **halfway.to_arrays())
    with np.load(tmp_path / "state.npz") as arrays:
        state = jg.State.from_arrays(arrays)
    chex.assert_trees_all_equal(state, halfway)
    result = resume(state)
    assert result.success
    np.testing.assert_allclose(result.x, PROJECTION, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_round_trip_through_orbax(halfway, tmp_path):
    checkpoint = pytest.importorskip("orbax.checkpoint")
    with checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", halfway)
        checkpointer.wait_until_finished()
        with_target = checkpointer.restore(tmp_path / "state", solver().init())
        without = jg.State.from_arrays(checkpointer.restore(tmp_path / "state"))
    chex.assert_trees_all_equal(with_target, without, halfway)


def test_round_trip_of_a_batch(halfway):
    batch = jax.tree.map(lambda a: jnp.stack([a, a]), halfway)
    chex.assert_trees_all_equal(jg.State.from_arrays(batch.to_arrays()), batch)


def test_scratch_that_the_method_does_not_know_is_ignored(halfway):
    state = jg.State.from_arrays(halfway.to_arrays() | {"scratch.novelty": np.ones(3)})
    assert_same_run(resume(state).state, resume(halfway).state)


@pytest.mark.parametrize("lost", ["scratch.", "scratch.accelerator.barrier_bfgs.duals"])
def test_lost_scratch_is_rebuilt_and_costs_nothing_visible(halfway, lost):
    def without(state):
        arrays = state.to_arrays()
        kept = {name: array for name, array in arrays.items() if not name.startswith(lost)}
        assert len(kept) < len(arrays)
        return jg.State.from_arrays(kept)

    for state in (halfway, resume(halfway).state):
        opened = solver().result(without(state))
        for result in (opened, solver().result(opened.state)):
            chex.assert_trees_all_equal(result[:-1], solver().result(state)[:-1])
        result = resume(without(state))
        assert result.success
        np.testing.assert_allclose(result.x, PROJECTION, atol=1e-6)


def test_unfit_states_are_refused(halfway):
    arrays = halfway.to_arrays()
    with pytest.raises(ValueError, match="format version 99"):
        jg.State.from_arrays(arrays | {"version": np.int32(99)})
    with pytest.raises(ValueError, match="lacks x"):
        jg.State.from_arrays({name: array for name, array in arrays.items() if name != "x"})
    with pytest.raises(ValueError, match="`resume` does not fit"):
        resume(halfway, method="rand")
    for change in ({"history": 4}, {"bounds": (-5, 5)}, {"eq": ball}):
        with pytest.raises(ValueError, match="`resume` does not fit"):
            resume(halfway, **change)


def test_a_float64_state_is_not_silently_rounded(halfway, float32):
    with pytest.raises(ValueError, match="float64"):
        jg.State.from_arrays(halfway.to_arrays())


def test_a_certificate_does_not_pass_to_another_problem(halfway):
    finished = resume(halfway).state
    assert resume(finished).success
    assert resume(finished, CENTRE + 0.1).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_a_warm_start_saves_evaluations():
    def both(centre, change):
        first = jg.minimize(distance, jnp.zeros(10), (centre,), ineq=ball)
        cold = jg.minimize(distance, jnp.zeros(10), (centre + change,), ineq=ball)
        warm = jg.minimize(distance, first.x, (centre + change,), ineq=ball, warm_start=first.state)
        return cold, warm

    centres, changes = np.random.default_rng(0).normal(size=(2, 32, 10))
    cold, warm = jax.jit(jax.vmap(both))(centres, 0.01 * changes)
    assert np.all(warm.success)
    np.testing.assert_allclose(warm.fun, cold.fun, rtol=1e-7)
    assert np.mean(warm.num_evals) < 0.8 * np.mean(cold.num_evals)
