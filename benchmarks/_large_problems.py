"""Problems of 200 to 2,500 variables, each also written for CVXPY or with its least value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import default_rng


class Large(NamedTuple):
    fun: Callable[[Any], Any]
    x0: np.ndarray
    constraints: dict[str, Any]
    # Given CVXPY and a variable like x0, the objective and then the constraints.
    model: Callable[[Any, Any], list[Any]] | None = None
    optimum: float | None = None


def _sparse_signal(generator: np.random.Generator, size: int, support: int) -> np.ndarray:
    chosen = generator.permutation(size) < support
    return chosen * generator.standard_normal(size)


def l1_projection(seed: int, n: int = 1000) -> Large:
    point = default_rng(seed).standard_normal(n)
    radius, descending = np.abs(point).sum() / 4, -np.sort(-np.abs(point))
    threshold = max((descending.cumsum() - radius) / (1 + np.arange(n)))
    return Large(
        lambda x: 0.5 * jnp.sum((x - point) ** 2),
        np.zeros(n),
        {"ineq": lambda x: jnp.linalg.norm(x, 1) - radius},
        lambda cp, x: [0.5 * cp.sum_squares(x - point), cp.norm1(x) <= radius],
        0.5 * np.sum(descending.clip(max=threshold) ** 2),
    )


def lasso(seed: int, n: int = 2000, rows: int = 300, weight: float = 0.05) -> Large:
    generator = default_rng(seed)
    design = generator.standard_normal((rows, n)) / np.sqrt(rows)
    targets = design @ _sparse_signal(generator, n, 30) + 0.02 * generator.standard_normal(rows)
    return Large(
        lambda x, weight=weight: 0.5 * jnp.sum((design @ x - targets) ** 2) + weight * abs(x).sum(),
        np.zeros(n),
        {},
        lambda cp, x: [0.5 * cp.sum_squares(design @ x - targets) + weight * cp.norm1(x)],
    )


def quantile_regression(seed: int, n: int = 200, rows: int = 1500) -> Large:
    generator = default_rng(seed)
    design = generator.standard_normal((rows, n))
    targets = design @ _sparse_signal(generator, n, 20) + generator.standard_t(3, rows)

    def pinball(maximum: Any, x: Any) -> Any:
        error = targets - design @ x
        return maximum(0.9 * error, -0.1 * error).sum() / rows

    return Large(
        lambda x: pinball(jnp.maximum, x),
        np.zeros(n),
        {"ineq": lambda x: abs(x).sum() - 12},
        lambda cp, x: [pinball(cp.maximum, x), cp.norm1(x) <= 12],
    )


def image_denoising(seed: int, side: int = 48) -> Large:
    """The least total variation within the noise level, with pixels in [0, 1]."""
    generator = default_rng(seed)
    blocks = generator.uniform(size=(4, 4)).repeat(side // 4, 0).repeat(side // 4, 1)
    noisy, level = blocks + 0.1 * generator.standard_normal((side, side)), 0.01 * side**2

    def variation(xp: Any, x: Any) -> Any:
        return xp.abs(x[1:] - x[:-1]).sum() + xp.abs(x[:, 1:] - x[:, :-1]).sum()

    return Large(
        lambda x: variation(jnp, x),
        noisy.clip(0, 1),
        {"ineq": lambda x: jnp.sum((x - noisy) ** 2) - level, "bounds": (0.0, 1.0)},
        lambda cp, x: [variation(cp, x), cp.sum_squares(x - noisy) <= level, x >= 0, x <= 1],
    )


def cvar_portfolio(seed: int, n: int = 300, days: int = 1000) -> Large:
    """Long-only weights with a cap on turnover, and then the value at risk."""
    generator = default_rng(seed)
    common = generator.standard_normal((days, 5)) @ generator.normal(0.3, 0.3, (5, n))
    returns = 5e-4 + 0.01 * (common + generator.standard_t(4, (days, n)))

    def risk(maximum: Any, x: Any) -> Any:
        return 100 * (x[n] + maximum(-returns @ x[:n] - x[n], 0).sum() / (0.05 * days))

    return Large(
        lambda x: risk(jnp.maximum, x),
        np.append(np.full(n, 1 / n), 0),
        {
            "ineq": lambda x: abs(x[:n] - 1 / n).sum() - 0.6,
            "eq": lambda x: x[:n].sum() - 1,
            "bounds": (np.append(np.zeros(n), -np.inf), None),
        },
        lambda cp, x: [
            risk(cp.maximum, x),
            cp.norm1(x[:n] - 1 / n) <= 0.6,
            x[:n].sum() == 1,
            x[:n] >= 0,
        ],
    )


def group_logistic(seed: int, groups: int = 300, rows: int = 500) -> Large:
    generator = default_rng(seed)
    features = generator.standard_normal((rows, 4 * groups))
    scores = features[:, :32] @ generator.standard_normal(32) + generator.standard_normal(rows)
    signed = np.sign(scores)[:, None] * features
    return Large(
        lambda x: jnp.mean(jax.nn.softplus(-signed @ x.reshape(-1))),
        np.zeros((groups, 4)),
        {"ineq": lambda x: jnp.sum(jnp.linalg.norm(x, axis=1)) - 5},
        lambda cp, x: [
            cp.logistic(-signed @ x.flatten("C")).sum() / rows,
            cp.norm(x, axis=1).sum() <= 5,
        ],
    )


def fuel_control(seed: int, steps: int = 150) -> Large:
    """Bring a mass in the plane to rest at the origin, under limits on its speed and thrust."""
    first, dt = np.append(default_rng(seed).uniform(4, 6, 2), [0, 0]), 0.1
    drift, thrust = np.kron([[1, dt], [0, 1]], np.eye(2)), np.kron([[dt**2 / 2], [dt]], np.eye(2))

    def states(controls: jax.Array) -> jax.Array:
        def advance(state: jax.Array, control: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = drift @ state + thrust @ control
            return state, state

        return jax.lax.scan(advance, jnp.asarray(first), controls)[1]

    def model(cp: Any, controls: Any) -> list[Any]:
        path = cp.Variable((steps, 4))
        before = cp.vstack([first[None], path[:-1]])
        return [
            dt * (cp.abs(controls).sum() + 0.05 * cp.sum_squares(path)),
            path == before @ drift.T + controls @ thrust.T,
            path[-1] == 0,
            cp.abs(path[:, 2:]) <= 0.6,
            cp.abs(controls) <= 1,
        ]

    return Large(
        lambda u: dt * (abs(u).sum() + 0.05 * jnp.sum(states(u) ** 2)),
        np.zeros((steps, 2)),
        {
            "ineq": lambda u: abs(states(u)[:, 2:]) - 0.6,
            "eq": lambda u: states(u)[-1],
            "bounds": (-1.0, 1.0),
        },
        model,
    )


def matrix_completion(seed: int, side: int = 30) -> Large:
    generator = default_rng(seed)
    truth = generator.standard_normal((side, 3)) @ generator.standard_normal((3, side))
    known = generator.uniform(size=(side, side)) < 0.5
    return Large(
        lambda x: 0.5 * jnp.sum(known * (x - truth) ** 2) + jnp.linalg.norm(x, "nuc"),
        np.zeros((side, side)),
        {},
        lambda cp, x: [0.5 * cp.sum_squares(cp.multiply(known, x - truth)) + cp.normNuc(x)],
    )


def chained_lq(seed: int, n: int = 2000) -> Large:
    """From Haarala, Miettinen and Mäkelä."""

    def fun(x: jax.Array) -> jax.Array:
        linear = -x[1:] - x[:-1]
        return jnp.sum(jnp.maximum(linear, linear + x[1:] ** 2 + x[:-1] ** 2 - 1))

    return Large(fun, default_rng(seed).uniform(-1, 0, n), {}, optimum=(1 - n) * np.sqrt(2))


def obstacle(seed: int, side: int = 50) -> Large:
    """A membrane that is pinned at its edge, over a dome."""
    offsets = np.linspace(0, 1, side)[None] - default_rng(seed).uniform(0.4, 0.6, (2, 1))
    dome = 1 - 12 * np.add.outer(*offsets**2)
    difference = np.diff(np.eye(side), axis=0, prepend=0, append=0)

    def energy(x: jax.Array) -> jax.Array:
        pinned = jnp.pad(x, 1)
        return jnp.sum(jnp.diff(pinned, axis=0) ** 2) + jnp.sum(jnp.diff(pinned, axis=1) ** 2)

    return Large(
        energy,
        np.ones((side, side)),
        {"bounds": (dome, None)},
        lambda cp, x: [
            cp.sum_squares(difference @ x) + cp.sum_squares(difference @ x.T),
            x >= dome,
        ],
    )


def hanging_chain(seed: int, links: int = 200) -> Large:
    """One nonlinear equality for each link. CVXPY gets the convex relaxation, which is tight."""
    far_end, length = np.array([[1, default_rng(seed).uniform(0, 0.3)]]), 1.6 / links
    along = np.arange(1, links)[:, None] / links

    def spans(xp: Any, joints: Any) -> Any:
        return xp.vstack([joints, far_end]) - xp.vstack([np.zeros((1, 2)), joints])

    return Large(
        lambda x: jnp.mean(x[:, 1]),
        along * far_end - along * (1 - along) * np.array([[0, 2]]),
        {"eq": lambda x: jnp.sum((spans(jnp, x) / length) ** 2, axis=1) - 1},
        lambda cp, x: [x[:, 1].sum() / (links - 1), cp.norm(spans(cp, x), axis=1) <= length],
    )


LARGE = {
    build.__name__: build
    for build in (
        l1_projection,
        lasso,
        quantile_regression,
        image_denoising,
        cvar_portfolio,
        group_logistic,
        fuel_control,
        matrix_completion,
        chained_lq,
        obstacle,
        hanging_chain,
    )
}
