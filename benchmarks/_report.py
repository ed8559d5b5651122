"""Markdown for tables and targets."""

import operator
import os
import platform
import statistics
from collections.abc import Iterable, Sequence
from importlib import metadata
from math import isnan, nan
from typing import Any

_RELATIONS = {"≥": operator.ge, "≤": operator.le, ">": operator.gt}


def cell(value: object) -> str:
    if value is None or (isinstance(value, float) and isnan(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or (isinstance(value, float) and 1e3 <= value < 1e7):
        return f"{value:,.0f}"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, padded so that it also reads well in a terminal."""
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines) + "\n"


def streamed(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
    """Print a Markdown table, each row as soon as it is made, and return the rows."""
    widths, made = [max(len(title), 10) for title in header], []

    def show(cells: Iterable[str]) -> None:
        print(f"| {' | '.join(map(str.ljust, cells, widths))} |", flush=True)

    show(header)
    show("-" * width for width in widths)
    for row in rows:
        made.append(row)
        show(map(cell, row))
    print()
    return made


def target(figure: str, measured: float, relation: str, limit: float) -> list[object]:
    """A row for `targets`. A figure that is NaN was not measured."""
    met = "not measured" if isnan(measured) else bool(_RELATIONS[relation](measured, limit))
    shown = f"{measured:.4g}" if isinstance(measured, float) and not isnan(measured) else measured
    return [figure, shown, f"{relation} {limit:g}", met]


def targets(rows: Iterable[Sequence[object]]) -> str:
    return table(["figure", "measured", "target", "met"], rows)


def percentage(flags: Iterable[bool]) -> float:
    values = list(flags)
    return 100 * statistics.fmean(values) if values else nan


def geometric_mean(ratios: Sequence[float]) -> float:
    return statistics.geometric_mean(ratios) if ratios else nan


def machine(packages: Iterable[str] = ()) -> str:
    """The hardware and versions that a figure was measured on."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    hardware = f"{os.cpu_count()} {platform.machine()} CPU cores"
    return f"{hardware}, {platform.system()}, Python {platform.python_version()}, {versions}"
