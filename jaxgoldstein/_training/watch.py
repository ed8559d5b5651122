"""A fit's progress bar, which is drawn after each epoch and changes no figure."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._api.progress import load_tqdm, put_back, take_bar
from jaxgoldstein._training.epochs import Run


class Bar:
    """For a plain call."""

    def __init__(self, first: int, epochs: int, is_wanted: bool) -> None:
        self._bar = _new_bar(first, epochs) if is_wanted else None

    def show(self, run: Run) -> None:
        if self._bar is not None:
            _show(self._bar, *jax.device_get((run.latest.loss, run.latest.violation)))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traced:
    epochs: int | None  # None for no bar

    def show(self, run: Run, ticket: Array) -> tuple[Run, Array]:
        if self.epochs is None:
            return run, ticket
        figures = (run.course.epoch, run.latest.loss, run.latest.violation)
        like = jax.ShapeDtypeStruct((), jnp.int32)
        ticket = jax.pure_callback(self._draw, like, ticket, *figures, vmap_method="broadcast_all")
        # No ticket is negative. But the run now needs the answer, so the call cannot be dropped.
        damping = jnp.where(ticket < 0, 0, run.course.damping)
        return run._replace(course=run.course._replace(damping=damping)), ticket

    def _draw(self, tickets: Any, epoch: Any, fun: Any, violation: Any) -> np.ndarray:
        ticket, bar = take_bar(tickets, lambda: _new_bar(int(np.min(epoch)) - 1, self.epochs))
        _show(bar, np.asarray(fun), np.asarray(violation))
        if bar.n < self.epochs:
            put_back(ticket, bar)
        else:
            bar.close()
        return np.full(np.shape(tickets), ticket, np.int32)


def _new_bar(first: int, epochs: int | None) -> Any:
    return load_tqdm()(initial=first, total=epochs, desc="fit", unit="epoch")


def _show(bar: Any, fun: np.ndarray, violation: np.ndarray) -> None:
    """Of a batch of fits, the median loss and the worst violation."""
    figures = f"loss={np.median(fun):.5g}, violation={np.max(violation):.2g}"
    bar.set_postfix_str(figures, refresh=False)
    bar.update()
