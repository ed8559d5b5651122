"""What Algorithms 2 and 3 share: their variables, and the witnesses behind their ζ.

They can mix more subgradients than any buffer holds, and only the last search's are wanted. So a
search that ends with ‖ζ‖ <= ε is replayed from the same key, this time into a hull, which keeps at
most n + 1 of them. The hull may drop one that it needs later, so the replay is repeated until the
hull's shortest vector is short too. That is Wolfe's method on a finite set, and so it ends.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, dot, first_code, norm, positive_or_one, select
from jaxgoldstein._core.problem import OBJECTIVE, FlatProblem
from jaxgoldstein._jax.control import only_if, while_loop
from jaxgoldstein.oracles._improvement import Improvement, Sample
from jaxgoldstein.searches import _min_norm
from jaxgoldstein.searches._base import (
    Outcome,
    Request,
    Search,
    Tolerances,
    Verdict,
    Witnesses,
    undecided,
)
from jaxgoldstein.searches._min_norm import Hull
from jaxgoldstein.searches._paper.stationarity import (
    as_witnesses,
    inner_eps,
    judge,
    lipschitz_after,
)

MAX_IDLE = 200  # samples in a row that rounding or a NaN kept from shortening ζ
LAST_EVALS = 64  # these go into the hull too, so that a run cut short has a residual to report


class Walk(NamedTuple):
    """The variables of the inner loop."""

    zeta: Array  # (n,) ζₜ; NaN until there is a first sample
    sample: Sample  # the last one mixed into ζ; not valid once it has been dealt with
    step: Array  # (n,) z − δζ̂ₜ
    step_value: Array  # h_z there
    step_values: Array  # (num_values,) the user's functions there
    lipschitz: Array  # M, or its estimate
    idle: Array
    num_evals: Array
    replaying: Array
    own: Any  # whatever else the algorithm needs


class PaperState(NamedTuple):
    outcome: Outcome
    walk: Walk
    first_lipschitz: Array  # as the search began, for a replay to begin with
    hull: Hull
    unit: Array  # the norm of the hull's first gradient; 0 until this search has given it one
    stale: Array  # the hull is emptied before it takes another
    to_beat: Array  # the length of the hull's shortest vector as this replay began


class PaperSearch(Search[Witnesses]):
    """An inner loop that shortens ζ one subgradient at a time."""

    evals_per_iteration: ClassVar[int]

    @abc.abstractmethod
    def begin(self, request: Request) -> Any:
        """The first value of `Walk.own`."""

    @abc.abstractmethod
    def descends(self, walk: Walk, tolerances: Tolerances) -> Array:
        """Whether the step gains enough to end the loop."""

    @abc.abstractmethod
    def iterate(self, h: Improvement, tolerances: Tolerances, walk: Walk) -> Walk:
        """One pass of the algorithm's loop."""

    def search(
        self, h: Improvement, tolerances: Tolerances, walk: Walk, allowed: Callable[[Walk], Array]
    ) -> Walk:
        """The algorithm's loop, from where `walk` left off, and for as long as it is `allowed`."""

        def unfinished(walk: Walk) -> Array:
            return ~is_short(walk, tolerances) & ~self.descends(walk, tolerances) & allowed(walk)

        return while_loop(unfinished, lambda walk: self.iterate(h, tolerances, walk), walk)

    def init(self, problem: FlatProblem, request: Request) -> PaperState:
        zero = jnp.zeros((), request.x.dtype)
        lipschitz = lipschitz_after(request.tolerances, zero, zero)
        return self._first_state(request, lipschitz, _min_norm.empty_hull(request.x))

    def restart(
        self, problem: FlatProblem, request: Request, state: PaperState, wanted: Array
    ) -> PaperState:
        lipschitz = lipschitz_after(request.tolerances, state.walk.lipschitz, state.walk.lipschitz)
        return select(wanted, self._first_state(request, lipschitz, state.hull), state)

    def run(
        self, problem: FlatProblem, request: Request, state: PaperState, budget: Array
    ) -> PaperState:
        h, tolerances = Improvement(problem, request.x, request.values[0]), request.tolerances

        def affordable(walk: Walk) -> Array:
            return walk.num_evals + self.evals_per_iteration <= budget

        def is_for_hull(walk: Walk) -> Array:
            return walk.sample.valid & (walk.replaying | (walk.num_evals > budget - LAST_EVALS))

        def allowed(walk: Walk) -> Array:
            return affordable(walk) & (walk.idle < MAX_IDLE) & ~is_for_hull(walk)

        def unfinished(state: PaperState) -> Array:
            walk, pending = state.walk, state.outcome.verdict == Verdict.UNDECIDED
            return pending & allowed(walk) & ~self.descends(walk, tolerances)

        def go_on(state: PaperState) -> PaperState:
            # The hull stays out of the algorithm's own loop, where `vmap` would keep copying it.
            state = state._replace(walk=self.search(h, tolerances, state.walk, allowed))
            state = only_if(is_for_hull(state.walk), lambda now: _record(tolerances, now), state)
            state = state._replace(walk=_without_sample(state.walk))
            ended = is_short(state.walk, tolerances)
            return only_if(
                ended | state.walk.replaying, lambda now: self._review(request, now), state
            )

        state = while_loop(unfinished, go_on, state)
        walk, verdict = state.walk, state.outcome.verdict
        # A step waits until the search after it can begin, so that x always has a residual.
        steps = self.descends(walk, tolerances) & affordable(walk)
        stuck = (walk.idle >= MAX_IDLE) & ~self.descends(walk, tolerances)
        verdict = jnp.where(
            verdict == Verdict.UNDECIDED,
            first_code((steps, Verdict.DESCENT), (stuck, Verdict.STUCK)),
            verdict,
        )
        return state._replace(outcome=Outcome(verdict, walk.step, walk.step_values, walk.num_evals))

    def evidence(self, problem: FlatProblem, request: Request, state: PaperState) -> Witnesses:
        hull, verdict = state.hull, state.outcome.verdict
        return as_witnesses(
            hull.points, hull.gradients, _weights(state), hull.rows, request.tolerances, verdict
        )

    def _review(self, request: Request, state: PaperState) -> PaperState:
        """Judge a replay's hull, and begin a replay if the loop has just ended with a short ζ."""
        walk, hull, weights, tolerances = (
            state.walk,
            state.hull,
            _weights(state),
            request.tolerances,
        )
        ended = is_short(walk, tolerances)
        found = judge(hull.gradients, weights, hull.rows, tolerances, walk.lipschitz)
        length = norm(dot(weights, hull.gradients))
        stuck = (ended & ~(length < state.to_beat)) | jnp.all(weights > 0)
        # Until the replay ends, more witnesses may yet turn Fritz-John into KKT.
        decided = (found == Verdict.KKT) | (ended & (found != Verdict.UNDECIDED))
        verdict = jnp.where(decided, found, first_code((stuck, Verdict.STUCK)))
        verdict = jnp.where(walk.replaying & ~state.stale, verdict, Verdict.UNDECIDED)
        first = self._first_state(request, state.first_lipschitz, hull).walk
        replay = state._replace(
            walk=first._replace(num_evals=walk.num_evals, replaying=ended),
            stale=~walk.replaying,
            to_beat=jnp.where(walk.replaying, length, jnp.inf),
        )
        state = select(ended & (verdict == Verdict.UNDECIDED), replay, state)
        return state._replace(outcome=state.outcome._replace(verdict=verdict))

    def _first_state(self, request: Request, lipschitz: Array, hull: Hull) -> PaperState:
        x, values, zero = request.x, request.values, jnp.zeros_like(lipschitz)
        no = jnp.zeros((), bool)
        walk = Walk(
            zeta=jnp.full_like(x, jnp.nan),
            sample=Sample(x, zero, jnp.zeros_like(x), count(OBJECTIVE), no, values),
            step=x,
            step_value=zero + jnp.inf,
            step_values=values,
            lipschitz=lipschitz,
            idle=count(0),
            num_evals=count(0),
            replaying=no,
            own=self.begin(request),
        )
        return PaperState(undecided(request), walk, lipschitz, hull, zero, ~no, zero + jnp.inf)


