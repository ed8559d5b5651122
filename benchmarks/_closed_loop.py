"""Model-predictive control of a car that steers round two obstacles, at an ℓ₁ cost in control."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgoldstein as jg

from ._large_problems import Large
from ._measure import timed, warm_time

START = np.array([0.0, 0.0, 0.0, 1.0])  # east, north, heading and speed
GOAL = np.array([9.0, 0.0])
CENTRES, RADII = np.array([[3.0, 0.2], [6.0, -1.2]]), np.array([1.0, 0.9])
PERIOD, TOP_SPEED = 0.15, 2.5
HEADER = ["horizon", "solver", "start", "solved", "evals or iterations", "total cost", "ms a step"]


def drive(state: Any, control: Any) -> jax.Array:
    (_, _, heading, speed), (acceleration, wheel) = state, control
    turn = speed * jnp.tan(wheel)
    rates = jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turn, acceleration])
    return state + PERIOD * rates


def car(horizon: int = 20) -> Large:
    """One plan. Its functions take the controls, and then the car's present state."""

    def rollout(controls: jax.Array, state: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda now, control: (drive(now, control),) * 2, state, controls)[1]

    def cost(controls: jax.Array, state: jax.Array) -> jax.Array:
        path = rollout(controls, state)
        distance = jnp.sum((path[:, :2] - GOAL[None]) ** 2)
        return 0.1 * distance + 0.5 * jnp.sum(jnp.abs(controls)) + path[-1, 3] ** 2

    def limits(controls: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        path = rollout(controls, state)
        clearance = jnp.linalg.norm(path[:, None, :2] - CENTRES[None], axis=-1)
        return RADII[None] - clearance, path[:, 3] - TOP_SPEED

    most = np.tile([2.0, 0.5], (horizon, 1))
    return Large(cost, np.zeros((horizon, 2)), {"ineq": limits, "bounds": (-most, most)})


def _shifted(plan: Any) -> Any:
    return plan[np.r_[1 : len(plan), -1]]


def by_us(problem: Large, steps: int, warm: bool, **options: Any) -> list[object]:
    """The loop is one `scan`. The first plan, which cannot be warm, is made outside it."""

    def plan(x0: Any, state: Any, **start: Any) -> Any:
        return jg.minimize(problem.fun, x0, (state,), **problem.constraints, **options, **start)

    def step(carry: tuple[Any, Any, Any], _: None) -> tuple[Any, Any]:
        state, controls, memory = carry
        state = drive(state, controls[0])
        if warm:
            result = plan(_shifted(controls), state, warm_start=memory)
        else:
            result = plan(problem.x0, state)
        figures = result.success, result.num_evals, result.fun
        return (state, result.x, result.state if warm else None), figures

    first = plan(problem.x0, START)
    carry = START, first.x, first.state if warm else None
    loop = jax.jit(lambda carry: jax.lax.scan(step, carry, length=steps)[1]).lower(carry).compile()
    figures, seconds = timed(lambda: loop(carry))
    return _summary(*figures, warm_time(lambda: loop(carry)) if seconds < 2 else seconds)


def by_ipopt(problem: Large, steps: int, warm: bool) -> list[object]:
    """Only the time in the solver counts."""
    from .solvers._sparse_ipopt import WARM, SparseIpopt

    cold = SparseIpopt(problem, (START,))
    solver = SparseIpopt(problem, (START,), **WARM) if warm else cold
    state, answer, figures, cost = START, cold(problem.x0, START), [], jax.jit(problem.fun)
    for _ in range(steps):
        state = np.asarray(drive(state, answer.x[0]))
        x0, duals = (_shifted(answer.x), answer.multipliers) if warm else (problem.x0, {})
        answer, seconds = timed(lambda: solver(x0, state, **duals))  # noqa: B023
        figures.append([answer.success, answer.iterations, cost(answer.x, state), seconds])
    *columns, times = np.array(figures, float).T
    return _summary(*columns, times.sum())


def _summary(solved: Any, work: Any, costs: Any, seconds: float) -> list[object]:
    count = int(np.sum(solved))
    return [count, float(np.mean(work)), float(np.sum(costs)), float(1e3 * seconds / len(solved))]


def rows(horizon: int, steps: int, **options: Any) -> Iterator[list[object]]:
    """Ipopt cold and warm, and then ours."""
    problem, starts = car(horizon), {"cold": False, "warm": True}
    for start, warm in starts.items():
        yield [horizon, "Ipopt", start, *by_ipopt(problem, steps, warm)]
    for start, warm in starts.items():
        yield [horizon, "ours", start, *by_us(problem, steps, warm, **options)]
