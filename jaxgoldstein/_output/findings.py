"""What a run has found at its best point, in a form that owes nothing to the method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, norm, roundoff, select
from jaxgoldstein._core.problem import FlatProblem, Scales, excesses
from jaxgoldstein._core.stationarity import is_within
from jaxgoldstein._core.status import Status
from jaxgoldstein._loop import relay
from jaxgoldstein._loop.budget import evaluations
from jaxgoldstein._loop.variables import Run, Task, request_of
from jaxgoldstein._output.certificate import (
    Certificate,
    certify,
    certify_by_slopes,
    flat_multipliers,
)
from jaxgoldstein._output.result import Multipliers
from jaxgoldstein.searches._base import Tolerances, Witnesses
from jaxgoldstein.searches._slopes.search import SlopeSearch


class Findings(NamedTuple):
    certificate: Certificate
    multipliers: Multipliers  # as flat vectors
    scales: Scales
    all_evals: Array


def findings_of(task: Task, run: Run) -> Findings:
    if isinstance(task.method.search, SlopeSearch):
        return _by_slopes(task, run, 1)
    if run.lead is None:
        return _by_witnesses(task, run)
    main = _by_witnesses(task, run._replace(searched=run.searched & ~run.lead.is_on))
    led = _by_slopes(relay.lead_task(task), relay.as_lead(run), main.certificate.weights.size)
    unused = jax.tree.map(jnp.zeros_like, led.certificate.kinks)
    return select(
        run.lead.is_on, led, main._replace(certificate=main.certificate._replace(kinks=unused))
    )


def _by_witnesses(task: Task, run: Run) -> Findings:
    problem, request = task.problem, request_of(task, run)
    witnesses = task.method.search.evidence(problem, request, run.search)
    witnesses = witnesses._replace(weights=jnp.where(run.searched, witnesses.weights, 0))
    certificate = certify(
        problem, *run.best[:2], witnesses, _tolerances(problem, run, request.scales)
    )
    return _with(problem, run, certificate, flat_multipliers(problem, certificate), request.scales)


def _by_slopes(task: Task, run: Run, slots: int) -> Findings:
    """The certificate has so many slots for witnesses, all unused."""
    problem, request = task.problem, request_of(task, run)
    proof = task.method.search.evidence(problem, request, run.search)
    # Until a search has looked at x, there are no multipliers either.
    known = run.searched & jnp.isfinite(proof.length)
    duals, of_bounds = jax.tree.map(
        lambda a: jnp.where(known, a, 0), (proof.duals, proof.bound_multipliers)
    )
    proof = proof._replace(
        duals=duals, bound_multipliers=of_bounds, length=jnp.where(known, proof.length, jnp.inf)
    )
    table = jnp.zeros((slots, problem.size), run.best.x.dtype)
    none = Witnesses(table, table, table[:, 0], count(table[:, 0]), proof.delta, proof.eps)
    blank = certify(problem, *run.best[:2], none, _tolerances(problem, run, request.scales))
    certificate = certify_by_slopes(problem, *run.best[:2], proof, blank)
    multipliers = (
        problem.ineq_of(duals.weights),
        problem.eq_of(duals.weights),
        *of_bounds.reshape(2, -1),
    )
    return _with(problem, run, certificate, multipliers, request.scales)


def _with(
    problem: FlatProblem,
    run: Run,
    certificate: Certificate,
    flat: tuple[Array, ...],
    scales: Scales,
) -> Findings:
    multipliers = (
        Multipliers(*flat) if problem.bounded else Multipliers(flat[0], flat[1], None, None)
    )
    return Findings(certificate, multipliers, scales, evaluations(run))


def _tolerances(problem: FlatProblem, run: Run, scales: Scales) -> Array:
    (x, values, violation), tolerances = run.best, scales.tolerances(problem)
    # The scales have moved a little since x was accepted under them.
    violations = excesses(problem, values)
    violations += jnp.where(
        scales.inexact(problem), 4 * roundoff(x) * (scales.rows + scales.offsets)[1:], 0
    )
    return jnp.where(violation == 0, jnp.maximum(tolerances, 2 * violations), tolerances)


def final_status(run: Run, certificate: Certificate, given: Tolerances) -> Array:
    """The last word on success goes to the figures that the user will see."""
    x = run.best.x
    holds = (certificate.kkt_residual <= certificate.eps) & (run.best.violation == 0)
    if given.eps is not None:
        holds &= certificate.residual <= given.eps
    if given.delta is not None:
        distance = jnp.max(norm(certificate.points - x[None, :]))
        if certificate.kinks is not None:
            distance = jnp.maximum(distance, certificate.kinks.radius)
        holds &= is_within(x, distance, given.delta)
    return jnp.where((run.status == Status.KKT) & ~holds, count(Status.STALLED), run.status)
