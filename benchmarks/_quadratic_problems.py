"""Maros and Mészáros's convex quadratic programmes, read from `.mat` files.

The files are those of github.com/qpsolvers/maros_meszaros_qpbenchmark. Beside them, `optima.json`
maps each name to its published value.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.experimental.sparse import BCOO
from scipy import io, sparse

from ._large_problems import Large
from ._measure import warm_time

NO_LIMIT = 1e19  # the files write infinity as 1e20


class Programme(NamedTuple):
    """The least x·Px/2 + q·x + r with lower ≤ Ax ≤ upper. The last n rows of A are the identity."""

    P: Any
    q: np.ndarray
    r: float
    A: Any
    lower: np.ndarray
    upper: np.ndarray

    def split(self, rows: slice) -> list[tuple[Any, np.ndarray]]:
        """Some rows as (matrix, right side): those with =, and then those with ≤."""
        matrix, lower, upper = self.A[rows], self.lower[rows], self.upper[rows]
        is_equal = lower == upper
        capped, floored = (~is_equal & (np.abs(side) <= NO_LIMIT) for side in (upper, lower))
        both = sparse.vstack([matrix[capped], -matrix[floored]])
        return [(matrix[is_equal], upper[is_equal]), (both, np.r_[upper[capped], -lower[floored]])]


def optima(folder: Path) -> dict[str, float]:
    return json.loads((folder / "optima.json").read_text())


def read(folder: Path, name: str) -> Programme:
    data = io.loadmat(folder / f"{name}.mat")
    P, A = (sparse.csr_array(data[key], dtype=float) for key in ("P", "A"))
    q, r, lower, upper = (np.ravel(data[key]).astype(float) for key in ("q", "r", "l", "u"))
    return Programme(P, q, r.item(), A, lower, upper)


def load(folder: Path, name: str) -> Large:
    """The programme as JAX functions that close over BCOO matrices."""
    programme = read(folder, name)
    n, curvature = programme.q.size, BCOO.from_scipy_sparse(programme.P)

    def residual(matrix: Any, side: np.ndarray) -> Callable[[Any], Any] | None:
        matrix = BCOO.from_scipy_sparse(matrix)
        return (lambda x: matrix @ x - side) if side.size else None

    eq, ineq = (residual(*part) for part in programme.split(slice(-n)))
    sides = programme.lower[-n:], programme.upper[-n:]
    bounds = tuple(np.where(np.abs(a) > NO_LIMIT, np.copysign(np.inf, a), a) for a in sides)
    return Large(
        lambda x: 0.5 * x @ (curvature @ x) + programme.q @ x + programme.r,
        np.zeros(n),
        {"eq": eq, "ineq": ineq, "bounds": bounds},
        optimum=optima(folder)[name],
    )


def by_clarabel(programme: Programme) -> tuple[float, int]:
    """Its seconds to set up and solve at its default tolerances, and its iterations."""
    import clarabel

    (equal, levels), (capped, caps) = programme.split(slice(None))
    matrices = sparse.triu(programme.P), sparse.vstack([equal, capped])
    (P, A), b = map(sparse.csc_matrix, matrices), np.append(levels, caps)
    cones = [clarabel.ZeroConeT(levels.size), clarabel.NonnegativeConeT(caps.size)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False

    def solve() -> int:
        return clarabel.DefaultSolver(P, programme.q, A, b, cones, settings).solve().iterations

    iterations = solve()
    return warm_time(solve), iterations
