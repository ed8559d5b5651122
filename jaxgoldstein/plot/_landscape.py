"""The map of a problem in two variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgoldstein._input.statement import Statement, state_problem
from jaxgoldstein._jax.caches import OwnedJit
from jaxgoldstein._jax.leaves import is_array
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.summary import entry_name
from jaxgoldstein.plot._canvas import (
    COLOURS,
    MAX_CURVES,
    axes_or_new,
    by_status,
    check_drawable,
    legend_beside,
    literal,
    load_pyplot,
)

_GRID_SIZE = 201


def landscape(
    result: Result,
    fun: Callable[..., Any],
    args: Any = (),
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    limits: Any = None,
    ax: Any = None,
) -> Any:
    """A problem in two variables: its contours, its feasible set, and the solve's path and end.

    Args:
        result: With a `history` for the path. A batch must be of one problem, such as a sweep
            over starts; the paths of its first 100 lanes are drawn.
        fun, args, ineq, eq, bounds: The problem, as `minimize` takes it.
        limits: `((left, right), (bottom, top))`. By default, a square around the path.
        ax: The matplotlib axes to draw on.
    """
    check_drawable(result)
    lane = (0,) * result.status.ndim
    x = jax.tree.map(lambda leaf: leaf[lane] if is_array(leaf) else leaf, result.x)
    statement = state_problem(fun, x, args, ineq, eq, bounds, result.aux is not None)
    if statement.layout.size != 2:
        raise ValueError(f"`landscape` needs two variables, and x has {statement.layout.size}.")
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result.x) if is_array(leaf)]
    ends = np.concatenate([leaf.reshape(result.status.size, -1) for leaf in leaves], axis=1)
    paths = np.zeros((0, 1, 2))
    if result.history is not None and result.history.x is not None:
        paths = np.asarray(result.history.x).reshape(len(ends), -1, 2)[:MAX_CURVES]
    limits = _read_limits(limits, np.concatenate([ends, paths.reshape(-1, 2)]))
    grid = np.meshgrid(*(np.linspace(low, high, _GRID_SIZE) for low, high in limits))
    values, excess, equalities = map(np.asarray, _tabulate(statement, np.stack(grid, axis=-1)))

    ax = axes_or_new(ax)
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() < finite.max():
        # Quantiles spread the lines over the picture, however steeply f grows.
        levels = np.unique(np.quantile(finite, np.linspace(0.05, 0.99, 16) ** 2))
        colours = load_pyplot().get_cmap("viridis")(np.linspace(0, 0.9, len(levels)))
        lines = ax.contour(
            *grid, np.ma.masked_invalid(values), levels, colors=colours, linewidths=0.8
        )
        ax.clabel(lines, levels[1::3], fmt="%.3g", fontsize="x-small")
    if np.any(excess > 0):
        ax.contourf(*grid, excess, [np.finfo(float).tiny, np.inf], colors="0.5", alpha=0.3)
        ax.fill([], [], color="0.5", alpha=0.3, label="infeasible")
        _draw_zero(ax, grid, excess, "0.3")
    for equality in np.moveaxis(equalities, -1, 0):
        _draw_zero(ax, grid, equality, "C4")
    if equalities.size:
        ax.plot([], [], color="C4", label="equality")
    if len(paths):
        weight = 1.2 if len(paths) == 1 else 0.6
        lines = ax.plot(*paths.T, ".-", color="C3", linewidth=weight, markersize=3 * weight)
        lines[0].set_label("path")
        ax.plot(*paths[:, 0].T, "o", color="C3", markerfacecolor="white", label="start")
    for status, chosen in by_status(result).items():
        style = {"color": COLOURS[status], "markeredgecolor": "black", "markersize": 14}
        ax.plot(*ends[chosen].T, "*", label=status.name, **style)
    names = [literal(entry_name("x", x, index)) for index in range(2)]
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=names[0], ylabel=names[1])
    width, height = np.ptp(limits, axis=1)
    if 0.5 <= width / height <= 2:
        ax.set_aspect("equal")
    legend_beside(ax)
    return ax


def _read_limits(limits: Any, points: np.ndarray) -> np.ndarray:
    if limits is not None:
        box = np.asarray(limits, float)
        if box.shape != (2, 2) or not (np.isfinite(box).all() and np.all(box[:, 0] < box[:, 1])):
            raise ValueError(f"`limits` must be ((left, right), (bottom, top)), not {limits!r}.")
        return box
    points = points[np.isfinite(points).all(axis=1)].astype(float)
    if not len(points):
        raise ValueError("This result has no finite point to draw around. Pass `limits`.")
    centre, reach = (
        (points.max(axis=0) + points.min(axis=0)) / 2,
        0.75 * np.ptp(points, axis=0).max(),
    )
    # Points that differ only by the solver's tolerance say nothing of the problem's scale.
    if reach <= 1e-2 * np.abs(centre).max():
        reach = max(np.abs(centre).max(), 1)
    return centre[:, None] + reach * np.array([[-1, 1]])


@OwnedJit
def _tabulate(statement: Statement, grid: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """At each point: the objective, the largest inequality or bound, and the equalities."""
    problem, like, _ = statement.flatten()

    def at(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        values = problem.values(x)
        excess = jnp.max(jnp.concatenate([problem.ineq_of(values), problem.bound_values(x)]))
        # A constraint that is NaN is not met, and contours need finite numbers.
        far = 1e30
        return values[0], jnp.nan_to_num(excess, nan=far).clip(-far, far), problem.eq_of(values)

    return jax.lax.map(lambda line: jax.lax.map(at, line), grid.astype(like.dtype))


def _draw_zero(ax: Any, grid: Any, values: np.ndarray, colour: str) -> None:
    if np.any(values < 0) and np.any(values > 0):
        ax.contour(*grid, np.ma.masked_invalid(values), [0], colors=colour, linewidths=1.5)
