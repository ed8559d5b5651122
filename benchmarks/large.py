"""Eleven large problems, beside CVXPY with Clarabel, and PyGRANSO on the smaller ones."""

import argparse
import statistics
import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgoldstein as jg
from jaxgoldstein.problems._record import define

from ._large_problems import LARGE, Large
from ._measure import timed, warm_time
from ._report import geometric_mean, machine, percentage, table, target, targets
from ._scoring import TOLERANCE
from .solvers import PEERS, ours

MAX_PEER_SIZE = 400  # PyGRANSO solves a dense quadratic programme at every step


class Solve(NamedTuple):
    result: Any
    is_verified: bool
    compile_time: float
    warm: float

    @property
    def products(self) -> int:
        """With the Hessian, in conjugate gradients."""
        entries = self.result.state.workspace
        return sum(int(entries[name]) for name in entries if name.endswith("effort.products"))


def solve(problem: Large, **options: Any) -> Solve:
    jitted = jax.jit(partial(jg.minimize, problem.fun, **problem.constraints, **options))
    compiled, compile_time = timed(lambda: jitted.lower(problem.x0).compile())
    result, seconds = timed(lambda: compiled(problem.x0))
    warm = warm_time(lambda: compiled(problem.x0)) if seconds < 2 else seconds
    is_verified = bool(result.success and jg.verify(result, problem.fun, **problem.constraints))
    jax.clear_caches()
    return Solve(result, is_verified, compile_time, warm)


def by_clarabel(problem: Large) -> tuple[float, float | None]:
    """The least value, and the seconds that Clarabel takes at its default tolerances.

    The time is that of a second call, for which CVXPY does not translate the problem again.
    """
    import cvxpy

    if problem.model is None:
        return problem.optimum, None
    objective, *constraints = problem.model(cvxpy, cvxpy.Variable(problem.x0.shape))
    model = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):
        least = model.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        seconds = timed(lambda: model.solve("CLARABEL", warm_start=False))[1]
    return least if problem.optimum is None else problem.optimum, seconds


def by_pygranso(name: str, problem: Large, least: float, cap: float) -> list[object]:
    shape = problem.x0.shape

    def flat(function: Any) -> Any:
        return function and (lambda x: jnp.ravel(function(x.reshape(shape))))

    sides = problem.constraints.get("bounds")
    if sides is not None:
        pairs = zip(sides, (-np.inf, np.inf), strict=True)
        sides = tuple(np.broadcast_to(free if a is None else a, shape).ravel() for a, free in pairs)
    record = define(
        name,
        lambda x: problem.fun(x.reshape(shape)),
        ineq=flat(problem.constraints.get("ineq")),
        eq=flat(problem.constraints.get("eq")),
        bounds=sides,
        x0=problem.x0.ravel(),
        optimum=least,
        family="seeded",
        source="Textbook problem",
    )
    run = PEERS["PyGRANSO"].run(record, cap)
    return [name, run.status, run.score.gap, run.score.violation, run.evals, run.warm]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(LARGE), default=list(LARGE))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cap", type=float, default=20, help="seconds for PyGRANSO; 0 to skip it")
    options = parser.parse_args()
    print(f"Measured on {machine(['cvxpy', 'clarabel'])}. Medians over {options.seeds} seeds.\n")

    rows, peer_rows, solved, verified, ratios = [], [], [], [], []
    for name in options.only:
        figures, gaps, checks = [], [], []
        for seed in range(options.seeds):
            problem = LARGE[name](seed)
            run, (least, peer_time) = solve(problem), by_clarabel(problem)
            gaps.append(abs(float(run.result.fun) - least) / max(1, abs(least)))
            solved.append(gaps[-1] <= TOLERANCE and run.result.violation == 0)
            checks.append(run.is_verified)
            ratios += [peer_time / run.warm] if peer_time else []
            counts = (int(run.result.num_evals), run.products)
            figures.append([*counts, run.compile_time, run.warm, peer_time or np.nan])
            print(name, seed, ours.status_name(run.result), gaps[-1], figures[-1], file=sys.stderr)
            if seed == 0 and options.cap and problem.x0.size <= MAX_PEER_SIZE:
                peer_rows.append(by_pygranso(name, problem, least, options.cap))
        verified += checks
        medians = map(statistics.median, zip(*figures, strict=True))
        rows.append([name, problem.x0.size, sum(checks), max(gaps), *medians])
    header = ["problem", "n", "verified", "worst gap", "evals", "products", "compile (s)"]
    print(table([*header, "warm (s)", "Clarabel (s)"], rows))
    if peer_rows:
        print(table(["PyGRANSO on", "ends", "gap", "violation", "evals", "seconds"], peer_rows))
    goals = [
        target("feasible and within 1e-6 (%)", percentage(solved), "≥", 100),
        target("certified and verified (%)", percentage(verified), "≥", 90),
        target("Clarabel's time over ours (geometric mean)", geometric_mean(ratios), "≥", 4),
    ]
    print(targets(goals))


if __name__ == "__main__":
    main()
