"""Hunts for false successes among seeded convex problems with planted answers."""

import argparse
from functools import partial

import jax
import numpy as np

import jaxgoldstein as jg

from . import _planted, _report

# A certified answer further than this from the least value, or from the equality, is false.
LIMITS = {np.float32: 1e-2, np.float64: 1e-5}


def hunt(kind: str, dtype: type, count: int, seed: int) -> list[object]:
    problems = _planted.draw(kind, count, seed, dtype)
    solve_all = jax.jit(partial(jax.lax.map, partial(_planted.solve, kind)))
    status, evals, error = map(np.asarray, solve_all(problems))
    certified = status == jg.Status.KKT
    return [
        dtype.__name__,
        kind,
        float(100 * np.mean(certified)),
        int(np.median(evals)),
        int(np.sum(certified & ~(error <= LIMITS[dtype]))),
        float(np.max(error[certified])),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000, help="problems in all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    cases = [(kind, dtype) for dtype in LIMITS for kind in _planted.KINDS]
    rows = [hunt(*case, options.count // len(cases), options.seed) for case in cases]
    header = ["dtype", "constraints", "certified (%)", "evals", "false", "worst certified error"]
    print(_report.table(header, rows))
    print(_report.targets([_report.target("false successes", sum(r[4] for r in rows), "≤", 0)]))


if __name__ == "__main__":
    main()
