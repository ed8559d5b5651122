"""The first call: beside optimistix's BFGS, for real models, and with the persistent cache."""

import argparse
import dataclasses
import functools
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxgoldstein as jg
from jaxgoldstein.problems import PROBLEMS

from ._closed_loop import START, car
from ._large_problems import LARGE, Large
from ._measure import cpu_timed, isolated, timed
from ._ode_fit import predators
from ._report import geometric_mean, machine, table, target, targets
from ._sparse_problems import swing_up
from .solvers import _optimistix, ours

Clock = Callable[[Callable[[], Any]], tuple[Any, float]]
MODELS = {
    "car": (lambda: car(30), (START,)),
    "predators": (predators, ()),
    "swing_up": (swing_up, ()),
}


def small(name: str, clock: Clock) -> list[float]:
    """Seconds for optimistix, an eager call, one under `jit`, and that one's first two steps."""
    problem = PROBLEMS[name]
    solve, start = functools.partial(ours.minimize, problem), jnp.asarray(problem.feasible_x0)
    seconds = []
    for call in (
        lambda: _optimistix.run(problem, 0).first_call,
        lambda: solve(start),
        lambda: jax.jit(solve)(start),
        lambda: jax.jit(solve).lower(start),
    ):
        jax.clear_caches()
        seconds.append(clock(call)[1])
    return seconds


def after_an_edit(name: str, clock: Clock) -> list[float]:
    """Seconds for optimistix and an eager call, with a new objective of a shape already seen."""
    old = PROBLEMS[name]
    start = jnp.asarray(old.feasible_x0)

    def seconds(new: Any) -> list[float]:
        calls = (lambda: _optimistix.run(new, 0), lambda: ours.minimize(new, start))
        return [clock(call)[1] for call in calls]

    seconds(old)
    return seconds(dataclasses.replace(old, fun=lambda x: 2 * old.fun(x)))


def real_model(name: str, clock: Clock) -> list[float]:
    """Seconds to compile its gradient, a trivial solve and its own; a plain call; and an edit."""
    build, args = MODELS[name]
    model = build()

    def total(x: jax.Array) -> jax.Array:
        functions = [model.fun, *filter(callable, model.constraints.values())]
        return sum(map(jnp.sum, jax.tree.leaves([f(x, *args) for f in functions])))

    def solve(problem: Large, args: Any, x: jax.Array) -> Any:
        return jg.minimize(problem.fun, x, args, **problem.constraints)

    def compiling(function: Callable[..., Any], x: Any) -> float:
        jax.clear_caches()
        return clock(lambda: jax.jit(function).lower(x).compile())[1]

    trivial = Large(lambda x: jnp.sum(jnp.abs(x - 1)), jnp.zeros(2), {"ineq": lambda x: x @ x - 1})
    seconds = [
        compiling(jax.grad(total), model.x0),
        compiling(functools.partial(solve, trivial, ()), trivial.x0),
        compiling(functools.partial(solve, model, args), model.x0),
    ]
    jax.clear_caches()
    edited = model._replace(fun=lambda *given: 2 * model.fun(*given))
    calls = (functools.partial(solve, each, args, model.x0) for each in (model, edited))
    return [*seconds, *(clock(call)[1] for call in calls)]


def large(name: str, clock: Clock) -> float:
    """The seconds by which an eager first call is longer than a second."""
    problem = LARGE[name](0)
    solve = functools.partial(jg.minimize, problem.fun, problem.x0, **problem.constraints)
    jax.clear_caches()
    return clock(solve)[1] - clock(solve)[1]


def with_cache(directory: str, name: str, clock: Clock) -> tuple[float, int]:
    """A process's first call, and how many programs the cache gave it."""
    jax.config.update("jax_compilation_cache_dir", directory)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    events: list[str] = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    start = jnp.asarray(PROBLEMS[name].feasible_x0)
    seconds = clock(lambda: ours.minimize(PROBLEMS[name], start))[1]
    return seconds, events.count("/jax/compilation_cache/cache_hits")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=10, help="take one small problem in so many")
    parser.add_argument("--large", nargs="*", choices=list(LARGE), default=list(LARGE)[::3])
    parser.add_argument("--models", nargs="*", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--cpu", action="store_true", help="CPU seconds, for a busy machine")
    options = parser.parse_args()
    clock, names = cpu_timed if options.cpu else timed, list(PROBLEMS)[:: options.every]
    print(f"Measured on {machine(['optimistix'])}.\n", flush=True)

    with tempfile.TemporaryDirectory() as directory:
        runs = [isolated(with_cache, directory, names[0], clock)[0] for _ in range(2)]
    rows = [[process, *run] for process, run in zip(("first", "second"), runs, strict=True)]
    print(table([f"process ({names[0]})", "first call (s)", "cache hits"], rows), flush=True)

    _optimistix.run(PROBLEMS[names[0]], 0)  # imports must not count against either solver
    jax.eval_shape(functools.partial(ours.minimize, PROBLEMS[names[0]]), PROBLEMS[names[0]].x0)
    rows = [[name, *small(name, clock), *after_an_edit(name, clock)] for name in names]
    header = ["problem", "optimistix (s)", "eager", "under jit", "to trace and lower"]
    print(table([*header, "after an edit: optimistix", "eager"], rows), flush=True)

    def ratio(
        what: str, own: int, theirs: int, most: float, kept: list[Any] = rows
    ) -> list[object]:
        mean = geometric_mean([row[own] / row[theirs] for row in kept])
        return target(f"{what}, times the first call of optimistix's BFGS", mean, "≤", most)

    by_bfgs = [row for row in rows if PROBLEMS[row[0]].x0.size <= 12]
    goals = [
        ratio("eager", 2, 1, 4.5),
        ratio("under jit", 3, 1, 4.5),
        ratio("after an edit", 6, 5, 1.5),
        ratio("after an edit, up to 12 variables", 6, 5, 1.5, by_bfgs),
    ]
    if options.models:
        rows = [[name, *real_model(name, clock)] for name in options.models]
        header = ["model", "gradient (s)", "trivial solve", "under jit", "eager", "after an edit"]
        print(table(header, rows), flush=True)
        what = "under jit, over its gradient and a trivial solve"
        goals += [target(f"{r[0]} {what}", r[3] / (r[1] + r[2]), "≤", 2.5) for r in rows]
    if options.large:
        rows = [[name, large(name, clock)] for name in options.large]
        print(table(["large problem", "eager compilation (s)"], rows))
        goals.append(target("longest of those (s)", max(row[1] for row in rows), "≤", 10))
    print(targets(goals))


if __name__ == "__main__":
    main()