def is_short(walk: Walk, tolerances: Tolerances) -> Array:
    """‖ζₜ‖ <= ε."""
    return norm(walk.zeta) <= inner_eps(tolerances, walk.lipschitz)


def mix(walk: Walk, sample: Sample, tolerances: Tolerances) -> Walk:
    """ζₜ₊₁, the shortest vector between ζₜ and the sample's gradient."""
    shortest = _min_norm.shortest_on_segment(walk.zeta, sample.gradient)
    zeta = jnp.where(jnp.isnan(walk.zeta), sample.gradient, shortest)
    zeta = jnp.where(sample.valid, zeta, walk.zeta)
    shorter = sample.valid & ~(norm(zeta) >= norm(walk.zeta))
    seen = jnp.where(sample.valid, norm(sample.gradient), 0)
    return walk._replace(
        zeta=zeta,
        sample=sample,
        lipschitz=lipschitz_after(tolerances, walk.lipschitz, seen),
        idle=jnp.where(shorter, 0, walk.idle + 1),
    )


def _without_sample(walk: Walk) -> Walk:
    return walk._replace(sample=walk.sample._replace(valid=jnp.zeros_like(walk.sample.valid)))


def _record(tolerances: Tolerances, state: PaperState) -> PaperState:
    sample, first = state.walk.sample, state.stale
    hull = select(first, _min_norm.empty_hull(sample.point), state.hull)
    unit = jnp.where(first, positive_or_one(norm(sample.gradient)), state.unit)
    eps = inner_eps(tolerances, state.walk.lipschitz)
    wanted = sample.valid & (first | _is_worth_adding(hull, sample.gradient, eps))
    hull = _min_norm.add(
        hull, sample.point, sample.gradient, sample.row, factor=1 / unit, wanted=wanted
    )
    return state._replace(hull=hull, unit=unit, stale=jnp.zeros_like(first))


def _is_worth_adding(hull: Hull, gradient: Array, eps: Array | float) -> Array:
    """Whether a gradient v lies clearly short of the hull's shortest vector ζ, along ζ.

    Gradients of crossing kinks are affinely dependent, so that ⟨v, ζ̂⟩ = ‖ζ‖. If rounding let such
    a v in, it would spoil the hull's basis for good.
    """
    length, reach = norm(dot(hull.weights(), hull.gradients)), dot(gradient, hull.direction())
    # The walk's samples average to within ε of 0, so one of them passes the second test.
    return (reach < 0.9 * length) | ((reach <= eps) & (eps < length))


def _weights(state: PaperState) -> Array:
    return jnp.where(state.unit > 0, state.hull.weights(), 0)
