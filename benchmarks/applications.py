"""A Neyman-Pearson classifier and static output feedback, beside other solvers."""

import argparse
import statistics
from collections.abc import Callable
from importlib.util import find_spec
from math import inf

import jax

from jaxgoldstein.problems import Problem

from . import _selection
from ._application_problems import neyman_pearson, output_feedback
from ._report import machine, percentage, table, target, targets
from ._scoring import TOLERANCE
from .solvers import OURS, PEERS, ours


def compare(
    build: Callable[[int], Problem], seeds: int, peers: list[str], cap: float
) -> dict[str, list[float]]:
    """Print every run, and return each solver's values, which are infinite where infeasible."""
    values: dict[str, list[float]] = {}
    rows = []
    for seed in range(seeds):
        problem = build(seed)
        runs = {OURS: ours.run(problem)} | {peer: PEERS[peer].run(problem, cap) for peer in peers}
        for solver, run in runs.items():
            if run is None or run.score is None:
                continue
            value, _, violation = run.score
            values.setdefault(solver, []).append(value if violation <= TOLERANCE else inf)
            outcome = [run.status, run.verified, f"{value:.6f}", violation]
            rows.append([problem.name, solver, *outcome, run.evals, run.warm])
        jax.clear_caches()
    header = ["problem", "solver", "status", "verified", "f", "violation", "evals", "warm (s)"]
    print(table(header, rows), flush=True)
    return values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    installed = [peer for peer in ("SLSQP", "PyGRANSO") if PEERS[peer].installed]
    _selection.add_peers(parser, default=installed, cap=10.0)
    parser.add_argument("--network-seeds", type=int, default=9, help="starts for the classifier")
    parser.add_argument("--feedback-seeds", type=int, default=9, help="sets of random plants")
    options = parser.parse_args()
    peers = _selection.chosen_peers(parser, options.peers)
    print(f"Measured on {machine(PEERS[peer].package for peer in peers)}.")
    print("Each peer is credited with the best point it evaluated, allowing a violation of 1e-6.\n")

    rows = []
    if find_spec("sklearn") is None:
        print("The classifier is left out: it needs scikit-learn, for its data.\n")
    elif options.network_seeds > 0:
        values = compare(neyman_pearson, options.network_seeds, peers, options.cap)
        median = statistics.median(values[OURS])
        rows.append(target("Neyman-Pearson objective, median over starts", median, "≤", 0.147))
    if options.feedback_seeds > 0:
        values = compare(output_feedback, options.feedback_seeds, peers, options.cap)
        pairs = zip(values[OURS], values.get("PyGRANSO", []), strict=False)
        wins = percentage(mine <= theirs + TOLERANCE for mine, theirs in pairs)
        rows.append(target("output feedback at or below PyGRANSO (% of seeds)", wins, ">", 50))
    print(targets(rows))


if __name__ == "__main__":
    main()
