"""A line for each iteration. The solve pauses to print it, which leaves its path unchanged."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._api.plain import Watcher, is_plain, solve_plainly
from jaxgoldstein._api.solver import Solver, first_state
from jaxgoldstein._core.arrays import select
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State
from jaxgoldstein._output.workspace import Workspace

HEADER_EVERY = 25  # lines
_WIDTHS = {"iter": 6, "evals": 7, "objective": 17, "violation": 11}
_NEWTON_WIDTHS = {"error": 10, "mu": 10, "damping": 10, "step": 10, "products": 10}
# Newton's method is the solve's own accelerator, or the one that is tried first.
_NEWTON_PREFIXES = ("scratch.accelerator.newton.", "scratch.lead.accelerator.")

Line = dict[str, Array]


class _LogWatcher(Watcher):
    def __init__(self) -> None:
        self._lines, self._iteration = np.zeros((), int), 0  # the start gets no line

    def limits(self, last: Workspace, evals: int) -> tuple[int, int]:
        # Newton's iterations need not be steps, since they need not be feasible.
        return min(evals, 1) if _newton_prefix(last) else evals, 1

    def show(self, result: Result) -> None:
        line = jax.device_get(_line(result.state))
        is_new = line["iter"] != self._iteration
        _print_line(is_new, self._lines, line)
        self._lines, self._iteration = self._lines + is_new, line["iter"]


def solve_with_log(
    solver: Solver, resume: State | None, warm: State | None, seconds: float
) -> Result:
    if is_plain(solver, resume, warm):
        result = solve_plainly(solver, resume, warm, seconds, _LogWatcher())
        _print_end(*jax.device_get((result.status, result.fun, result.num_evals)))
        return result

    def is_running(carry: tuple[State, Array]) -> Array:
        """A state that is resumed may go on though it had ended."""
        state, lines = carry
        return (state.status == Status.RUNNING) | (lines == 0)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, lines = carry
        later = solver.run(state, 1) if _newton_prefix(state.workspace) else solver.step(state)
        before, after = jax.lax.stop_gradient((_line(state), _line(later)))
        # Under `vmap` this also runs for lanes that have ended.
        is_new = is_running(carry) & ((after["iter"] != before["iter"]) | (lines == 0))
        jax.debug.callback(_print_line, is_new, lines, after)
        return select(is_running(carry), later, state), lines + is_new

    state = first_state(solver, resume, warm)
    state, _ = while_loop(is_running, advance, (state, jnp.zeros_like(state.num_evals)))
    result = solver.result(state)
    figures = jax.lax.stop_gradient((result.status, result.fun, result.num_evals))
    jax.debug.callback(_print_end, *figures)
    return result


def _newton_prefix(entries: Any) -> str | None:
    return next((p for p in _NEWTON_PREFIXES if f"{p}progress.mu" in entries), None)


@jax.jit
def _line(state: State) -> Line:
    entries, prefix = state.workspace, _newton_prefix(state.workspace)
    assert isinstance(entries, Workspace)
    figures = (state.num_steps, state.num_evals, state.fun, entries["result.best.violation"])
    line = dict(zip(_WIDTHS, figures, strict=True))
    if prefix is None:
        return line
    names = {
        "iter": "progress.iterations",
        "objective": "progress.objective",
        "violation": "progress.violation",
        "error": "progress.error",
        "mu": "progress.mu",
        "damping": "effort.damping",
        "step": "progress.step_length",
        "products": "effort.products",
    }
    own = line | {column: entries[prefix + name] for column, name in names.items()}
    is_on = jnp.asarray(entries.get("scratch.lead.is_on", True))
    flags = {"is_newton": is_on, "is_restoring": entries[f"{prefix}point.duals.weights"][0] == 0}
    return own | select(is_on, {column: own[column] for column in line}, line) | flags


def _print_line(is_new: np.ndarray, lines: np.ndarray, line: dict[str, np.ndarray]) -> None:
    if not is_new:
        return
    is_newton = line.get("is_newton", False)
    widths = _WIDTHS | _NEWTON_WIDTHS if is_newton else _WIDTHS
    if lines % HEADER_EVERY == 0:
        print("".join(name.rjust(width) for name, width in widths.items()))
    cells = {
        name: f"{a:.2e}" if a.dtype.kind == "f" else f"{a}"
        for name, a in line.items()
        if name in widths
    }
    cells["objective"] = f"{line['objective']:.9e}"
    cells["iter"] = "r" * bool(is_newton and line["is_restoring"]) + cells["iter"]
    print("".join(cells[name].rjust(width) for name, width in widths.items()), flush=True)


def _print_end(status: np.ndarray, fun: np.ndarray, num_evals: np.ndarray) -> None:
    print(f"{Status(int(status)).name}: objective {fun:.9e} after {num_evals} evaluations")
