"""Newton's equations, for a step dx in the variables and dy in the constraints' multipliers:

    H·dx + Jᵀ·dy = r        H = W + Σ GᵀDG + diagonal, over the arrays of kinks
    J·dx − C·dy  = q        C is each row's compliance: slack/multiplier, or 0 for an equality

Eliminating dy leaves H + JᵀC⁻¹J, which is positive definite near a minimum. Here each variable is
measured in its own size, so that H is in units of f.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein.oracles._kinks.lagrangian import Derivatives, Rates


class Curvature(NamedTuple):
    """D, for one array of kinks."""

    times: Callable[[Array], Array]
    diagonal: Array


class System(NamedTuple):
    derivatives: Derivatives
    curvatures: list[Curvature]
    sizes: Array  # (n,) 0 for a variable that is fixed
    diagonal: Array  # (n,)
    compliance: Array  # (num_values − 1,)
    rows: Array  # (num_values − 1,) the norms of J's rows
    natural: Array  # the curvature at which f's gradient changes by its own size
    is_regularised: bool = True  # whether C may be raised, so that the condensed matrix has digits

    def rates(self, v: Array) -> Rates:
        return self.derivatives.rates(self.sizes * v)

    def pullback(self, rows: Array) -> Array:
        """Jᵀ·rows."""
        cotangents = self.derivatives.nothing._replace(rows=rows)
        return self._scaled(self.derivatives.pullback(cotangents))

    def times(
        self, v: Array, stiffness: Array, kinks: list[Callable[[Array], Array]], hessian: bool
    ) -> tuple[Array, Rates]:
        """(JᵀSJ + Σ GᵀDG, and perhaps W)·v, for this stiffness S and these D; and the rates."""
        rates = self.rates(v)
        # A constraint that is infinite has no stiffness, and its rate may be anything.
        rates = rates._replace(rows=jnp.where(jnp.isfinite(rates.rows), rates.rows, 0))
        of_kinks = [times(rate) for times, rate in zip(kinks, rates.kinks, strict=True)]
        cotangents = Rates(stiffness * rates.rows, of_kinks)
        if hessian:
            return self._scaled(self.derivatives.change(self.sizes * v, cotangents)[0]), rates
        return self._scaled(self.derivatives.pullback(cotangents)), rates

    def _scaled(self, gradient: Array) -> Array:
        return jnp.where(self.sizes > 0, self.sizes * gradient, 0)


class Step(NamedTuple):
    x: Array  # (n,) in the variables' sizes
    multipliers: Array  # (num_values − 1,)
    rates: Rates  # of the constraints and of every z, along it

    def plus(self, other: "Step") -> "Step":
        return jax.tree.map(jnp.add, self, other)


def no_step(system: System) -> Step:
    nothing = system.derivatives.nothing
    return Step(jnp.zeros_like(system.sizes), nothing.rows, nothing)
