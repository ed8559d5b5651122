"""Trajectories, fields, networks and quadratic programmes, beside Ipopt and Clarabel."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from math import nan
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from . import _closed_loop, _cutest_problems, _quadratic_problems
from ._large_problems import Large
from ._measure import capped, isolated, timed, warm_time
from ._report import geometric_mean, machine, streamed, target, targets
from ._scoring import TOLERANCE
from ._sparse_problems import REPORTED, SPARSE
from .large import solve
from .solvers import ours

Build = Callable[[], Large]
HEADER = ["problem", "n", "status", "verified", "gap", "violation", "evals", "compile (s)"]
HEADER += ["warm (s)"]


class Outcome(NamedTuple):
    status: str
    size: int | None = None
    is_verified: bool = False
    value: float = nan
    violation: float = nan  # relative to the largest entry of x, if that is above 1
    evals: int | None = None
    compile_time: float = nan
    warm: float = nan


class Reference(NamedTuple):
    value: float = nan
    seconds: float = nan
    iterations: int | None = None


class Comparison(NamedTuple):
    name: str
    own: Outcome
    peer: Reference
    gap: float

    @property
    def is_solved(self) -> bool:
        """Certified, verified, feasible, and not above the reference, if there is one."""
        is_feasible = self.own.violation <= TOLERANCE
        return self.own.is_verified and is_feasible and not self.gap > TOLERANCE

    def cells(self) -> list[object]:
        own = self.own
        figures = [own.is_verified, self.gap, own.violation, own.evals, own.compile_time, own.warm]
        return [self.name, own.size, own.status, *figures, self.peer.seconds, self.peer.iterations]


def by_us(build: Build, max_evals: int | None) -> Outcome:
    run = solve(build(), max_evals=max_evals)
    result = run.result
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
    violation = float(result.violation / np.abs(x).max(initial=1))
    figures = float(result.fun), violation, int(result.num_evals), run.compile_time, run.warm
    return Outcome(ours.status_name(result), x.size, run.is_verified, *figures)


def by_ipopt(build: Build, lift: bool = True) -> Reference:
    """Nothing is reported of a run that fails. The time leaves out CasADi's translation."""
    from .solvers._sparse_ipopt import SparseIpopt

    problem = build()
    attempt = partial(SparseIpopt(problem, lift=lift), problem.x0)
    answer, seconds = timed(attempt)
    if not answer.success:
        return Reference()
    warm = warm_time(attempt, budget=0.5) if seconds < 2 else seconds
    return Reference(float(problem.fun(answer.x)), warm, answer.iterations)


def _compare(
    cases: Iterable[tuple[str, Build, Reference]], peer: str, options: Any, floor: float = 0
) -> list[Comparison]:
    """Solve each case in a process of its own. Gaps are relative to at least `floor`."""
    found = []

    def rows() -> Iterator[list[object]]:
        for name, build, reference in cases:
            own = capped(options.cap, by_us, build, options.max_evals)
            own = Outcome(own) if isinstance(own, str) else own
            gap = (own.value - reference.value) / max(floor, abs(reference.value))
            found.append(Comparison(name, own, reference, gap))
            yield found[-1].cells()

    streamed([*HEADER, f"{peer} (s)", "its iterations"], rows())
    return found


def _chosen(names: Iterable[Any], options: Any) -> list[Any]:
    return [name for name in names if not options.names or str(name) in options.names]


def _time_ratio(found: list[Comparison]) -> float:
    """Our time over the peer's, on the problems that both solve."""
    both = [each for each in found if each.is_solved and each.peer.seconds > 0]
    return geometric_mean([each.own.warm / each.peer.seconds for each in both])


def _false_alarms(found: list[Comparison]) -> list[object]:
    count = sum(each.own.status in ("INFEASIBLE", "UNBOUNDED") for each in found)
    return target("called infeasible or unbounded", count, "≤", 0)


def problems(options: Any) -> None:
    cases = (
        (name, build, by_ipopt(build) if name in SPARSE else Reference(build().optimum))
        for name, build in (SPARSE | REPORTED).items()
        if _chosen([name], options)
    )
    found = _compare(cases, "Ipopt", options)
    goals = [
        target("solved, certified and verified", sum(c.is_solved for c in found), "≥", len(found)),
        target("time over Ipopt's, where solved (geometric mean)", _time_ratio(found), "≤", 1),
    ]
    print(targets([*goals, _false_alarms(found)]))


