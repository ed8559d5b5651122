"""The default method on the published problems, held to the figures that the project promises."""

import jax
import pytest

import jaxgoldstein as jg
from jaxgoldstein.problems import PROBLEMS

pytestmark = pytest.mark.slow


def outcome(problem, start):
    constraints = {"ineq": problem.ineq, "eq": problem.eq, "bounds": problem.bounds}
    result = jg.minimize(problem.fun, start, **constraints)
    gap = (result.fun - problem.optimum) / max(1, abs(problem.optimum))
    return {
        "solved": bool(result.violation == 0 and abs(gap) <= 1e-6),
        "certified": bool(result.success),
        "verified": bool(jg.verify(result, problem.fun, **constraints)),
    }


@pytest.fixture(
    scope="module",
    params=[0, *(pytest.param(a, marks=pytest.mark.exhaustive) for a in range(1, 10))],
)
def outcomes(request):
    """For a tenth of the problems, the outcomes from the feasible and the published start."""
    found = {}
    for name, problem in list(PROBLEMS.items())[request.param :: 10]:
        found[name] = outcome(problem, problem.feasible_x0), outcome(problem, problem.x0)
        jax.clear_caches()
    return found


def lacking(quality, outcomes, start):
    return {name for name, pair in outcomes.items() if not pair[start][quality]}


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("quality", ["solved", "certified"])
def test_all_are_solved_and_certified_but_the_cusp(outcomes, quality, start):
    """HS13's minimum has no KKT multipliers."""
    assert lacking(quality, outcomes, start) <= {"HS13"}


@pytest.mark.parametrize("start", [0, 1])
def test_every_success_is_verified(outcomes, start):
    assert lacking("verified", outcomes, start) <= lacking("certified", outcomes, start)
