"""CUTEst's constrained problems of up to 200 variables, beside SLSQP and Ipopt on the same code."""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ._cutest_problems import load, names
from ._report import machine, percentage, table, target, targets
from ._scoring import TOLERANCE, Score, scorer
from .solvers import PEERS, ours

CONVERGED = {"SLSQP": "exit 0", "Ipopt": "Solve_Succeeded"}


class Outcome(NamedTuple):
    status: str
    score: Score
    evals: int
    solved: bool  # certified and verified; for a peer, converged by its own word, and feasible


class Row(NamedTuple):
    name: str
    size: int
    own: Outcome
    peers: dict[str, Outcome]
    contradicts: bool  # whether our status is at odds with our point


def measure(cap: float, name: str) -> Row | None:
    if (problem := load(name)) is None:
        return None
    result, score = ours.minimize(problem, problem.x0), scorer(problem)
    status, end, start = ours.status_name(result), score(result.x), score(problem.x0)
    certified = status == "KKT" and ours.verified(problem, result)
    own = Outcome(status, end, int(result.num_evals), certified)
    # An equality's tolerance follows its scale, so here a violation is relative to x and the start.
    slack = TOLERANCE * max(1, start.violation, np.max(np.abs(result.x)))
    contradicts = {
        "KKT": not certified or end.violation > slack,
        "FRITZ_JOHN": end.violation > slack,
        "UNBOUNDED": end.violation > slack,
        "INFEASIBLE": not 1e-12 < end.violation <= start.violation + slack,
    }.get(status, end.violation > start.violation + slack)
    peers = {}
    for peer, word in CONVERGED.items():
        run = PEERS[peer].run(problem, cap)
        solved = run.status == word and run.score.violation <= TOLERANCE
        peers[peer] = Outcome(run.status, run.score, run.evals, solved)
    jax.clear_caches()
    row = Row(name, problem.x0.size, own, peers, bool(contradicts))
    print(*_cells(row), own.solved, row.contradicts, file=sys.stderr, flush=True)
    return row


def _cells(row: Row) -> list[object]:
    each = (row.own, *row.peers.values())
    figures = [
        (o.status, f"{o.score.value:.8g}", f"{o.score.violation:.0e}", o.evals) for o in each
    ]
    return [row.name, row.size, *(figure for four in figures for figure in four)]


def _is_higher(row: Row) -> bool:
    values = [peer.score.value for peer in row.peers.values() if peer.solved]
    return bool(values) and row.own.score.value > min(values) + 1e-4 * max(1, abs(min(values)))


def report(rows: list[Row]) -> str:
    solvable = [row for row in rows if any(peer.solved for peer in row.peers.values())]
    totals = {peer: sum(row.peers[peer].solved for row in rows) for peer in CONVERGED}
    certified, share = sum(r.own.solved for r in rows), percentage(r.own.solved for r in solvable)
    goals = [
        target(f"certified, % of the {len(solvable)} that a peer solves", share, "≥", 95),
        *(
            target(f"certified of {len(rows)}, against {p}", certified, ">", totals[p])
            for p in totals
        ),
        target("statuses that contradict their points", sum(r.contradicts for r in rows), "≤", 0),
    ]
    lists = {
        "Solved by a peer, and not certified": [r for r in solvable if not r.own.solved],
        "Certified above a peer's value": [r for r in solvable if r.own.solved and _is_higher(r)],
        "Contradictions": [row for row in rows if row.contradicts],
    }
    header = ["problem", "n"]
    header += [c for solver in ("ours", *CONVERGED) for c in (solver, "f", "violation", "evals")]
    notes = (
        f"{kind}: {', '.join(r.name for r in found) or 'none'}." for kind, found in lists.items()
    )
    return "\n".join([table(header, map(_cells, rows)), targets(goals), *notes])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names(), default=names(), metavar="NAME")
    parser.add_argument("--cap", type=float, default=20, help="seconds for each peer's solve")
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        rows = [row for row in pool.map(partial(measure, options.cap), options.only) if row]
    print(f"Measured on {machine(['scipy', 'casadi', 'sif2jax'])}.\n\n{report(rows)}")


if __name__ == "__main__":
    main()
