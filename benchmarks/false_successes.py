"""Hunts for false successes among seeded convex problems with planted answers."""

import argparse
import sys
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxgoldstein as jg

from . import _planted, _planted_fits, _report

# A certified answer further than this from the least value, or from the equality, is false.
LIMITS = {np.float32: 1e-2, np.float64: 1e-5}
CHUNK = 250  # fits that are held in memory at once


class Row(NamedTuple):
    dtype: str
    kind: str
    problems: int
    certified: int
    evals: int
    false: int
    worst: float
    refused: int | None  # certified, but not accepted by `verify`


def _row(kind: str, dtype: type, status: np.ndarray, evals: np.ndarray, error: np.ndarray, ok=None):
    certified = status == jg.Status.KKT
    false, worst = certified & ~(error <= LIMITS[dtype]), np.max(error[certified], initial=0)
    refused = None if ok is None else int(np.sum(certified & ~ok))
    counts = map(int, (status.size, np.sum(certified), np.median(evals), np.sum(false)))
    row = Row(dtype.__name__, kind, *counts, float(worst), refused)
    print(*row, file=sys.stderr, flush=True)
    return row


def units(kind: str, dtype: type, count: int, seed: int) -> Row:
    problems = _planted.draw(kind, count, seed, dtype)
    solve_all = jax.jit(partial(jax.lax.map, partial(_planted.solve, kind)))
    return _row(kind, dtype, *map(np.asarray, solve_all(problems)))


def fits(name: str, dtype: type, count: int, seed: int) -> Row:
    kind, outcomes = _planted_fits.KINDS[name], []
    solve = jax.jit(partial(_planted_fits.solve, kind))
    for first in range(0, count, CHUNK):
        drawn = _planted_fits.draw(
            kind, min(CHUNK, count - first), [seed, first], dtype, LIMITS[dtype]
        )
        for fit in map(_planted_fits.Fit._make, zip(*drawn, strict=True)):
            status, evals, x, ok = jax.device_get(solve(fit))
            outcomes.append((status, evals, _planted_fits.error(kind, fit, x), ok))
    return _row(name, dtype, *map(np.array, zip(*outcomes, strict=True)))


def main() -> None:
    hunts = {"units": (units, _planted.KINDS), "fits": (fits, _planted_fits.KINDS)}
    dtypes = {dtype.__name__: dtype for dtype in LIMITS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(hunts), default=list(hunts))
    parser.add_argument("--dtypes", nargs="+", choices=list(dtypes), default=list(dtypes))
    parser.add_argument("--units", type=int, default=125_000, help="problems of each kind")
    parser.add_argument("--fits", type=int, default=2500, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.only:
        (hunt, kinds), count = hunts[name], getattr(options, name)
        rows = [hunt(k, dtypes[d], count, options.seed) for d in options.dtypes for k in kinds]
        print(_report.table(Row._fields, rows))
        share = 100 * sum(row.certified for row in rows) / sum(row.problems for row in rows)
        goals = [
            _report.target("false successes", sum(row.false for row in rows), "≤", 0),
            _report.target("certified (%)", share, "≥", 99),
        ]
        print(_report.targets(goals))


if __name__ == "__main__":
    main()
