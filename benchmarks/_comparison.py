"""The collection's runs as a Markdown report: totals, ratios, losses and every run."""

import statistics
from collections.abc import Iterable
from math import nan

from jaxgoldstein.problems import PROBLEMS

from ._report import cell, geometric_mean, table, target, targets
from ._scoring import ROUNDING
from .solvers import OURS
from .solvers._run import Run

Runs = dict[str, dict[str, Run]]  # by solver, then by problem

_METHOD = """\
Every solver starts from the same strictly feasible point, in float64. A problem is solved when
the gap (f − f\\*)/max(1, |f\\*|) and the largest constraint violation are both at most 1e-6. An
evaluation is one point at which the functions were computed. Ratios are geometric means over the
problems that both solvers solve.

- jaxgoldstein runs with default options under `jax.jit`. Its times include the certificate.
- The peers get compiled derivatives that are correct for `max`, and tight tolerances.
- SLSQP, PyGRANSO and ncOPT stop after {cap:g} s. If their answer is not a solution, they are
  credited with the best point they evaluated. ncOPT takes only problems with constraints.
- slsqp-jax is one compiled loop, with a limit on steps. It does not count evaluations.
- optimistix's BFGS ignores the constraints. Only its first call is compared.
"""


def _ratios(runs: Runs, peer: str, theirs: str, mine: str | None = None) -> dict[str, float]:
    """The peer's figure over ours, for each problem that both solve."""
    ratios = {}
    for name, run in runs.get(peer, {}).items():
        own = runs[OURS][name]
        above, below = getattr(run, theirs), getattr(own, mine or theirs)
        if own.solved and (run.solved or run.score is None) and above and below:
            ratios[name] = above / below
    return ratios


def _mean_ratio(runs: Runs, peer: str, theirs: str, mine: str | None = None) -> float:
    return geometric_mean(list(_ratios(runs, peer, theirs, mine).values()))


def against_targets(runs: Runs) -> str:
    own = [run for name, run in runs[OURS].items() if PROBLEMS[name].eq is None]
    solved = sum(run.score.solved(violation=ROUNDING) for run in own)
    successes = [run for run in runs[OURS].values() if run.status == "KKT"]
    among = f"of {len(own)} problems without equalities"

    def speed(peer: str) -> tuple[str, float]:
        return f"warm solve, times as fast as {peer}", _mean_ratio(runs, peer, "warm")

    def evals(peer: str) -> tuple[str, float]:
        ratio = 1 / _mean_ratio(runs, peer, "evals_to_target")
        return f"evaluations to 1e-6, times {peer}'s", ratio

    first_call = 1 / _mean_ratio(runs, "optimistix", "first_call")
    loose = [run.loose_evals / run.evals for run in runs[OURS].values() if run.loose_evals]
    return targets(
        [
            # Of the whole collection, 65 of 67 must be solved and 64 certified.
            target(f"solved and feasible, {among}", solved, "≥", round(len(own) * 65 / 67)),
            target(
                f"status KKT, {among}",
                sum(run.status == "KKT" for run in own),
                "≥",
                round(len(own) * 64 / 67),
            ),
            target(
                "successes that `verify` refuses", sum(not r.verified for r in successes), "≤", 0
            ),
            target(*speed("SLSQP"), "≥", 20),
            target(*speed("PyGRANSO"), "≥", 200),
            target(*speed("slsqp-jax"), ">", 1),
            target("first call under `jit`, times optimistix's BFGS's", first_call, "≤", 4.5),
            target(*evals("SLSQP"), "≤", 1),
            target(*evals("PyGRANSO"), "≤", 1.3),
            target(
                f"evaluations with δ = ε = 0.01, times the default's ({len(loose)} certified)",
                geometric_mean(loose),
                "≤",
                0.5,
            ),
        ]
    )


def _median(values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None]
    return float(statistics.median(known)) if known else nan


