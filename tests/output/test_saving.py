"""Every record, through pickle, Orbax, Flax and Equinox: today's, and those of earlier releases.

`tests/states/checkpoints.py` says how the files were made.
"""

import io
import pickle
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import CASES, FOLDER, visible
from checkpoints import BATCH, batch_loss, cap, contents, loss, savable, start, steered, update

import jaxgoldstein as jg
from jaxgoldstein._output import storage
from jaxgoldstein._output.certificate import KinkSlopes
from jaxgoldstein._output.state import NamelessState

ROUTES = ["pickle", "orbax", "flax", "eqx"]
MODULES = {"orbax": "orbax.checkpoint", "flax": "flax.serialization", "eqx": "equinox"}

pytestmark = pytest.mark.filterwarnings("ignore")


def save(route, path, tree):
    library = pytest.importorskip(MODULES.get(route, route))
    if route == "orbax":
        with library.StandardCheckpointer() as checkpointer:
            checkpointer.save(path, tree)
    elif route == "eqx":
        library.tree_serialise_leaves(path, tree)
    else:
        path.write_bytes(pickle.dumps(tree) if route == "pickle" else library.to_bytes(tree))


def restore(route, path, like=None):
    """With the library's own call. Without a target, it gives what `migrate` takes."""
    library = pytest.importorskip(MODULES.get(route, route))
    if route == "orbax":
        with library.StandardCheckpointer() as checkpointer:
            return checkpointer.restore(path, like)
    data = path.read_bytes()
    if route == "flax":
        return library.msgpack_restore(data) if like is None else library.from_bytes(like, data)
    if route == "pickle":
        return pickle.loads(data)
    if like is not None:
        return library.tree_deserialise_leaves(path, like)
    file, leaves = io.BytesIO(data), []
    while file.tell() < len(data):
        leaves.append(np.load(file))
    return leaves


def old(route, version, like=None):
    return restore(route, FOLDER / f"version{version}-checkpoint.{route}", like)


@jax.jit
def finish(params, state):
    return jax.lax.scan(lambda carry, _: (update(*carry), None), (params, state), length=200)[0]


def assert_finishes(params, state):
    assert optax.tree.get(state, "status") == jg.Status.RUNNING
    later, _ = update(params, state)
    assert loss(later) < loss(params)
    params, state = finish(params, state)
    assert optax.tree.get(state, "status") == jg.Status.KKT
    np.testing.assert_allclose(params["w"], 1, atol=1e-4)


def assert_stays(params, state):
    for _ in range(2):
        later, state = update(params, state)
        np.testing.assert_array_equal(later["w"], params["w"])
        assert optax.tree.get(state, "status") == jg.Status.KKT


def assert_shows(result, expected):
    found = visible(result)
    for name, array in visible(expected).items():
        np.testing.assert_allclose(found[name], array, rtol=1e-13, atol=1e-13, err_msg=name)


@pytest.fixture(scope="module")
def today():
    parts = contents(True, True)
    free, zero = parts["no eq"], jnp.zeros(())
    no_kinks = KinkSlopes(jnp.array(True), jnp.zeros(0), zero, zero, zero, zero)
    return parts | {
        "batch": jax.tree.map(lambda a: jnp.stack([a, a]), free),
        "smooth": free._replace(certificate=free.certificate._replace(kinks=no_kinks)),
        "empty parts": free._replace(x={"a": free.x, "b": jnp.zeros((0, 2))}, aux=jnp.arange(0)),
        "empty ineq": steered(1, ineq=lambda params, batch: params["w"][:0]),
    }


@pytest.fixture(scope="module")
def blank():
    return contents(False, True)


def target(blank, route, version):
    newer = ("constrained", "bounds alone") if version == 1 else ()
    return savable({name: a for name, a in blank.items() if name not in newer}, route, version)


@pytest.mark.parametrize("route", ROUTES)
def test_every_record_saves_and_opens(today, route, tmp_path):
    path, like = tmp_path / f"saved.{route}", jax.tree.map(jnp.zeros_like, today) | {"epoch": 0}
    save(route, path, today)
    for opened in (restore(route, path, like), jg.migrate(restore(route, path), like)):
        chex.assert_trees_all_equal(opened, today)
        assert opened["batch"].certificate.eq_tolerance.shape == (2, 0)
        assert opened["empty parts"].x["b"].shape == (0, 2)
        assert_finishes(*opened["halfway"])


