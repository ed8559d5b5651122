"""Constrained training tasks, and the loop that people write by hand for them."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgoldstein as jg

DUAL_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)


class Task(NamedTuple):
    """The functions are the same for every seed, so that each task compiles once."""

    draw: Callable[[np.random.Generator, int], tuple[Any, Any]]  # the parameters and the data
    loss: Callable[[Any, Any], jax.Array]
    ineq: Callable[[Any, Any], jax.Array]
    optimizer: optax.GradientTransformation
    batch_size: int
    epochs: int

    def instance(self, seed: int) -> tuple[Any, Any]:
        drawn = self.draw(np.random.default_rng(seed), seed)
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), drawn)


def network(widths: list[int], seed: int) -> list[dict[str, np.ndarray]]:
    rng = np.random.default_rng(seed)
    return [
        {"w": rng.normal(size=shape) * np.sqrt(2 / shape[0]), "b": np.zeros(shape[1])}
        for shape in itertools.pairwise(widths)
    ]


def predict(layers: Any, x: jax.Array, activation: Callable[..., Any] = jax.nn.relu) -> jax.Array:
    for depth, layer in enumerate(layers):
        x = (activation(x) if depth else x) @ layer["w"] + layer["b"]
    return x


def group_means(column: jax.Array, members: jax.Array) -> jax.Array:
    return (column * members).sum(axis=0) / jnp.maximum(members.sum(axis=0), 1)


def within(values: jax.Array, limit: float) -> jax.Array:
    return jnp.concatenate([values, -values]) - limit


def _population(rng: np.random.Generator, rows: int, shares: Any) -> tuple[np.ndarray, ...]:
    """Features whose mean depends on the group, a nonlinear signal, and each row's group."""
    group = rng.choice(len(shares), rows, p=shares)
    x = rng.normal(size=(rows, 12)) + 0.6 * rng.normal(size=(len(shares), 12))[group]
    signal = np.tanh(x @ rng.normal(size=(12, 6)) / 2) @ rng.normal(size=6)
    return x, signal, np.eye(len(shares))[group]


def _labelled(rows: int, shares: Any, widths: list[int]) -> Callable[..., Any]:
    def draw(rng: np.random.Generator, seed: int) -> tuple[Any, Any]:
        x, signal, group = _population(rng, rows, shares)
        y = signal + 0.5 * rng.logistic(size=rows) > 0
        return network(widths, seed), {"x": x, "y": y, "group": group}

    return draw


def log_loss(layers: Any, batch: Any) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(predict(layers, batch["x"])[:, 0], batch["y"]).mean()


def score_gaps(limit: float) -> Callable[[Any, Any], jax.Array]:
    def gaps(layers: Any, batch: Any) -> jax.Array:
        scores = jax.nn.sigmoid(predict(layers, batch["x"]))
        return within(group_means(scores - scores.mean(), batch["group"]), limit)

    return gaps


