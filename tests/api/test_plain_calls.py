"""What a call outside any transformation adds: Ctrl-C, a time limit, and a result in an error."""

import gc
import signal
import threading
import time
import weakref

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein._api import plain

CENTRE = np.array([2.0, 1.0, -0.25])
SOLUTION = np.array([1.5, 0.5, 0.0])  # the soft threshold at 1/2 has an ℓ₁ norm of 2
NEWTON = jg.Method(jg.searches.slopes(), jg.accelerators.newton())


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def ball(x, centre):
    return jnp.sum(jnp.abs(x)) - 2


def solve(fun=distance, centre=CENTRE, **options):
    return jg.minimize(fun, np.zeros(3), (centre,), ineq=ball, **{"max_evals": 5000} | options)


class Simulator:
    """The distance in NumPy. It keeps its points, and acts before each evaluation."""

    def __init__(self):
        self.points, self.act = [], lambda: None
        self.fun = jg.oracles.black_box(lambda x, centre: self.evaluate(x, centre), True)

    def evaluate(self, x, centre):
        self.act()
        self.points.append(np.array(x))
        return np.sum((x - centre) ** 2), 2 * (x - centre)

    def at_call(self, number, action):
        self.points.clear()
        self.act = lambda: len(self.points) == number and action()


@pytest.fixture(scope="module")
def shared_simulator():
    return Simulator()


@pytest.fixture
def simulator(shared_simulator):
    shared_simulator.at_call(-1, None)
    return shared_simulator


@pytest.mark.parametrize("method", ["auto", NEWTON], ids=["bfgs", "newton"])
@pytest.mark.parametrize("max_evals", [20, 5000])
def test_the_clock_changes_no_bit_of_the_result(method, max_evals, monkeypatch):
    results = []
    for evals in (10**6, 1, 7):
        monkeypatch.setattr(plain._Pace, "next_piece", lambda *_, evals=evals: evals)
        results.append(solve(method=method, max_evals=max_evals))
    assert results[0].status == (jg.Status.KKT if max_evals > 20 else jg.Status.MAX_EVALS)
    chex.assert_trees_all_equal(*(result._replace(state=None) for result in results))


@pytest.mark.parametrize("method", ["auto", NEWTON], ids=["bfgs", "newton"])
def test_out_of_time_it_returns_the_best_point_and_resumes(method):
    cut = solve(method=method, max_seconds=1e-9)
    assert cut.status == jg.Status.RUNNING
    assert "resume=result.state" in cut.message
    assert cut.fun == pytest.approx(distance(cut.x, CENTRE))
    if method == "auto":
        later = solve(resume=cut.state, max_seconds=1e-9)
        assert later.num_evals == cut.num_evals + 1
        np.testing.assert_allclose(solve(resume=later.state).x, SOLUTION, atol=1e-5)


def test_compiling_does_not_count_against_the_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(plain._Pace, "clock", staticmethod(lambda: now[0] + time.perf_counter()))

    def slow_to_trace(x, centre):
        now[0] += 1e6
        return distance(x, centre)

    assert solve(slow_to_trace, max_seconds=1e5).success


def test_the_time_limit_is_met_to_within_a_piece(simulator, monkeypatch):
    """On a clock by which each evaluation takes a tenth of a second."""
    monkeypatch.setattr(plain._Pace, "clock", staticmethod(lambda: 0.1 * len(simulator.points)))
    monkeypatch.setattr(plain, "LEAST_SECONDS", 0.1)
    solve(simulator.fun)
    simulator.points.clear()
    cut = solve(simulator.fun, max_seconds=1.5)
    assert cut.status == jg.Status.RUNNING
    assert 15 <= len(simulator.points) <= 17


@pytest.mark.parametrize(
    ("seconds", "error"),
    [(0, ValueError), (-1, ValueError), (np.nan, ValueError), ("1", TypeError), (True, TypeError)],
)
def test_a_bad_time_limit_is_refused(seconds, error):
    with pytest.raises(error, match="max_seconds"):
        solve(max_seconds=seconds)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_time_limit_is_refused_where_it_could_not_be_kept(transform):
    with pytest.raises(ValueError, match="use `max_evals`"):
        transform(lambda centre: solve(centre=centre, max_seconds=1).fun)(CENTRE)


