"""The evaluations that a warm start saves, when a problem's data move by 1%."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxgoldstein as jg

from ._large_problems import lasso
from ._report import machine, table

SIZE, PAIRS, CHANGE = 10, 32, 0.01
MATRIX = np.random.default_rng(0).standard_normal((3 * SIZE, SIZE))


def squares(x: jax.Array, data: jax.Array) -> jax.Array:
    return jnp.sum((MATRIX @ x - data) ** 2)


FAMILIES = {
    "least squares in a Euclidean ball": (squares, lambda x, data: x @ x - 0.1),
    "least squares in an ℓ₁ ball": (squares, lambda x, data: jnp.sum(jnp.abs(x)) - 0.5),
    "lasso": (lambda x, data: squares(x, data) + 8 * jnp.sum(jnp.abs(x)), None),
    "least absolute deviations": (lambda x, data: jnp.sum(jnp.abs(MATRIX @ x - data)), None),
}


def compare(name: str) -> list[object]:
    fun, ineq = FAMILIES[name]
    zeros, rows = np.zeros(SIZE), []
    for data, change in np.random.default_rng(1).standard_normal((PAIRS, 2, 3 * SIZE)):
        first, moved = jg.minimize(fun, zeros, (data,), ineq=ineq), (data + CHANGE * change,)
        cold = jg.minimize(fun, zeros, moved, ineq=ineq)
        near = jg.minimize(fun, np.asarray(first.x), moved, ineq=ineq)
        warm = jg.minimize(fun, first.x, moved, ineq=ineq, warm_start=first.state)
        agrees = warm.success & (abs(warm.fun - cold.fun) <= 1e-6 * abs(cold.fun))
        rows.append([cold.num_evals, near.num_evals, warm.num_evals, agrees])
    return summary(name, rows)


def regularisation_path() -> list[object]:
    """A lasso of 2,000 variables at 20 weights, each 0.85 of the last."""
    problem, rows = lasso(0), []
    warm = jg.minimize(problem.fun, problem.x0, (1.0,))
    for weight in (0.85 ** np.arange(1, 21)).tolist():
        solve = partial(jg.minimize, problem.fun, args=(weight,))
        cold, near = solve(problem.x0), solve(np.asarray(warm.x))
        warm = solve(warm.x, warm_start=warm.state)
        agrees = warm.success & (abs(warm.fun - cold.fun) <= 1e-6 * abs(cold.fun))
        rows.append([cold.num_evals, near.num_evals, warm.num_evals, agrees])
    return summary("a lasso's path, with n = 2,000", rows)


def summary(name: str, rows: list[list[object]]) -> list[object]:
    *evals, agreement = np.mean(rows, axis=0)
    return [name, *map(round, evals), f"{agreement:.0%}"]


def main() -> None:
    print(f"Measured on {machine()}. Mean evaluations over {PAIRS} pairs, with n = {SIZE}.\n")
    header = ["problem", "cold", "from the old x", "with `warm_start`", "certified and equal"]
    print(table(header, [*map(compare, FAMILIES), regularisation_path()]))


if __name__ == "__main__":
    main()
