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


@pytest.fixture(scope="module")
def outcomes():
    """By name, the outcomes from the feasible start and from the published one."""
    found = {}
    for name, problem in PROBLEMS.items():
        found[name] = outcome(problem, problem.feasible_x0), outcome(problem, problem.x0)
        jax.clear_caches()
    return found


def lacking(quality, outcomes, start):
    return {name for name, pair in outcomes.items() if not pair[start][quality]}


def test_all_but_two_are_solved(outcomes):
    assert len(lacking("solved", outcomes, 0)) <= 2


def test_all_but_three_are_certified(outcomes):
    assert len(lacking("certified", outcomes, 0)) <= 3


def test_published_starts_cost_at_most_one_more(outcomes):
    assert len(lacking("solved", outcomes, 1) - lacking("solved", outcomes, 0)) <= 1


@pytest.mark.parametrize("start", [0, 1])
def test_every_success_is_verified(outcomes, start):
    assert lacking("verified", outcomes, start) <= lacking("certified", outcomes, start)
