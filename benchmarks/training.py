"""`jg.fit` in float32: beside Adam with dual ascent, CVXPY and Cooper, and on held-out rows."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxgoldstein as jg

from . import _training_peers
from ._report import machine, percentage, table, target, targets
from ._training_tasks import DUAL_RATES, TASKS, Task, dual_ascent, fit

UNITS = (1.0, 1e-3, 1e3)


def quality(name: str, seeds: int) -> tuple[list[object], list[bool], float]:
    """A table's row, each run's feasibility, and the worst ratio of losses."""
    task, feasible, ratios, broken = TASKS[name], [], [], []
    baseline, ineq = jax.jit(partial(dual_ascent, task)), jax.jit(task.ineq)
    for seed in range(seeds):
        params, data = task.instance(seed)
        losses, worst = np.stack([baseline(params, data, rate) for rate in DUAL_RATES], axis=1)
        to_beat = np.min(losses, where=worst <= 0, initial=np.inf)
        broken += list(worst[:, -1] > 0)
        for unit in UNITS:
            result = fit(task, params, data, unit)
            holds = result.status == jg.Status.FEASIBLE and ineq(result.x, data).max() <= 0
            feasible.append(bool(holds))
            ratios += [float(task.loss(result.x, data) / to_beat)] * bool(np.isfinite(to_beat))
    spread = [f"{statistics.median(ratios):.3f}", f"{max(ratios):.3f}"] if ratios else [None] * 2
    counts = [f"{sum(flags)} of {len(flags)}" for flags in (feasible, np.logical_not(broken))]
    return [name, *counts, *spread], feasible, max(ratios, default=0.0)


def cpu_seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - start


def times(task: Task, seeds: int) -> tuple[float, float]:
    """Warm CPU milliseconds per epoch, of `fit` with all its checks and of the baseline."""
    baseline, pairs = jax.jit(partial(dual_ascent, task)), []
    for seed in [0, *range(seeds)]:
        params, data = task.instance(seed)
        calls = (partial(fit, task, params, data), partial(baseline, params, data, 0.01))
        pairs.append([cpu_seconds(call) for call in calls])
    ours, theirs = 1e3 * np.mean(pairs[1:], axis=0) / task.epochs
    return float(ours), float(theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["loss", "time", "cvxpy", "cooper", "arrests"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    print(f"Measured on {machine(['optax'])}, over {options.seeds} seeds.\n")
    goals = []
    if "loss" in options.only:
        rows, flags, ratios = zip(*(quality(n, options.seeds) for n in options.tasks), strict=True)
        header = ["task", "`fit` feasible", "baseline's end feasible", "median loss ratio", "worst"]
        print(table(header, rows), flush=True)
        goals.append(target("runs that end feasible, %", percentage(np.ravel(flags)), "≥", 100))
        goals.append(target("loss, times the baseline's best (worst run)", max(ratios), "≤", 1.1))
    if "time" in options.only:
        pairs = {name: times(TASKS[name], options.seeds) for name in options.tasks}
        rows = [[name, ours, theirs, ours / theirs] for name, (ours, theirs) in pairs.items()]
        print(table(["task", "`fit`, CPU ms per epoch", "baseline", "ratio"], rows), flush=True)
        worst = max(row[-1] for row in rows)
        goals.append(target("time per epoch, times the baseline's (worst task)", worst, "≤", 1.5))
    for name in parts[2:]:
        if name in options.only:
            print(getattr(_training_peers, name)(options.seeds), flush=True)
    if goals:
        print(targets(goals))


if __name__ == "__main__":
    main()