@pytest.mark.parametrize("route", ROUTES)
def test_a_train_state_saves_and_opens(route, tmp_path):
    train_state = pytest.importorskip("flax.training.train_state")
    params = {"w": jnp.ones(2), "half": jnp.ones(3, jnp.bfloat16)}
    like = train_state.TrainState(0, None, params, None, jg.goldstein().init(params["w"]))
    saved, path = (
        like.replace(step=5, params=jax.tree.map(jnp.negative, params)),
        tmp_path / "s.eqx",
    )
    save(route, path, saved)
    chex.assert_trees_all_equal(restore(route, path, like), saved)
    chex.assert_trees_all_equal(jg.migrate(restore(route, path), like), saved)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("version", [1, 2])
def test_an_old_checkpoint_migrates_whole_and_carries_on(blank, route, version):
    opened = jg.migrate(old(route, version), target(blank, route, version))
    expected, solver = old("pickle", version), CASES["everything"].solver()
    for name in opened.keys() & {"table", "adam", "epoch", "constrained", "bounds alone"}:
        chex.assert_trees_all_equal(opened[name], expected[name])
    for name in opened.keys() & {"result", "stateless", "no eq"}:
        assert_shows(opened[name], expected[name])
    assert jax.tree.structure(opened["stateless"]) == jax.tree.structure(blank["stateless"])
    if "state" in opened:
        for state in (opened["state"], opened["result"].state):
            assert_shows(solver.result(state), expected["result"])
            assert solver.run(state).status == jg.Status.KKT
        np.testing.assert_array_equal(opened["halfway"][0]["w"], expected["halfway"][0]["w"])
        assert_finishes(*opened["halfway"])
        assert_finishes(*opened["unused"])
        assert_stays(*opened["ended"])


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_pickle_carries_on_as_it_is(version):
    opened = old("pickle", version)
    assert optax.tree.get(opened["halfway"][1], "status") == jg.Status.RUNNING
    assert_finishes(*update(*opened["halfway"]))
    assert_finishes(*update(*opened["unused"]))
    assert_stays(*opened["ended"])
    assert opened["no eq"].certificate.eq_tolerance.shape == (0,)
    if version == 2:
        optimizer, batch = jg.constrained(optax.adam(0.1), ineq=cap), jnp.array(BATCH)
        state = opened["constrained"]
        _, state = optimizer.update(None, state, start(), value_fn=batch_loss, batch=batch)
        assert state.learner.steps == 3


def test_flax_opens_old_states_as_they_are(blank):
    like = {name: blank[name] for name in ("state", "halfway", "ended")}
    opened = old("flax", 1, like)
    assert_shows(CASES["everything"].solver().result(opened["state"]), old("pickle", 1)["result"])
    assert_finishes(*opened["halfway"])
    assert_stays(*opened["ended"])


def with_other_scratch(state):
    """As a release would have saved it that had one entry more, one less, and one renamed."""
    arrays = state.to_arrays() | {"scratch.novelty": np.ones((2, 2))}
    dropped, renamed = [name for name in arrays if name.startswith("scratch.accelerator.")][:2]
    del arrays[dropped]
    arrays[f"{renamed}_before"] = arrays.pop(renamed)
    return jg.State.from_arrays(arrays)


@pytest.mark.parametrize("route", ROUTES)
def test_goldstein_carries_on_when_the_scratch_has_changed(today, blank, route, tmp_path):
    def earlier(params, state):
        solver = NamelessState(*with_other_scratch(jg.State(*state[1].solver)))
        return params, (state[0], state[1]._replace(solver=solver))

    names, path = ("halfway", "ended"), tmp_path / f"saved.{route}"
    like = {name: blank[name] for name in names}
    save(route, path, {name: earlier(*today[name]) for name in names})
    opened = jg.migrate(restore(route, path), like)
    assert jax.tree.structure(opened) == jax.tree.structure(like)
    # A migrated state can be saved before it has taken a step.
    save(route, tmp_path / f"again.{route}", opened)
    for tree in (opened, jg.migrate(restore(route, tmp_path / f"again.{route}"), like)):
        assert_finishes(*tree["halfway"])
        assert_stays(*tree["ended"])


