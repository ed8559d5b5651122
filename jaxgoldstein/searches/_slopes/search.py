"""Tests whether the accelerator's multipliers certify x. It takes no step: it may just not tell."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.accuracy import allowance, has_run_away
from jaxgoldstein._core.arrays import (
    count,
    default_tolerance,
    dot,
    first_code,
    noise,
    norm,
    positive_or_one,
    roundoff,
    select,
)
from jaxgoldstein._core.problem import FlatProblem, is_same, loose_tolerances, with_bounds
from jaxgoldstein._jax.control import only_if, while_loop
from jaxgoldstein.oracles import _descent
from jaxgoldstein.oracles._kinks import bound
from jaxgoldstein.oracles._kinks.bound import NUM_PROBES, Probed, Proof
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian, Reading
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.searches._base import (
    Outcome,
    Request,
    Search,
    Verdict,
    is_unfinished,
    undecided,
)

MAX_LAG = 1e-2  # of a variable's size. So far, L is taken for a quadratic.
ROOM = 1e-3  # of x's size: the most radius that is spent on a smaller ε
CLEAR_POWER = 0.75  # of the rounding unit: the radius, in x's size, where x lies on no kink
NUM_ATTEMPTS = 6  # to refute the certificate
LAST_EVAL = 1 + NUM_PROBES + NUM_ATTEMPTS


class SlopesState(NamedTuple):
    outcome: Outcome  # its evaluations are x itself, then the probes, and then the attempts
    proof: Proof
    probed: Probed
    attempts: _descent.Attempts


@dataclasses.dataclass(frozen=True)
class SlopeSearch(Search[Proof]):
    program: Program = None  # type: ignore[assignment]  # until the solve has read the functions

    name = "slopes"
    supports_equalities = True

    def init(self, problem: FlatProblem, request: Request) -> SlopesState:
        x, nothing = request.x, jnp.zeros_like(request.values)
        zero, forces = nothing[0], jnp.zeros(2 * x.size * problem.bounded, x.dtype)
        duals = Duals(self.program.zeros(x), nothing)
        proof = Proof(duals, forces, nothing, zero, zero, zero + 1, zero + jnp.inf, zero, zero)
        return SlopesState(
            undecided(request), proof, Probed(zero, nothing), _descent.no_attempts(x)
        )

    def restart(
        self, problem: FlatProblem, request: Request, state: SlopesState, wanted: Array
    ) -> SlopesState:
        outcome = select(wanted, undecided(request), state.outcome)
        length = jnp.where(wanted, jnp.inf, state.proof.length)
        return state._replace(outcome=outcome, proof=state.proof._replace(length=length))

    def run(
        self, problem: FlatProblem, request: Request, state: SlopesState, budget: Array
    ) -> SlopesState:
        wanted = is_unfinished(state.outcome, budget)
        return only_if(wanted, lambda now: self._examine(problem, request, now, budget), state)

    def evidence(self, problem: FlatProblem, request: Request, state: SlopesState) -> Proof:
        return state.proof

    def uses_inequalities(self, problem: FlatProblem, state: SlopesState) -> Array:
        return jnp.any(problem.ineq_of(state.proof.duals.weights) > 0)

    def _examine(
        self, problem: FlatProblem, request: Request, state: SlopesState, budget: Array
    ) -> SlopesState:
        x, lagrangian = request.x, Lagrangian(self.program, problem, request.hint.duals)
        here, product = lagrangian.read_with_curvature(x)
        proof, promising = _first_look(lagrangian, request, here, product)
        promising &= is_same(here.values, request.values, request.scales)
        promising &= ~has_run_away(problem, request.scales, request.hint.start, x)
        forces = with_bounds(jnp.zeros_like(x), proof.forces)
        claim = _descent.Claim(
            x, request.values, proof.duals.weights, forces, proof.radius, proof.eps
        )

        def probe(carry: tuple[Array, Probed]) -> tuple[Array, Probed]:
            made, found = carry
            return made + 1, bound.probe(lagrangian, x, here, proof.radius, made - 1, found)

        def attempt(carry: tuple[Array, _descent.Attempts]) -> tuple[Array, _descent.Attempts]:
            made, tried = carry
            step = _descent.downhill(problem, claim, tried, made - NUM_PROBES - 2)
            return made + 1, _descent.attempt(problem, claim, tried, step)

        made, found, tried = select(
            state.outcome.num_evals > 0,
            (state.outcome.num_evals, state.probed, state.attempts),
            (count(1), bound.unprobed(lagrangian, here), _descent.no_attempts(x)),
        )
        made, found = while_loop(
            lambda now: promising & (now[0] <= NUM_PROBES) & (now[0] < budget), probe, (made, found)
        )
        made, tried = while_loop(
            lambda now: promising & (now[0] < LAST_EVAL) & (now[0] < budget), attempt, (made, tried)
        )
        complete = made >= LAST_EVAL
        curvature = only_if(
            complete, lambda _: bound.negative_curvature(product, x), proof.curvature
        )
        slack = bound.slack_cost(problem, x, here.values, proof.duals.weights, proof.forces)
        proof = proof._replace(
            steepness=found.steepness,
            gap=jnp.where(
                tried.is_refuted, jnp.inf, found.gap + slack * proof.radius / proof.delta
            ),
            curvature=curvature,
        )
        # A quarter of ε is left for the rounding of whoever checks it.
        holds = complete & (proof.residual() <= 0.75 * proof.eps)
        verdict = first_code((holds, Verdict.KKT), (complete | ~promising, Verdict.STUCK))
        outcome = state.outcome._replace(verdict=verdict, num_evals=made)
        return SlopesState(outcome, proof, found, tried)


def _first_look(
    lagrangian: Lagrangian, request: Request, here: Reading, product: Callable[[Array], Array]
) -> tuple[Proof, Array]:
    """The proof as far as x itself shows it, and whether that is good enough to go on."""
    problem, x, given, scales = lagrangian.problem, request.x, request.tolerances, request.scales
    duals, gradient = request.hint.duals, request.hint.gradient
    extent = scales.extent(x)
    size, shape = jnp.maximum(norm(x - scales.origin), jnp.max(extent)), extent / jnp.max(extent)
    relative_delta, relative_eps = loose_tolerances(x)
    # Within f's rounding, the iterate may lag behind the point to which the multipliers belong.
    lag = request.hint.x - x
    lag = jnp.where(jnp.all(jnp.abs(lag) <= MAX_LAG * extent) & (given.eps is None), lag, 0)
    # Where f and its gradient both vanish, what the gradient grows to in the ball gives the scale.
    growth, turn = jax.vmap(product)(jnp.stack([relative_delta * extent * noise(x, count(0)), lag]))
    ahead = here.gradient + jnp.where(jnp.any(lag != 0), turn, 0)
    growth, first = (norm(jnp.stack([g, shape * g])) for g in (growth, scales.gradient))
    floor = jnp.fmin(growth, relative_delta * first)
    slopes = jnp.maximum(scales.slopes(x, request.values[0], gradient), floor)
    delta = relative_delta * size if given.delta is None else given.delta
    eps = relative_eps * slopes[0] if given.eps is None else given.eps
    # A variable far from zero rounds too coarsely to lie on its kinks, so the ball must be wider.
    blur = roundoff(x) * scales.offsets[0] * (given.eps is None)
    delta = jnp.maximum(delta, blur / positive_or_one(eps)) if given.delta is None else delta

    forces = jnp.zeros(0, x.dtype)
    if problem.bounded:
        # A bound takes a force if its slack then costs less in the gap than the force would in ζ.
        pushes, slack = jnp.concatenate([ahead, -ahead]), -problem.bound_values(x)
        near = delta * jnp.minimum(pushes / eps, 1)
        near = jnp.maximum(near, jnp.minimum(relative_delta * jnp.tile(extent, 2), delta))
        forces = jnp.where((pushes > 0) & (slack <= near), pushes, 0)
    zeta, left = (with_bounds(g, forces) for g in (here.gradient, ahead))
    excess = bound.unprobed(lagrangian, here).gap
    gap = excess + bound.slack_cost(problem, x, here.values, duals.weights, forces)
    force, curvature = scales.force(duals.weights), growth[1] * jnp.max(extent) / relative_delta
    # The multipliers' point is the better one, so rounding alone can give the iterate a lower f.
    luck = jnp.where(jnp.any(lag != 0), jnp.maximum(request.hint.value - request.values[0], 0), 0)
    allowed = allowance(problem, scales, x, request.values[0], gradient, force, curvature, luck)
    # Rounding in x moves the gap by its own size times this. A spectrum's grows with its order.
    orders = [k.shape[k.steps] for k in lagrangian.program.kinks if len(k.slopes.axes) > 1]
    rounding = 10 * max(orders, default=1) * roundoff(x) * jnp.maximum(norm(x), size)
    if given.eps is None:
        # Beside a steep term, a smaller ε says more. It is as small as the ball has room for.
        least = jnp.maximum(
            4 * norm(zeta), (8 * gap + rounding * slopes[0]) / jnp.minimum(delta, ROOM * size)
        )
        finer = jnp.maximum(allowed.slope / jnp.min(extent), least)
        is_level = (norm(left) <= 0.6 * eps) & (norm(extent * left) <= allowed.newton_slope)
        # Beside the forces of the kinks and constraints, or of the curvature.
        balance = jnp.maximum(request.hint.balance, relative_delta * curvature)
        is_level &= norm(extent * left) <= balance
        # Variables in small units must not hide behind large ones.
        is_level &= norm(shape * left) <= relative_eps * slopes[1]
        eps = jnp.where(jnp.isfinite(allowed.gap), jnp.minimum(eps, finer), eps)
        eps = jnp.maximum(eps, 2 * norm(zeta - left) + 2 * norm(left) * jnp.any(lag != 0))
    # The smallest ball that will do has the least curvature, and the fewest kinks that are concave.
    rounding *= jnp.maximum(slopes[0] / positive_or_one(eps), 1)
    needed = jnp.minimum(jnp.maximum(8 * gap / positive_or_one(eps), rounding), delta)
    delta, zero = needed if given.delta is None else delta, jnp.zeros_like(gap)
    narrow = roundoff(x) ** CLEAR_POWER * jnp.max(jnp.maximum(jnp.abs(x), extent))
    # Slack needs no ball of its own, and a kink that x is clear of has no excess to round.
    rounding = jnp.where(lagrangian.is_clear(), jnp.minimum(narrow, rounding), rounding)
    radius = jnp.minimum(jnp.maximum(8 * excess / positive_or_one(eps), rounding), needed)
    figures = (delta, eps, radius, norm(zeta), excess + (gap - excess) * radius / delta, zero)
    proof = Proof(duals, forces, jnp.zeros_like(here.values), *figures)

    promising = (proof.residual() <= 0.75 * eps) & (radius >= bound.least_radius(x))
    promising &= given.eps is not None or is_level
    gap += jnp.abs(dot(zeta + left, lag)) / 2  # what L falls over the lag
    if given.delta is None:
        promising &= (gap <= allowed.gap) & (excess <= allowed.excess)
    if given.eps is None and given.delta is None:
        reach = jnp.max(extent) * x.size**0.5
        promising &= gap <= jnp.maximum(relative_delta * relative_eps * slopes[1] * reach, blur)
    # Forces far above f's own come from constraints that cancel, and say nothing about f.
    strongest = jnp.max(jnp.abs(duals.weights * scales.rows)[1:], initial=0)
    promising &= default_tolerance(x) * strongest <= slopes[1] * jnp.max(extent)
    return proof, promising
