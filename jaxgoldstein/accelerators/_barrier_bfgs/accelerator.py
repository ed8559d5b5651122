"""A primal-dual barrier method on BFGS curvature.

    for each stage, which restores feasibility or lowers f:    stages.py
        measure the problem's units, and reset the metric
        for each level of the barrier's weight μ:              levels.py
            until little more can be gained at this level:
                take the Newton direction of the merit,        lines.py, merit.py
                  along the linearised equalities              equalities.py
                find a step along it by a weak Wolfe search,   wolfe.py
                  or stay, if a first trial overshoots
                update the metric by BFGS                      bfgs.py, lbfgs.py
        if it is lost or rough, choose where to begin again    rescue.py

These loops are flattened: each `update` takes in one evaluation, and proposes the next.

BFGS learns a kink as very high curvature, and converges linearly across it. The barrier's curvature
comes from the constraints' gradients, with primal-dual weights, so BFGS learns only the Lagrangian,
and a cut in μ costs about one step.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, default_tolerance, norm, select
from jaxgoldstein._core.problem import FlatProblem, guess_scales, violation
from jaxgoldstein._jax.control import cond, only_if
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs import levels, lines, rescue, stages, wolfe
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

MAX_DENSE_SIZE = 1024
MAX_DENSE_WORK = 1e7  # constraints × n², the cost of their known curvature in one iteration


@dataclasses.dataclass(frozen=True)
class BarrierBFGS(Accelerator):
    memory: int | None = None

    name = "barrier_bfgs"
    finds_feasible_points = True

    def budget(self, problem: FlatProblem) -> int:
        return 100 * (min(problem.size, MAX_DENSE_SIZE) + 5)

    def init(self, problem: FlatProblem, x: Array, seed: Array) -> BarrierState:
        zero, no = jnp.zeros((), x.dtype), jnp.zeros((), bool)
        vector, per_value = jnp.zeros_like(x), jnp.zeros(problem.num_values, x.dtype)
        per_slack = jnp.zeros(num_slacks(problem), x.dtype)
        per_eq = jnp.zeros(problem.num_eq, x.dtype)
        scales = guess_scales(problem, x)
        metric, rows = self._metric(problem, x)
        return BarrierState(
            proposal=first_proposal(problem, _units.nudged(problem, x, 0.01, seed), scales),
            purpose=count(NEW_STAGE),
            start=x,
            eq_ceilings=per_eq + jnp.inf,
            anchor=x,
            pressure=zero,
            warm=no,
            kicks=count(0),
            strayed=no,
            seed=seed,
            base=Point(x, per_value, jnp.zeros((rows, x.size), x.dtype)),
            merit=Merit(no, zero, zero, per_slack, per_eq, zero, per_eq + 1, zero, per_slack),
            duals=per_slack,
            metric=metric,
            line=Line(vector, vector, vector, vector, per_value, per_value, per_eq),
            bracket=wolfe.open_bracket(zero, zero, zero, zero, zero, count(0)),
            progress=no_progress(zero),
        )

    def restart(
        self, problem: FlatProblem, state: BarrierState, x: Array, gain: Array
    ) -> BarrierState:
        """Forget the metric, and raise μ: together they get out of a ravine."""
        scales, seed = rescue.in_hindsight(problem, state, x)[0], state.seed + 1
        tolerance = jnp.asarray(default_tolerance(x), x.dtype)
        nearby = _units.displaced(problem, x, scales.extent(x), tolerance, tolerance, seed)
        worth = jnp.where(jnp.isfinite(gain), 1e-3 * gain, 0)
        pressure = jnp.maximum(worth, 100 * tolerance * scales.rows[0])
        return state._replace(
            proposal=state.proposal._replace(x=nearby, scales=scales, done=jnp.zeros((), bool)),
            purpose=count(NEW_STAGE),
            anchor=x,
            pressure=jnp.where(state.proposal.interior, pressure, 0),
            seed=seed,
        )

    def has_settled(self, state: BarrierState) -> Array:
        return state.proposal.done & (state.purpose != NEW_STAGE)

    def least_violation(self, problem: FlatProblem, state: BarrierState) -> Array:
        base, is_stationary = state.base, state.merit.restoring
        if isinstance(state.metric, Limited):
            # A short memory also stalls where the constraints are merely ill-conditioned.
            terms = merit_terms(problem, state.merit, base.x, base.values)
            slope = merit_gradient(problem, state, base, terms) * state.proposal.scales.extent(
                base.x
            )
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
        trial = lines.read_trial(problem, state, at_proposal)
        if knows_rows(problem, state):
            return _respond_in_outline(problem.outline(), state, trial)
        return _respond(problem, state, trial)  # a new stage samples the rows' sizes

    def _metric(self, problem: FlatProblem, x: Array) -> tuple[Dense | Limited, int]:
        """The metric that the problem's size allows, and the number of Jacobian rows to keep."""
        n, constraints = problem.size, problem.num_values - 1
        work = n**3 * problem.bounded
        if self.memory is None and n <= MAX_DENSE_SIZE and work <= MAX_DENSE_WORK:
            # Each row costs a reverse pass, so there must not be many more rows than variables.
            known = work + constraints * n**2 <= MAX_DENSE_WORK and constraints <= 200 + 2 * n
            metric = dense(x, problem.bounded or (known and constraints > 0))
            return metric, problem.num_values if known else 2
        known = constraints <= 4
        metric_ = limited(x, self.memory or 10, constraints * known)
        return metric_, problem.num_values if known else 2


def _respond(problem: FlatProblem, state: BarrierState, trial: Trial) -> BarrierState:
    """Go on along the line, or end it and open the next."""
    scales = stages.scales_at(problem, state, trial)
    new_stage = stages.is_due(problem, state, trial, scales)

    exhausted = lines.is_exhausted(state, trial)
    turns = lines.turns(problem, state, trial) & ~exhausted & ~new_stage

    def end_line() -> tuple[BarrierState, Array]:
        ended = state._replace(proposal=state.proposal._replace(scales=scales))
        ended, promise = lines.end_line(problem, ended, trial)
        return levels.review(problem, ended, promise, failed=~trial.accepted & ~turns)

    def next_line() -> BarrierState:
        now, lost = cond(
            new_stage, lambda: stages.begin_stage(problem, state, trial.point), end_line
        )
        end_stage = functools.partial(rescue.end_stage, problem, lost=lost, unborn=new_stage)
        now = only_if(lost | now.proposal.done, end_stage, now)
        return lines.open_line(problem, now, turns)

    return cond(
        new_stage | trial.accepted | exhausted | turns,
        next_line,
        lambda: lines.try_another_length(problem, state, trial),
    )


_respond_in_outline = jax.jit(_respond, inline=True)
