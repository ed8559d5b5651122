"""What a run has found at its best point, in a form that owes nothing to the method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, norm, roundoff
from jaxgoldstein._core.problem import Scales
from jaxgoldstein._core.status import Status
from jaxgoldstein._loop.budget import evaluations
from jaxgoldstein._loop.variables import Run, Task, request_of
from jaxgoldstein._output.certificate import Certificate, certify, flat_multipliers
from jaxgoldstein._output.result import Multipliers
from jaxgoldstein.searches._base import Tolerances


class Findings(NamedTuple):
    certificate: Certificate
    multipliers: Multipliers  # as flat vectors
    scales: Scales
    all_evals: Array


def findings_of(task: Task, run: Run) -> Findings:
    problem, request, (x, values, violation) = task.problem, request_of(task, run), run.best
    witnesses = task.method.search.witnesses(problem, request, run.search)
    witnesses = witnesses._replace(weights=jnp.where(run.searched, witnesses.weights, 0))
    eq_tolerance = request.scales.eq_tolerances(problem)
    if problem.num_eq:
        # The scales have moved a little since x was accepted under them.
        rounding = 4 * roundoff(x) * problem.eq_of(request.scales.rows)
        misses = jnp.abs(problem.eq_of(values)) + rounding
        eq_tolerance = jnp.where(
            violation == 0, jnp.maximum(eq_tolerance, 2 * misses), eq_tolerance
        )
    certificate = certify(problem, x, values, witnesses, eq_tolerance)
    multipliers = Multipliers(*flat_multipliers(problem, certificate))
    if not problem.bounded:
        multipliers = multipliers._replace(lower=None, upper=None)
    return Findings(certificate, multipliers, request.scales, evaluations(run))


def final_status(run: Run, certificate: Certificate, given: Tolerances) -> Array:
    """The last word on success goes to the figures that the user will see."""
    x = run.best.x
    holds = (certificate.kkt_residual <= certificate.eps) & (run.best.violation == 0)
    if given.eps is not None:
        holds &= certificate.residual <= given.eps
    if given.delta is not None:
        distance = jnp.max(norm(certificate.points - x[None, :]))
        holds &= distance <= given.delta + 4 * roundoff(x) * (norm(x) + given.delta)
    return jnp.where((run.status == Status.KKT) & ~holds, count(Status.STALLED), run.status)
