"""Pictures of the objective: along a solve, and across a sweep."""

from typing import Any

import numpy as np

from jaxgoldstein._output.result import Result
from jaxgoldstein._output.summary import is_feasible
from jaxgoldstein.plot._canvas import (
    COLOURS,
    MAX_CURVES,
    axes_or_new,
    by_status,
    check_drawable,
    legend_beside,
)


def convergence(result: Result, *, optimum: float | None = None, ax: Any = None) -> Any:
    """The objective's excess over its last value, against the evaluations, on a log scale.

    Iterates that are not yet feasible show their violation instead.

    Args:
        result: One with a `history`. Of a batch, the first 100 lanes are drawn.
        optimum: The value to measure from, if the least is known.
        ax: The matplotlib axes to draw on.
    """
    check_drawable(result)
    if result.history is None:
        raise ValueError("This result has no history. Solve with `history=True`.")
    history = result.history
    evals, values, violations = (
        np.asarray(field).reshape(-1, field.shape[-1])[:MAX_CURVES]
        for field in (history.num_evals, history.fun, history.violation)
    )
    with np.errstate(invalid="ignore"):
        excess = values - (values[:, -1:] if optimum is None else float(optimum))
    name = "f − last f" if optimum is None else "f − optimum"
    ax = axes_or_new(ax)
    style: dict[str, Any] = {"drawstyle": "steps-post"}
    style |= {"marker": "."} if len(evals) == 1 else {"alpha": 0.5, "linewidth": 1}
    curves = {name: (np.where(violations == 0, excess, 0), "-"), "violation": (violations, "--")}
    drawn = []
    for label, (heights, dashes) in curves.items():
        shown = np.isfinite(heights) & (heights > 0)
        if shown.any():
            heights = np.where(shown, heights, np.nan)
            (first,) = ax.plot(evals[0], heights[0], dashes, label=label, **style)
            ax.plot(evals[1:].T, heights[1:].T, dashes, color=first.get_color(), **style)
            drawn.append(label)
    if drawn:
        ax.set_yscale("log")
    if len(drawn) > 1:
        ax.legend()
    ax.set(xlabel="evaluations", ylabel=", ".join(drawn) or name)
    ax.grid(alpha=0.3)
    return ax


def outcomes(result: Result, *, ax: Any = None) -> Any:
    """A sweep's lanes in order of their objective, coloured by status.

    Over many starts, each plateau is a local minimum. Lanes with no feasible point come last, as
    crosses, and those with no finite value appear only in the legend's counts.

    Args:
        result: From `sweep`, or from `minimize` under `vmap`.
        ax: The matplotlib axes to draw on.
    """
    check_drawable(result)
    values, feasible = np.ravel(result.fun), is_feasible(result).ravel()
    ranks = 1 + np.argsort(np.lexsort((values, ~feasible)))
    ax = axes_or_new(ax)
    for status, chosen in by_status(result).items():
        label = f"{status.name} ({chosen.sum():,})"
        style = {"color": COLOURS[status], "markersize": 4, "rasterized": values.size > 10_000}
        for marker, shown in (("o", chosen & feasible), ("x", chosen & ~feasible)):
            if shown.any():
                ax.plot(ranks[shown], values[shown], marker, label=label, **style)
                label = ""
    ax.set(xlabel="lanes, best first", ylabel="objective")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    legend_beside(ax)
    return ax
