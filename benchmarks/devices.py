"""Checks known answers on whatever device JAX finds, and times it against this machine's CPU.

It needs only the core dependencies. Products keep the device's default precision.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgoldstein as jg

from ._large_problems import Large, l1_projection
from ._measure import timed
from ._report import machine, table

LANES = 65_536
ROWS, WIDTH, CAP = 65_536, 256, 0.05


def kinked_rosenbrock() -> Large:
    """Curtis and Overton's example, from a feasible start."""
    return Large(
        lambda x: 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2,
        np.zeros(2),
        {"ineq": lambda x: jnp.maximum(2**0.5 * x[0], 2 * x[1]) - 1},
        optimum=(1 - 0.5**0.5) ** 2,
    )


def vertex() -> Large:
    return Large(
        lambda x: jnp.abs(x[0]) - x[1],
        np.array([0.3, 0.5]),
        {"ineq": lambda x: x[1] - 1},
        optimum=-1,
    )


def rotated_lasso(n: int, dtype: type) -> Large:
    """With an orthogonal design, the answer is a soft threshold. It has a matrix product in it."""
    rng = np.random.default_rng(0)
    design, signal = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, 2))
    best = np.sign(signal) * np.maximum(np.abs(signal) - 0.5, 0)
    optimum = np.sum((best - signal) ** 2 + np.abs(best)) / 2
    design, targets = design.astype(dtype), (design @ signal).astype(dtype)
    return Large(
        lambda x: (jnp.sum((design @ x - targets) ** 2) + jnp.sum(jnp.abs(x))) / 2,
        np.zeros((n, 2), dtype),
        {},
        optimum=optimum,
    )


def trajectory(steps: int = 50) -> Large:
    """Move a mass one unit, rest to rest, with the least squared thrust. States are variables."""
    dt = 1 / steps

    def dynamics(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        before = jnp.concatenate([jnp.zeros((1, 2)), x[:-1, :2]])
        rates = jnp.stack([before[:, 1] + dt / 2 * x[:, 2], x[:, 2]], axis=1)
        return x[:, :2] - before - dt * rates, x[-1, :2] - jnp.array([1.0, 0.0])

    # The best thrust is linear in time, and costs 12 in the limit of many steps.
    optimum = 12 * steps**2 / (steps**2 - 1)
    return Large(
        lambda x: dt * jnp.sum(x[:, 2] ** 2),
        np.zeros((steps, 3)),
        {"eq": dynamics},
        optimum=optimum,
    )


def check(problem: Large, tolerance: float, **options: Any) -> list[object]:
    result, seconds = timed(
        lambda: jg.minimize(problem.fun, problem.x0, **problem.constraints, **options)
    )
    error = abs(float(result.fun) - problem.optimum) / max(1, abs(problem.optimum))
    is_verified = bool(jg.verify(result, problem.fun, **problem.constraints))
    is_right = bool(result.success) and is_verified and bool(error <= tolerance)
    return [jg.Status(int(result.status)).name, error, is_right, seconds]


def training() -> tuple[Callable[..., jg.Result], Callable[[Any], float]]:
    """A fit of a network under a cap on its mean output, and that constraint in float64."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(ROWS, WIDTH)).astype(np.float32)
    data = jax.device_put((inputs, np.maximum(inputs[:, 0], 0)))
    shapes = [(WIDTH, WIDTH), (WIDTH,)]
    start = [(rng.normal(size=shape) / WIDTH**0.5).astype(np.float32) for shape in shapes]

    def outputs(weights: Any, rows: Any) -> Any:
        return (rows @ weights[0]).clip(0) @ weights[1]

    def excess(weights: Any) -> float:
        wide = [np.asarray(a, float) for a in weights]
        return float(outputs(wide, inputs.astype(float)).mean() - CAP)

    fit = partial(
        jg.fit,
        lambda weights, batch: jnp.mean((outputs(weights, batch[0]) - batch[1]) ** 2),
        start,
        data,
        ineq=lambda weights, batch: jnp.mean(outputs(weights, batch[0])) - CAP,
        optimizer=optax.adam(1e-3),
        batch_size=512,
    )
    return fit, excess


def check_fit() -> list[object]:
    fit, excess = training()
    result, seconds = timed(lambda: fit(epochs=10))
    missed = max(excess(result.x), 0.0)
    is_right = bool(result.status == jg.Status.FEASIBLE) and missed == 0
    return [jg.Status(int(result.status)).name, missed, is_right, seconds]


CHECKS = {
    'method="rand"': lambda: check(vertex(), 0.02, method="rand"),
    'method="bisect"': lambda: check(vertex(), 0.02, method="bisect"),
    "the default, n = 2": lambda: check(kinked_rosenbrock(), 1e-6),
    "lasso, n = 40, float32": lambda: check(rotated_lasso(20, np.float32), 1e-3),
    "lasso, n = 1,200, float32": lambda: check(rotated_lasso(600, np.float32), 1e-3),
    "a trajectory, n = 150": lambda: check(trajectory(), 1e-6),
    "ℓ₁ projection, n = 1,000,000": lambda: check(l1_projection(0, 10**6), 1e-6),
    "`fit`, float32": check_fit,
}


def distance(x: jax.Array, point: jax.Array) -> jax.Array:
    return jnp.sum((x - point) ** 2)


def outside_ball(x: jax.Array, point: jax.Array) -> jax.Array:
    return jnp.sum(jnp.abs(x)) - 1


def warm_seconds() -> dict[str, float]:
    def second_call(call: Callable[[], jg.Result], status: jg.Status) -> float:
        timed(call)
        result, seconds = timed(call)
        return seconds if np.mean(result.status == status) > 0.99 else float("nan")

    points, large = np.random.default_rng(0).normal(size=(LANES, 10)), l1_projection(0, 10**6)
    sweep = partial(
        jg.sweep, distance, np.zeros(10), (points,), ineq=outside_ball, in_axes=(None, 0)
    )
    solve = partial(jg.minimize, large.fun, large.x0, **large.constraints)
    fit = partial(training()[0], epochs=20)
    return {
        f"a sweep of {LANES:,} ℓ₁ projections, n = 10": second_call(sweep, jg.Status.KKT),
        "ℓ₁ projection, n = 1,000,000": second_call(solve, jg.Status.KKT),
        "an epoch of `fit`": second_call(fit, jg.Status.FEASIBLE) / 20,
    }


def on_cpu() -> dict[str, float]:
    """In a process of its own, since the solver is compiled for JAX's default backend."""
    command = [sys.executable, "-m", __spec__.name, "--seconds"]
    return json.loads(subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", action="store_true", help="print only the times, as JSON")
    if parser.parse_args().seconds:
        print(json.dumps(warm_seconds()))
        return
    print(f"Measured on {jax.devices()[0].device_kind}, with {machine()}.\n", flush=True)
    rows = []
    for name, run in CHECKS.items():
        rows.append([name, *run()])
        print(*rows[-1], file=sys.stderr, flush=True)
    print(table(["check", "status", "error", "right", "first call (s)"], rows), flush=True)
    own = warm_seconds()
    print(own, file=sys.stderr, flush=True)
    cpu = own if jax.default_backend() == "cpu" else on_cpu()
    times = [[name, own[name], cpu[name], cpu[name] / own[name]] for name in own]
    print(table(["warm", "device (s)", "CPU (s)", "speed-up"], times))
    sys.exit(not all(row[3] for row in rows))


if __name__ == "__main__":
    main()
