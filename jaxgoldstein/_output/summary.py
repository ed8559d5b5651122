"""A result in words: as text, and as HTML for notebooks."""

import re
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.leaves import is_array, is_concrete
from jaxgoldstein._output.workspace import Workspace

MAX_LISTED = 8  # entries of x, and constraints in the text
MAX_TABULATED = 30  # constraints in the HTML
MAX_NAMED, FAULT_SHARE = 5, 1e-3  # violated constraints, and their least share of the worst
WIDTH, INDENT = 100, 13

_NOTHING_TO_RESUME = (
    "The budget ran out before a certificate was found; x is the best point seen. Raise "
    "`max_evals`, or start again from x."
)

_USE_FLOAT64 = " This solve ran in float32, which may be the cause: try float64 (`jax_enable_x64`)."

_OF_A_FIT = {
    Status.INFEASIBLE: (
        "The constraints do not hold: no point was feasible on all the data, and x is the least "
        "infeasible. Train for longer, check that `ineq` is <= 0 where feasible, or loosen it."
    ),
    Status.NOT_FINITE: (
        "No point had finite values on all the data. Look for NaN in the data and the parameters, "
        "and for a mean over a group that has no rows."
    ),
    Status.STALLED: (
        "Either a constraint is within rounding of its limit, so that it may or may not hold: "
        "loosen it, pass an equality as `eq`, or use float64. Or nothing was learnt, because every "
        "step had a NaN or an infinity in it: look for a root or a norm at zero."
    ),
    Status.INVALID_INPUT: (
        "A function gives other values than JAX traced, so the result is not for your problem. "
        "Look for a `try` around code that JAX cannot trace, a random draw that does not use "
        "`key`, or a global that has changed. Or else traced bounds do not have lower <= upper."
    ),
    Status.RUNNING: (
        "Training was interrupted. x is the best point checked so far, and meets the constraints "
        "if `violation` is 0. To go on, pass `resume=result.state`."
    ),
}

_Row = tuple[str, list[str]]  # a heading, and items that a line break must not split


class Active(NamedTuple):
    """A constraint with a nonzero multiplier."""

    name: str
    multipliers: np.ndarray  # its nonzero ones, over the lanes


def message(result: Any) -> str:
    return "\n".join(_advice(result).values())


def text(result: Any) -> str:
    if not is_readable(result):
        return f"Result(fun={result.fun!r}, status={result.status!r}, ...)"
    *rows, work = _rows(result)
    active, more = active_constraints(result, MAX_LISTED)
    if active and np.ndim(result.status) == 0:
        listed = [f"{name} = {values[0]:.5g}" for name, values in active]
        rows.append(("multipliers", listed + [f"and {more} more"] * (more > 0)))
    lines = [line for heading, items in (*rows, work) for line in _wrap(heading, items)]
    for status, advice in _advice(result).items():
        if status != Status.KKT:
            first = "advice".ljust(INDENT)
            lines += textwrap.wrap(
                advice, WIDTH, initial_indent=first, subsequent_indent=" " * INDENT
            )
    return "\n".join(lines)


def html(result: Any) -> str | None:
    """None, which sends a notebook to the text, if there are no numbers to show."""
    if not is_readable(result):
        return None
    rows = [(heading, ", ".join(items)) for heading, items in _rows(result)]
    rows += [("advice", advice) for advice in _advice(result).values()]
    parts = [_table([_cells("th", row[:1]) + _cells("td", row[1:]) for row in rows])]
    active, more = active_constraints(result, MAX_TABULATED)
    if active:
        if np.ndim(result.status):
            header = ["active constraint", "lanes", "least multiplier", "greatest multiplier"]
            body = [[name, f"{a.size}", f"{a.min():.5g}", f"{a.max():.5g}"] for name, a in active]
        else:
            header = ["active constraint", "multiplier"]
            body = [[name, f"{values[0]:.5g}"] for name, values in active]
        body += [[f"and {more} more"]] * (more > 0)
        parts.append(_table([_cells("th", header), *(_cells("td", row) for row in body)]))
    # Only the border is coloured, so that the notebook's own theme, light or dark, sets the rest.
    colour = "#2e9e5b" if np.isin(result.status, (Status.KKT, Status.FEASIBLE)).all() else "#d9822b"
    style = f"border-left:4px solid {colour};padding-left:0.8em;max-width:50em"
    return f'<div style="{style}">{"".join(parts)}</div>'


