"""`history=`, and the buffer behind it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein._loop import recording

START = np.array([-1.2, 1.0])


def valley(x):
    return 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2


def disc(x):
    return x @ x - 2.25


def solve(start=START, **options):
    return jg.minimize(valley, start, ineq=disc, **options)


def check_covers_the_run(result, start):
    history = jax.tree.map(np.asarray, result.history)
    np.testing.assert_array_equal(history.x[0], start)
    np.testing.assert_array_equal(history.x[-1], result.x)
    assert (history.step[0], history.step[-1]) == (0, result.num_steps)
    assert history.num_evals[-1] == result.num_evals
    assert np.all(np.diff(history.num_evals) >= 0)
    assert np.diff(history.step).max() <= max(1, 2 * result.num_steps / (len(history.step) - 2))
    np.testing.assert_allclose(history.fun, [valley(x) for x in history.x], atol=1e-12)
    np.testing.assert_allclose(history.violation, [max(disc(x), 0) for x in history.x], atol=1e-12)
    assert np.all(np.diff(history.fun[history.violation == 0]) <= 0)


@pytest.mark.parametrize(("length", "size"), [(2, 1), (3, 1), (8, 1), (9, 1), (8, 10_000)])
def test_the_buffer_keeps_evenly_spaced_steps_of_a_run_of_any_length(length, size):
    def entry(step):
        value = step.astype(float)
        return step, 1 + 3 * step, jnp.full(size, value), -value, 2 * value

    def take_step(recorder, step):
        recorder = recording.record(recorder, True, *entry(step))
        rejected = (step, *entry(step + 1000)[1:])
        recorder = recording.record(recorder, False, *rejected)
        history = recording.in_order(recorder, recording.History(*entry(step)), length)
        return recorder, history._replace(x=history.x[:, -1])

    recorder = recording.start(length, *entry(jnp.int32(0))[2:])
    _, histories = jax.lax.scan(take_step, recorder, jnp.arange(1, 130, dtype=jnp.int32))
    np.testing.assert_array_equal(histories.x, histories.step)
    np.testing.assert_array_equal(histories.fun, -histories.step)
    np.testing.assert_array_equal(histories.num_evals, 1 + 3 * histories.step)
    for last, steps in enumerate(np.asarray(histories.step), 1):
        assert (steps[0], steps[-1]) == (0, last)
        kept = np.unique(steps)
        assert np.all(np.diff(steps) >= 0)
        assert len(kept) >= min(last + 1, length // 2)
        assert len(set(np.diff(kept[:-1]))) <= 1
        assert np.diff(kept)[-1] <= np.diff(kept)[0]


def test_a_history_covers_a_run_longer_than_itself():
    result = solve(history=12)
    assert result.num_steps > 24
    assert result.history.x.shape == (12, 2)
    assert result.history.violation[0] == pytest.approx(0.19)
    check_covers_the_run(result, START)


def count_entries(state):
    """All but the bytes that spell the entries' names."""
    return sum(a.size for a in jax.tree.leaves(state) if a.dtype != np.uint8)


def test_off_it_leaves_nothing_in_the_program():
    off, on = (jax.jit(lambda x, n=n: solve(x, history=n)).trace(START) for n in (False, 778))
    assert off.out_info.history is None
    assert "[777,2]" in str(on.jaxpr)
    # The whole recorder goes, down to its stride: no shorter buffer stands in for it.
    sizes = [count_entries(t.out_info.state) for t in (off, on)]
    assert sizes[1] - sizes[0] == 777 * (4 + START.size) + 1


@pytest.mark.parametrize(
    ("history", "error"), [(1, ValueError), (-3, ValueError), (2.5, TypeError)]
)
def test_a_bad_length_is_explained(history, error):
    with pytest.raises(error, match="number of entries from 2 up"):
        solve(history=history)


@pytest.mark.slow
def test_under_vmap_each_lane_covers_its_own_run():
    starts = np.array([START, [0.5, 0.0], [1.0, 1.0]])
    result = jax.vmap(lambda start: solve(start, history=12))(starts)
    assert len(np.unique(result.num_steps)) == 3
    for lane, start in enumerate(starts):
        check_covers_the_run(jax.tree.map(lambda a, lane=lane: a[lane], result), start)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_history():
    cut = solve(history=12, max_evals=40)
    assert cut.status == jg.Status.MAX_EVALS
    check_covers_the_run(solve(history=12, max_evals=20_000, resume=cut.state), START)


@pytest.mark.slow
def test_the_papers_method_records_steps_of_length_delta(float32):
    result = solve(np.array([0.5, 0.0]), method="bisect", delta=0.05, eps=0.5, history=True)
    steps = int(result.num_steps)
    assert 2 < steps < 255
    np.testing.assert_array_equal(result.history.step, np.minimum(np.arange(256), steps))
    lengths = np.linalg.norm(np.diff(result.history.x[: steps + 1], axis=0), axis=1)
    np.testing.assert_allclose(lengths, 0.05, rtol=1e-3)