def test_format_1_opens_whole_when_no_scratch_is_known(monkeypatch):
    prefixes = storage._scratch_prefixes
    renamed = lambda method: {key: f"{a}.new" for key, a in prefixes(method).items()}  # noqa: E731
    monkeypatch.setattr(storage, "_scratch_prefixes", renamed)
    opened, case = old("pickle", 1), CASES["everything"]
    # A function of its own, so that no program traced with other names is reused.
    fun = {"fun": lambda x, centre: case.problem()["fun"](x, centre)}
    result = jg.Solver(**case.problem() | fun, **case.options).result(opened["state"])
    assert "scratch.key.new" in result.state.workspace
    assert_shows(result, opened["result"])


def test_buffers_under_another_index_are_not_misread(today):
    """Equinox puts leaves in by position, and sees no difference if their shapes agree."""
    state, solver = today["state"], CASES["everything"].solver()
    leaves = jax.tree.leaves(state)
    leaves[6] = leaves[6].at[-1].add(1)
    mixed = jax.tree.unflatten(jax.tree.structure(state), leaves)
    for use in (solver.run, jg.State.to_arrays):
        with pytest.raises(ValueError, match=r"jg\.migrate"):
            use(mixed)
    assert jax.jit(solver.run)(mixed).status == jg.Status.INVALID_INPUT


def test_empty_arrays_follow_their_record(today):
    certificate = today["no eq"].certificate
    assert isinstance(certificate.eq_tolerance, jax.Array)
    assert certificate.eq_tolerance.dtype == certificate.delta.dtype
    batch = jax.vmap(lambda _: certificate)(jnp.arange(3))
    assert batch.ineq_tolerance.shape == (3, 0)
    shapes = jax.vmap(lambda c: jnp.sum(c.eq_tolerance), (jax.tree.map(lambda _: 0, batch),))(batch)
    np.testing.assert_array_equal(shapes, np.zeros(3))
    fuller = certificate._replace(eq_tolerance=jnp.ones(2))
    assert len(jax.tree.leaves(fuller)) == len(jax.tree.leaves(certificate)) + 1


def test_flax_may_be_imported_last():
    pytest.importorskip("flax")
    code = """
import sys, jax.numpy as jnp, jaxgoldstein as jg
state = jg.goldstein().init(jnp.zeros(2))
assert "flax" not in sys.modules
from flax import serialization
print(serialization.from_bytes(state, serialization.to_bytes(state)).probes.shape)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert run.stdout == "(2, 2)\n", run.stderr


def test_leaves_that_no_file_holds_are_kept():
    like = {"activation": jax.nn.relu, "w": jax.ShapeDtypeStruct((2,), float)}
    opened = jg.migrate([np.ones(2)], like)
    assert opened["activation"] is jax.nn.relu
    np.testing.assert_array_equal(opened["w"], [1, 1])


def test_a_counter_may_have_been_a_python_number():
    opened = jg.migrate([np.int64(3), 4, np.int32(5)], [jnp.int32(0), jnp.int32(0), 0])
    assert opened == [3, 4, 5]
    assert opened[0].dtype == opened[1].dtype == np.int32
    with pytest.raises(ValueError, match="dtype is int64"):
        jg.migrate([2**40], jnp.int32(0))


@pytest.mark.parametrize(
    ("stored", "reason"),
    [
        ({}, "`w`: it is missing"),
        ([], "`w`: it is missing"),
        ({"w": np.ones(2), "b": 1.0}, "`b`: `like` has no place"),
        ([np.ones(2), np.ones(2)], "more leaves"),
        ({"w": np.ones(3)}, r"shape is \(3,\)"),
        ([np.ones(2, np.float32)], "dtype is float32"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused(stored, reason):
    with pytest.raises(ValueError, match=reason):
        jg.migrate(stored, {"w": jnp.ones(2)})


def test_bad_states_are_refused(today, blank):
    state = today["state"]
    for stored in ("saved.eqx", b"bytes", None):
        with pytest.raises(TypeError, match="Read the file first"):
            jg.migrate(stored, state)
    with pytest.raises(ValueError, match="format version 99"):
        jg.migrate(state._replace(version=jnp.int32(99)), state)
    with pytest.raises(ValueError, match="`x`: its shape"):
        jg.migrate(state, blank["no eq"].state)
    with pytest.raises(ValueError, match="incomplete"):
        jg.migrate(jax.tree.leaves(state)[:-1], state)
    with pytest.raises(ValueError, match="other constraints"):
        jg.migrate(today["halfway"][1][1], jg.goldstein().init(start()))


def test_float64_is_not_silently_rounded(float32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jg.migrate([np.ones(2)], jnp.ones(2))
