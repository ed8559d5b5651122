"""The picture of a certificate's gradients."""

from typing import Any

import jax
import numpy as np

from jaxgoldstein._core.problem import OBJECTIVE
from jaxgoldstein._core.status import Status
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.summary import entry_name
from jaxgoldstein.plot._canvas import axes_or_new, check_drawable, legend_beside, literal
from jaxgoldstein.plot._plane import convex_hull, plane_of

_MAX_LEGEND = 8


def certificate(result: Result, *, ax: Any = None) -> Any:
    """The witnesses' gradients, their convex hull, and its point ζ beside the origin.

    A marker's area grows with its weight, and an equality's gradient takes its weight's sign. With
    more than two variables this is a projection; the title gives the true length of ζ.

    A certificate of slopes has no witnesses. Its three terms are drawn against ε instead.

    Args:
        result: Of a single solve.
        ax: The matplotlib axes to draw on.
    """
    check_drawable(result)
    if result.status.ndim:
        raise ValueError("`certificate` draws a single solve. Pick one with `jaxgoldstein.best`.")
    kinks = result.certificate.kinks
    if kinks is not None and kinks.used and np.isfinite(result.certificate.residual):
        return _bound(result, axes_or_new(ax))
    used = np.asarray(result.certificate.weights) != 0
    if not used.any():
        raise ValueError(f"This result, {Status(int(result.status)).name}, has no witnesses.")
    weights, rows = (
        np.asarray(a)[used] for a in (result.certificate.weights, result.certificate.rows)
    )
    gradients = np.sign(weights)[:, None] * np.asarray(result.certificate.gradients, float)[used]
    weights, size = np.abs(weights), gradients.shape[1]
    points = gradients @ plane_of(gradients, weights @ gradients)

    ax = axes_or_new(ax)
    ax.fill(*convex_hull(points).T, facecolor=("C0", 0.15), edgecolor="C0", label="hull")
    owners = np.array([_row_name(result, row, size) for row in rows])
    groups = {name: owners == name for name in owners[np.argsort(rows)].tolist()}
    if len(groups) > _MAX_LEGEND:
        groups = {"objective": rows == OBJECTIVE, "constraints": rows != OBJECTIVE}
    for index, (name, chosen) in enumerate(groups.items()):
        areas = 20 + 200 * weights[chosen]
        ax.scatter(*points[chosen].T, areas, f"C{index}", label=literal(name), zorder=2)
    ax.plot(0, 0, "k+", markersize=16, label="origin")
    ax.plot(*(weights @ points), "o", color="black", markerfacecolor="none", label="ζ")
    if size > 2:
        ax.set(xlabel=f"gradients, projected from {size:,} dimensions")
    else:
        names = [literal(f"∂/∂{entry_name('x', result.x, index)}") for index in range(size)]
        ax.set(**dict(zip(("xlabel", "ylabel"), names, strict=False)))
    figures = f"‖ζ‖ = {result.certificate.residual:.2g}, δ = {result.certificate.delta:.2g}"
    ax.set_title(f"{Status(int(result.status)).name}: {figures}")
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    legend_beside(ax)
    return ax


def _bound(result: Result, ax: Any) -> Any:
    found, kinks = result.certificate, result.certificate.kinks
    assert kinks is not None
    terms = {
        "length": kinks.length,
        "gap / radius": kinks.gap / kinks.radius,
        "curvature × radius / 2": kinks.curvature * kinks.radius / 2,
        "their sum": found.kkt_residual,
    }
    ax.barh(list(terms), np.array(list(terms.values()), float), color=["C0"] * 3 + ["C1"])
    ax.axvline(float(found.eps), color="black", linestyle="--", label="ε")
    if found.eps > 0:
        ax.set(xscale="log", xlim=(1e-5 * found.eps, 3 * max(found.eps, *terms.values())))
    ax.invert_yaxis()
    name = Status(int(result.status)).name
    ax.set_title(f"{name}: {kinks.slopes.size:,} slopes, δ = {found.delta:.2g}")
    legend_beside(ax)
    return ax


def _row_name(result: Result, row: int, size: int) -> str:
    if row == OBJECTIVE:
        return "objective"
    multipliers = result.multipliers
    row -= (num_ineq := sum(leaf.size for leaf in jax.tree.leaves(multipliers.ineq)))
    if row < 0:
        return entry_name("ineq", multipliers.ineq, row + num_ineq)
    if row < 2 * size:
        # One witness may mix the normals of many bounds.
        return "lower bounds" if row < size else "upper bounds"
    return entry_name("eq", multipliers.eq, row - 2 * size)
