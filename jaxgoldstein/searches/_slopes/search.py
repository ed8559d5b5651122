"""Tests whether the accelerator's multipliers certify x. It takes no step: it may just not tell."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, first_code, select
from jaxgoldstein._core.problem import FlatProblem, is_same, with_bounds
from jaxgoldstein._core.stationarity import SLOPE_SHARE, has_run_away
from jaxgoldstein._jax.control import only_if, while_loop
from jaxgoldstein.oracles import _descent
from jaxgoldstein.oracles._kinks import bound
from jaxgoldstein.oracles._kinks.bound import NUM_PROBES, Probed, Proof
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.searches._base import Outcome, Request, Search, Verdict, is_unfinished, undecided
from jaxgoldstein.searches._slopes.first_look import first_look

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
        zero, of_bounds = nothing[0], jnp.zeros(2 * x.size * problem.bounded, x.dtype)
        duals = Duals(self.program.zeros(x), nothing)
        proof = Proof(duals, of_bounds, nothing, zero, zero, zero + 1, zero + jnp.inf, zero, zero)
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
        proof, promising = first_look(lagrangian, request, here, product)
        promising &= is_same(here.values, request.values, request.scales)
        promising &= ~has_run_away(problem, request.scales, request.hint.start, x)
        of_bounds = with_bounds(jnp.zeros_like(x), proof.bound_multipliers)
        claim = _descent.Claim(
            x, request.values, proof.duals.weights, of_bounds, proof.radius, proof.eps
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
            (count(1), bound.unprobed(here), _descent.no_attempts(x)),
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
        slack = bound.slack_cost(
            problem, x, here.values, proof.duals.weights, proof.bound_multipliers
        )
        proof = proof._replace(
            steepness=found.steepness,
            gap=jnp.where(
                tried.is_refuted, jnp.inf, found.gap + slack * proof.radius / proof.delta
            ),
            curvature=curvature,
        )
        holds = complete & (proof.residual() <= SLOPE_SHARE * proof.eps)
        verdict = first_code((holds, Verdict.KKT), (complete | ~promising, Verdict.STUCK))
        outcome = state.outcome._replace(verdict=verdict, num_evals=made)
        return SlopesState(outcome, proof, found, tried)
