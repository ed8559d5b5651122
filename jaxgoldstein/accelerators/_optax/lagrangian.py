"""The augmented Lagrangian, and an optax optimiser's step on it.

`from_optax`, `constrained` and `fit` all use these. They differ in when they renew the multipliers.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    import optax


class Lagrangian(NamedTuple):
    """f + Σ (force² − λ²)/2ρ, with force = λ + ρ·c, which for an inequality is at least 0.

    Its gradient is that of f + Σ force·c, with the forces held fixed.
    """

    multipliers: Array  # λ, for the inequalities and then the equalities
    stiffness: Array  # ρ, likewise
    num_ineq: int

    def forces(self, constraints: Array) -> Array:
        return one_sided(self.multipliers + self.stiffness * constraints, self.num_ineq)

    def penalty(self, forces: Array) -> Array:
        excess = (forces - self.multipliers) / (2 * self.stiffness)
        return jnp.sum(excess * (forces + self.multipliers))


def one_sided(entries: Array, num_ineq: int) -> Array:
    """An entry for each constraint, along the last axis, with the inequalities' raised to 0."""
    return jnp.where(are_inequalities(entries, num_ineq), jnp.maximum(entries, 0), entries)


def are_inequalities(entries: Array, num_ineq: int) -> Array:
    return jnp.broadcast_to(jnp.arange(entries.shape[-1]) < num_ineq, entries.shape)


def weights_of(forces: Array, loss_weight: Array | float = 1.0) -> Array:
    """The cotangent of [f, ineq, eq] that gives the Lagrangian's gradient."""
    return jnp.concatenate([jnp.full(1, loss_weight, forces.dtype), forces])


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
