"""Many solves at once: `jg.sweep` beside `vmap` and `lax.map`, and a million lanes' memory.

Each lane minimises ‖x − c‖² subject to ‖x‖₁ ≤ 2, for a standard normal c.
"""

import argparse
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgoldstein as jg

from ._measure import isolated, timed, warm_time
from ._report import machine, table, target, targets
from ._scoring import ROUNDING, TOLERANCE

RADIUS = 2.0


def distance(x: jax.Array, centre: jax.Array) -> jax.Array:
    return jnp.sum((x - centre) ** 2)


def ball(x: jax.Array, centre: jax.Array) -> jax.Array:
    return jnp.sum(jnp.abs(x)) - RADIUS


def swept(centres: jax.Array, batch_size: int | None = None) -> Any:
    start = jnp.zeros(centres.shape[1])
    return jg.sweep(
        distance, start, args=(centres,), in_axes=(None, 0), ineq=ball, batch_size=batch_size
    )


def project(centre: jax.Array) -> Any:
    result = jg.minimize(distance, jnp.zeros(centre.size), args=(centre,), ineq=ball)
    return result._replace(state=None)  # as `sweep` does


def optima(centres: np.ndarray) -> np.ndarray:
    """The least values in closed form: each solution is a soft threshold of its centre."""
    sizes = -np.sort(-np.abs(centres), axis=1)
    thresholds = (np.cumsum(sizes, axis=1) - RADIUS) / np.arange(1, sizes.shape[1] + 1)
    return np.sum(np.minimum(sizes, thresholds.max(axis=1, initial=0, keepdims=True)) ** 2, axis=1)


class Batch(NamedTuple):
    certified: float  # per cent of the lanes
    solved: float
    mean_evals: float
    most_evals: int
    first_call: float
    warm: float | None


def measure(driver: str, lanes: int, n: int, repeat: bool) -> Batch:
    lockstep = functools.partial(swept, batch_size=max(2, lanes // 16))
    solve = {
        "sweep": swept,
        "lockstep": lockstep,
        "vmap": jax.jit(jax.vmap(project)),
        "lax.map": jax.jit(functools.partial(jax.lax.map, project)),
    }[driver]
    centres = np.random.default_rng(0).standard_normal((lanes, n))
    on_device = jnp.asarray(centres)
    result, first_call = timed(lambda: solve(on_device))
    x, evals, best = np.asarray(result.x), np.asarray(result.num_evals), optima(centres)
    gap = (np.sum((x - centres) ** 2, axis=1) - best) / np.maximum(1, best)
    solved = (gap <= TOLERANCE) & (np.abs(x).sum(axis=1) <= RADIUS + ROUNDING)
    return Batch(
        100 * float(np.mean(np.asarray(result.success))),
        100 * float(solved.mean()),
        float(evals.mean()),
        int(evals.max()),
        first_call,
        warm_time(lambda: solve(on_device), budget=5) if repeat else None,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=4096, help="for the comparison, with n = 10")
    parser.add_argument(
        "--many", type=int, default=1_000_000, help="for the memory, with n = 2; 0 leaves it out"
    )
    parser.add_argument(
        "--lockstep", action="store_true", help="add a row for the way that GPUs and TPUs sweep"
    )
    options = parser.parse_args()
    print(f"Measured on {machine()}. Each row is a process of its own.\n", flush=True)

    rows = []

    def run(driver: str, lanes: int, n: int, repeat: bool) -> tuple[Batch, float]:
        batch, peak = isolated(measure, driver, lanes, n, repeat)
        shares = [f"{batch.certified:.2f}", f"{batch.solved:.2f}"]
        rows.append([driver, lanes, n, *shares, *batch[2:], peak])
        return batch, peak

    mapped, _ = run("lax.map", options.lanes, 10, repeat=True)
    plain, _ = run("vmap", options.lanes, 10, repeat=True)
    sweep, _ = run("sweep", options.lanes, 10, repeat=True)
    if options.lockstep:
        run("lockstep", options.lanes, 10, repeat=True)
    goals = [
        target("jit(vmap(minimize)), times as long as lax.map", plain.warm / mapped.warm, "≤", 1.3),
        target("sweep, times as fast as lax.map", mapped.warm / sweep.warm, "≥", 1),
        target("lanes certified (%)", sweep.certified, "≥", 99.5),
    ]
    if options.many:
        _, peak = run("sweep", options.many, 2, repeat=False)
        goals.append(target(f"peak memory for {options.many:,} lanes (GB)", peak, "≤", 4))
    header = ["driver", "lanes", "n", "certified (%)", "solved (%)", "mean evals", "most evals"]
    print(table([*header, "first call (s)", "warm (s)", "peak (GB)"], rows))
    print(targets(goals))


if __name__ == "__main__":
    main()
