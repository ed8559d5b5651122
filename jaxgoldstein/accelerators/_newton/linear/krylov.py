"""Conjugate gradients on H + JᵀC⁻¹J, and iterative refinement of C's regularisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, dot, norm
from jaxgoldstein._jax.control import only_if, varying_with, while_loop
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.linear.layout import Layout
from jaxgoldstein.accelerators._newton.linear.preconditioner import Preconditioner
from jaxgoldstein.accelerators._newton.linear.system import Step, System, no_step


class Accuracy(NamedTuple):
    """What may be left."""

    decrease: Array  # of the quadratic model, in units of f
    gradient: Array  # the norm of the first equation's residual
    rows: Array  # that of the second's, with each row in its own size
    products: Array  # the most to spend


class Progress(NamedTuple):
    step: Step
    residual: Array  # of the first equation
    products: Array
    is_definite: Array  # whether every direction has had positive curvature


class _Conjugate(NamedTuple):
    found: Progress
    row_residual: Array  # the outer rows' residual
    direction: Array
    energy: Array  # the residual's, in the preconditioner's norm
    first_energy: Array
    goes_on: Array


def refined(
    layout: Layout,
    system: System,
    preconditioner: Preconditioner,
    right: tuple[Array, Array],
    accuracy: Accuracy,
) -> Progress:
    """Each round solves with the regularised C, for what the last has left with the true one."""

    def row_residual_of(step: Step) -> Array:
        return right[1] - step.rates.rows + system.compliance * step.multipliers

    def one_round(
        carry: tuple[Array, Progress, Array, Array],
    ) -> tuple[Array, Progress, Array, Array]:
        rounds, found, _, before = carry
        found = _solve(layout, system, preconditioner, found, row_residual_of(found.step), accuracy)
        left = norm(row_residual_of(found.step) / system.rows)
        goes_on = (left > accuracy.rows) & (left < settings.REFINEMENT_RATE * before)
        goes_on &= (rounds < settings.MAX_REFINEMENTS) & found.is_definite
        return rounds + 1, found, goes_on, left

    unknown = jnp.full_like(system.natural, jnp.inf)
    start = Progress(no_step(system), right[0], count(0), unknown > 0)
    first = varying_with((count(0), start, unknown > 0, unknown), (right, preconditioner))
    if not system.compliance.size:
        return one_round(first)[1]
    return while_loop(lambda carry: carry[2], one_round, first)[1]


def _solve(
    layout: Layout,
    system: System,
    preconditioner: Preconditioner,
    before: Progress,
    row_residual: Array,
    accuracy: Accuracy,
) -> Progress:
    """The outer rows' multipliers take up their part of the residual at each iteration, so that
    no digits cancel (Gould, Hribar and Nocedal, SIAM J. Sci. Comput. 23, 2001).
    """
    compliance = preconditioner.compliance
    stiffness, outer_stiffness = (
        jnp.where(rows, 1 / compliance, 0) for rows in (~layout.is_outer, layout.is_outer)
    )
    kinks = [curvature.times for curvature in system.curvatures]

    def advance(now: _Conjugate) -> _Conjugate:
        found, p = now.found, now.direction
        image, rates = system.times(p, stiffness, kinks, hessian=True)
        image += system.diagonal * p
        curvature = dot(p, image) + dot(rates.rows, outer_stiffness * rates.rows)
        length = jnp.where(curvature > 0, now.energy / curvature, 0)
        move = Step(p, stiffness * rates.rows, rates)
        found = Progress(
            found.step.plus(jax.tree.map(lambda a: length * a, move)),
            found.residual - length * image,
            found.products + 1,
            curvature > 0,
        )
        # After a step with the matrix's own factor, a small residual needs no second look.
        is_solved = (
            layout.is_whole and norm(found.residual) <= settings.FORCING**2 * accuracy.gradient
        )
        return now._replace(
            found=found,
            row_residual=now.row_residual - length * rates.rows,
            goes_on=now.goes_on ^ is_solved,
        )

    def iterate(now: _Conjugate) -> _Conjugate:
        found, is_first = now.found, jnp.isinf(now.energy)
        z, dy, residual = preconditioner.apply(layout, system, found.residual, now.row_residual)
        row_residual = now.row_residual + compliance * dy
        energy = dot(residual, z) + dot(row_residual, outer_stiffness * row_residual)
        first_energy = jnp.where(is_first, energy, now.first_energy)
        is_rough = energy > jnp.minimum(accuracy.decrease, settings.FORCING**2 * first_energy)
        goes_on = (is_rough | (norm(residual) > accuracy.gradient)) & (energy > 0)
        goes_on &= (found.products < accuracy.products) & found.is_definite
        step = found.step._replace(multipliers=found.step.multipliers + dy)
        direction = z + energy / now.energy * now.direction
        found = found._replace(step=step, residual=residual)
        now = _Conjugate(found, row_residual, direction, energy, first_energy, goes_on)
        return only_if(goes_on, advance, now)

    if not layout.is_outer.all():
        step = before.step._replace(multipliers=before.step.multipliers - stiffness * row_residual)
        residual = before.residual + system.pullback(stiffness * row_residual)
        before = before._replace(step=step, residual=residual)
    unknown = jnp.full_like(system.natural, jnp.inf)
    first = _Conjugate(
        before, row_residual, jnp.zeros_like(system.sizes), unknown, unknown, unknown > 0
    )
    return while_loop(lambda now: now.goes_on, iterate, first).found
