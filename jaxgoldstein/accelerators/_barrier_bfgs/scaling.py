"""The problem's scales, as the barrier accelerator measures them."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import dot, norm, positive_or_one, select
from jaxgoldstein._core.problem import FlatProblem, Scales, guess_scales
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs import settings
from jaxgoldstein.accelerators._barrier_bfgs.state import BarrierState, Point, Trial, knows_rows


def at_trial(problem: FlatProblem, state: BarrierState, trial: Trial) -> Scales:
    """Each row is measured afresh if its gradient is at hand."""
    scales = state.proposal.scales
    if not knows_rows(problem, state):
        return scales
    measured = with_rows(problem, state, scales, trial.point, trial.extent)
    return select(jnp.isfinite(trial.value), measured, scales)


def at_new_stage(
    problem: FlatProblem, state: BarrierState, point: Point, anew: Array
) -> tuple[Scales, Array]:
    """The scales, and how far each variable is free to move."""
    x, gradient, scales = point.x, point.jacobian[0], state.proposal.scales
    variables = _units.measured_anew(problem, scales, state.start, x, point.values[0], gradient)
    variables = jnp.where(anew, variables, scales.variables)
    # Sizes err on the large side, since BFGS is quick to shrink its steps and slow to grow them.
    sizes = _units.within_widths(problem, jnp.maximum(variables, jnp.abs(x - scales.origin)))
    if knows_rows(problem, state):
        scales = with_rows(problem, state, scales, point, sizes)
    else:
        rows, offsets = _units.sampled_row_sizes(problem, x, [sizes, scales.origin], state.seed)
        scales = scales._replace(rows=rows, offsets=offsets)
    kept = select(anew, (gradient, scales.rows), (scales.gradient, scales.first_rows))
    scales = scales._replace(variables=variables, gradient=kept[0], first_rows=kept[1])
    return scales, _units.unless_fixed(problem, sizes)


def in_hindsight(problem: FlatProblem, state: BarrierState, x: Array) -> tuple[Scales, Array]:
    """The scales with the sizes that the answer x shows, and whether their origin has moved."""
    scales, base = state.proposal.scales, state.base
    # A constraint's gradient counts as much as f's.
    slopes = jnp.abs(base.jacobian)
    slopes = jnp.concatenate([jnp.maximum(slopes[:1], jnp.abs(scales.gradient)[None]), slopes[1:]])
    effects = dot(slopes, scales.extent(x))
    steepness = dot(positive_or_one(effects[0]) / positive_or_one(effects), slopes)
    sizes = _units.sizes_in_hindsight(scales, state.start, x, base.jacobian[0])
    level = _units.level_from(problem.level(base.values[0]))
    scales = scales._replace(variables=sizes)
    return _units.without_offsets(scales, state.start, x, steepness, base.jacobian[0], level)


def with_rows(
    problem: FlatProblem, state: BarrierState, scales: Scales, point: Point, sizes: Array
) -> Scales:
    rows, offsets = norm(point.jacobian[None] * jnp.stack([sizes, scales.origin])[:, None])
    if not problem.num_eq:
        return scales._replace(rows=rows, offsets=offsets)
    # One variable's growth must not loosen an equality through the size it lends to the others.
    lent = jnp.minimum(sizes, guess_scales(problem, state.start).variables)
    own, borrowed = (
        norm(problem.eq_of(point.jacobian) * a[None, :]) for a in (point.x - scales.origin, lent)
    )
    eq_rows = jnp.maximum(own, jnp.minimum(borrowed, state.eq_ceilings))
    rows = jnp.concatenate([rows[: 1 + problem.num_ineq], eq_rows])
    return scales._replace(rows=rows, offsets=offsets)


def is_outgrown(scales: Scales, x: Array) -> Array:
    """Whether the start misjudged the size of x, so that μ and the metric are far too small."""
    return jnp.max(jnp.abs(x - scales.origin)) > settings.OUTGROWN * jnp.max(scales.variables)