def is_readable(result: Any) -> bool:
    """Whether the leaves are a solve's numbers, and not tracers, shapes, axes or sums."""
    figures = (result.fun, result.status, result.violation, result.num_evals, result.num_steps)
    leaves = [*figures, *jax.tree.leaves((result.multipliers, result.certificate))]
    if not all(is_array(leaf) and is_concrete(leaf) for leaf in leaves):
        return False
    status = np.asarray(result.status)
    return (
        status.dtype.kind == "i"
        and bool(np.isin(status, list(Status)).all())
        and all(leaf.shape[: status.ndim] == status.shape for leaf in leaves)
        and all(map(is_concrete, jax.tree.leaves(result.x)))
        and all(figure.shape == status.shape for figure in figures)
    )


def entry_name(prefix: str, tree: Any, index: int, batch_axes: int = 0) -> str:
    """The path to an entry of a pytree's arrays, counted as `ravel_pytree` does."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not is_array(leaf):
            continue
        shape = leaf.shape[batch_axes:]
        size = int(np.prod(shape))
        if index < size:
            position = [int(i) for i in np.unravel_index(index, shape)]
            return f"{prefix}{jax.tree_util.keystr(path)}{position or ''}".lstrip(".")
        index -= size
    raise IndexError(f"`{prefix}` has too few entries.")


def active_constraints(result: Any, limit: int) -> tuple[list[Active], int]:
    """Up to `limit` of them, the largest multiplier first, and the number left out."""
    num_lanes, leaves = np.size(result.status), jax.tree.leaves(result.multipliers)
    if not leaves or not num_lanes:
        return [], 0
    table = np.concatenate([np.asarray(leaf).reshape(num_lanes, -1) for leaf in leaves], axis=1)
    peaks = np.abs(table).max(axis=0)
    order = np.argsort(-peaks, kind="stable")
    order = order[peaks[order] != 0]
    active = [
        Active(
            entry_name("", result.multipliers, index, np.ndim(result.status)),
            table[table[:, index] != 0, index],
        )
        for index in order[:limit]
    ]
    return active, len(order) - len(active)


def _advice(result: Any) -> dict[Status, str]:
    advice = {Status(code): Status(code).message for code in np.unique(result.status)}
    if result.state is None and Status.MAX_EVALS in advice:
        advice[Status.MAX_EVALS] = _NOTHING_TO_RESUME
    if result.fun.dtype == np.float32:
        for status in advice.keys() & {Status.MAX_EVALS, Status.INFEASIBLE}:
            advice[status] += _USE_FLOAT64
    if _is_of_a_fit(result):
        advice = {status: _OF_A_FIT.get(status, words) for status, words in advice.items()}
    if np.ndim(result.status) == 0:
        return {status: _at_fault(result) + words for status, words in advice.items()}
    return {status: f"{status.name}: {words}" for status, words in advice.items()}


def _at_fault(result: Any) -> str:
    """A sentence that names the constraints that x violates, the worst first."""
    entries = getattr(result.state, "workspace", None)
    if not isinstance(entries, Workspace) or not 0 < result.violation < np.inf:
        return ""
    constraints = result.multipliers._replace(lower=None, upper=None)
    excesses = np.array(entries["result.best.values"])[1:]
    first_eq = sum(np.size(leaf) for leaf in jax.tree.leaves(constraints.ineq))
    excesses[first_eq:] = np.abs(excesses[first_eq:])
    order = np.argsort(-excesses, kind="stable")
    order = order[excesses[order] >= FAULT_SHARE * float(result.violation)]
    named = [f"{entry_name('', constraints, i)} by {excesses[i]:.3g}" for i in order[:MAX_NAMED]]
    more = f", and {order.size - MAX_NAMED:,} more" * (order.size > MAX_NAMED)
    return f"x violates {', '.join(named)}{more}. "


def _is_of_a_fit(result: Any) -> bool:
    """Its certificate is a blank, with one slot and no radius."""
    has_one_slot = np.shape(result.certificate.weights)[-1:] == (1,)
    return (
        has_one_slot and result.certificate.kinks is None and not np.any(result.certificate.delta)
    )


def _rows(result: Any) -> list[_Row]:
    return _batch_rows(result) if np.ndim(result.status) else _single_rows(result)


def _single_rows(result: Any) -> list[_Row]:
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(result.x) if is_array(leaf)]
    x = np.concatenate([np.zeros(0), *leaves])
    entries = [f"{entry:.7g}" for entry in x[:MAX_LISTED]]
    entries += [f"... ({x.size:,} entries)"] * (x.size > MAX_LISTED)
    rows = [
        ("status", [Status(int(result.status)).name]),
        ("fun", [f"{float(result.fun):.7g}"]),
        ("x", f"[{';'.join(entries)}]".split(";")),
    ]
    if result.violation != 0:
        rows.append(("violation", [f"{float(result.violation):.3g}"]))
    elif result.status == Status.FEASIBLE:
        rows.append(("violation", ["0: the constraints hold"]))
    if np.isfinite(result.certificate.residual):
        names = ("delta", "residual", "kkt_residual", "eta")
        figures = [f"{name} {float(getattr(result.certificate, name)):.2g}" for name in names]
        rows.append(("certificate", figures))
    work = [_counted(result.num_evals, "evaluation"), _counted(result.num_steps, "step")]
    return [*rows, ("work", work)]


def _batch_rows(result: Any) -> list[_Row]:
    rows = [("lanes", [" × ".join(f"{size:,}" for size in result.status.shape)])]
    if result.status.size == 0:
        return rows
    codes, counts = np.unique(result.status, return_counts=True)
    tally = zip(codes, counts, strict=True)
    rows.append(("status", [f"{count:,} {Status(code).name}" for code, count in tally]))
    values = np.asarray(result.fun)[is_feasible(result)]
    if values.size:
        spread = {"least": values.min(), "median": np.median(values), "greatest": values.max()}
        listed = [f"{name} {value:.7g}" for name, value in spread.items()]
        listed += [f"over the {values.size:,} feasible"] * (values.size < result.status.size)
        rows.append(("fun", listed))
    evals = np.asarray(result.num_evals)
    work = [f"median {_counted(np.median(evals), 'evaluation')}", f"most {evals.max():,}"]
    return [*rows, ("work", work)]


def is_feasible(result: Any) -> np.ndarray:
    """For each lane, whether it has a feasible point with a value that means something."""
    valid = np.asarray(result.status) != Status.INVALID_INPUT
    return valid & (np.asarray(result.violation) == 0) & np.isfinite(result.fun)


def _counted(number: Any, noun: str) -> str:
    return f"{int(number):,} {noun}{'s' * (int(number) != 1)}"


def _wrap(heading: str, items: list[str]) -> list[str]:
    lines = [heading.ljust(INDENT) + items[0]]
    for item in items[1:]:
        if len(f"{lines[-1]}, {item},") <= WIDTH:
            lines[-1] += f", {item}"
        else:
            lines[-1:] = [f"{lines[-1]},", " " * INDENT + item]
    return lines


def _cells(tag: str, contents: Sequence[str]) -> str:
    style = "text-align:left;vertical-align:top;padding:0.15em 0.8em 0.15em 0"
    # Notebooks would read the text between two dollar signs as mathematics.
    texts = (escape(content).replace("$", "<span>$</span>") for content in contents)
    return "".join(f'<{tag} style="{style}">{_with_code(text)}</{tag}>' for text in texts)


def _with_code(text: str) -> str:
    return re.sub(r"`([\w.= ]+)`", r"<code>\1</code>", text)


def _table(rows: list[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table style="margin:0.4em 0">{body}</table>'
