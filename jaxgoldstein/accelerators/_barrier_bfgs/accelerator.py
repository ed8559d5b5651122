"""The default accelerator: a primal-dual barrier method on BFGS curvature.

Each update takes in one evaluation. It either tries another length on the present line, or ends
that line and opens the next.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, default_tolerance, dot, norm, select
from jaxgoldstein._core.problem import FlatProblem, guess_scales
from jaxgoldstein._jax.control import cond
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._barrier_bfgs import lines, stages, wolfe
from jaxgoldstein.accelerators._barrier_bfgs import merit as _merit
from jaxgoldstein.accelerators._barrier_bfgs.bfgs import Dense, dense
from jaxgoldstein.accelerators._barrier_bfgs.lbfgs import Limited, limited
from jaxgoldstein.accelerators._barrier_bfgs.merit import Merit
from jaxgoldstein.accelerators._barrier_bfgs.state import (
    NEW_STAGE,
    SAME_POINT,
    TRIAL,
    Line,
    Point,
    State,
    Trial,
    knows_rows,
    merit_gradient,
    no_progress,
)
from jaxgoldstein.accelerators._base import Accelerator, Proposal
from jaxgoldstein.oracles._linearize import Linearization

MAX_DENSE_SIZE = 1024
MAX_DENSE_WORK = 1e7  # constraints × n², the cost of their known curvature in one iteration


@dataclasses.dataclass(frozen=True)
class BarrierBFGS(Accelerator):
    memory: int | None = None

    finds_feasible_points = True

    def budget(self, problem: FlatProblem) -> int:
        return 100 * (min(problem.size, MAX_DENSE_SIZE) + 5)

    def init(self, problem: FlatProblem, x: Array, seed: Array) -> State:
        zero, no = jnp.zeros((), x.dtype), jnp.zeros((), bool)
        vector, per_value = jnp.zeros_like(x), jnp.zeros(problem.num_values, x.dtype)
        per_slack = jnp.zeros(_merit.num_slacks(problem), x.dtype)
        per_eq = jnp.zeros(problem.num_eq, x.dtype)
        scales = guess_scales(problem, x)
        metric, rows = self._metric(problem, x)
        return State(
            proposal=Proposal(_units.nudged(problem, x, 0.01, seed), no, no, per_eq, scales),
            purpose=count(NEW_STAGE),
            start=x,
            anchor=x,
            pressure=zero,
            warm=no,
            kicks=count(0),
            seed=seed,
            base=Point(x, per_value, jnp.zeros((rows, x.size), x.dtype)),
            merit=Merit(no, zero, zero, per_slack, per_eq, zero, per_eq + 1),
            duals=per_slack,
            metric=metric,
            line=Line(vector, vector, vector, vector, per_value, per_value),
            bracket=wolfe.open_bracket(zero, zero, zero, zero, zero),
            progress=no_progress(zero),
        )

    def restart(self, problem: FlatProblem, state: State, x: Array, gain: Array) -> State:
        """Forget the metric, and raise μ: together they get out of a ravine."""
        scales, seed = state.proposal.scales, state.seed + 1
        tolerance = jnp.asarray(default_tolerance(x), x.dtype)
        trial = _units.displaced(problem, x, scales.extent(x), tolerance, tolerance, seed)
        worth = jnp.where(jnp.isfinite(gain), 1e-3 * gain, 0)
        pressure = jnp.maximum(worth, 100 * tolerance * scales.rows[0])
        return state._replace(
            proposal=state.proposal._replace(x=trial, done=jnp.zeros((), bool)),
            purpose=count(NEW_STAGE),
            anchor=x,
            pressure=jnp.where(state.proposal.interior, pressure, 0),
            seed=seed,
        )

    def warm(self, problem: FlatProblem, state: State, previous: State) -> State:
        scales = previous.proposal.scales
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

    def update(self, problem: FlatProblem, state: State, at_proposal: Linearization) -> State:
        last = _differentiate(problem, state, at_proposal)
        point, line, scales = last.point, state.line, state.proposal.scales
        if knows_rows(problem, state):
            rows = norm(point.jacobian * last.extent[None, :])
            scales = scales._replace(rows=jnp.where(jnp.isfinite(last.value), rows, scales.rows))
        slope = dot(last.gradient, line.step + 2 * state.bracket.length * line.bend)
        accepted = wolfe.accepts(state.bracket, last.value, slope)
        accepted |= state.purpose == SAME_POINT
        restored = state.merit.restoring & stages.is_inside(problem, state, scales, point)
        # An inherited metric is too tight by far if the kinks have moved.
        unfit = state.warm & (state.bracket.length > 100)
        outgrown = accepted & (unfit | stages.has_outgrown(scales, point.x))
        new_stage = (state.purpose == NEW_STAGE) | (
            (restored | outgrown) & (state.purpose == TRIAL)
        )

        def go_on() -> tuple[State, Array]:
            ended = state._replace(proposal=state.proposal._replace(scales=scales))
            ended = ended._replace(warm=state.warm & state.merit.restoring)
            ended, promise = lines.end_line(problem, ended, last, accepted)
            return stages.review_level(problem, ended, promise, ~accepted)

        def next_line() -> State:
            now, lost = cond(new_stage, lambda: stages.begin_stage(problem, state, point), go_on)
            origin = jnp.where(new_stage, now.anchor, now.base.x)
            return lines.open_line(problem, stages.kick(problem, now, lost, origin))

        return cond(
            new_stage | accepted | lines.is_exhausted(state, last),
            next_line,
            lambda: lines.try_another_length(problem, state, last, slope),
        )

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


def _differentiate(problem: FlatProblem, state: State, at: Linearization) -> Trial:
    x, values = state.proposal.x, at.value
    terms = _merit.terms(problem, state.merit, x, values)
    weights, is_objective = terms.weights, jnp.arange(values.size) == 0
    if problem.num_values == 1:
        jacobian, needed = at.pullback(jnp.ones_like(values))[None, :], weights != 0
    elif knows_rows(problem, state):
        jacobian, needed = jax.vmap(at.pullback)(jnp.eye(values.size, dtype=x.dtype)), weights != 0
    else:
        cotangents = jnp.stack([is_objective.astype(x.dtype), jnp.where(is_objective, 0, weights)])
        jacobian, needed = jax.vmap(at.pullback)(cotangents), weights[0] != jnp.array([0, 2])
    finite = jnp.all(jnp.isfinite(jacobian), axis=1)
    # A stage that lowers f cannot begin where f has no gradient.
    values = jnp.where(is_objective & ~finite[0], jnp.nan, values)
    point = Point(x, values, jnp.where(finite[:, None], jacobian, 0))
    value = jnp.where(jnp.all(finite | ~needed), terms.value, jnp.inf)
    gradient = merit_gradient(problem, state, point, terms)
    return Trial(point, value, weights, gradient, state.proposal.scales.extent(x))