def _digits(rng: np.random.Generator, seed: int) -> tuple[Any, Any]:
    """Alpaydin and Kaynak's handwritten digits (UCI), as scikit-learn ships them."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return network([64, 48, 10], seed), {"x": images / 16, "y": np.eye(10)[labels]}


def _squared_weights(layers: Any, batch: Any) -> jax.Array:
    return sum((layer["w"] ** 2).sum() for layer in layers) / 100


def _class_losses(layers: Any, batch: Any) -> jax.Array:
    losses = optax.softmax_cross_entropy(predict(layers, batch["x"]), batch["y"])
    return group_means(losses[:, None], batch["y"]) - 0.1


def _rare_positives(rng: np.random.Generator, seed: int) -> tuple[Any, Any]:
    x, signal, _ = _population(rng, 6000, [1.0])
    noisy = signal / signal.std() + 0.3 * rng.logistic(size=6000)
    return network([12, 16, 1], seed), {"x": x, "y": (noisy > np.quantile(noisy, 0.98))[:, None]}


def _false_alarms(layers: Any, batch: Any) -> jax.Array:
    return group_means(jax.nn.relu(1 + predict(layers, batch["x"])), 1 - batch["y"])[0]


def _misses(layers: Any, batch: Any) -> jax.Array:
    return group_means(jax.nn.relu(1 - predict(layers, batch["x"])), batch["y"]) - 0.1


def _prices(rng: np.random.Generator, seed: int) -> tuple[Any, Any]:
    x, signal, _ = _population(rng, 8000, [1.0])
    y = signal / signal.std() + 0.2 * rng.normal(size=8000)
    return network([12, 24, 24, 1], seed), {"x": x, "y": y}


def _large_squares(layers: Any, batch: Any) -> jax.Array:
    return 100 * jnp.mean((predict(layers, batch["x"])[:, 0] - batch["y"]) ** 2)


def _budgets(layers: Any, batch: Any) -> jax.Array:
    activity = jax.nn.relu(predict(layers[:1], batch["x"])).mean()
    return jnp.stack([sum(abs(layer["w"]).sum() for layer in layers) - 25, activity - 0.05])


def _unit_norms(layers: Any, batch: Any) -> jax.Array:
    return sum(jnp.linalg.norm(layer["w"], axis=0).sum() for layer in layers)


def _absolute_weights(layers: Any, batch: Any) -> jax.Array:
    return sum(abs(layer["w"]).sum() for layer in layers) / 100


def _squared_error(layers: Any, batch: Any) -> jax.Array:
    return _large_squares(layers, batch)[None] / 100 - 0.1


def _loose_error(layers: Any, batch: Any) -> jax.Array:
    return _squared_error(layers, batch) - 0.15


def _odds_loss(layers: Any, batch: Any) -> jax.Array:
    logits = predict(layers, batch["x"], jnp.tanh)[:, 0]
    return 0.01 * optax.sigmoid_binary_cross_entropy(logits, batch["y"]).mean()


def _odds_gaps(layers: Any, batch: Any) -> jax.Array:
    scores, y = jax.nn.sigmoid(predict(layers, batch["x"], jnp.tanh)), batch["y"][:, None]
    rates = jnp.stack([group_means(scores, batch["group"] * side) for side in (y, 1 - y)])
    return jnp.abs(rates[:, 0] - rates[:, 1]) - 0.02


def _covariances(layers: Any, batch: Any) -> jax.Array:
    members = batch["group"] - batch["group"].mean(axis=0)
    return within((members * predict(layers, batch["x"])).mean(axis=0), 0.01)


_FOUR, _FORTY = [0.6, 0.25, 0.12, 0.03], np.arange(5, 45) / np.arange(5, 45).sum()
_ADAM = optax.adam(3e-3)
_DECAYING = optax.adamw(optax.warmup_cosine_decay_schedule(0, 1e-2, 50, 1240))

TASKS = {
    "parity": Task(
        _labelled(20000, _FOUR, [12, 32, 1]), log_loss, score_gaps(0.02), _ADAM, 256, 30
    ),
    "digits": Task(_digits, _squared_weights, _class_losses, _ADAM, 128, 150),
    "rare class": Task(_rare_positives, _false_alarms, _misses, optax.sgd(0.003, 0.9), 64, 30),
    "budgets": Task(_prices, _large_squares, _budgets, _ADAM, 128, 30),
    "pruning": Task(_prices, _unit_norms, _squared_error, _ADAM, 128, 30),
    "sparse weights": Task(
        _prices, _absolute_weights, _squared_error, optax.sgd(0.02, 0.9), 128, 30
    ),
    "sparse, slow": Task(_prices, _absolute_weights, _loose_error, optax.sgd(0.03), 128, 30),
    "forty groups": Task(
        _labelled(10000, _FORTY, [12, 32, 1]), log_loss, score_gaps(0.05), _ADAM, 128, 20
    ),
    "equal odds": Task(
        _labelled(8000, [0.8, 0.2], [12, 16, 16, 1]), _odds_loss, _odds_gaps, _DECAYING, 128, 20
    ),
    "inactive": Task(_labelled(8000, _FOUR, [12, 32, 1]), log_loss, score_gaps(0.6), _ADAM, 128, 8),
    "convex": Task(_labelled(8000, _FOUR, [12, 1]), log_loss, _covariances, optax.sgd(0.1), 64, 15),
}


def dual_ascent(task: Task, params: Any, data: Any, dual_rate: Any) -> tuple[jax.Array, jax.Array]:
    """The loss and the worst constraint on all the data, after each epoch."""
    rows = len(data["x"])
    steps = rows // task.batch_size

    def step(carry: Any, chosen: jax.Array) -> tuple[Any, None]:
        params, state, multipliers = carry
        batch = {name: column[chosen] for name, column in data.items()}

        def lagrangian(params: Any) -> tuple[jax.Array, jax.Array]:
            excess = task.ineq(params, batch)
            return task.loss(params, batch) + multipliers @ excess, excess

        gradient, excess = jax.grad(lagrangian, has_aux=True)(params)
        updates, state = task.optimizer.update(gradient, state, params)
        multipliers = jnp.maximum(multipliers + dual_rate * excess, 0)
        return (optax.apply_updates(params, updates), state, multipliers), None

    def epoch(carry: Any, key: jax.Array) -> tuple[Any, Any]:
        order = jax.random.permutation(key, rows)[: steps * task.batch_size]
        carry, _ = jax.lax.scan(step, carry, order.reshape(steps, -1))
        return carry, (task.loss(carry[0], data), task.ineq(carry[0], data).max())

    first = (params, task.optimizer.init(params), jnp.zeros_like(task.ineq(params, data)))
    return jax.lax.scan(epoch, first, jax.random.split(jax.random.key(0), task.epochs))[1]


def fit(task: Task, params: Any, data: Any, unit: float = 1.0, **options: Any) -> jg.Result:
    """With the constraints multiplied by `unit`."""
    ineq = jax.tree_util.Partial(_scaled, task.ineq, unit)
    settings = {"optimizer": task.optimizer, "batch_size": task.batch_size, "epochs": task.epochs}
    return jg.fit(task.loss, params, data, ineq=ineq, **settings, **options)


def _scaled(ineq: Callable[..., jax.Array], unit: float, params: Any, batch: Any) -> jax.Array:
    return unit * ineq(params, batch)