def test_ctrl_c_returns_the_best_point_and_the_solve_resumes(simulator, ctrl_c, monkeypatch):
    monkeypatch.setattr(plain._Pace, "next_piece", lambda *_: 4)
    simulator.at_call(14, ctrl_c)
    cut = solve(simulator.fun)
    assert cut.status == jg.Status.RUNNING
    assert 14 < len(simulator.points) < 30
    assert cut.fun < distance(np.zeros(3), CENTRE)
    assert ball(cut.x, CENTRE) <= 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    np.testing.assert_allclose(solve(resume=cut.state).x, SOLUTION, atol=1e-5)


def test_ctrl_c_stops_a_loop_over_quick_solves(ctrl_c, monkeypatch):
    solve()
    monkeypatch.setattr(plain, "QUICK_SECONDS", np.inf)
    monkeypatch.setattr(plain._Pace, "next_piece", lambda *_: 10**6)

    def loop():
        threading.Timer(0.05, ctrl_c).start()
        for _ in range(100_000):
            solve()

    with pytest.raises(KeyboardInterrupt):
        loop()


@pytest.mark.parametrize("piece", [1, 5, 10**6])
def test_an_error_carries_the_best_result_so_far(simulator, piece, monkeypatch):
    monkeypatch.setattr(plain._Pace, "next_piece", lambda *_: piece)
    assert solve(simulator.fun).success
    *before, fatal = simulator.points[:18]

    def refuse(x, centre, evaluate=Simulator.evaluate):
        if np.array_equal(x, fatal):
            raise ArithmeticError("diverged")
        return evaluate(simulator, x, centre)

    monkeypatch.setattr(simulator, "evaluate", refuse)
    with pytest.raises(Exception, match="diverged") as caught:
        solve(simulator.fun)
    best = caught.value.result
    assert best.status == jg.Status.RUNNING
    assert best.num_evals == len(before)
    lowest = min(distance(x, CENTRE) for x in before if ball(x, CENTRE) <= 0)
    assert best.fun == pytest.approx(lowest)
    assert "`result`" in caught.value.__notes__[-1]
    np.testing.assert_allclose(solve(resume=best.state).x, SOLUTION, atol=1e-5)


def programs_and_traces():
    gc.collect()
    traces = sum(type(a) is jax.extend.core.Jaxpr for a in gc.get_objects())
    return np.array([len(jax.extend.backend.get_backend().live_executables()), traces])


def test_a_compiled_solve_and_its_data_go_with_the_function():
    def once():
        centre, before = jnp.asarray(CENTRE), programs_and_traces()

        def fun(x, _):
            return distance(x, centre)

        assert jg.verify(solve(fun), fun, (CENTRE,), ineq=ball)
        return weakref.ref(fun), weakref.ref(centre), before

    once()
    fun, data, before = once()
    programs, traces = programs_and_traces() - before
    assert fun() is None
    assert data() is None
    assert programs <= 0
    assert traces < 10  # a solve has a hundred or so


def test_a_solver_keeps_its_functions_alive():
    solver = jg.Solver(lambda x: distance(x, CENTRE), np.zeros(3))
    gc.collect()
    assert jax.eval_shape(solver.init).x.shape == (3,)


def test_a_bound_method_is_traced_once():
    class Model:
        traces = 0

        def loss(self, x, centre):
            self.traces += 1
            return distance(x, centre)

    def trace(model):
        jax.eval_shape(lambda: jg.Solver(model.loss, np.zeros(3), (CENTRE,)).init())
        gc.collect()
        return model.traces

    model = Model()
    assert [trace(model), trace(model), trace(Model())] == [1, 1, 1]
    assert model.traces == 1


def test_a_new_function_is_never_taken_for_a_dead_one():
    for size in range(1, 6):
        solver = jg.Solver(jnp.sum, np.zeros(3), eq=lambda x, size=size: jnp.zeros(size))
        workspace = jax.eval_shape(solver.init).workspace
        assert workspace.shape_of("result.multipliers.eq") == (size,)
        del solver
