"""States that earlier releases saved. `tests/states/cases.py` says how the files were made."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, FOLDER, ball, distance, visible

import jaxgoldstein as jg

QUICK = {"everything", "finished", "float32"}
NAMES = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]


def read(name, version=1):
    with np.load(FOLDER / f"version{version}-{name}.npz") as arrays:
        return dict(arrays)


@pytest.fixture
def case(name, request):
    if CASES[name].dtype == np.float32:
        request.getfixturevalue("float32")
    return CASES[name]


def assert_whole(result, name, version=1):
    """The result is the one that the release gave, but for the rounding of another compilation."""
    found = visible(result)
    for field, array in read(f"{name}-result", version).items():
        if not field.startswith("end."):
            room = 100 * np.finfo(array.dtype).eps if array.dtype.kind == "f" else 0
            assert found[field].dtype == array.dtype
            np.testing.assert_allclose(found[field], array, rtol=room, atol=room, err_msg=field)


@pytest.mark.parametrize("name", NAMES)
def test_a_state_opens_whole_and_resumes_to_the_same_answer(name, case):
    solver, old = case.solver(), read(f"{name}-result")
    result = solver.result(jg.State.from_arrays(read(name)))
    assert_whole(result, name)
    assert result.state.version == 2
    assert_whole(solver.result(jg.State.from_arrays(result.state.to_arrays())), name)

    end = solver.result(solver.run(result.state))
    room = (1e-3 if name == "float32" else 1e-6) * abs(old["end.fun"]) + 1e-9
    assert end.fun <= old["end.fun"] + room
    # Where that release stopped short of a certificate, a lower value is no fault.
    if old["end.status"] == jg.Status.KKT:
        assert end.success
        assert end.fun >= old["end.fun"] - room


@pytest.mark.parametrize("name", ["finished", pytest.param("kinks", marks=pytest.mark.slow)])
def test_a_state_serves_as_a_warm_start(name, case):
    state = jg.State.from_arrays(read(name))
    result = jg.minimize(**case.problem() | {"x0": state.x}, **case.options, warm_start=state)
    assert result.success
    np.testing.assert_allclose(result.fun, read(f"{name}-result")["end.fun"], rtol=1e-6)


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=pytest.mark.slow) for m in ("rand", "bisect"))]
)
def test_minimize_resumes_a_state(method):
    """These three files hold a projection that was stopped after 30 evaluations."""
    state, centre = jg.State.from_arrays(read(method)), np.array([2.0, -1.5, 0.3, 0.1])
    result = jg.minimize(distance, jnp.ones(4), (centre,), ineq=ball, method=method, resume=state)
    assert result.success
    assert result.num_evals > state.num_evals > 20
    np.testing.assert_allclose(
        result.x, [1.25, -0.75, 0, 0], atol=1e-6 if method == "auto" else 0.05
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [1, 2])
def test_an_orbax_checkpoint_opens(version):
    checkpoint = pytest.importorskip("orbax.checkpoint")
    with checkpoint.StandardCheckpointer() as checkpointer:
        state = jg.State.from_arrays(
            checkpointer.restore(FOLDER / f"version{version}-everything-orbax")
        )
    assert_whole(CASES["everything"].solver().result(state), "everything", version)


@pytest.mark.parametrize(
    "name", ["everything", pytest.param("held-bounds", marks=pytest.mark.slow)]
)
def test_a_state_of_format_2_opens_whole(name, case):
    assert_whole(case.solver().result(jg.State.from_arrays(read(name, 2))), name, 2)


def test_a_pickled_result_opens():
    result = pickle.loads((FOLDER / "version1-everything.pickle").read_bytes())
    assert_whole(result, "everything")
    assert_whole(CASES["everything"].solver().result(result.state), "everything")


def test_an_old_state_can_be_saved_again():
    arrays = read("everything")
    jax.tree.map(np.testing.assert_array_equal, jg.State.from_arrays(arrays).to_arrays(), arrays)


@pytest.mark.parametrize("other", ["unconstrained", "limited", "bisect-bounds"])
def test_an_old_state_of_another_solve_is_refused(other):
    with pytest.raises(ValueError, match="does not fit"):
        CASES[other].solver().result(jg.State.from_arrays(read("everything")))


@pytest.mark.slow
def test_a_state_whose_optimizer_saw_a_flat_vector_opens_for_a_pytree():
    """That release flattened a pytree first, so it would have saved these same arrays."""
    case, old = CASES["adam"], read("adam-result")
    functions = [lambda x, c, f=f: f(jnp.concatenate(x), c) for f in (distance, ball)]
    x0, options = (np.ones(2), np.ones(1)), case.options | {"ineq": functions[1]}
    solver = jg.Solver(functions[0], x0, case.problem()["args"], **options)
    result = solver.result(jg.State.from_arrays(read("adam")))
    assert_whole(result._replace(x=jnp.concatenate(result.x)), "adam")
    np.testing.assert_allclose(solver.run(result.state).fun, old["end.fun"], rtol=1e-6)
