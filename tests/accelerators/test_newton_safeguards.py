"""For safeguards of Newton's method and of the searches, problems that miss each.

Without any one of those named, a case fails, or takes more evaluations than it is allowed here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from benchmarks import _large_problems as large
from benchmarks import _sparse_problems as sparse
from benchmarks import false_successes

pytestmark = pytest.mark.slow

NEWTON = jg.Method(jg.searches.slopes(), jg.accelerators.newton())


def hs8():
    """Hock and Schittkowski's. f is constant, so the multipliers are 0."""
    equalities = {"eq": lambda x: [x @ x - 25, x[0] * x[1] - 9]}
    return large.Large(lambda x: -1 + 0 * x[0], np.array([2.0, 1]), equalities)


PROBLEMS = {
    "HS8": (hs8, 46, "multipliers below rounding are 0; a step may lower θ alone"),
    "chain": (lambda: large.hanging_chain(0), 82, "ν moves as far as x"),
    "cam": (
        lambda: sparse.cam(200),
        116,
        "the margin; exact slopes at the end; the decrement in the error; a blocked step raises μ",
    ),
    "trend": (lambda: sparse.trend(1000), 73, "the smoothed merit; the kinks' centrality"),
    "battery": (sparse.battery, 92, "slacks cover the blur; a concave kink's curvature"),
    "completion": (
        lambda: large.matrix_completion(0),
        92,
        "a spectrum's slow smoothing; its slopes move as far as x",
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_that_needs_safeguards(name):
    build, most, safeguards = PROBLEMS[name]
    problem = build()
    results = [
        jg.minimize(problem.fun, problem.x0, **problem.constraints, method=NEWTON, key=key)
        for key in map(jax.random.key, range(7))
    ]
    assert np.median([r.num_evals if r.success else np.inf for r in results]) <= most, safeguards
    certified = next(result for result in results if result.success)
    assert jg.verify(certified, problem.fun, **problem.constraints)


@pytest.mark.parametrize(
    ("kind", "dtype", "count", "share", "safeguards"),
    [
        ("absolute errors, steep hinge", np.float64, 200, 0.97, "τ stays above z's rounding"),
        (
            "absolute errors, steep hinge",
            np.float32,
            800,
            0.985,
            "the kinks' offsets round f; an offset widens δ; stopping with enough digits",
        ),
        ("squares, steep norm", np.float64, 200, 0.95, "the curvature's part in the balance"),
        (
            "small: both, steep hinge",
            np.float64,
            250,
            0.9,
            "ζ is short beside |f|; an offset excuses little of it",
        ),
    ],
)
def test_planted_fits_that_need_safeguards(kind, dtype, count, share, safeguards):
    found = false_successes.fits(kind, dtype, count, seed=0)
    assert found.certified >= share * count, safeguards
    assert (found.false, found.refused) == (0, 0), safeguards


def test_the_search_scales_a_constraints_gradient_to_the_objectives():
    found = false_successes.units("all, with bounds", np.float32, 5000, seed=0)
    assert found.certified >= 0.99 * found.problems
    assert not found.false


@pytest.mark.parametrize("level", [0.0, -1.0])
def test_an_inequality_that_x_cannot_move(level):
    """As on a trajectory's first state. It may hold with no slack at all."""
    centre = np.linspace(-1, 2, 20)

    def ineq(x, level):
        return jnp.append(x - 1, level + 0 * x[0])

    def fun(x, _):
        return jnp.abs(x - centre).sum()

    for key in map(jax.random.key, range(3)):
        result = jg.minimize(fun, np.zeros(20), (level,), ineq=ineq, key=key)
        assert result.success
        np.testing.assert_allclose(result.x, np.minimum(centre, 1), atol=1e-6)
