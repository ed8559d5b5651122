"""A fit's progress bar. Training pauses between epochs to draw it, which changes no figure."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._api.interrupt import deferred_interrupt
from jaxgoldstein._api.progress import load_tqdm, put_back, take_bar
from jaxgoldstein._core.arrays import count
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._training.epochs import Run

Train = Callable[[Run, Any, Any], Run]  # from one epoch to another


def train_with_bar(train: Train, run: Run, epochs: int) -> tuple[Run, bool]:
    """The run, and whether it reached its end."""
    if not is_eager():
        return _watch_traced(train, run, epochs), True
    with contextlib.closing(_new_bar(epochs)) as bar, deferred_interrupt() as interrupted:
        for epoch in range(epochs):
            run = train(run, np.int32(epoch), np.int32(epoch + 1))
            _show(bar, *jax.device_get(_figures(run)))
            if interrupted:
                return run, False
    return run, True


def _figures(run: Run) -> tuple[Array, Array]:
    return run.latest.values[0], run.latest.violation


def _new_bar(epochs: int) -> Any:
    return load_tqdm()(total=epochs, desc="fit", unit="epoch")


def _show(bar: Any, fun: np.ndarray, violation: np.ndarray) -> None:
    """Of a batch of fits, the median loss and the worst violation."""
    figures = f"loss={np.median(fun):.5g}, violation={np.max(violation):.2g}"
    bar.set_postfix_str(figures, refresh=False)
    bar.update()


def _watch_traced(train: Train, run: Run, epochs: int) -> Run:
    def draw(tickets: Any, fun: Any, violation: Any) -> np.ndarray:
        ticket, bar = take_bar(tickets, lambda: _new_bar(epochs))
        _show(bar, np.asarray(fun), np.asarray(violation))
        if bar.n < epochs:
            put_back(ticket, bar)
        else:
            bar.close()
        return np.full(np.shape(tickets), ticket, np.int32)

    def one_epoch(epoch: Array, carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, like = train(carry[0], epoch, epoch + 1), jax.ShapeDtypeStruct((), jnp.int32)
        ticket = jax.pure_callback(
            draw, like, carry[1], *_figures(run), vmap_method="broadcast_all"
        )
        # No ticket is negative. But the run now needs the answer, so the call cannot be dropped.
        return run._replace(damping=jnp.where(ticket < 0, 0, run.damping)), ticket

    return lax.fori_loop(count(0), count(epochs), one_epoch, (run, count(0)))[0]
