"""The scales that a stage works in. They are measured again before each, since x has moved."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, noise, norm
from jaxgoldstein._core.problem import FlatProblem, Scales
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._multipliers.merit import Terms
from jaxgoldstein.accelerators._multipliers.state import FIRST, MultipliersState
from jaxgoldstein.accelerators._multipliers.units import Units, measure
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._linearize import Linearization


def gradients_at(state: MultipliersState, terms: Terms, at: Linearization) -> tuple[Array, Array]:
    """f's gradient, and the size of what f and the constraints exert on each variable."""
    weights = terms.duals.weights
    rows = [(jnp.arange(weights.size) == 0).astype(weights.dtype)]
    if weights.size > 1:
        # With their own signs, the constraints' forces would cancel.
        rows.append(weights * noise(weights, state.seed))
    gradients = jax.vmap(at.pullback)(jnp.stack(rows))
    gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
    return gradients[0], jnp.max(jnp.abs(gradients), axis=0)


def resized(
    problem: FlatProblem,
    state: MultipliersState,
    terms: Terms,
    f: Array,
    gradient: Array,
    steepness: Array,
) -> tuple[Scales, Array]:
    """The scales with the variables' present sizes, and whether their origin has just moved."""
    x, scales, is_cold = state.proposal.x, state.proposal.scales, is_cold_start(state)
    outgrown = jnp.max(jnp.abs(x - scales.origin)) > 3 * jnp.max(scales.variables)
    variables = _units.measured_anew(problem, scales, state.start, x, f, gradient)
    scales = scales._replace(
        variables=jnp.where(is_cold | outgrown, variables, scales.variables),
        gradient=jnp.where(is_cold, gradient, scales.gradient),
    )
    steepness = jnp.maximum(steepness, jnp.abs(scales.gradient))
    level = _units.level_from(problem.level(f))
    if terms.cotangents:
        level = jnp.maximum(sum(map(jnp.sum, terms.heights)), _units.level_from(level))
    level = jnp.where(state.purpose == FIRST, jnp.inf, level)
    return _units.without_offsets(scales, state.start, x, steepness, gradient, level)


def remeasured(
    program: Program,
    problem: FlatProblem,
    state: MultipliersState,
    terms: Terms,
    scales: Scales,
    gradient: Array,
) -> tuple[Scales, Array, Units]:
    """The problem's scales, how far each variable is free to move, and what that moves."""
    x, is_cold = state.proposal.x, is_cold_start(state)
    sizes = _units.within_widths(problem, jnp.where(is_cold, scales.variables, scales.extent(x)))
    if problem.bounded:
        lower, upper = problem.box(x)
        sizes = jnp.where(upper > lower, sizes, 0)
    units = measure(program, problem, x, sizes, scales.origin, state.seed)
    rows = jnp.append(norm(sizes * gradient), jnp.maximum(units.rows, units.totals)[1:])
    first_rows = jnp.where(is_cold, rows, scales.first_rows)
    # The kinks' slopes may cancel in f's gradient, but their rounding errors do not.
    moves = zip(terms.cotangents, units.kink_offsets, strict=True)
    own = sum((jnp.sum(jnp.abs(a) * b) for a, b in moves), units.offsets[0])
    offsets = jnp.append(own, units.offsets[1:])
    return scales._replace(rows=rows, first_rows=first_rows, offsets=offsets), sizes, units


def zoomed(state: MultipliersState, scales: Scales) -> MultipliersState:
    """The schedule in the smaller sizes, with each kink about as stiff as it was."""
    x, schedule = state.proposal.x, state.schedule
    ratio = norm(scales.extent(x)) / norm(state.proposal.scales.extent(x))
    schedule = schedule._replace(
        firmness=ratio * schedule.firmness,
        unit=ratio * schedule.unit,
        error=jnp.full_like(ratio, jnp.inf),
        reached_at=count(0),
    )
    return state._replace(schedule=schedule)


def is_cold_start(state: MultipliersState) -> Array:
    return (state.purpose == FIRST) & ~state.is_warm
