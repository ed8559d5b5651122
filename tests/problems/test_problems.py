"""The collection's records agree with their own functions, and with an independent solver."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxgoldstein import problems
from jaxgoldstein.problems import PROBLEMS
from jaxgoldstein.problems._forms import Max, MaxAbs, MaxConstraint

# Unoptimised programs compile several times faster, and these run only a few times.
QUICKLY = {"xla_backend_optimization_level": 0}


def values(problem):
    """x -> (f, ineq, eq), with empty vectors for what the problem lacks."""
    return lambda x: (
        problem.fun(x),
        problem.ineq(x) if problem.ineq else x[:0],
        problem.eq(x) if problem.eq else x[:0],
    )


def check_record(problem):
    evaluate = jax.jit(values(problem), compiler_options=QUICKLY)
    lower, upper = problem.bounds or (-np.inf, np.inf)
    start = problem.feasible_x0
    value, ineq, _ = jax.device_get(evaluate(start))
    assert np.all(ineq < 0)
    assert np.all((lower < start) & (start < upper))
    assert problem.eq is not None or value > problem.optimum
    if problem.solution is not None:
        value, ineq, eq = jax.device_get(evaluate(problem.solution))
        assert value == pytest.approx(problem.optimum, rel=1e-10, abs=1e-10)
        assert np.all(np.concatenate([ineq, np.abs(eq)]) <= 1e-10)
        assert np.all((lower <= problem.solution) & (problem.solution <= upper))


def test_names():
    assert len(PROBLEMS) == 69
    assert sum(problem.eq is None for problem in PROBLEMS.values()) == 67
    assert all(name == problem.name for name, problem in PROBLEMS.items())
    assert "no such problem" not in PROBLEMS


@pytest.mark.parametrize("name", PROBLEMS)
def test_start_is_strictly_feasible_and_solution_attains_the_optimum(name):
    check_record(PROBLEMS[name])


@pytest.mark.parametrize(
    "problem",
    [
        problems.haarala("ChainedLQ", n=7),
        problems.l1_projection(n=300, seed=1),
        problems.lovasz_theta(n=5),
        problems.spectral_nearest(rows=3, cols=4),
        problems.lad_regression(n=3, m=9),
        problems.cvar_portfolio(n=4, m=30),
    ],
    ids=lambda problem: problem.name,
)
def test_factories_at_other_sizes(problem):
    check_record(problem)


@pytest.mark.parametrize("name", PROBLEMS)
def test_float32_is_not_promoted(name):
    problem = PROBLEMS[name]
    value, ineq, eq = jax.eval_shape(values(problem), problem.x0.astype(np.float32))
    assert (value.ndim, ineq.ndim, eq.ndim) == (0, 1, 1)
    assert value.dtype == ineq.dtype == eq.dtype == jnp.float32


@pytest.mark.usefixtures("float32")
def test_without_64_bit_types():
    problem = PROBLEMS["LAD_20"]
    assert problem.fun(jnp.asarray(problem.solution)) == pytest.approx(problem.optimum, rel=1e-5)


@pytest.mark.parametrize(
    "name", ["CB2", "OET5", "MAD1", "MAD4", "Maxquad_maxcon", "MPB_LQ", "ThreeBarTruss"]
)
def test_slsqp_on_the_epigraph_reaches_the_recorded_optimum(name):
    problem = PROBLEMS[name]
    fun, ineq = problem.fun, problem.ineq

    @jax.jit
    def slack(point):
        x, level = point[:-1], point[-1]
        terms = fun.terms(x) if isinstance(fun, Max | MaxAbs) else fun(x)[None]
        rows = [level - terms, level + terms] if isinstance(fun, MaxAbs) else [level - terms]
        if ineq is not None:
            rows.append(-(ineq.terms if isinstance(ineq, MaxConstraint) else ineq)(x))
        return jnp.concatenate(rows)

    answer = optimize.minimize(
        lambda point: point[-1],
        np.append(problem.feasible_x0, jax.jit(fun)(problem.feasible_x0)),
        method="SLSQP",
        bounds=problem.bounds and [*zip(*problem.bounds, strict=True), (None, None)],
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    assert answer.fun == pytest.approx(problem.optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "error", "argument"),
    [
        (lambda: problems.haarala("Rosenbrock"), ValueError, "name"),
        (lambda: problems.haarala("GenMAXQ", n=1), ValueError, "n"),
        (lambda: problems.l1_projection(n=2.5), TypeError, "n"),
        (lambda: problems.karmitsa("GenMAXQ", "MAD2"), ValueError, "constraint"),
        (lambda: problems.karmitsa("GenMAXQ", "Broyden1", n=5), ValueError, "m"),
        (lambda: problems.lovasz_theta(n=6), ValueError, "n"),
        (lambda: problems.cvar_portfolio(beta=1.0), ValueError, "beta"),
    ],
)
def test_factories_name_the_bad_argument(build, error, argument):
    with pytest.raises(error, match=f"`{argument}`"):
        build()


def test_arrays_are_read_only():
    with pytest.raises(ValueError, match="read-only"):
        PROBLEMS["CB2"].x0[0] = 0


def test_import_does_not_load_scipy_optimize():
    script = (
        "import sys; from jaxgoldstein.problems import PROBLEMS; PROBLEMS['CB2'];"
        "sys.exit('scipy.optimize' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
