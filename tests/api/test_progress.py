"""`minimize(progress=True)`."""

import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein._api import progress as _progress

CENTRE = np.array([2.0, 1.0, -0.25])
SOLUTION = np.array([1.5, 0.5, 0.0])  # the soft threshold at 1/2 has an ℓ₁ norm of 2


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def ball(x, centre):
    return jnp.sum(jnp.abs(x)) - 2


def solve(centre=CENTRE, fun=distance, max_evals=5000, **options):
    return jg.minimize(fun, np.zeros(3), (centre,), ineq=ball, max_evals=max_evals, **options)


@pytest.fixture
def bars(capsys):
    """A function that returns the last drawing of each bar since it was last called."""
    pytest.importorskip("tqdm")
    return lambda: [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n")[:-1]]


def at_the_third_pause(monkeypatch, action):
    show, pauses = _progress._SolveBar.show, []

    def show_and_act(bar, *figures):
        show(bar, *figures)
        pauses.append(figures)
        if len(pauses) == 3:
            action()

    monkeypatch.setattr(_progress._SolveBar, "show", show_and_act)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({}, jg.Status.KKT),
        ({"max_evals": 20}, jg.Status.MAX_EVALS),
        ({"centre": np.full(3, np.nan)}, jg.Status.NOT_FINITE),
    ],
)
def test_the_bar_changes_nothing_and_ends_with_the_status(bars, options, status):
    plain = solve(**options)
    assert not bars()
    watched = solve(**options, progress=True)
    assert watched.status == plain.status == status
    # Two compiled programs round differently, which can change the last few steps.
    np.testing.assert_allclose(watched.num_evals, plain.num_evals, rtol=0.5)
    np.testing.assert_allclose(watched.x, plain.x, atol=1e-5)
    (bar,) = bars()
    assert status.name in bar
    assert f"{watched.num_evals}/{watched.num_evals} evals" in bar


def test_ctrl_c_keeps_the_best_point_and_the_solve_resumes(bars, ctrl_c, monkeypatch):
    at_the_third_pause(monkeypatch, ctrl_c)
    cut = solve(progress=True)
    assert cut.status == jg.Status.RUNNING
    assert not cut.success
    assert cut.fun == pytest.approx(distance(cut.x, CENTRE))
    assert ball(cut.x, CENTRE) <= 0
    assert "interrupted" in bars()[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

    resumed = solve(resume=cut.state, progress=True)
    assert resumed.success
    assert cut.num_evals < resumed.num_evals
    np.testing.assert_allclose(resumed.x, SOLUTION, atol=1e-5)


def test_a_spent_budget_resumes_with_a_bar(bars):
    resumed = solve(resume=solve(max_evals=20).state, progress=True)
    assert resumed.success
    np.testing.assert_allclose(resumed.x, SOLUTION, atol=1e-5)


def test_another_problems_state_is_no_success(bars):
    result = solve(3 * CENTRE, resume=solve().state, progress=True)
    assert result.status == jg.Status.INVALID_INPUT


def test_a_bar_works_outside_the_main_thread(bars):
    results = []
    thread = threading.Thread(target=lambda: results.append(solve(progress=True)))
    thread.start()
    thread.join()
    np.testing.assert_allclose(results[0].x, SOLUTION, atol=1e-5)


def test_off_it_leaves_nothing_in_the_program():
    assert "callback" not in str(jax.make_jaxpr(solve)(CENTRE))
    pytest.importorskip("tqdm")
    assert "callback" in str(jax.make_jaxpr(lambda c: solve(c, progress=True))(CENTRE))


def test_a_missing_tqdm_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        solve(progress=True)
    with pytest.raises(ImportError, match="pip install tqdm"):
        jg.sweep(jnp.abs, np.ones(2), progress=True)


def test_progress_must_be_a_flag():
    with pytest.raises(TypeError, match="True or False"):
        solve(progress=10)


@pytest.mark.slow
def test_under_jit_every_run_draws_its_own_bar(bars):
    compiled = jax.jit(lambda centre: solve(centre, progress=True))
    for sign in (1, -1):
        np.testing.assert_allclose(compiled(sign * CENTRE).x, sign * SOLUTION, atol=1e-5)
        (bar,) = bars()
        assert "KKT" in bar
    assert not _progress._open_bars


@pytest.mark.slow
def test_under_vmap_one_bar_covers_the_batch(bars):
    def lane(sign, max_evals):
        return solve(fun=lambda x, c: distance(x, sign * c), max_evals=max_evals, progress=True)

    result = jax.vmap(lane)(jnp.array([1.0, -1.0, 1.0]), jnp.array([5000, 5000, 8]))
    np.testing.assert_allclose(result.x[:2], [SOLUTION, -SOLUTION], atol=1e-5)
    (bar,) = bars()
    assert "3/3 ended, 2 KKT, 1 MAX_EVALS" in bar


@pytest.mark.slow
def test_derivatives_pass_through_a_bar(bars):
    gradient = jax.grad(lambda centre: solve(centre, progress=True).fun)(CENTRE)
    np.testing.assert_allclose(gradient, 2 * (CENTRE - SOLUTION), atol=1e-3)


@pytest.mark.slow
def test_ctrl_c_during_a_python_callback(bars, ctrl_c):
    calls = []

    def on_host(x):
        calls.append(x)
        if len(calls) == 10:
            os.kill(os.getpid(), signal.SIGINT)

    def fun(x, centre):
        jax.debug.callback(on_host, x)
        return distance(x, centre)

    cut = solve(fun=fun, progress=True)
    assert cut.status == jg.Status.RUNNING
    assert cut.fun < distance(np.zeros(3), CENTRE)
