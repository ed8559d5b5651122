"""How near a point is to the end of its stage, and to a certificate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import default_tolerance, norm, positive_or_one, roundoff
from jaxgoldstein._core.problem import FlatProblem, Scales, loose_tolerances
from jaxgoldstein.accelerators._multipliers.merit import Terms, is_barred, slacks
from jaxgoldstein.accelerators._multipliers.state import MultipliersState
from jaxgoldstein.oracles._kinks.program import Program

MAX_STEPS = 50  # of Newton's method in one stage


class Standing(NamedTuple):
    """At the end of a stage. `gap` and `length` are shares of what a certificate allows."""

    allowance: Array  # εδ, in units of f
    gap: Array
    length: Array
    miss: Array  # the equalities' largest violation, as a share of their tolerance
    misfit: Array  # what their violations are worth in f
    is_inside: Array


def natural_curvature(state: MultipliersState) -> Array:
    """(n,) that of a quadratic whose gradient changes by f's own over the variables' sizes."""
    sizes = state.merit.sizes
    return state.schedule.unit / sizes.size**0.5 / positive_or_one(sizes) ** 2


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
    finest = (
        (state.schedule.aim * default_tolerance(x) / 10) ** 2 * state.schedule.unit * x.size**0.5
    )
    left = _gain_in_sight(problem, state, terms)
    is_still = jnp.all(jnp.abs(state.line.step) <= 4 * roundoff(x) * merit.sizes)
    is_exact = (left <= jnp.maximum(0.1 * moved, finest)) | is_still
    return (is_exact & (steps > 0)) | (steps >= MAX_STEPS) | ~(left > 0) | jnp.isinf(terms.value)


def standing(
    problem: FlatProblem,
    state: MultipliersState,
    terms: Terms,
    values: Array,
    scales: Scales,
    gradient: Array,
) -> Standing:
    """What the search would find here, where f has this gradient, without its probes."""
    x, unit = state.proposal.x, state.schedule.unit
    extent, (delta, eps) = scales.extent(x), loose_tolerances(x)
    plain, shaped = jnp.maximum(
        scales.slopes(x, values[0], gradient), delta * unit / jnp.max(extent)
    )
    size = jnp.maximum(norm(x), jnp.max(extent))
    allowance = delta * eps * jnp.minimum(plain * size, shaped * jnp.max(extent) * x.size**0.5)

    forces = terms.duals.weights
    gap = jnp.sum(problem.ineq_of(jnp.where(forces != 0, forces * jnp.abs(values), 0)))
    gap += barrier_gap(problem, state)
    for a, excess in zip(terms.cotangents, terms.excesses, strict=True):
        gap += jnp.sum(jnp.abs(a) * excess)
    length = jnp.sqrt(_gain_in_sight(problem, state, terms) * unit / x.size**0.5)
    return Standing(
        allowance=allowance,
        gap=gap / allowance,
        length=length / (eps * shaped * jnp.max(extent)),
        miss=jnp.max(jnp.abs(problem.eq_of(values)) / scales.eq_tolerances(problem), initial=0),
        misfit=jnp.sum(jnp.abs(problem.eq_of(forces * values))),
        is_inside=jnp.all(problem.ineq_of(values) < -scales.margins(problem)),
    )


def _gain_in_sight(problem: FlatProblem, state: MultipliersState, terms: Terms) -> Array:
    return jnp.sum(
        terms.gradient**2 / (natural_curvature(state) + barrier_curvature(problem, state))
    )


def barrier_gap(problem: FlatProblem, state: MultipliersState) -> Array:
    mu = state.merit.mu
    if not problem.bounded:
        return jnp.zeros_like(mu)
    return mu * jnp.sum(is_barred(problem, state.merit, state.proposal.x)).astype(mu.dtype)
