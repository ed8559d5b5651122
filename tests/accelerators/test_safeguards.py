"""For safeguards of the barrier method on BFGS, a published problem that misses each.

Without any one of those named, the median run takes more evaluations than it is allowed here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein.problems import PROBLEMS

pytestmark = pytest.mark.slow


class Case(NamedTuple):
    fun: Any
    x0: Any
    optimum: float
    ineq: Any = None
    eq: Any = None
    bounds: Any = None


def hs56_eq(x):
    return (
        jnp.append(x[:3], x[0] + 2 * x[1] + 2 * x[2])
        - np.array([4.2] * 3 + [7.2]) * jnp.sin(x[3:]) ** 2
    )


# From Hock and Schittkowski (1981), and Boggs and Tolle (1989).
CASES = {
    "HS8": Case(lambda x: -1 + 0 * x[0], [2, 1], -1, eq=lambda x: [x @ x - 25, x[0] * x[1] - 9]),
    "HS26": Case(
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        [-2.6, 2, 2],
        0,
        eq=lambda x: (1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3,
    ),
    "HS56": Case(
        lambda x: -x[0] * x[1] * x[2],
        [1, 1, 1, *np.arcsin(np.sqrt([1 / 4.2] * 3 + [5 / 7.2]))],
        -3.456,
        eq=hs56_eq,
    ),
    "BT13": Case(
        lambda x: x[4],
        [1, 2, 3, 3, 228],
        0,
        eq=lambda x: x[0] ** 2 + jnp.sum((x[:3] - np.arange(2, 5) * x[1:4]) ** 2) - x[4] ** 2,
        bounds=(np.array([-np.inf] * 4 + [0]), None),
    ),
}

NEEDS = [
    ("HS6", 80, "a flat line is exhausted"),
    ("HS8", 30, "the penalty holds the funnel; the fast cut in μ"),
    ("HS21", 30, "the decrement at the trial"),
    ("HS26", 90, "the penalty's rounding in μ's floor; the floor on f's slope"),
    ("HS56", 80, "the funnel"),
    ("HS57", 45, "the second-order correction; a step near the boundary is taken"),
    ("BT13", 120, "ν moves with x; a mild penalty's curvature"),
    ("Mifflin2", 160, "the null step; the guess at the first length"),
    ("Maxquad", 550, "self-scaling"),
]


@pytest.mark.parametrize(("name", "most", "safeguards"), NEEDS, ids=[row[0] for row in NEEDS])
def test_a_problem_that_needs_safeguards(name, most, safeguards):
    case = CASES.get(name) or PROBLEMS[name]
    constraints = {"ineq": case.ineq, "eq": case.eq, "bounds": case.bounds}
    x0, keys = np.asarray(case.x0, float), map(jax.random.key, range(7))
    results = [jg.minimize(case.fun, x0, **constraints, key=key) for key in keys]
    np.testing.assert_allclose([r.fun for r in results], case.optimum, rtol=1e-6, atol=1e-6)
    assert np.median([r.num_evals for r in results]) <= most, safeguards
