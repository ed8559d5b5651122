"""A primal-dual barrier method, after Wächter and Biegler (Math. Programming 106, 2006).

docs/methods.md has it as pseudocode. Its line numbers are on the right of `update` and `_iterate`.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, roundoff, select, tail
from jaxgoldstein._core.problem import FlatProblem, guess_scales
from jaxgoldstein._jax.control import cond
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._base import Accelerator, first_proposal
from jaxgoldstein.accelerators._newton import (
    barrier,
    direction,
    interior,
    line_search,
    model,
    phases,
    review,
    scaling,
    schedule,
    settings,
)
from jaxgoldstein.accelerators._newton.linear import plan_for
from jaxgoldstein.accelerators._newton.linear.solver import Effort
from jaxgoldstein.accelerators._newton.state import (
    COLD_START,
    SAME_POINT,
    TRIAL,
    Barrier,
    Line,
    NewtonState,
    Point,
    Restoration,
    Smoothing,
    Units,
    first_progress,
)
from jaxgoldstein.oracles._kinks.bound import Hint
from jaxgoldstein.oracles._kinks.lagrangian import Duals
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._linearize import Linearization


@dataclasses.dataclass(frozen=True)
class Newton(Accelerator):
    program: Program = None  # type: ignore[assignment]  # until the solve has read the functions

    name = "newton"
    finds_feasible_points = True

    def update(
        self, problem: FlatProblem, state: NewtonState, at_proposal: Linearization
    ) -> NewtonState:
        is_taken, there = line_search.judge(self.program, problem, state, at_proposal.value)  # 1
        on_line = state.purpose == TRIAL
        return cond(
            is_taken | ~on_line,
            lambda: self._iterate(problem, select(on_line, there, state), at_proposal),
            lambda: line_search.backtrack(problem, state),
        )

    def _iterate(self, problem: FlatProblem, state: NewtonState, at: Linearization) -> NewtonState:
        program, values = self.program, at.value
        reading = model.read(program, problem, state.point.x, state.point.duals)
        state = scaling.remeasured(program, problem, state, reading, at)  # 2
        state = state._replace(point=barrier.with_slacks_reset(problem, state, state.point, values))
        now = review.errors(program, problem, state, reading, values)
        state = schedule.advanced(state, now, values[0])  # 3
        state = interior.with_pinches(problem, state, values, now.is_feasible)
        changes = phases.needs_change(state, now)
        state = review.concluded(program, problem, state, reading, values, now, changes)  # 4

        def stay() -> NewtonState:
            stays = select(changes, phases.changed(problem, state, now, values), state)  # 5
            return stays._replace(purpose=count(SAME_POINT))

        def step() -> NewtonState:
            plan = plan_for(program, problem, state.point.x)
            found = direction.newton_step(program, plan, problem, state, reading, values, now)  # 6
            return line_search.opened(problem, *found, values)  # 7

        return cond(changes | state.progress.has_failed, stay, step)

    def budget(self, problem: FlatProblem) -> int:
        return settings.MAX_TRIALS * settings.MAX_ITERATIONS

    def init(self, problem: FlatProblem, x: Array, seed: Array) -> NewtonState:
        zero, no, none = jnp.zeros((), x.dtype), jnp.zeros((), bool), count(0)
        nudged = _units.nudged(problem, x, settings.FIRST_DEPTH, seed)
        weights = (jnp.arange(problem.num_values) == 0).astype(x.dtype)
        slacks, per_bound = (
            jnp.zeros(k, x.dtype) for k in (problem.num_ineq, 2 * x.size * problem.bounded)
        )
        point = Point(nudged, slacks + 1, Duals(self.program.zeros(x), weights), per_bound)
        per_kink = [a + 1 for a in self.program.outer_zeros(x)]
        return NewtonState(
            proposal=first_proposal(problem, nudged, guess_scales(problem, x)),
            purpose=count(COLD_START),
            start=x,
            seed=seed,
            point=point,
            gradient=jnp.zeros_like(x),
            units=Units(jnp.ones_like(x), zero, zero + 1, tail(weights, 1) + 1, per_kink, per_kink),
            barrier=Barrier(
                jnp.concatenate([slacks, per_bound]),
                slacks,
                list(map(Smoothing, per_kink, point.duals.slopes, per_kink)),
            ),
            line=Line(point, zero, zero, zero, none, zero, zero, zero, zero, no),
            effort=Effort(zero, zero, no, none),
            progress=first_progress(zero),
            restoration=Restoration(zero, zero, zero + jnp.inf),
        )

    def restart(
        self, problem: FlatProblem, state: NewtonState, x: Array, gain: Array
    ) -> NewtonState:
        """The search was not satisfied. Go on to more digits, from x if that lies elsewhere."""
        progress = state.progress
        is_apart = jnp.any(jnp.abs(x - state.point.x) > settings.FIRST_DEPTH * state.units.sizes)
        returns = (is_apart | progress.has_failed) & (progress.returns < settings.MAX_RETURNS)
        progress = phases.afresh(progress)._replace(
            aim=jnp.where(returns, progress.aim, progress.aim / settings.AIM_CUT),
            returns=progress.returns + returns,
        )
        state = state._replace(
            proposal=state.proposal._replace(done=progress.has_failed), progress=progress
        )
        return select(returns, phases.nearby(problem, state, x), state)

    def warm(self, problem: FlatProblem, state: NewtonState, previous: NewtonState) -> NewtonState:
        scales = previous.proposal.scales._replace(pinched=state.proposal.scales.pinched)
        learnt = state._replace(
            proposal=state.proposal._replace(scales=scales),
            point=previous.point,
            units=previous.units,
            effort=state.effort._replace(is_slow=previous.effort.is_slow),
        )
        is_useful = previous.proposal.interior & ~previous.progress.has_failed
        return select(is_useful, phases.nearby(problem, learnt, state.start), state)

    def hurried(self, state: NewtonState, wanted: Array) -> NewtonState:
        return state._replace(progress=state.progress._replace(is_hurried=wanted))

    def last_point(self, state: NewtonState, best: Array) -> Array:
        """A last step has been taken, and not yet evaluated."""
        return jnp.where(state.progress.has_failed, best, state.proposal.x)

    def has_final_word(self, state: NewtonState) -> Array:
        return jnp.isfinite(state.restoration.least_violation)

    def least_violation(self, problem: FlatProblem, state: NewtonState) -> Array:
        return state.restoration.least_violation

    def hint(self, state: NewtonState) -> Hint:
        duals, units = state.point.duals, state.units
        # The barrier leaves each inactive constraint a multiplier, which is 0 if rounding hides it.
        weights = tail(duals.weights, 1)
        is_hidden = jnp.abs(weights) * units.rows < roundoff(weights) * units.objective
        weights = jnp.append(jnp.ones_like(duals.weights[0]), jnp.where(is_hidden, 0, weights))
        duals, progress = duals._replace(weights=weights), state.progress
        x, start = state.point.x, state.start
        return Hint(duals, state.gradient, x, progress.objective, start, progress.balance)
