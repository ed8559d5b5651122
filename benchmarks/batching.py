"""`jax.vmap` beside `lax.map`, in each way that a solve can be batched. Times are CPU seconds.

Each lane projects its own centre onto an ℓ₁ ball, as in `benchmarks.sweeps`. In the last case the
lanes fit one large matrix, each with its own penalty.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgoldstein as jg

from ._measure import cpu_timed
from ._report import machine, table, target, targets
from .sweeps import ball, distance, project

SIZE, SHARED_LANES, SHARED_SHAPE = 10, 32, (12_000, 50)

Function = Callable[..., Any]
Case = tuple[Function, tuple[Any, ...]]  # a function of a batch, and its arguments


def one_by_one(function: Function) -> Function:
    return functools.partial(jax.lax.map, function)


def least(centre: jax.Array) -> jax.Array:
    return project(centre).fun


def auto(over: Function, centres: jax.Array) -> Case:
    return over(project), (centres,)


def by_method(method: str, over: Function, centres: jax.Array) -> Case:
    def solve(centre: jax.Array) -> jax.Array:
        options = {"method": method, "delta": 0.1, "eps": 0.1}
        return jg.minimize(distance, jnp.zeros(SIZE), (centre,), ineq=ball, **options).x

    return over(solve), (centres,)


def nested(over: Function, centres: jax.Array) -> Case:
    return over(over(project)), (centres.reshape(8, -1, SIZE),)


def grad_inside(over: Function, centres: jax.Array) -> Case:
    return over(jax.grad(least)), (centres,)


def grad_outside(over: Function, centres: jax.Array) -> Case:
    return jax.grad(lambda batch: over(least)(batch).sum()), (centres,)


def scan(over: Function, centres: jax.Array) -> Case:
    def follow(centre: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda c, _: (c + project(c).x, None), centre, length=2)[0]

    return over(follow), (centres,)


def shard_map(over: Function, centres: jax.Array) -> Case:
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("lanes",)), jax.P("lanes")
    return jax.shard_map(over(project), mesh=mesh, in_specs=split, out_specs=split), (centres,)


def solver_run(over: Function, centres: jax.Array) -> Case:
    def run(centre: jax.Array) -> jg.State:
        solver = jg.Solver(distance, jnp.zeros(SIZE), (centre,), ineq=ball)
        return solver.run(solver.init())

    return over(run), (centres,)


@functools.cache
def _results(lanes: int) -> jg.Result:
    return jax.vmap(project)(_centres(lanes))


def verify(over: Function, centres: jax.Array) -> Case:
    def check(lane: tuple[jg.Result, jax.Array]) -> jax.Array:
        return jg.verify(lane[0], distance, (lane[1],), ineq=ball).ok

    return over(check), ((_results(len(centres)), centres),)


def shared_matrix(over: Function, _: jax.Array) -> Case:
    generator, (rows, size) = np.random.default_rng(0), SHARED_SHAPE
    design = generator.standard_normal(SHARED_SHAPE) / np.sqrt(rows)
    observed = design @ generator.standard_normal(size)

    def fit(design: jax.Array, weight: jax.Array) -> jax.Array:
        def lasso(x: jax.Array) -> jax.Array:
            return jnp.sum((design @ x - observed) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))

        return jg.minimize(lasso, jnp.zeros(size)).x

    weights = jnp.linspace(0.05, 0.3, SHARED_LANES)
    return lambda design: over(functools.partial(fit, design))(weights), (jnp.asarray(design),)


CASES = {
    "auto": auto,
    "rand": functools.partial(by_method, "rand"),
    "bisect": functools.partial(by_method, "bisect"),
    **{
        case.__name__: case
        for case in (nested, grad_inside, grad_outside, scan, shard_map, solver_run, verify)
    },
    "shared_matrix": shared_matrix,
}


def _centres(lanes: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).standard_normal((lanes, SIZE)))


def measure(name: str, lanes: int) -> list[float]:
    """The seconds to compile and to run: under `lax.map`, and then under `vmap`."""
    programs = []
    for over in (one_by_one, jax.vmap):
        function, arguments = CASES[name](over, _centres(lanes))
        jax.clear_caches()
        program, seconds = cpu_timed(lambda f=function, a=arguments: jax.jit(f).lower(*a).compile())
        programs.append((functools.partial(program, *arguments), seconds, []))
    while sum(sum(times) for *_, times in programs) < 2:
        for run, _, times in programs:
            times.append(cpu_timed(run)[1])
    return [figure for _, seconds, times in programs for figure in (seconds, min(times))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=256, help="a multiple of 8")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    print(f"Measured on {machine()}. Compiling includes tracing.\n", flush=True)
    jax.jit(project).lower(jnp.zeros(SIZE))  # imports must not count against the first case

    rows, goals = [], []
    for name in options.only:
        map_compile, map_run, vmap_compile, vmap_run = figures = measure(name, options.lanes)
        rows.append([name, *figures])
        is_shared = name == "shared_matrix"  # where a longer compilation buys a faster run
        goals.append(target(f"{name}: run", vmap_run / map_run, "≤", 1 if is_shared else 1.3))
        if not is_shared:
            goals.append(target(f"{name}: compile", vmap_compile / map_compile, "≤", 1.3))
    print(table(["case", "lax.map: compile", "run", "vmap: compile", "run"], rows))
    print("Under `vmap`, over the time under `lax.map`:\n")
    print(targets(goals))


if __name__ == "__main__":
    main()
