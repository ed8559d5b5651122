"""`jg.fit` from loaders, on held-out rows, and stopped and resumed."""

import io
import itertools
import pickle
import weakref
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_fit import ADAM, CENTRE, DATA, NORMAL, ROWS, assert_solves, excess, loss, project

import jaxgoldstein as jg
from jaxgoldstein._training import tables

STATES = Path(__file__).parent.parent / "states"


def rows(data, chosen):
    return jax.tree.map(lambda a: a[chosen], data)


def shuffled(epoch, data=DATA):
    """The last batch has three rows."""
    order = np.random.default_rng(epoch).permutation(ROWS)
    return (rows(data, order[start : start + 50]) for start in range(0, ROWS, 50))


BATCHES = list(shuffled(0))


class Tensor:
    def __init__(self, array):
        self.array = array

    def __array__(self):
        return self.array


class DataLoader:
    """Like PyTorch's, it has another order at each pass, and arrays of its own kind."""

    passes = itertools.count()

    def __iter__(self):
        return (jax.tree.map(Tensor, batch) for batch in shuffled(next(self.passes)))


def load(data=shuffled, **options):
    return project(data=data, batch_size=None, **options)


@pytest.mark.parametrize("data", [BATCHES, shuffled, lambda: BATCHES, DataLoader()])
def test_any_loader_gives_the_solution(data):
    result = load(data)
    assert_solves(result)
    assert result.fun == pytest.approx(float(loss(result.x, DATA)), rel=1e-12)


def test_a_short_run_from_a_loader_is_pulled_back():
    result = load(start=(5.0, 5.0), epochs=1)
    assert np.all(result.history.violation[:2] > 1)
    assert result.status == jg.Status.FEASIBLE
    assert excess(result.x, DATA) <= 0


def test_only_a_few_batches_are_alive_at_once():
    alive, counts = weakref.WeakValueDictionary(), []

    def on_device(epoch):
        for batch in map(jax.device_put, shuffled(epoch)):
            alive[len(counts)] = batch["y"]
            counts.append(len(alive))
            yield batch

    load(on_device, epochs=2)
    assert max(counts) <= 4


def test_a_loader_may_fill_the_same_memory_again():
    buffers = jax.tree.map(np.empty_like, BATCHES[0])

    def reusing():
        for batch in BATCHES:
            filled = rows(buffers, slice(len(batch["y"])))
            jax.tree.map(np.copyto, filled, batch)
            yield filled

    np.testing.assert_array_equal(load(reusing, epochs=3).x, load(BATCHES, epochs=3).x)


def test_a_loader_that_drops_other_rows_each_time_draws_a_warning():
    with pytest.warns(UserWarning, match="other rows at each pass") as caught:
        load(lambda: itertools.islice(DataLoader(), 20), epochs=2)
    assert len(caught) == 1


def shrinking(passes=itertools.count()):  # noqa: B008
    return BATCHES[next(passes) :]


SPENT = iter(BATCHES)
BAD = [*BATCHES[:4], BATCHES[4] | {"y": np.where(np.arange(50)[:, None] == 7, np.inf, [1.0, 1])}]


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"data": shuffled(0)}, TypeError, "is an iterator"),
        ({"data": lambda: SPENT}, ValueError, "an old one is spent"),
        ({"data": []}, ValueError, "no batches"),
        ({"data": shrinking}, ValueError, "1,003 rows at first, and now 953"),
        ({"data": DATA}, TypeError, "pass `batch_size`"),
        ({"data": DATA["y"]}, TypeError, "pass `batch_size`"),
        ({"data": (DATA["y"], DATA["y"][:, 0])}, ValueError, "pass `batch_size`"),
        ({"data": [{"y": ["a", "b"]}]}, TypeError, "numeric arrays"),
        ({"data": BAD}, ValueError, r"`data`, in batch 4, row 7 of `\['y'\]`"),
        ({"validation": BAD}, ValueError, "`validation`, in batch 4"),
        ({"validation": {"y": DATA["y"]}}, ValueError, "laid out like a batch"),
        ({"ineq": lambda w, b: jnp.median(b["a"] @ w)}, ValueError, "batch by batch: `"),
        (
            {"loss": lambda w, b: (loss(w, b), b["a"] @ w), "has_aux": True},
            ValueError,
            "an entry for each row",
        ),
        ({"resume": 3}, TypeError, "`state` of a result of `fit`"),
    ],
)
def test_bad_input_is_refused_before_any_step(change, error, words):
    never = ADAM._replace(update=lambda *_, **__: pytest.fail("It began to train."))
    given = {"loss": loss, "params": np.zeros(2), "data": BATCHES, "optimizer": never, "epochs": 1}
    with pytest.raises(error, match=words):
        jg.fit(**given | change)


def test_a_loader_cannot_be_traced():
    with pytest.raises(TypeError, match="under `jit` or `vmap`"):
        jax.jit(lambda cap: load(cap=cap))(1.0)


HELD_OUT = {"y": DATA["y"][:300] + 0.1, "a": 1.25 * DATA["a"][300:600]}


