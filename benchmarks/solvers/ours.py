"""jaxgoldstein, with default options."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jaxgoldstein as jg
from jaxgoldstein.problems import Problem

from .._measure import timed, warm_time
from .._scoring import scorer
from ._run import Run

# The default up to 400 variables. It is passed so that one program serves every budget.
DEFAULT_BUDGET = 20_000


def constraints(problem: Problem) -> dict[str, Any]:
    return {"ineq": problem.ineq, "eq": problem.eq, "bounds": problem.bounds}


def minimize(problem: Problem, x0: Any, **options: Any) -> Any:
    return jg.minimize(problem.fun, x0, **constraints(problem), **options)


def verified(problem: Problem, result: Any) -> bool:
    return bool(jg.verify(result, problem.fun, **constraints(problem)).ok)


def status_name(result: Any) -> str:
    return jg.Status(int(result.status)).name


def run(problem: Problem) -> Run:
    start = jnp.asarray(problem.feasible_x0)
    # The whole result is returned, so that the compiler cannot drop the certificate.
    solve = jax.jit(lambda x0, budget: minimize(problem, x0, max_evals=budget))
    result, first_call = timed(lambda: solve(start, DEFAULT_BUDGET))
    score, evals = scorer(problem)(result.x), int(result.num_evals)
    loose = minimize(problem, start, delta=1e-2, eps=1e-2)
    return Run(
        score,
        status_name(result),
        first_call,
        warm_time(lambda: solve(start, DEFAULT_BUDGET)),
        evals,
        _evals_to_target(problem, partial(solve, start), evals) if score.solved() else None,
        verified=verified(problem, result),
        loose_evals=int(loose.num_evals) if loose.success else None,
    )


def _evals_to_target(problem: Problem, solve: Callable[[int], Any], evals: int) -> int:
    """The evaluations used under the least budget that solves the problem, found by bisection."""
    score = scorer(problem)
    budget = bisect_left(range(evals), True, lo=1, key=lambda k: score(solve(k).x).solved())
    return int(solve(budget).num_evals)
