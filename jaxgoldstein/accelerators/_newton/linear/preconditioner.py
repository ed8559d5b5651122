"""A layout's approximation to Newton's equations: its matrix M, and its outer rows' complement."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.arrays import count, noise, roundoff
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.linear import cholesky
from jaxgoldstein.accelerators._newton.linear.cholesky import Factor
from jaxgoldstein.accelerators._newton.linear.layout import Layout, Use
from jaxgoldstein.accelerators._newton.linear.system import Curvature, System

NUM_SAMPLES = 4


class Matrix(NamedTuple):
    """M, before any shift."""

    columns: Array
    diagonal: Array
    compliance: Array  # regularised


class Preconditioner(NamedTuple):
    matrix: Factor
    complement: Factor | None
    compliance: Array  # regularised

    def is_sound(self) -> Array:
        return self.matrix.is_sound() & (self.complement is None or self.complement.is_sound())

    def apply(self, layout: Layout, system: System, r: Array, q: Array) -> tuple[Array, ...]:
        """(dx, the outer rows' dy, what that dy leaves of r). Other rows are condensed into r."""
        dy = jnp.zeros_like(q)
        if layout.complement is not None and self.complement is not None:
            row_residual = system.rates(cholesky.solve(layout.matrix, self.matrix, r)).rows - q
            row_residual = row_residual[layout.is_outer]
            dy = _spread(layout, cholesky.solve(layout.complement, self.complement, row_residual))
            r -= system.pullback(dy)
        return cholesky.solve(layout.matrix, self.matrix, r), dy, r


def assemble(layout: Layout, system: System, widest: int) -> Matrix:
    like, is_estimated = system.sizes, ~(layout.is_inner | layout.is_outer)
    powers = np.select(
        [layout.is_inner, layout.is_outer],
        [settings.INNER_COMPLIANCE_POWER, settings.OUTER_COMPLIANCE_POWER],
        settings.ESTIMATED_COMPLIANCE_POWER,
    )
    least = (roundoff(like) ** powers).astype(like.dtype) * system.rows**2 / system.natural
    compliance = jnp.maximum(system.compliance, least * system.is_regularised)

    def terms(uses: set[Use], rows: np.ndarray) -> Callable[[Array], Array] | None:
        if uses.isdisjoint({layout.hessian, *layout.kinks}) and not rows.any():
            return None
        pairs = zip(system.curvatures, layout.kinks, strict=True)
        kinks = [_as_used(curvature, use if use in uses else None) for curvature, use in pairs]
        stiffness = jnp.where(rows, 1 / compliance, 0)
        return lambda v: system.times(v, stiffness, kinks, layout.hessian in uses)[0]

    columns = jnp.zeros_like(like)[None]
    if times := terms({Use.WHOLE, Use.UNCOUPLED}, layout.is_inner):
        columns = cholesky.columns_of(layout.matrix, times, like, widest)
    diagonal = cholesky.diagonal_of(layout.matrix, columns) + system.diagonal
    if times := terms({Use.ESTIMATED}, is_estimated):
        diagonal += _row_norms(times, like)
    if layout.complement is not None:
        # The complement has M's inverse in it, and must keep some digits for the stiff variables.
        least = roundoff(like) ** settings.PIVOT_POWER * system.natural
        diagonal = jnp.where(jnp.abs(diagonal) < least, least, diagonal)
    return Matrix(columns, diagonal, compliance)


def factorise(
    layout: Layout, system: System, matrix: Matrix, shift: Array, rounding: Array, widest: int
) -> Preconditioner:
    """With `shift` added to M's diagonal, and each diagonal raised by the share `rounding`."""
    diagonal = matrix.diagonal + rounding * jnp.abs(matrix.diagonal) + shift
    factor = cholesky.factorise(layout.matrix, matrix.columns, diagonal)
    if layout.complement is None:
        return Preconditioner(factor, None, matrix.compliance)

    def times(u: Array) -> Array:
        v = cholesky.solve(layout.matrix, factor, system.pullback(_spread(layout, u)))
        return system.rates(v).rows[layout.is_outer]

    columns = cholesky.columns_of(layout.complement, times, system.sizes, widest)
    own = cholesky.diagonal_of(layout.complement, columns)
    compliance = jnp.maximum(matrix.compliance, rounding * _spread(layout, own))
    complement = cholesky.factorise(layout.complement, columns, own + compliance[layout.is_outer])
    return Preconditioner(factor, complement, compliance)


def _as_used(curvature: Curvature, use: Use | None) -> Callable[[Array], Array]:
    if use is None:
        return jnp.zeros_like
    return (
        jax.tree_util.Partial(jnp.multiply, curvature.diagonal)
        if use == Use.UNCOUPLED
        else curvature.times
    )


def _row_norms(times: Callable[[Array], Array], like: Array) -> Array:
    """From products with random signs. They are exact for a row with one entry."""

    def add(index: Array, total: Array) -> Array:
        return jnp.hypot(total, times(varying_with(jnp.sign(noise(like, index)), like)))

    total = lax.fori_loop(count(0), count(NUM_SAMPLES), add, jnp.zeros_like(like))
    return total / NUM_SAMPLES**0.5


def _spread(layout: Layout, outer: Array) -> Array:
    """A number for each row: these for the outer rows, and 0 for the rest."""
    if layout.is_outer.all():
        return outer
    return jnp.where(layout.is_outer, outer[np.cumsum(layout.is_outer, dtype=np.int32) - 1], 0)