def _totals(runs: Runs) -> str:
    def row(solver: str, every: list[Run]) -> list[object]:
        solved = [run for run in every if run.solved]
        scored = any(run.score for run in every)
        return [
            solver,
            f"{len(solved)} of {len(every)}" if scored else None,
            sum(run.score.violation > ROUNDING for run in solved) if scored else None,
            max((run.score.violation for run in solved), default=None),
            _median(run.evals_to_target for run in solved),
            _median(run.evals for run in solved),
            _median(run.first_call for run in every),
            1e3 * _median(run.warm for run in solved),
        ]

    header = ["solver", "solved", "of those, violation > 1e-12", "largest violation"]
    header += ["evals to 1e-6", "evals", "first call (s)", "warm (ms)"]
    return table(header, (row(solver, list(each.values())) for solver, each in runs.items()))


def _peers(runs: Runs) -> list[str]:
    return [
        solver
        for solver, each in runs.items()
        if solver != OURS and any(run.score for run in each.values())
    ]


def _peer_ratios(runs: Runs) -> str:
    header = ["peer", "both solve", "warm time", "time to 1e-6", "evals to 1e-6", "first call"]
    return table(
        header,
        (
            [
                peer,
                len(_ratios(runs, peer, "warm")),
                _mean_ratio(runs, peer, "warm"),
                _mean_ratio(runs, peer, "time_to_target", "warm"),
                _mean_ratio(runs, peer, "evals_to_target"),
                _mean_ratio(runs, peer, "first_call"),
            ]
            for peer in _peers(runs)
        ),
    )


def _losses(runs: Runs) -> str:
    own = runs[OURS]

    def behind(peer: str, figure: str, factor: float) -> list[str]:
        ratios = sorted(_ratios(runs, peer, figure).items(), key=lambda item: item[1])
        return [f"{name} ({cell(1 / ratio)}×)" for name, ratio in ratios if ratio * factor < 1]

    losses = {
        "Not solved": [
            f"{name} (gap {cell(run.score.gap)}, violation {cell(run.score.violation)})"
            for name, run in own.items()
            if not run.solved
        ],
        "Not certified": [
            f"{name} ({'refused by `verify`' if run.status == 'KKT' else run.status})"
            for name, run in own.items()
            if run.status != "KKT" or not run.verified
        ],
    }
    for peer in _peers(runs):
        losses[f"Solved by {peer} and not by {OURS}"] = [
            name for name, run in runs[peer].items() if run.solved and not own[name].solved
        ]
        losses[f"Slower than {peer}"] = behind(peer, "warm", 1)
        losses[f"Over twice {peer}'s evaluations to 1e-6"] = behind(peer, "evals_to_target", 2)
    lines = [f"- {kind}: {', '.join(names)}.\n" for kind, names in losses.items() if names]
    return "".join(lines) or "None.\n"


def _every_run(runs: Runs) -> str:
    def row(name: str, solver: str, run: Run) -> list[object]:
        return [
            f"{name} (n = {PROBLEMS[name].x0.size})" if solver == OURS else "",
            solver,
            run.status,
            run.verified,
            run.score and run.score.gap,
            run.score and run.score.violation,
            run.evals_to_target,
            run.evals,
            run.first_call,
            run.warm and 1e3 * run.warm,
        ]

    header = ["problem", "solver", "status", "verified", "gap", "violation"]
    header += ["evals to 1e-6", "evals", "first call (s)", "warm (ms)"]
    return table(
        header,
        (
            row(name, solver, each[name])
            for name in runs[OURS]
            for solver, each in runs.items()
            if name in each
        ),
    )


def report(runs: Runs, cap: float) -> str:
    return "\n".join(
        [
            _METHOD.format(cap=cap),
            "## Totals\n",
            "The last four columns are medians. A first call traces, compiles and solves.\n",
            _totals(runs),
            "## Each peer's figure over jaxgoldstein's\n",
            "Above 1, jaxgoldstein is ahead. The time to 1e-6 stops the peer's clock at its first\n"
            "solved point, which no choice of tolerance could better, and sets that against\n"
            "jaxgoldstein's whole warm solve.\n",
            _peer_ratios(runs),
            "## Where jaxgoldstein loses\n",
            _losses(runs),
            "## Every run\n",
            _every_run(runs),
        ]
    )
