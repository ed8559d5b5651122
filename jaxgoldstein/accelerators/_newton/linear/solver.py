"""Damps Newton's equations until they are positive definite, and solves them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, count, roundoff, select
from jaxgoldstein._jax.control import cond, only_if, varying_with, while_loop
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.linear import krylov, preconditioner
from jaxgoldstein.accelerators._newton.linear.krylov import Accuracy, Progress
from jaxgoldstein.accelerators._newton.linear.layout import Layout, Plan
from jaxgoldstein.accelerators._newton.linear.preconditioner import Matrix, Preconditioner
from jaxgoldstein.accelerators._newton.linear.system import Step, System, no_step


class Effort(NamedTuple):
    """What one solve tells the next."""

    damping: Array  # added to H's diagonal
    shift: Array  # added to the preconditioner's alone
    is_slow: Array  # whether the plan's first layout has proved so
    products: Array  # in the whole solve


def solve(
    plan: Plan, system: System, right: tuple[Array, Array], accuracy: Accuracy, effort: Effort
) -> tuple[Step, Effort]:
    """The step is 0 if none could be found."""

    def first() -> tuple[Step, Effort]:
        if plan.second is None:
            return _solve(plan.first, plan, system, right, accuracy, effort)
        most = jnp.minimum(accuracy.products, plan.patience)
        step, after = _solve(
            plan.first, plan, system, right, accuracy._replace(products=most), effort
        )
        return step, after._replace(is_slow=after.products - effort.products >= most)

    if (second := plan.second) is None:
        return first()
    is_slow = varying_with(effort.is_slow, right)
    return cond(is_slow, lambda: _solve(second, plan, system, right, accuracy, effort), first)


def factorised(layout: Layout, plan: Plan, system: System) -> Preconditioner:
    """For many solves with one matrix, which must not be damped. The preconditioner may be."""
    matrix = preconditioner.assemble(layout, system, plan.widest)

    def attempt(carry: tuple[Array, Preconditioner]) -> tuple[Array, Preconditioner]:
        failures = carry[0]
        shift = (
            roundoff(system.sizes)
            * system.natural
            * (10 ** failures.astype(matrix.diagonal.dtype) - 1)
        )
        return failures + 1, _factorise(layout, plan, system, matrix, shift, failures)

    blank = jax.tree.map(
        lambda a: jnp.full(a.shape, jnp.nan, a.dtype), jax.eval_shape(attempt, (count(0), None))[1]
    )
    return while_loop(
        lambda carry: ~carry[1].is_sound() & (carry[0] < settings.MAX_CORRECTIONS),
        attempt,
        varying_with((count(0), blank), matrix),
    )[1]


def _factorise(
    layout: Layout, plan: Plan, system: System, matrix: Matrix, shift: Array, failures: Array
) -> Preconditioner:
    """A failure may be rounding's, so each allows for more of that."""
    ulps = settings.ROUNDING_ULPS * 10 ** jnp.minimum(failures, 3).astype(shift.dtype)
    rounding = ulps * roundoff(shift)
    return preconditioner.factorise(layout, system, matrix, shift, rounding, plan.widest)


def _solve(
    layout: Layout,
    plan: Plan,
    system: System,
    right: tuple[Array, Array],
    accuracy: Accuracy,
    effort: Effort,
) -> tuple[Step, Effort]:
    """Wächter and Biegler's inertia correction. A Cholesky factor exists only if none is needed.

    Where M is not the whole matrix, its failure says nothing of that. Then it is shifted alone, and
    the matrix only when conjugate gradients meet negative curvature.
    """
    matrix = preconditioner.assemble(layout, system, plan.widest)
    if layout.is_good:
        accuracy = accuracy._replace(
            products=jnp.minimum(accuracy.products, settings.MAX_FACTORED_PRODUCTS)
        )
    nothing = no_step(system)
    failure = Progress(nothing, right[0], count(0), jnp.zeros((), bool))

    def attempt(carry: tuple[Array, Step, Effort, Array]) -> tuple[Array, Step, Effort, Array]:
        failures, _, (damping, shift, is_slow, products), _ = carry
        factors = _factorise(layout, plan, system, matrix, damping + shift, failures)
        has_factors = factors.is_sound()
        damped = system._replace(diagonal=system.diagonal + damping)
        found = only_if(
            has_factors, lambda _: krylov.refined(layout, damped, factors, right, accuracy), failure
        )
        is_solved = found.is_definite & all_finite(found.step.x)
        growth = jnp.where(
            failures < 2, settings.DAMPING_GROWTH, settings.FAST_DAMPING_GROWTH
        ).astype(shift.dtype)
        shifts_alone = ~has_factors & (not layout.is_whole)
        shift = jnp.where(shifts_alone, growth * jnp.maximum(shift, damping), shift)
        damping = jnp.where(is_solved | shifts_alone, damping, growth * damping)
        after = Effort(damping, shift, is_slow, products + found.products)
        return failures + 1, found.step, after, is_solved

    start = varying_with((count(0), nothing, effort, jnp.zeros((), bool)), (matrix, right))
    _, step, effort, is_solved = while_loop(
        lambda carry: ~carry[3] & (carry[0] < settings.MAX_CORRECTIONS), attempt, start
    )
    return select(is_solved, step, nothing), effort
