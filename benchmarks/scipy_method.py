"""`scipy_method` without gradients, beside SLSQP and COBYQA; and the cost of further calls."""

import argparse
import gc
import resource
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxgoldstein as jg
from jaxgoldstein.problems import PROBLEMS, Problem

from . import _measure, _report, _scoring, _selection

MAX_SIZE = 10
TOLERANCE = 1e-4
OURS = "jaxgoldstein"
# The peers' tolerances are tightened, so that stopping early does not count against them.
METHODS: dict[str, dict[str, Any]] = {
    OURS: {"method": jg.scipy_method},
    "SLSQP": {"method": "SLSQP", "options": {"ftol": 1e-12, "maxiter": 1000}},
    "COBYQA": {"method": "COBYQA", "options": {"final_tr_radius": 1e-8}},
}


def opaque(function: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
    """The function as NumPy code, which JAX cannot trace."""
    compiled = jax.jit(function)
    return lambda x: np.array(compiled(np.asarray(x)))


def as_script(problem: Problem) -> dict[str, Any]:
    limits = [(problem.ineq, -np.inf), (problem.eq, 0)]
    return {
        "fun": opaque(problem.fun),
        "bounds": problem.bounds and optimize.Bounds(*problem.bounds),
        "constraints": [optimize.NonlinearConstraint(opaque(f), low, 0) for f, low in limits if f],
    }


def accuracy(names: list[str], methods: list[str]) -> str:
    names = [name for name in names if PROBLEMS[name].x0.size <= MAX_SIZE]
    # In order of size, since problems of one shape share a compiled solver.
    names.sort(key=lambda name: PROBLEMS[name].x0.size)
    solved, rows, size = dict.fromkeys(methods, 0), [], 0
    for problem in (PROBLEMS[name] for name in names):
        if size != (size := problem.x0.size):
            jax.clear_caches()
        script, score, row = as_script(problem), _scoring.scorer(problem), [problem.name, size]
        for method in methods:
            with warnings.catch_warnings(action="ignore"):
                result = optimize.minimize(x0=problem.x0.copy(), **script, **METHODS[method])
            found = score(result.x)
            reached = found.solved(TOLERANCE, _scoring.TOLERANCE)
            solved[method] += reached
            row += [found.gap, reached, bool(result.success), int(result.nfev)]
        print(*map(_report.cell, row), file=sys.stderr, flush=True)
        rows.append(row)
    header = [word for method in methods for word in (f"{method} gap", "met", "success", "nfev")]
    figure = f"problems of {len(names)} solved to {TOLERANCE:g}, against"
    peers = [method for method in methods if method != OURS]
    targets = [_report.target(f"{figure} {p}", solved[OURS], ">", solved[p]) for p in peers]
    return f"{_report.table(['problem', 'n', *header], rows)}\n{_report.targets(targets)}"


def repeated_calls() -> tuple[float, float, float]:
    """Seconds for the first call and for ten more, and the peak memory's growth in MB over 50."""

    def call(seed: int) -> None:
        data = np.random.default_rng(seed).normal(size=(250_000, 4))  # 8 MB, which must be freed
        result = optimize.minimize(
            lambda x, data: np.linalg.norm(x - data[0], 1),
            np.zeros(4),
            args=(data,),
            method=jg.scipy_method,
        )
        np.testing.assert_allclose(result.x, data[0], atol=TOLERANCE)

    def peak() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6

    first = _measure.timed(lambda: call(0))[1]
    further = sum(_measure.timed(lambda seed=seed: call(seed))[1] for seed in range(1, 11))
    before = peak()
    for seed in range(11, 61):
        call(seed)
        gc.collect()
    return first, further, peak() - before


def cost() -> str:
    (first, further, growth), _ = _measure.isolated(repeated_calls)
    return _report.targets(
        [
            _report.target("seconds for ten further calls, against the first", further, "≤", first),
            _report.target("MB more at the peak, after 50 calls with 8 MB each", growth, "≤", 20),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    _selection.add_only(parser)
    parser.add_argument("--part", choices=["accuracy", "cost"], help="measure just this")
    peers = [method for method in METHODS if method != OURS]
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers)
    options = parser.parse_args()
    print(f"Measured on {_report.machine(['scipy'])}.\n")
    if options.part != "accuracy":
        print(cost())
    if options.part != "cost":
        print(accuracy(options.only, [OURS, *options.peers]))


if __name__ == "__main__":
    main()
