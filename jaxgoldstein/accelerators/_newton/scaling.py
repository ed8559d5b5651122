"""The problem's own units at the iterate. Nothing else in the method depends on the user's."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import noise, norm, positive_or_one, roundoff, tail
from jaxgoldstein._core.problem import FlatProblem, Scales
from jaxgoldstein._jax.control import only_if
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.model import Reading
from jaxgoldstein.accelerators._newton.state import (
    COLD_START,
    TRIAL,
    WARM_START,
    NewtonState,
    Units,
)
from jaxgoldstein.accelerators._newton.units import measure
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._linearize import Linearization


def remeasured(
    program: Program, problem: FlatProblem, state: NewtonState, reading: Reading, at: Linearization
) -> NewtonState:
    """f's gradient is fresh at each iterate. The rest is measured once x has moved, or has aged."""
    units, line, is_cold = state.units, state.line, state.purpose == COLD_START
    gradient, steepness = _gradients(state, at)
    change = line.length * line.reach + settings.STALE / settings.MAX_AGE
    staleness = jnp.where(state.purpose == TRIAL, units.staleness + change, settings.STALE)

    def measured(_: tuple[Scales, Units]) -> tuple[Scales, Units]:
        scales, has_moved = _resized(problem, state, reading, at.value[0], gradient, steepness)
        scales, fresh = _measured(program, problem, state, reading, scales)
        return scales, fresh._replace(objective=jnp.where(is_cold | has_moved, 0, units.objective))

    before = state.proposal.scales, units._replace(staleness=staleness)
    scales, fresh = only_if(~(staleness < settings.STALE), measured, before)
    rows = jnp.append(norm(fresh.sizes * gradient), tail(scales.rows, 1))
    scales = scales._replace(rows=rows, first_rows=jnp.where(is_cold, rows, scales.first_rows))
    objective = positive_or_one(jnp.maximum(rows[0], settings.MEMORY * fresh.objective))
    return state._replace(
        proposal=state.proposal._replace(scales=scales),
        gradient=gradient,
        units=fresh._replace(objective=objective),
    )


def _measured(
    program: Program, problem: FlatProblem, state: NewtonState, reading: Reading, scales: Scales
) -> tuple[Scales, Units]:
    x, is_cold = state.point.x, state.purpose == COLD_START
    # Variables that are all near 0 may be just setting out, so sizes shrink only as x converges.
    doubt = jnp.fmin(state.progress.error / state.units.objective / settings.SETTLED, 1)
    sizes = jnp.maximum(scales.extent(x), jnp.where(is_cold, 1, doubt) * scales.variables)
    sizes = _units.unless_fixed(problem, _units.within_widths(problem, sizes))
    moves = measure(program, problem, x, sizes, scales.origin, state.seed)
    # The kinks' slopes may cancel in f's gradient, but their rounding errors do not.
    pairs = zip(reading.cotangents, moves.kink_offsets, strict=True)
    own = sum((jnp.sum(jnp.abs(a) * b) for a, b in pairs), moves.offsets[0])
    scales = scales._replace(
        rows=jnp.maximum(moves.rows, moves.totals), offsets=jnp.append(own, tail(moves.offsets, 1))
    )
    pairs = zip(moves.widths, moves.kink_offsets, strict=True)
    return scales, state.units._replace(
        sizes=sizes,
        staleness=jnp.zeros_like(doubt),
        rows=tail(moves.rows, 1),
        widths=moves.widths,
        roundings=[
            roundoff(x) * (settings.LEAST_DIGITS * width + offset) for width, offset in pairs
        ],
    )


def _gradients(state: NewtonState, at: Linearization) -> tuple[Array, Array]:
    """f's gradient, and the size of what f and the constraints exert on each variable."""
    weights = state.point.duals.weights
    rows = [(jnp.arange(weights.size) == 0).astype(weights.dtype)]
    if weights.size > 1:
        # With their own signs, the constraints' gradients would cancel.
        rows.append(weights * noise(weights, state.seed))
    gradients = jax.vmap(at.pullback)(jnp.stack(rows))
    gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
    return gradients[0], jnp.max(jnp.abs(gradients), axis=0)


def _resized(
    problem: FlatProblem,
    state: NewtonState,
    reading: Reading,
    f: Array,
    gradient: Array,
    steepness: Array,
) -> tuple[Scales, Array]:
    """The scales with the variables' present sizes, and whether their origin has just moved."""
    x, scales, is_cold = state.point.x, state.proposal.scales, state.purpose == COLD_START
    outgrown = jnp.max(jnp.abs(x - scales.origin)) > settings.OUTGROWN * jnp.max(scales.variables)
    variables = _units.measured_anew(problem, scales, state.start, x, f, gradient)
    scales = scales._replace(
        variables=jnp.where(is_cold | outgrown, variables, scales.variables),
        gradient=jnp.where(is_cold, gradient, scales.gradient),
    )
    steepness = jnp.maximum(steepness, jnp.abs(scales.gradient))
    level = _units.level_from(problem.level(f))
    if reading.kinks:
        level = jnp.maximum(reading.height(), _units.level_from(level))
    level = jnp.where((state.purpose <= WARM_START) | state.is_restoring, jnp.inf, level)
    return _units.without_offsets(scales, state.start, x, steepness, gradient, level)
