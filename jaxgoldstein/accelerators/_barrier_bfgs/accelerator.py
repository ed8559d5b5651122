"""A primal-dual barrier method on BFGS curvature. docs/methods.md has it as pseudocode.

BFGS learns a kink as very high curvature, and converges linearly across it. The barrier's curvature
comes from the constraints' gradients, with primal-dual weights, so BFGS learns only the Lagrangian,
and a cut in μ costs about one step.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, norm, select
from jaxgoldstein._core.problem import FlatProblem, guess_scales, violation
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein._jax.control import cond, only_if
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs import (
    direction,
    levels,
    restarts,
    scaling,
    settings,
    stages,
    trials,
    updates,
    wolfe,
)
from jaxgoldstein.accelerators._barrier_bfgs.bfgs import Dense, dense
from jaxgoldstein.accelerators._barrier_bfgs.lbfgs import Limited, limited
from jaxgoldstein.accelerators._barrier_bfgs.merit import Merit, merit_terms, num_slacks
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    NEW_STAGE,
    BarrierState,
    Line,
    Point,
    Trial,
    knows_rows,
    merit_gradient,
    no_progress,
)
from jaxgoldstein.accelerators._base import Accelerator, first_proposal
from jaxgoldstein.oracles._linearize import Linearization
from jaxgoldstein.oracles._queries import has_few_rows


@dataclasses.dataclass(frozen=True)
class BarrierBFGS(Accelerator):
    memory: int | None = None

    name = "barrier_bfgs"
    finds_feasible_points = True

    def budget(self, problem: FlatProblem) -> int:
        return settings.EVALS_PER_VARIABLE * (min(problem.size, settings.MAX_DENSE_SIZE) + 5)

    def init(self, problem: FlatProblem, x: Array, seed: Array) -> BarrierState:
        zero, no = jnp.zeros((), x.dtype), jnp.zeros((), bool)
        vector, per_value = jnp.zeros_like(x), jnp.zeros(problem.num_values, x.dtype)
        per_slack = jnp.zeros(num_slacks(problem), x.dtype)
        per_eq = jnp.zeros(problem.num_eq, x.dtype)
        scales = guess_scales(problem, x)
        metric, rows = self._metric(problem, x)
        return BarrierState(
            proposal=first_proposal(
                problem, _units.nudged(problem, x, settings.FIRST_DEPTH, seed), scales
            ),
            purpose=count(NEW_STAGE),
            start=x,
            eq_ceilings=per_eq + jnp.inf,
            anchor=x,
            next_mu=zero,
            warm=no,
            perturbations=count(0),
            must_restore=no,
            seed=seed,
            base=Point(x, per_value, jnp.zeros((rows, x.size), x.dtype)),
            merit=Merit(no, zero, zero, per_slack, per_eq, zero, per_eq + 1, zero, per_slack),
            duals=per_slack,
            metric=metric,
            line=Line(vector, vector, vector, vector, per_value, per_value, per_eq),
            bracket=wolfe.open_bracket(zero, zero, zero, zero, count(0)),
            progress=no_progress(zero),
        )

    def restart(
        self, problem: FlatProblem, state: BarrierState, x: Array, gain: Array
    ) -> BarrierState:
        """Forget the metric, and raise μ: together they get out of a ravine."""
        scales, seed = scaling.in_hindsight(problem, state, x)[0], state.seed + 1
        tolerance = jnp.asarray(default_tolerance(x), x.dtype)
        nearby = _units.displaced(problem, x, scales.extent(x), tolerance, tolerance, seed)
        share = jnp.where(jnp.isfinite(gain), settings.RESTART_BARRIER * gain, 0)
        next_mu = jnp.maximum(share, settings.LEAST_RESTART_BARRIER * tolerance * scales.rows[0])
        return state._replace(
            proposal=state.proposal._replace(x=nearby, scales=scales, done=jnp.zeros((), bool)),
            purpose=count(NEW_STAGE),
            anchor=x,
            next_mu=jnp.where(state.proposal.interior, next_mu, 0),
            seed=seed,
        )

    def has_settled(self, state: BarrierState) -> Array:
        return state.proposal.done & (state.purpose != NEW_STAGE)

    def least_violation(self, problem: FlatProblem, state: BarrierState) -> Array:
        base, is_stationary = state.base, state.merit.restoring
        if isinstance(state.metric, Limited):
            # A short memory also stalls where the constraints are merely ill-conditioned.
            terms = merit_terms(problem, state.merit, base.x, base.values)
            extent = state.proposal.scales.extent(base.x)
            slope = merit_gradient(problem, state, base, terms) * extent
            is_stationary &= norm(slope) <= default_tolerance(slope) ** 0.25 * terms.value
        return jnp.where(is_stationary, violation(problem, base.values), jnp.inf)

    def warm(
        self, problem: FlatProblem, state: BarrierState, previous: BarrierState
    ) -> BarrierState:
        scales = previous.proposal.scales._replace(pinched=state.proposal.scales.pinched)
        distance, depth = jnp.array([0, 1e-3 * default_tolerance(state.start)], state.start.dtype)
        x = _units.displaced(problem, state.start, scales.variables, distance, depth, state.seed)
        warmed = state._replace(
            proposal=state.proposal._replace(x=x, scales=scales),
            warm=previous.proposal.interior,
            merit=state.merit._replace(nu=previous.merit.nu),
            duals=previous.duals,
            metric=previous.metric,
            # Until a stage has begun, the metric is still the inherited one.
            progress=state.progress._replace(level=count(-1)),
        )
        return select(previous.proposal.interior, warmed, state)

    def update(
        self, problem: FlatProblem, state: BarrierState, at_proposal: Linearization
    ) -> BarrierState:
        trial = trials.read_trial(problem, state, at_proposal)  # 1
        if knows_rows(problem, state):
            return _respond_in_outline(problem.outline(), state, trial)
        return _respond(problem, state, trial)  # a new stage samples the rows' sizes

    def _metric(self, problem: FlatProblem, x: Array) -> tuple[Dense | Limited, int]:
        """The metric that the problem's size allows, and the number of Jacobian rows to keep."""
        n, constraints = problem.size, problem.num_values - 1
        work = n**3 * problem.bounded
        if self.memory is None and n <= settings.MAX_DENSE_SIZE and work <= settings.MAX_DENSE_WORK:
            known = work + constraints * n**2 <= settings.MAX_DENSE_WORK and has_few_rows(problem)
            metric = dense(x, problem.bounded or (known and constraints > 0))
            return metric, problem.num_values if known else 2
        known = constraints <= settings.MAX_LIMITED_ROWS
        metric_ = limited(x, self.memory or settings.MEMORY, constraints * known)
        return metric_, problem.num_values if known else 2


