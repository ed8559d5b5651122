"""The function that the quasi-Newton accelerator minimises, and its known derivatives.

Inside the feasible set it is f, plus μ(q − 1 − log q) for each slack, q = min(slack/reach, 1),
plus ν·c + ρc²/2 for each equality c. Cutting the barrier off at its reach keeps a constraint that
is far away from pushing x to infinity.

While restoring feasibility, f is left out and each inequality costs ½·max(g/reach + margin, 0)².
An inequality that leaves no interior keeps such a penalty afterwards, which stiffens as μ falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import tail
from jaxgoldstein._core.problem import FlatProblem, with_bounds


class Merit(NamedTuple):
    """The merit function's parameters. Slacks run over the inequalities, then over any bounds."""

    restoring: Array
    mu: Array
    margin: Array  # how far inside the inequalities restoration aims, relative to their reach
    reach: Array  # (slacks,) 0 for a constraint that is flat, and so only limits the domain
    nu: Array  # (num_eq,)
    rho: Array  # in units of f, for equalities divided by `eq_units`
    eq_units: Array  # (num_eq,)
    funnel: Array  # how far the equalities may stray, in those units
    penalties: Array  # (slacks,) the weight of a penalty that stands in for the barrier, or 0


class Terms(NamedTuple):
    """The merit function at a point."""

    value: Array  # infinite outside its domain
    weights: Array  # (num_values,) its derivative with respect to each of the problem's values
    bound_gradient: Array  # (n,) the gradient of the bounds' barrier


def num_slacks(problem: FlatProblem) -> int:
    return problem.num_ineq + 2 * problem.size * problem.bounded


def has_levels(problem: FlatProblem) -> bool:
    """Whether the merit is more than f alone."""
    return problem.num_values > 1 or problem.bounded


def slacks(problem: FlatProblem, x: Array, values: Array) -> Array:
    if not problem.bounded:
        return -problem.ineq_of(values)
    return -jnp.concatenate([problem.ineq_of(values), problem.bound_values(x)])


def barred(merit: Merit, slack: Array) -> Array:
    """Which slacks the barrier acts on."""
    return (slack < merit.reach) & (merit.reach > 0) & (merit.penalties == 0)


def merit_terms(problem: FlatProblem, merit: Merit, x: Array, values: Array) -> Terms:
    if not has_levels(problem):
        value = jnp.where(jnp.isfinite(values[0]), values[0], jnp.inf)
        return Terms(value, jnp.ones_like(values), jnp.zeros_like(x))
    slack = slacks(problem, x, values)
    reach = jnp.where(merit.reach > 0, merit.reach, 1)
    soft, near = merit.penalties > 0, barred(merit, slack)
    q = jnp.where(near, slack / reach, 1)
    shortfall = jnp.where(soft & (merit.reach > 0), jnp.maximum(merit.margin - slack / reach, 0), 0)
    multipliers = (merit.mu * (1 / q - 1) + merit.penalties * shortfall) / reach
    c = problem.eq_of(values) / merit.eq_units
    value = (
        jnp.where(merit.restoring, 0, values[0])
        + jnp.sum(merit.mu * (q - 1 - jnp.log(q)) + merit.penalties * shortfall**2 / 2)
        + jnp.sum(merit.nu * problem.eq_of(values) + merit.rho * c**2 / 2)
    )
    defined = jnp.all((slack >= 0) | (soft & ~jnp.isnan(slack))) & jnp.isfinite(value)
    # A weak penalty may be unbounded below, so the domain ends at the funnel.
    defined &= merit.restoring | jnp.all(jnp.abs(jnp.concatenate([c, shortfall])) < merit.funnel)
    m = problem.num_ineq
    objective = jnp.where(merit.restoring, 0, jnp.ones(1, x.dtype))
    weights = jnp.concatenate(
        [objective, multipliers[:m], merit.nu + merit.rho * c / merit.eq_units]
    )
    bound_gradient = with_bounds(jnp.zeros_like(x), tail(multipliers, m))
    return Terms(jnp.where(defined, value, jnp.inf), weights, bound_gradient)


def root_curvatures(merit: Merit, slack: Array, duals: Array) -> Array:
    """The square root of the merit's curvature in each slack.

    The barrier's own is μ/slack². Writing it as dual/slack, with the dual kept from the last step,
    makes the first step after a cut in μ land on the new path (Nocedal and Wright, section 19.3).
    """
    is_violated = (merit.penalties > 0) & (slack < merit.margin * merit.reach) & (merit.reach > 0)
    barrier = jnp.where(barred(merit, slack), jnp.sqrt(duals) / jnp.sqrt(slack), 0)
    return jnp.where(is_violated, jnp.sqrt(merit.penalties) / merit.reach, barrier)