@pytest.mark.parametrize("run", [project, load])
@pytest.mark.parametrize(
    "validation", [jax.tree.map(Tensor, HELD_OUT), [rows(HELD_OUT, np.s_[i::7]) for i in range(7)]]
)
def test_the_result_is_feasible_and_best_on_held_out_rows(run, validation):
    result, normal = run(validation=validation), HELD_OUT["a"].mean(axis=0)
    assert normal @ project().x > 1.2
    assert result.status == jg.Status.FEASIBLE
    assert max(excess(result.x, DATA), excess(result.x, HELD_OUT)) <= 0
    best = CENTRE - (normal @ CENTRE - 1) / (normal @ normal) * normal
    assert result.fun == pytest.approx(float(loss(best, DATA)), rel=0.01)
    assert result.fun == pytest.approx(float(loss(result.x, DATA)), rel=1e-12)
    others = [loss(x, HELD_OUT) for x in result.history.x[result.history.violation == 0]]
    assert loss(result.x, HELD_OUT) == min(others)


def test_held_out_rows_stop_a_run_that_overfits():
    """Their centre lies half way along the path of the iterates."""
    result = project(cap=10.0, validation={"y": DATA["y"] / 2, "a": DATA["a"]})
    np.testing.assert_allclose(result.x, CENTRE / 2, atol=0.2)


def test_a_constraint_that_fails_on_held_out_rows_alone_is_infeasible():
    never = {"y": DATA["y"], "a": 0 * DATA["a"]}
    result = project(cap=-0.5, validation=never, epochs=5)
    assert (result.status, result.violation) == (jg.Status.INFEASIBLE, 0.5)
    assert NORMAL @ result.x <= 0


def through_numpy(state):
    np.savez(file := io.BytesIO(), **state)
    return dict(np.load(io.BytesIO(file.getvalue())))


@pytest.mark.parametrize("run", [project, load])
@pytest.mark.parametrize("history", [64, True])
def test_a_run_that_is_made_longer_is_the_unbroken_run(run, history):
    state = through_numpy(run(epochs=4, history=history).state)
    resumed = run(epochs=9, history=history, resume=state)
    chex.assert_trees_all_equal(resumed, run(epochs=9, history=history))


@pytest.mark.parametrize("batches_read", [21 * 4 + 8, 21 * 5 + 8, 21 * 10 + 3])
@pytest.mark.parametrize("failure", [None, OSError])
def test_a_loader_that_is_cut_off_resumes_to_the_unbroken_run(batches_read, failure, ctrl_c):
    """In the steps, in a check, and in the check of the last iterate."""
    numbers = itertools.count()

    def fragile(epoch):
        for batch in shuffled(epoch):
            if next(numbers) == batches_read:
                if failure:
                    raise failure
                ctrl_c()
            yield batch

    try:
        stopped = load(fragile, epochs=4)
    except OSError as error:
        stopped = error.result
    assert stopped.status == jg.Status.RUNNING
    assert stopped.fun == pytest.approx(float(loss(stopped.x, DATA)))
    chex.assert_trees_all_equal(load(epochs=4, resume=stopped.state), load(epochs=4))


def test_ctrl_c_stops_arrays_within_an_epoch(ctrl_c, monkeypatch):
    steps, pieces = tables._steps, itertools.count()
    monkeypatch.setattr(tables, "PIECE_SECONDS", 0)
    monkeypatch.setattr(tables, "_steps", lambda *a: ctrl_c() if next(pieces) == 27 else steps(*a))
    stopped = project()
    monkeypatch.undo()
    assert (stopped.status, stopped.num_evals) == (jg.Status.RUNNING, 1 + 27 + 1)
    chex.assert_trees_all_equal(project(resume=stopped.state), project())


def test_a_state_from_other_data_vouches_for_nothing():
    harder = DATA | {"a": 2 * DATA["a"]}
    result = project(data=harder, resume=project().state)
    assert result.status == jg.Status.FEASIBLE
    assert excess(result.x, harder) <= 0


@pytest.mark.parametrize(
    "change", [{"validation": HELD_OUT}, {"bounds": (-9, 9)}, {"history": "values", "epochs": 61}]
)
def test_a_state_of_another_call_is_refused(change):
    state = project(history=False, epochs=2).state
    with pytest.raises(ValueError, match="does not fit this call"):
        project(resume=state, **{"history": False} | change)


def test_a_history_of_values_holds_no_parameters():
    light, full = project(history="values", epochs=61), project(epochs=61)
    assert light.history.x is None
    assert "history.slots.x" not in light.state
    chex.assert_trees_all_equal(light.history, full.history._replace(x=None))


def test_a_saved_state_goes_on():
    """`np.savez` wrote it from `project(epochs=10).state`."""
    assert_solves(project(resume=np.load(STATES / "fit-format1.npz")))


def test_a_result_that_was_saved_without_a_state_migrates():
    beside = jg.constrained(ADAM, ineq=excess).init(np.zeros(2), batch=BATCHES[0])
    like = project(), beside
    old = pickle.loads(pickle.dumps((project(cap=2.0)._replace(state=None), beside)))
    for stored in (old, jax.tree.leaves(old)):
        chex.assert_trees_all_equal(jg.migrate(stored, like), old)


def test_orbax_saves_a_whole_result(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "fit", project(epochs=4))
        checkpointer.wait_until_finished()
        opened = checkpointer.restore(tmp_path / "fit", project(epochs=1))
    chex.assert_trees_all_equal(project(resume=opened.state), project())
