"""The augmented Lagrangian of `from_optax`, `constrained`, `fit` and a solution's derivatives.

They differ in when they renew the multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class AugmentedLagrangian(NamedTuple):
    """f + Σ (y² − λ²)/2ρ, where y = λ + ρ·c, or for an inequality at least 0, estimates λ.

    Its gradient is that of f + Σ y·c, with y held fixed.
    """

    multipliers: Array  # λ, for the inequalities and then the equalities
    penalties: Array  # ρ, likewise
    num_ineq: int

    def estimates(self, constraints: Array) -> Array:
        return one_sided(self.multipliers + self.penalties * constraints, self.num_ineq)

    def penalty(self, estimates: Array) -> Array:
        excess = (estimates - self.multipliers) / (2 * self.penalties)
        return jnp.sum(excess * (estimates + self.multipliers))


def one_sided(entries: Array, num_ineq: int) -> Array:
    """An entry for each constraint, along the last axis, with the inequalities' raised to 0."""
    return jnp.where(are_inequalities(entries, num_ineq), jnp.maximum(entries, 0), entries)


def are_inequalities(entries: Array, num_ineq: int) -> Array:
    return jnp.broadcast_to(jnp.arange(entries.shape[-1]) < num_ineq, entries.shape)


def weights_of(estimates: Array, loss_weight: Array | float = 1.0) -> Array:
    """The cotangent of [f, ineq, eq] that gives the Lagrangian's gradient."""
    return jnp.concatenate([jnp.full(1, loss_weight, estimates.dtype), estimates])
