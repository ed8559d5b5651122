"""Progress bars. A solve pauses now and then to draw its bar, which leaves its path unchanged."""

import contextlib
import itertools
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._api.plain import Watcher, is_plain, next_stride, solve_plainly
from jaxgoldstein._api.solver import Solver, budget_of, first_state
from jaxgoldstein._core.arrays import count, select
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State

T = TypeVar("T")

SECONDS_BETWEEN_PAUSES = 0.1
_FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} evals [{elapsed}{postfix}]"


def read_progress(progress: Any) -> bool:
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"`progress` must be True or False, not {progress!r}.")
    if progress:
        load_tqdm()
    return bool(progress)


def load_tqdm() -> Any:
    """The class of bar that suits the place: a widget in a notebook, and otherwise text."""
    try:
        with warnings.catch_warnings():
            # A notebook without ipywidgets gets the text bar, which works there too.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm. Run `pip install tqdm`.") from error
    return tqdm


class SweepBar:
    """Counts the lanes that have ended. In a compiled program, each run opens it anew."""

    def __init__(self, num_lanes: int) -> None:
        self._num_lanes, self._num_ended, self._num_certified = num_lanes, 0, 0
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        self.add(0, 0)

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._num_ended, self._num_certified = None, 0, 0

    def add(self, ended: Any, certified: Any) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = load_tqdm()(total=self._num_lanes, desc="sweep", unit="lane")
            self._num_ended += int(ended)
            self._num_certified += int(certified)
            self._bar.set_postfix_str(f"{self._num_certified} KKT", refresh=False)
            self._bar.update(int(ended))
            if self._num_ended >= self._num_lanes:
                self.__exit__()


class _SolveBar:
    """Counts a solve's evaluations against its budget, and paces the pauses."""

    def __init__(self, budget: Any) -> None:
        total = int(np.max(budget, initial=1))
        self._bar = load_tqdm()(total=total, desc="minimize", bar_format=_FORMAT, miniters=0)
        self._figures, self._drawn_at = "", time.perf_counter()
        self.stride = 1  # evaluations until the next pause

    def show(self, status: np.ndarray, num_evals: np.ndarray, fun: np.ndarray) -> None:
        """Draw a solve, or a batch of them, and aim the next pause."""
        if status.size == 1:
            self._figures = f"fun={fun.item():.7g}"
        else:
            self._figures = f"{np.sum(status != Status.RUNNING)}/{status.size} ended"
        self._bar.set_postfix_str(self._figures, refresh=False)
        self._bar.update(min(int(num_evals.max()), self._bar.total) - self._bar.n)
        now = time.perf_counter()
        self.stride = next_stride(self.stride, now - self._drawn_at, SECONDS_BETWEEN_PAUSES)
        self._drawn_at = now

    def finish(self, status: Any) -> None:
        codes, counts = np.unique(status, return_counts=True)
        tally = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        words = Status(codes[0]).name if np.size(status) == 1 else ", ".join(tally)
        if Status.RUNNING in codes:
            words = "interrupted"
        else:
            # Ending short of the budget is normal, and should not look unfinished.
            self._bar.total = self._bar.n
        self._bar.set_postfix_str(f"{self._figures}, {words}", refresh=False)
        self.close()
        if hasattr(self._bar, "container"):
            widget = self._bar.container.children[1]
            widget.max = self._bar.total
            widget.bar_style = "success" if np.all(codes == Status.KKT) else "warning"

    def close(self) -> None:
        self._bar.close()


class _BarWatcher(Watcher):
    seconds = SECONDS_BETWEEN_PAUSES
    starts_slowly = True

    def __init__(self, bar: _SolveBar) -> None:
        self._bar = bar

    def show(self, result: Result) -> None:
        self._bar.show(*jax.device_get((result.status, result.num_evals, result.fun)))


def solve_with_bar(
    solver: Solver, resume: State | None, warm: State | None, seconds: float
) -> Result:
    if not is_plain(solver, resume, warm):
        return _watch_traced(solver, first_state(solver, resume, warm), budget_of(solver))
    with contextlib.closing(_SolveBar(budget_of(solver))) as bar:
        result = solve_plainly(solver, resume, warm, seconds, _BarWatcher(bar))
        bar.finish(result.status)
    return result


# Compiled programs know their bars by number, since one program may be running several times.
_open_bars: dict[int, Any] = {}
_tickets = itertools.count(1)


def take_bar(tickets: Any, new_bar: Callable[[], T]) -> tuple[int, T]:
    """A ticket and its bar, which is new if the ticket was 0. It is forgotten unless put back."""
    ticket = int(np.max(tickets)) or next(_tickets)
    return ticket, _open_bars.pop(ticket) if ticket in _open_bars else new_bar()


def put_back(ticket: int, bar: Any) -> None:
    _open_bars[ticket] = bar


def _watch_traced(solver: Solver, state: State, budget: Array) -> Result:
    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        state, ticket, _ = carry
        return (ticket == 0) | (state.status == Status.RUNNING)

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, ticket, stride = carry
        # Under `vmap` this also runs for lanes that have ended, and the bar sees them.
        active = unfinished(carry)
        later = solver.run(state, jnp.where(active, stride, 0))
        state = select(active, later, state)
        figures = (ticket, budget, state.status, state.num_evals, state.fun)
        shapes = (jax.ShapeDtypeStruct((), jnp.int32),) * 2
        # The loop needs the answer, so the call can be neither dropped nor reordered. Unlike a
        # debugging callback, it is made once for a whole batch.
        ticket, stride = jax.pure_callback(
            _draw, shapes, *jax.lax.stop_gradient(figures), vmap_method="broadcast_all"
        )
        return state, ticket, stride

    return solver.result(while_loop(unfinished, advance, (state, count(0), count(1)))[0])


def _draw(*figures: Any) -> tuple[np.ndarray, np.ndarray]:
    """The bar's ticket, and the evaluations until the next pause."""
    tickets, budget, status, num_evals, fun = map(np.asarray, figures)
    if status.size == 0:
        return tickets, tickets
    ticket, bar = take_bar(tickets, lambda: _SolveBar(budget))
    bar.show(status, num_evals, fun)
    if np.any(status == Status.RUNNING):
        put_back(ticket, bar)
    else:
        bar.finish(status)
    return np.full_like(tickets, ticket), np.full_like(tickets, bar.stride)
