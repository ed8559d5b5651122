"""How near a point is to the end of its stage, and to a certificate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core import accuracy
from jaxgoldstein._core.arrays import default_tolerance, norm, positive_or_one, roundoff
from jaxgoldstein._core.problem import FlatProblem, Scales, loose_tolerances
from jaxgoldstein.accelerators._multipliers.merit import Terms, is_barred, slacks
from jaxgoldstein.accelerators._multipliers.state import MultipliersState
from jaxgoldstein.oracles._kinks.program import Program

MAX_STEPS = 50  # of Newton's method in one stage
CHEAP = 3000  # products, up to which more digits than a certificate needs are worth having
VALUE_ULPS = 100  # of f: a smaller gain does not show in a sum of many terms
BOUND_ULPS = 16  # of x: the gap that the barrier's least slack leaves, with room to spare
HEADROOM = 100  # how far f's slope may exceed the forces in balance, and still give the scale


class Standing(NamedTuple):
    """At the end of a stage. The first six are in units of f."""

    gap: Array
    length: Array  # the gain in sight, if each variable moved by its size
    gap_goal: Array  # what a certificate allows them, with any steep term left out of its scale
    length_goal: Array
    rounding: Array  # of the gap
    allowance: Array  # εδ, where ε follows the steepest term
    error: Array  # the larger of the gap and the length, as a share of what that allows
    miss: Array  # the equalities' largest violation, as a share of their tolerance
    misfit: Array  # what their violations are worth in f
    is_inside: Array


def is_dear(state: MultipliersState) -> Array:
    return (state.newton.products > CHEAP) & ~state.newton.is_direct


def level_of(
    program: Program, problem: FlatProblem, state: MultipliersState, terms: Terms
) -> Array:
    """The size of what is in play in f. Neither a constant nor a settled steep term adds to it."""
    forces = jnp.abs(terms.duals.weights * state.proposal.scales.rows)[1:]
    number = jnp.sum(forces > 0).astype(forces.dtype)
    # In a geometric mean, a row that holds a steep term back counts for little.
    typical = jnp.exp(jnp.sum(jnp.log(positive_or_one(forces))) / positive_or_one(number))
    level = typical * number**0.5 + _length(problem, state, terms) + barrier_gap(problem, state)
    parts = (terms.heights, terms.cotangents, state.merit.stiffness)
    for kinks, height, a, c in zip(program.kinks, *parts, strict=True):
        # Of a term far from its kink, all but what x's size can change is a constant.
        reach = a * state.schedule.firmness / c * kinks.slopes.radius**2
        level += jnp.sum(jnp.where(kinks.is_switched | (a < 0), height, jnp.minimum(height, reach)))
    return jnp.where(is_dear(state), jnp.inf, level)


def scale_of(unit: Array, level: Array) -> Array:
    """`unit`, cut towards the level. With half the digits gone, the rest is left to rounding."""
    return jnp.clip(HEADROOM * level, roundoff(unit) ** 0.5 * unit, unit)


def natural_curvature(state: MultipliersState) -> Array:
    """(n,) that of a quadratic whose gradient changes by f's own over the variables' sizes."""
    sizes = state.merit.sizes
    return state.schedule.scale / sizes.size**0.5 / positive_or_one(sizes) ** 2


def barrier_curvature(problem: FlatProblem, state: MultipliersState) -> Array:
    """Written with the last step's duals, it makes one step follow a cut in μ."""
    x = state.proposal.x
    if not problem.bounded:
        return jnp.zeros_like(x)
    ratios = state.bound_duals / slacks(problem, x)
    return jnp.sum(jnp.where(is_barred(problem, state.merit, x), ratios, 0), axis=0)


