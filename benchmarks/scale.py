"""How the work grows with size: up to a million variables, and across every threshold."""

import argparse
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np

from ._large_problems import Large, image_denoising, l1_projection
from ._measure import isolated
from ._report import machine, table, target, targets
from .large import by_clarabel, solve
from .solvers import ours

HEADER = ["status", "verified", "evals", "products", "compile (s)", "warm (s)"]


def sharpe_ratio(n: int, bands: int) -> Large:
    """Smooth and not convex: the best portfolio near an index, with limits on groups of assets."""
    generator = np.random.default_rng(0)
    loadings, own = generator.normal(0.04, 0.05, (3, n)), generator.uniform(0.01, 0.1, n)
    means, index = generator.uniform(0, 0.25, n), generator.dirichlet(np.full(n, 0.7))
    groups = np.resize([1, -1], bands)[:, None] * (generator.uniform(size=(bands, n)) < 0.1)

    def ratio(w: jnp.ndarray) -> jnp.ndarray:
        return (0.02 - means @ w) / jnp.sqrt(jnp.sum((loadings @ w) ** 2) + own @ w**2)

    constraints = {"ineq": lambda w: groups @ (w - index) - 0.002, "eq": lambda w: w.sum() - 1}
    return Large(ratio, np.full(n, 1 / n), constraints | {"bounds": (0, 1.1 * index)})


def row(build: Callable[[], Large]) -> list[object]:
    run = solve(build())
    counts = [int(run.result.num_evals), run.products]
    return [ours.status_name(run.result), run.is_verified, *counts, run.compile_time, run.warm]


def growth() -> None:
    rows = []
    for n in (10_000, 100_000, 1_000_000):
        figures, peak = isolated(row, partial(l1_projection, 0, n))
        rows.append([n, *figures, 1e3 * figures[-1] / figures[2], peak])
    print(table(["ℓ₁ projection, n", *HEADER, "ms per evaluation", "peak (GB)"], rows))
    smaller, largest = rows[-2:]
    goals = [
        target("a million variables: verified", int(largest[2]), "≥", 1),
        target("evaluations", largest[3], "≤", 3000),
        target("peak memory (GB)", largest[-1], "≤", 3),
        target("time per evaluation, at ten times the size", largest[-2] / smaller[-2], "≤", 10),
        target("peak memory, at ten times the size", largest[-1] / smaller[-1], "≤", 10),
    ]
    print(targets(goals))


def image() -> None:
    figures, peak = isolated(row, partial(image_denoising, 0, 512))
    print(table(["total variation", *HEADER, "peak (GB)"], [["512 × 512", *figures, peak]]))
    seconds, peak = isolated(_clarabel_on_image)
    print(table(["total variation", "Clarabel (s)", "peak (GB)"], [["512 × 512", seconds, peak]]))
    print(targets([target("time over Clarabel's", figures[-1] / seconds, "≤", 3)]))


def _clarabel_on_image() -> float | None:
    return by_clarabel(image_denoising(0, 512))[1]


def thresholds() -> None:
    """Sizes on both sides of the default's choice of method, and of its choices of factor."""
    sizes = [(12, 20), (13, 20), (2000, 20), (216, 5000)]
    builds = {f"Sharpe ratio, n = {n:,}, m = {m:,}": partial(sharpe_ratio, n, m) for n, m in sizes}
    builds |= {f"ℓ₁ projection, n = {n:,}": partial(l1_projection, 0, n) for n in (12, 13, 32, 33)}
    print(table(["problem", *HEADER], [[name, *row(build)] for name, build in builds.items()]))


def main() -> None:
    parts = {part.__name__: part for part in (growth, image, thresholds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    names = parser.parse_args().only
    print(f"Measured on {machine()}.\n")
    for name, part in parts.items():
        if name in names:
            part()


if __name__ == "__main__":
    main()
