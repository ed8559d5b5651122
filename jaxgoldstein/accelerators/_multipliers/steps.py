"""One Newton step of a stage: its direction, its trials, and what its length teaches."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, positive_or_one, roundoff, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._multipliers import lines, newton, review
from jaxgoldstein.accelerators._multipliers.merit import Terms, curvature_at, slacks
from jaxgoldstein.accelerators._multipliers.state import (
    LOOSEST_FORCING,
    SAME_POINT,
    TRIAL,
    End,
    MultipliersState,
)
from jaxgoldstein.oracles._kinks.program import Program


def newton_step(
    program: Program, problem: FlatProblem, state: MultipliersState, terms: Terms
) -> MultipliersState:
    x, merit = state.proposal.x, state.merit
    diagonal = state.newton.damping * review.natural_curvature(state)
    diagonal += review.barrier_curvature(problem, state)
    product = curvature_at(program, problem, merit, x, terms, state.newton.caution)
    system = newton.System(problem, product, diagonal, merit.sizes)
    step, solver = newton.solve(system, -terms.gradient, state.newton, program.widest)
    line = lines.open_line(x, step, terms)
    proposal = state.proposal._replace(x=lines.point_on(problem, line))
    return state._replace(proposal=proposal, purpose=count(TRIAL), line=line, newton=solver)


def another_length(problem: FlatProblem, state: MultipliersState, trial: End) -> MultipliersState:
    line = lines.narrow(state.line, trial)
    # A line that leads nowhere ends the stage, at its base.
    lost = line.trials >= lines.MAX_TRIALS
    line = line._replace(length=jnp.where(lost, 0, line.length))
    return state._replace(
        proposal=state.proposal._replace(x=lines.point_on(problem, line)),
        purpose=jnp.where(lost, SAME_POINT, state.purpose),
        line=line,
        newton=state.newton._replace(steps=jnp.where(lost, review.MAX_STEPS, state.newton.steps)),
    )


def learn(
    program: Program, problem: FlatProblem, state: MultipliersState, stepped: Array
) -> MultipliersState:
    """After a whole step, trust the model more and solve it better. After a short one, less."""
    line, before = state.line, state.newton
    is_whole, decrement = line.length >= 1, -line.start.slope
    factor = jnp.where(is_whole, 0.2 / line.length, jnp.minimum(0.5 / line.length**0.5, 10))
    # To hold a step back from one wall takes about that wall's share of the step's gain.
    share = 10 * decrement * line.length / (program.num_slopes + problem.num_values)
    caution = jnp.maximum(before.caution * factor, jnp.where(is_whole, 0, share))
    after = before._replace(
        damping=jnp.maximum(before.damping * jnp.minimum(factor, 1), roundoff(factor) ** 0.75),
        caution=jnp.minimum(caution, decrement),
        forcing=jnp.clip(jnp.where(is_whole, 0.5, 3) * before.forcing, 1e-4, LOOSEST_FORCING),
    )
    duals = _next_bound_duals(problem, state) if problem.bounded else state.bound_duals
    after, duals = select(stepped, (after, duals), (before, state.bound_duals))
    return state._replace(newton=after, bound_duals=duals)


def _next_bound_duals(problem: FlatProblem, state: MultipliersState) -> Array:
    """Newton's step on dual·slack = μ, kept near that equation."""
    line, mu, duals = state.line, state.merit.mu, state.bound_duals
    before, after = (positive_or_one(slacks(problem, x)) for x in (line.base, state.proposal.x))
    whole = (mu - duals * jnp.stack([line.step, -line.step])) / before
    duals += jnp.minimum(line.length, 1) * (whole - duals)
    return jnp.clip(duals, mu / after / 10, mu / after * 100)