def is_stage_over(
    program: Program, problem: FlatProblem, state: MultipliersState, terms: Terms
) -> Array:
    """Rockafellar's test: a stage need be no more exact than its multipliers are."""
    merit, x, steps = state.merit, state.proposal.x, state.newton.steps
    moves = (terms.duals.weights - merit.duals.weights) ** 2 / merit.penalties
    moved = jnp.sum(moves[1:]) + barrier_gap(problem, state)
    parts = (terms.duals.slopes, merit.duals.slopes, terms.cotangents, merit.stiffness)
    for kinks, s, y, a, c in zip(program.kinks, *parts, strict=True):
        moved += jnp.sum(jnp.abs(a) * kinks.apply(kinks.slopes.total, (s - y) ** 2) / c)
    unit, length = state.schedule.unit, _length(problem, state, terms)
    scale = jnp.minimum(
        state.schedule.scale, scale_of(unit, level_of(program, problem, state, terms))
    )
    finest = jnp.maximum(
        state.schedule.aim * default_tolerance(x) * scale, roundoff(x) ** 0.75 * unit
    )
    is_exact = (length / scale * length * x.size**0.5 <= 0.1 * moved) | (length <= finest / 10)
    # Where one variable's rounding is coarse, it stirs the steps of all.
    sizes = positive_or_one(merit.sizes)
    grain = 4 * roundoff(x) * jnp.max(jnp.abs(x) / sizes, initial=1, where=merit.sizes > 0)
    is_exact |= jnp.all(jnp.abs(state.line.step) <= grain * sizes)
    return (is_exact & (steps > 0)) | (steps >= MAX_STEPS) | ~(length > 0) | jnp.isinf(terms.value)


def standing(
    problem: FlatProblem,
    state: MultipliersState,
    terms: Terms,
    values: Array,
    scales: Scales,
    gradient: Array,
    level: Array,
) -> Standing:
    """What the search would find here, where f has this gradient, without its probes."""
    x, unit = state.proposal.x, state.schedule.unit
    extent, (delta, eps) = scales.extent(x), loose_tolerances(x)
    plain, shaped = jnp.maximum(
        scales.slopes(x, values[0], gradient), delta * unit / jnp.max(extent)
    )
    size = jnp.maximum(norm(x - scales.origin), jnp.max(extent))
    most_gap = delta * eps * jnp.minimum(plain * size, shaped * jnp.max(extent) * x.size**0.5)

    forces = terms.duals.weights
    gap = jnp.sum(problem.ineq_of(jnp.where(forces != 0, forces * jnp.abs(values), 0)))
    gap += barrier_gap(problem, state)
    pairs = zip(terms.cotangents, terms.excesses, strict=True)
    excess = sum(jnp.sum(jnp.abs(a) * e) for a, e in pairs)
    length, most_length = _length(problem, state, terms, 1), eps * shaped * jnp.max(extent)
    allowed = accuracy.allowance(problem, scales, x, values[0], gradient, scales.force(forces))
    scale, least_length = scale_of(unit, level), roundoff(x) ** 0.75 * unit
    # Below this, f's own digits cannot show a gain, or the barrier cannot come closer to a bound.
    rounding = allowed.rounding + VALUE_ULPS * roundoff(x) * jnp.abs(values[0])
    if problem.bounded:
        rounding += BOUND_ULPS * roundoff(x) * jnp.sum(state.bound_duals * jnp.abs(x)[None])
    allowed_gap = jnp.where(excess > allowed.excess, allowed.excess, allowed.gap)
    return Standing(
        gap=gap + excess,
        length=length,
        gap_goal=jnp.minimum(
            jnp.clip(rounding, delta * eps * scale * x.size**0.5, most_gap), allowed_gap
        ),
        length_goal=jnp.minimum(
            jnp.clip(least_length, eps * scale, most_length), allowed.newton_slope
        ),
        rounding=rounding,
        allowance=most_gap,
        error=jnp.maximum((gap + excess) / most_gap, length / most_length),
        miss=jnp.max(jnp.abs(problem.eq_of(values)) / scales.eq_tolerances(problem), initial=0),
        misfit=jnp.sum(jnp.abs(problem.eq_of(forces * values))),
        is_inside=jnp.all(problem.ineq_of(values) < -scales.margins(problem)),
    )


def _length(
    problem: FlatProblem, state: MultipliersState, terms: Terms, power: float = 0.5
) -> Array:
    """‖sizes·gradient‖, less what the barrier's curvature holds back.

    With the power ½ its square follows the gain of a step, and with 1 it follows the step's length.
    """
    held = 1 + barrier_curvature(problem, state) / natural_curvature(state)
    return norm(state.merit.sizes * terms.gradient / held**power)


def barrier_gap(problem: FlatProblem, state: MultipliersState) -> Array:
    if not problem.bounded:
        return jnp.zeros_like(state.schedule.mu)
    return jnp.sum(jnp.where(is_barred(problem, state.merit, state.proposal.x), state.merit.mu, 0))
