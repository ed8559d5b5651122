"""Bertsekas' method of multipliers, with one for each kink and constraint.

    for each stage:
        smooth each kink and constraint around its multiplier     merit.py
        until the gradient is small beside the multipliers' move  review.py
            take a semismooth Newton step                         steps.py, newton.py, lines.py
        set each multiplier to its slope, and stiffen             stages.py, rescaling.py

Since the multipliers converge, the stiffness need not grow without limit. These loops are
flattened: each `update` takes in one evaluation, and proposes the next.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, select
from jaxgoldstein._core.problem import FlatProblem, guess_scales
from jaxgoldstein._jax.control import cond
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._base import Accelerator, first_proposal
from jaxgoldstein.accelerators._multipliers import lines, review, stages, steps
from jaxgoldstein.accelerators._multipliers.merit import Merit, terms_at
from jaxgoldstein.accelerators._multipliers.state import (
    FIRST,
    TRIAL,
    End,
    Line,
    MultipliersState,
    first_newton,
    first_schedule,
)
from jaxgoldstein.oracles._kinks.bound import Duals, Hint
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._linearize import Linearization

WARM_FIRMNESS = 100  # a nearby problem's solution is taken to be within 1% of this one's


@dataclasses.dataclass(frozen=True)
class KinkMultipliers(Accelerator):
    program: Program

    name = "multipliers"
    finds_feasible_points = True

    def update(
        self, problem: FlatProblem, state: MultipliersState, at_proposal: Linearization
    ) -> MultipliersState:
        program, on_line = self.program, state.purpose == TRIAL
        terms = terms_at(program, problem, state.merit, state.proposal.x)
        trial = lines.read_trial(problem, state, terms)
        accepted = ~on_line | lines.accepts(state.line, trial)
        state = steps.learn(program, problem, state, on_line & accepted)
        state = state._replace(schedule=state.schedule._replace(evals=state.schedule.evals + 1))

        def from_here() -> MultipliersState:
            return cond(
                (state.purpose == FIRST) | review.is_stage_over(program, problem, state, terms),
                lambda: stages.next_stage(program, problem, state, terms, at_proposal),
                lambda: steps.newton_step(program, problem, state, terms),
            )

        return cond(accepted, from_here, lambda: steps.another_length(problem, state, trial))

    def budget(self, problem: FlatProblem) -> int:
        return 2 * stages.MAX_EVALS

    def init(self, problem: FlatProblem, x: Array, seed: Array) -> MultipliersState:
        zero, no = jnp.zeros((), x.dtype), jnp.zeros((), bool)
        per_value, scales = jnp.zeros(problem.num_values, x.dtype), guess_scales(problem, x)
        duals = Duals(self.program.zeros(x), per_value)
        stiffness = [a + 1 for a in self.program.outer_zeros(x)]
        per_bound = jnp.zeros((2, x.size * problem.bounded), x.dtype)
        nudged, end = _units.nudged(problem, x, 0.01, seed), End(zero, zero, zero, zero)
        return MultipliersState(
            proposal=first_proposal(problem, nudged, scales),
            purpose=count(FIRST),
            start=x,
            gradient=jnp.zeros_like(x),
            is_warm=no,
            seed=seed,
            merit=Merit(duals, stiffness, per_value + 1, per_value, per_bound, scales.variables),
            bound_duals=per_bound,
            line=Line(x, jnp.zeros_like(x), zero, end, end, end, count(0)),
            newton=first_newton(zero),
            schedule=first_schedule(zero),
        )

    def restart(
        self, problem: FlatProblem, state: MultipliersState, x: Array, gain: Array
    ) -> MultipliersState:
        """The search was not satisfied, so go on to more digits."""
        schedule = state.schedule
        return state._replace(
            proposal=state.proposal._replace(done=schedule.has_failed),
            schedule=schedule._replace(aim=schedule.aim / 30, reached_at=count(0)),
        )

    def warm(
        self, problem: FlatProblem, state: MultipliersState, previous: MultipliersState
    ) -> MultipliersState:
        scales, zero = previous.proposal.scales, jnp.zeros_like(state.schedule.mu)
        depth = zero + 0.01 / WARM_FIRMNESS
        x = _units.displaced(problem, state.start, scales.variables, zero, depth, state.seed)
        warmed = state._replace(
            proposal=state.proposal._replace(x=x, scales=scales),
            is_warm=jnp.ones_like(state.is_warm),
            merit=state.merit._replace(duals=previous.merit.duals),
            schedule=state.schedule._replace(
                firmness=zero + WARM_FIRMNESS,
                unit=previous.schedule.unit,
                scale=previous.schedule.unit,
            ),
        )
        return select(previous.proposal.interior & ~previous.schedule.has_failed, warmed, state)

    def hint(self, state: MultipliersState) -> Hint:
        return Hint(state.merit.duals, state.gradient, state.proposal.x)
