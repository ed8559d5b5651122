"""A plain call runs its solve in pieces, and between them Python looks at the clock and the user.

A run visits the same points however it is cut.
"""

import contextlib
import math
import time
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxgoldstein._api.interrupt import deferred_interrupt
from jaxgoldstein._api.piece import HANDS_OVER, PAUSES, Control
from jaxgoldstein._api.programs import Driver, driver_for
from jaxgoldstein._api.solver import Solver, finished, first_legs, parts_of
from jaxgoldstein._input.options import MAX_COUNT
from jaxgoldstein._input.statement import standard_promotion
from jaxgoldstein._jax.leaves import is_concrete
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._loop.relay import Legs
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State
from jaxgoldstein._output.workspace import Workspace

QUICK_SECONDS = 0.02  # a solve this short leaves Ctrl-C alone, so that it can stop a loop of them
LEAST_SECONDS = 1e-6  # a coarse clock may show none
MAX_GROWTH = 4  # of a piece over the one before, since a few cheap evaluations may mislead


class Watcher:
    """Sees the result after each piece."""

    seconds = 0.5  # that a piece should take
    starts_slowly = False  # with one evaluation, however quick the last such solve was

    def limits(self, last: Workspace, evals: int) -> tuple[int, int]:
        """The evaluations and the steps of the next piece, given those that there is time for."""
        return evals, MAX_COUNT

    def show(self, result: Result) -> None:
        pass


def is_plain(solver: Solver, *states: State | None) -> bool:
    """Processes that share a solve could not agree on a clock."""
    if not is_eager():
        return False
    is_alone = jax.process_count() == 1
    return is_alone or all(map(is_concrete, jax.tree.leaves((parts_of(solver), states))))


def solve_plainly(
    solver: Solver, resume: State | None, warm: State | None, seconds: float, watcher: Watcher
) -> Result:
    """To the end, or until Ctrl-C, or for `seconds` besides those spent in compiling."""
    call, legs = _Call(solver, seconds, watcher), first_legs(solver)
    with standard_promotion(), call.exits:
        result, ending = call.run(resume, warm, legs)
        if ending == HANDS_OVER and not call.is_cut_short():
            result, _ = call.run(result.state, None, Legs.FALLBACK)
    return finished(solver, result)


def next_stride(done: int, taken: float, seconds: float) -> int:
    """How much work fits into `seconds`, if so much was `done` in the time `taken`."""
    return max(
        int(min(done * seconds / max(taken, LEAST_SECONDS), MAX_GROWTH * done, MAX_COUNT)), 1
    )


class _Pace:
    """Times the pieces of one run, and sizes the next."""

    clock = staticmethod(time.perf_counter)

    def __init__(self, earlier: "_Pace | None") -> None:
        self.evals, self.seconds = 0, 0.0
        # Until a piece has been timed, the whole of the earlier run stands for it.
        self._last = (1, math.inf) if earlier is None else (earlier.evals, earlier.seconds)

    def is_quick(self) -> bool:
        return not self.evals and self._last[1] < QUICK_SECONDS

    def next_piece(self, seconds: float) -> int:
        return next_stride(*self._last, seconds)

    def add(self, evals: int, began: float) -> float:
        self._last = evals, seconds = max(evals, 1), self.clock() - began
        self.evals, self.seconds = self.evals + evals, self.seconds + seconds
        return seconds


# Of each driver's last run.
_paces: weakref.WeakKeyDictionary[Driver, _Pace] = weakref.WeakKeyDictionary()


class _Call:
    def __init__(self, solver: Solver, seconds: float, watcher: Watcher) -> None:
        self.solver, self.seconds_left, self.watcher = solver, seconds, watcher
        self.exits = contextlib.ExitStack()
        self._interrupts: list[int] | None = None

    def is_cut_short(self) -> bool:
        return bool(self._interrupts) or self.seconds_left <= 0

    def run(self, resume: State | None, warm: State | None, legs: Legs) -> tuple[Result, int]:
        """The last result of these legs, and how its piece ended."""
        arguments = (*parts_of(self.solver), resume, warm)
        driver, last = driver_for(*arguments, legs=legs), None
        run_piece, blank = driver.begin(jax.tree.leaves(arguments))

        def piece(last: Result | None, evals: int) -> tuple[Result, int, int]:
            workspace: Any = blank if last is None or last.state is None else last.state.workspace
            control = Control(last is None, *self.watcher.limits(workspace, evals))
            result, left = run_piece(control, workspace)
            return result, left.ending, control.evals - left.evals

        if (earlier := _paces.get(driver)) is None:
            # This piece compiles. Until it ends there is no point to return, and no clock runs.
            last, ending, _ = piece(None, 0)
            if ending != PAUSES:
                self.watcher.show(last)
                return last, ending

        pace = _Pace(None if self.watcher.starts_slowly else earlier)
        while True:
            if self._interrupts is None and not pace.is_quick():
                self._interrupts = self.exits.enter_context(deferred_interrupt())
            evals = pace.next_piece(min(self.watcher.seconds, self.seconds_left))
            began = pace.clock()
            try:
                result, ending, made = piece(last, evals)
            except Exception as error:
                self._attach(error, _before_the_error(piece, last, evals))
                raise
            self.seconds_left -= pace.add(made, began)
            _paces[driver], last = pace, result
            self.watcher.show(result)
            if ending != PAUSES or self.is_cut_short():
                return result, ending

    def _attach(self, error: Exception, best: Result | None) -> None:
        if best is not None:
            error.result = finished(self.solver, best)  # type: ignore[attr-defined]
            error.add_note(
                "A function raised this at a trial point. The error's `result` holds the best "
                f"point so far, with the objective {best.fun}. To let the solve go on, return NaN "
                "or inf there instead; for Diffrax, pass `throw=False`."
            )


def _before_the_error(
    piece: Callable[[Result | None, int], tuple[Result, int, int]], last: Result | None, evals: int
) -> Result | None:
    """A piece that fails returns nothing, so it is run again, an evaluation at a time."""
    with contextlib.suppress(Exception):
        for _ in range(evals - 1 + (last is None)):
            last, ending, _ = piece(last, last is not None)
            if ending != PAUSES:
                break
    return last