def quadratic(options: Any) -> None:
    if (folder := options.folder) is None:
        print("The quadratic programmes need --folder.\n")
        return
    optima = _quadratic_problems.optima(folder)

    def case(name: str) -> tuple[str, Build, Reference]:
        timing = _quadratic_problems.by_clarabel(_quadratic_problems.read(folder, name))
        build = partial(_quadratic_problems.load, folder, name)
        return name, build, Reference(optima[name], *timing)

    found = _compare(map(case, _chosen(optima, options)), "Clarabel", options)
    goals = [
        target(f"solved, of {len(found)}", sum(c.is_solved for c in found), "≥", 0.9 * len(found)),
        target("time over Clarabel's, where solved (geometric mean)", _time_ratio(found), "≤", 10),
    ]
    print(targets([*goals, _false_alarms(found)]))


def steps(options: Any) -> None:
    def row(name: str, count: int) -> list[Any]:
        own, peak = isolated(by_us, partial(SPARSE[name], count), options.max_evals)
        return [name, count, own.status, own.evals, own.warm, 1e3 * own.warm / own.evals, peak]

    names = _chosen(["steering", "swing_up"], options)
    header = ["problem", "steps", "status", "evals", "warm (s)", "ms per evaluation", "peak (GB)"]
    rows = streamed(header, (row(name, count) for name in names for count in (400, 4000)))
    print(
        targets(
            target(f"{short[0]}, at ten times the steps: {figure}", long[i] / short[i], "≤", 10)
            for short, long in zip(rows[::2], rows[1::2], strict=True)
            for figure, i in (("time per evaluation", -2), ("peak memory", -1))
        )
    )


def closed_loop(options: Any) -> None:
    goals = []
    for horizon in _chosen([20, 30], options):
        rows = _closed_loop.rows(horizon, options.periods, max_evals=options.max_evals)
        rows = streamed(_closed_loop.HEADER, rows)
        *ipopt, cold, warm = (row[-1] for row in rows)
        goals += [
            target(f"horizon {horizon}: warm steps certified", rows[-1][3], "≥", options.periods),
            target(f"horizon {horizon}: warm time over cold", warm / cold, "≤", 0.7),
            target(f"horizon {horizon}: warm time over Ipopt's best", warm / min(ipopt), "≤", 1),
        ]
    print(targets(goals))


def attack(options: Any) -> None:
    from . import _attack  # it needs Flax and scikit-learn

    rows = streamed(_attack.HEADER, _attack.rows(options.images, max_evals=options.max_evals))
    own, fgsm, pgd = np.array([row[-3:] for row in rows]).T
    goals = [
        target("images on which it is fooled", sum(row[2] for row in rows), "≥", len(rows)),
        target("size over FGSM's, at worst", float(max(own / fgsm)), "≤", 1),
        target("size over PGD's, on average", float(np.mean(own / pgd)), "≤", 1),
    ]
    print(targets(goals))


def cutest(options: Any) -> None:
    def case(name: str) -> tuple[str, Build, Reference]:
        build = partial(_cutest_problems.load_large, name)
        # These are smooth: an `abs` is raised to a power, and needs no slack.
        reference = capped(options.cap, by_ipopt, build, False)
        return name, build, Reference() if isinstance(reference, str) else reference

    names = _chosen(_cutest_problems.large_names(), options)
    found = _compare(map(case, names), "Ipopt", options, floor=1)
    by_peer = sum(each.peer.iterations is not None for each in found)
    certified, solved = sum(c.own.is_verified for c in found), sum(c.is_solved for c in found)
    goals = [
        target(f"certified and verified, of {len(found)}, against Ipopt", certified, "≥", by_peer),
        target("and no higher than Ipopt's value", solved, "≥", by_peer),
        target("time over Ipopt's, where solved (geometric mean)", _time_ratio(found), "≤", 1),
    ]
    print(targets(goals))


def main() -> None:
    # `steps` comes first, since a child's peak memory starts at its parent's.
    parts = {p.__name__: p for p in (steps, problems, quadratic, closed_loop, attack, cutest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--names", nargs="+", help="only these problems, or horizons")
    parser.add_argument("--folder", type=Path, help="of the quadratic programmes' files")
    parser.add_argument("--cap", type=float, default=120, help="seconds for a problem's process")
    parser.add_argument("--max-evals", type=int, help="in place of the solver's default")
    parser.add_argument("--periods", type=int, default=40, help="of the closed loop")
    parser.add_argument("--images", type=int, default=6, help="to attack")
    options = parser.parse_args()
    print(f"Measured on {machine(['casadi', 'clarabel'])}.\n")
    for name, part in parts.items():
        if name in options.only:
            part(options)


if __name__ == "__main__":
    main()