def _respond(problem: FlatProblem, state: BarrierState, trial: Trial) -> BarrierState:
    """One pass of the pseudocode, whose line numbers are on the right."""
    scales = scaling.at_trial(problem, state, trial)
    is_new_stage = stages.is_due(problem, state, trial, scales)
    is_exhausted = trials.is_exhausted(state, trial)
    is_null_step = trials.is_null_step(problem, state, trial) & ~is_exhausted & ~is_new_stage

    def begin_stage() -> tuple[BarrierState, Array]:
        return stages.begin_stage(problem, state, trial.point)  # 3

    def end_line() -> tuple[BarrierState, Array]:
        ended, predicted = updates.end_line(problem, state.proposing(scales=scales), trial)  # 4
        return levels.review(problem, ended, predicted, ~trial.accepted & ~is_null_step)  # 5

    def next_line() -> BarrierState:
        now, is_lost = cond(is_new_stage, begin_stage, end_line)
        now = only_if(
            is_lost | now.proposal.done,
            lambda now: restarts.end_stage(problem, now, is_lost, is_new_stage),  # 6
            now,
        )
        return direction.open_line(problem, now, is_null_step)  # 7

    is_over = is_new_stage | trial.accepted | is_exhausted | is_null_step
    return cond(is_over, next_line, lambda: trials.try_another_length(problem, state, trial))  # 2


_respond_in_outline = jax.jit(_respond, inline=True)
