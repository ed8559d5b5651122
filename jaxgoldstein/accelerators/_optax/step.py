"""An optax optimiser's step on a merit, for `from_optax`, `constrained` and `fit`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    import optax


def free_part(gradient: Array, x: Array, lower: Array, upper: Array) -> Array:
    """The gradient, less what the bounds hold back."""
    held = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    return jnp.where(held, 0, gradient)


def optimizer_step(
    optimizer: "optax.GradientTransformation",
    state: Any,
    params: Any,
    value: Array,
    gradient: Any,
    value_fn: Callable[[Any], Array],
    /,
    **extra_args: Any,
) -> tuple[Any, Any]:
    """The updates and the next state, from an optimiser that may have a line search."""
    import optax

    # `optax.MultiSteps` passes keywords on, though its type does not say so.
    if not isinstance(getattr(optimizer.update, "__self__", None), optax.MultiSteps):
        optimizer = optax.with_extra_args_support(optimizer)
    arguments = extra_args | {"value": value, "grad": gradient, "value_fn": value_fn}
    return optimizer.update(gradient, state, params, **arguments)


def check_optimizer(optimizer: Any) -> None:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimiser, like `optax.adam(1e-2)`, not {optimizer!r}."
        )
