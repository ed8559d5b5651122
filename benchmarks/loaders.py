"""`jg.fit` from a loader, on a convolutional network: its loss, its time and its memory."""

import argparse
import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgoldstein as jg

from ._measure import isolated, timed
from ._report import machine, table

BATCH, SIDE, CLASSES, CAP = 64, 28, 10, 0.05
ADAM = optax.adam(1e-3)
PATTERNS = np.kron(np.random.default_rng(0).normal(size=(CLASSES, 7, 7)), np.ones((4, 4)))


def drawn(rows: int) -> Iterator[dict[str, np.ndarray]]:
    """Faint patterns in noise. A fifth of the labels are random, so the loss has a floor."""
    for start in range(0, rows, BATCH):
        rng, size = np.random.default_rng(start), min(BATCH, rows - start)
        kinds = rng.integers(CLASSES, size=size)
        images = PATTERNS[kinds] / 3 + rng.normal(size=(size, SIDE, SIDE))
        labels = np.where(rng.random(size) < 0.2, rng.integers(CLASSES, size=size), kinds)
        yield {"x": images[..., None].astype(np.float32), "y": labels.astype(np.int32)}


def loader_of(data: dict[str, np.ndarray], epoch: int) -> Iterator[dict[str, np.ndarray]]:
    order = np.random.default_rng(epoch).permutation(len(data["y"]))
    for start in range(0, len(order), BATCH):
        yield {name: column[order[start : start + BATCH]] for name, column in data.items()}


def noting(starts: dict[int, float], loader: Any, epoch: int) -> Any:
    starts[epoch] = time.perf_counter()
    return loader(epoch)


def network(seed: int) -> list[jax.Array]:
    rng, shapes = np.random.default_rng(seed), [(3, 3, 1, 16), (3, 3, 16, 32), (32 * 4, CLASSES)]
    return [jnp.float32(rng.normal(size=a) * (2 / np.prod(a[:-1])) ** 0.5) for a in shapes]


def logits(weights: list[jax.Array], x: jax.Array) -> jax.Array:
    for kernel in weights[:2]:
        layout = ("NHWC", "HWIO", "NHWC")
        x = jax.nn.relu(jax.lax.conv_general_dilated(x, kernel, (1, 1), "SAME", None, None, layout))
        x = x.reshape(len(x), x.shape[1] // 2, 2, x.shape[2] // 2, 2, -1).mean(axis=(2, 4))
    corners = x[:, :6, :6].reshape(len(x), 2, 3, 2, 3, -1).mean(axis=(2, 4))
    return corners.reshape(len(x), -1) @ weights[2]


def loss(weights: list[jax.Array], batch: Any) -> jax.Array:
    scores = logits(weights, batch["x"])
    return optax.softmax_cross_entropy_with_integer_labels(scores, batch["y"]).mean()


def excess(weights: list[jax.Array], batch: Any) -> jax.Array:
    """The first class may get half of its due."""
    return jax.nn.softmax(logits(weights, batch["x"]))[:, 0].mean() - CAP


def fit(data: Any, epochs: int, seed: int = 0, **options: Any) -> jg.Result:
    return jg.fit(loss, network(seed), data, ineq=excess, optimizer=ADAM, epochs=epochs, **options)


@jax.jit
def plain_step(weights: Any, state: Any, batch: Any) -> tuple[Any, Any]:
    updates, state = ADAM.update(jax.grad(loss)(weights, batch), state)
    return optax.apply_updates(weights, updates), state


def plain_loop(loader: Any, epochs: int) -> Any:
    """It has no constraint, and checks nothing."""
    weights = network(0)
    state = ADAM.init(weights)
    for epoch in range(epochs):
        for batch in loader(epoch):
            weights, state = plain_step(weights, state, batch)
    return weights


def from_generator(rows: int) -> bool:
    return bool(fit(partial(drawn, rows), 1).status == jg.Status.FEASIBLE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    print(f"Measured on {machine(['optax'])}.\n")
    peaks = [isolated(from_generator, rows)[1] for rows in (options.rows, 10 * options.rows)]

    data = jax.tree.map(lambda *parts: np.concatenate(parts), *drawn(options.rows))
    loader, epochs = partial(loader_of, data), options.epochs
    fit(loader, 1), plain_loop(loader, 1)
    losses, whole, further, feasible = [], [], [], []
    for seed in range(options.seeds):
        theirs = timed(partial(plain_loop, loader, epochs))[1]
        starts: dict[int, float] = {}
        result, ours = timed(partial(fit, partial(noting, starts, loader), epochs, seed))
        from_arrays = fit(data, epochs, seed, batch_size=BATCH)
        losses.append(float(result.fun / from_arrays.fun))
        whole.append(ours / theirs)
        further.append((starts[epochs - 1] - starts[1]) / (epochs - 2) / (theirs / epochs))
        feasible += [bool(a.status == jg.Status.FEASIBLE) for a in (result, from_arrays)]
    figures = {
        "loss, over that from arrays": losses,
        "time of a call, over a plain optax loop's": whole,
        "time of an epoch with its check, likewise": further,
        "peak memory with ten times the rows, over that before": [peaks[1] / peaks[0]],
    }
    rows = [[name, statistics.median(a), min(a), max(a)] for name, a in figures.items()]
    print(table(["figure", "median", "least", "greatest"], rows))
    print(f"{sum(feasible)} of {len(feasible)} fits end feasible.")


if __name__ == "__main__":
    main()
