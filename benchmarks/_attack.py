"""The least ℓ∞ change that makes a small convolutional network misread a digit."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from sklearn.datasets import load_digits

import jaxgoldstein as jg

from ._measure import timed
from .solvers import ours

HEADER = ["image", "status", "fools it", "evals", "warm (s)", "ours", "FGSM", "PGD"]
TRAINING_IMAGES, CONFIDENCE, LARGEST_CHANGE = 1500, 0.1, 0.5
PGD_STEPS, BISECTIONS = 200, 16

# Of an image, the clean one and its label. It is at most 0 where the network is fooled.
Margin = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def trained_network() -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """A function from images to logits, and all the images."""
    pixels, labels = load_digits(return_X_y=True)
    small = pixels.reshape(-1, 8, 8, 1) / 16
    images = jax.image.resize(small, (len(small), 20, 20, 1), "linear").clip(0, 1)

    def pool(features: jax.Array) -> jax.Array:
        return linen.max_pool(features, (2, 2), (2, 2)).reshape(*features.shape[:-3], -1)

    layers = [linen.Conv(6, (3, 3)), linen.relu, pool, linen.Dense(32), linen.relu, linen.Dense(10)]
    network, optimizer = linen.Sequential(layers), optax.adam(1e-2)

    def loss(weights: Any, batch: jax.Array) -> jax.Array:
        logits, wanted = network.apply(weights, images[batch]), jnp.asarray(labels)[batch]
        return optax.softmax_cross_entropy_with_integer_labels(logits, wanted).mean()

    @jax.jit
    def learn(weights: Any, state: Any, batch: jax.Array) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(weights, batch), state)
        return optax.apply_updates(weights, updates), state

    weights = network.init(jax.random.key(0), images[0])
    state = optimizer.init(weights)
    for batch in np.random.default_rng(0).integers(0, TRAINING_IMAGES, (200, 64)):
        weights, state = learn(weights, state, batch)
    return partial(network.apply, weights), images


def margin_of(logits_of: Callable[[jax.Array], jax.Array]) -> Margin:
    def margin(image: jax.Array, clean: jax.Array, label: jax.Array) -> jax.Array:
        logits = logits_of(image)
        rival = jnp.max(jnp.where(jnp.arange(10) == label, -jnp.inf, logits))
        return logits[label] - rival + CONFIDENCE

    return margin


def distance(image: jax.Array, clean: jax.Array, label: jax.Array) -> jax.Array:
    return jnp.max(jnp.abs(image - clean))


def by_fgsm(margin: Margin, clean: jax.Array, label: jax.Array) -> jax.Array:
    """The shortest of a thousand steps against the gradient's sign that fools it, or else 1."""
    downhill = -jnp.sign(jax.grad(margin)(clean, clean, label))
    sizes = jnp.linspace(0, LARGEST_CHANGE, 1001)
    margins = jax.vmap(lambda s: margin(jnp.clip(clean + s * downhill, 0, 1), clean, label))(sizes)
    return jnp.min(jnp.where(margins <= 0, sizes, 1))


def by_pgd(margin: Margin, clean: jax.Array, label: jax.Array) -> jax.Array:
    """The least radius, by bisection, within which projected signed steps fool it, or else 1."""

    def bisect(_: int, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        radius = sum(bracket) / 2
        lower, upper = jnp.maximum(clean - radius, 0), jnp.minimum(clean + radius, 1)

        def step(image: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, slope = jax.value_and_grad(margin)(image, clean, label)
            return jnp.clip(image - share * radius * jnp.sign(slope), lower, upper), value

        is_fooled = jnp.any(jax.lax.scan(step, clean, jnp.geomspace(1, 0.01, PGD_STEPS))[1] <= 0)
        return jnp.where(is_fooled, bracket[0], radius), jnp.where(is_fooled, radius, bracket[1])

    return jax.lax.fori_loop(0, BISECTIONS, bisect, (0.0, 1.0))[1]


def rows(count: int, **options: Any) -> Iterator[Sequence[object]]:
    """One for each of the first images that the network was not trained on."""
    logits_of, images = trained_network()
    margin = margin_of(logits_of)
    peers = [jax.jit(partial(peer, margin)) for peer in (by_fgsm, by_pgd)]

    def solve(clean: jax.Array, label: jax.Array) -> Any:
        return jg.minimize(distance, clean, (clean, label), ineq=margin, bounds=(0, 1), **options)

    compiled = jax.jit(solve).lower(images[0], logits_of(images[0]).argmax()).compile()
    for index in range(TRAINING_IMAGES, TRAINING_IMAGES + count):
        args = images[index], logits_of(images[index]).argmax()
        result, seconds = timed(partial(compiled, *args))
        is_fooled = bool(margin(result.x, *args) <= 1e-6)
        sizes = map(float, [distance(result.x, *args), *(peer(*args) for peer in peers)])
        yield [index, ours.status_name(result), is_fooled, int(result.num_evals), seconds, *sizes]
