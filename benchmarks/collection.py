"""Accuracy, evaluations and time on the test problems, beside other solvers in the same run."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

import jax

from . import _comparison, _report, _selection
from .solvers import OURS, PEERS, ours

DOCS = Path(__file__).resolve().parents[1] / "docs"


def measure(names: list[str], peers: list[str], cap: float) -> _comparison.Runs:
    runs: _comparison.Runs = {solver: {} for solver in (OURS, *peers)}
    for count, problem in enumerate(_selection.each_problem(names), 1):
        print(f"[{count}/{len(names)}] {problem.name}", file=sys.stderr, flush=True)
        runs[OURS][problem.name] = ours.run(problem)
        for peer in peers:
            if (run := PEERS[peer].run(problem, cap)) is not None:
                runs[peer][problem.name] = run
    return runs


def write(docs: Path, runs: _comparison.Runs, report: str, command: str) -> None:
    from ._profiles import save_profiles  # needs matplotlib, which nothing else does

    images = "".join(
        f"![Performance profile of {what}]({path.relative_to(docs).as_posix()})\n"
        for what, path in save_profiles(runs, docs / "images").items()
    )
    page = f"# Benchmark table\n\nWritten by `{command}`.\n\n{report}\n## Profiles\n\n{images}"
    (docs / "benchmark-table.md").write_text(page, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    _selection.add_only(parser)
    _selection.add_peers(parser, default=["SLSQP"], cap=2.0)
    parser.add_argument(
        "--write",
        nargs="?",
        type=Path,
        const=DOCS,
        metavar="DIRECTORY",
        help="save the tables and the performance profiles (default: in docs/)",
    )
    options = parser.parse_args()
    peers = _selection.chosen_peers(parser, options.peers)
    if options.write and find_spec("matplotlib") is None:
        parser.error("--write needs matplotlib. Run `pip install '.[benchmarks]'`.")

    jax.jit(jax.numpy.sin)(0.0)  # starting the compiler must not count against the first solver
    runs = measure(options.only, peers, options.cap)
    machine = _report.machine(PEERS[peer].package for peer in peers)
    report = f"Measured on {machine}.\n\n{_comparison.report(runs, options.cap)}"
    print(report, _comparison.against_targets(runs), sep="\n")
    if options.write:
        write(
            options.write, runs, report, f"python -m benchmarks.collection {' '.join(sys.argv[1:])}"
        )


if __name__ == "__main__":
    main()
