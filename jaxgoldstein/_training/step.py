"""One step of an optax optimiser on the Lagrangian of a batch."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, count, dot, select
from jaxgoldstein._input.flatten import working_dtype
from jaxgoldstein._jax.control import only_if
from jaxgoldstein._training.duals import (
    Duals,
    Response,
    advance,
    new_duals,
    new_response,
    probe,
    respond,
    wants_probe,
)
from jaxgoldstein._training.model import Leaves, Model, Shapes, inner
from jaxgoldstein._training.modules import Buffers
from jaxgoldstein._training.rows.groups import with_presence
from jaxgoldstein.accelerators._optax.step import optimizer_step

if TYPE_CHECKING:
    import optax


class _Learner(NamedTuple):
    optimizer: Any
    duals: Duals
    steps: Array  # those that were finite
    response: Response


class Learner(_Learner):
    """What one step hands to the next. A new one, like an older pickle, gives no `response`."""

    def __new__(cls, optimizer: Any, duals: Duals, steps: Array, response: Any = ...) -> "Learner":
        response = new_response(duals) if response is ... else response
        return super().__new__(cls, optimizer, duals, steps, response)


class Seen(NamedTuple):
    """What a step saw of its batch."""

    constraints: Array
    present: Array  # whether the batch bore on each
    weights: Array  # of [loss, ineq, eq]
    gradient: Leaves  # the Lagrangian's
    buffers: Buffers


def new_learner(
    optimizer: "optax.GradientTransformation", model: Model, x: Leaves, shapes: Shapes
) -> Learner:
    duals = new_duals(shapes.ineq.size + shapes.eq.size, working_dtype(x))
    return Learner(optimizer.init(model.as_tree(x)), duals, count(0))


def take_step(
    optimizer: "optax.GradientTransformation",
    model: Model,
    num_ineq: int,
    x: Leaves,
    learner: Learner,
    batch: Any,
    key: Array | None,
    extra_args: dict[str, Any],
    bias: Array | float = 0.0,
) -> tuple[Leaves, Learner, Seen]:
    """The change in x, before the bounds. A gradient with a NaN in it changes nothing.

    `bias` is how much higher the constraints are on all the data than they look in batches.
    """

    def outputs(x: Leaves, batch: Any, key: Array | None) -> tuple[Array, Buffers]:
        values, *_, buffers = model.evaluate(x, batch, key)
        return values, buffers

    traced, duals = with_presence(outputs, x, batch, key), learner.duals

    def evaluate(x: Leaves) -> tuple[Array, tuple[Array, Buffers]]:
        (values, buffers), present = traced(x)
        return values, (present, buffers)

    values, pull_back, others = jax.vjp(evaluate, x, has_aux=True)
    present, buffers = others
    if duals.multipliers.size:
        duals = only_if(
            wants_probe(duals, present, learner.steps),
            lambda duals: probe(duals, lambda x: evaluate(x)[0], x, present, learner.steps),
            duals,
        )
    seeing = (values[1:] + bias, present[1:], learner.steps)
    may_defer = duals.multipliers.size > 0 and not model.loss_reads_more(x, batch, key)
    duals, weights = advance(duals, learner.response, *seeing, num_ineq, _length(x), may_defer)
    (gradient,) = pull_back(weights)

    def value_of(values: Array) -> Array:
        return dot(weights, jnp.where(weights == 0, 0, values))

    def value_fn(params: Any) -> Array:
        return value_of(evaluate(model.clip(jax.tree.leaves(params)))[0])

    trees = (model.as_tree(x), value_of(values), model.as_tree(gradient))
    updates, state = optimizer_step(optimizer, learner.optimizer, *trees, value_fn, **extra_args)
    change = [jnp.asarray(u, a.dtype) for u, a in zip(jax.tree.leaves(updates), x, strict=True)]
    seen = Seen(values[1:], present[1:], weights, gradient, buffers)
    lengths = jnp.stack([_length(change), _length(gradient)])
    response = respond(learner.response, values, present, lengths, learner.steps)
    outcome = (change, Learner(state, duals, learner.steps + 1, response), seen)
    is_sound = jnp.all(jnp.stack([all_finite(a) for a in gradient]))
    no_change, unseen = jax.tree.map(jnp.zeros_like, (change, seen._replace(buffers=[])))
    return select(is_sound, outcome, (no_change, learner, unseen._replace(buffers=model.buffers)))


def _length(leaves: Leaves) -> Array:
    """Their norm, or 0 if that is not finite: the running means must outlive a ruinous step."""
    wide = [a.astype(working_dtype(leaves)) for a in leaves]
    return jnp.nan_to_num(jnp.sqrt(inner(wide, wide)), nan=0, posinf=0)
