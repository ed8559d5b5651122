"""A run's best point, as a `Result`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count
from jaxgoldstein._core.problem import OBJECTIVE
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.flatten import is_interval
from jaxgoldstein._loop import recording
from jaxgoldstein._output.certificate import Certificate
from jaxgoldstein._output.result import Multipliers, Result
from jaxgoldstein._training.epochs import Run, entry_of
from jaxgoldstein._training.job import Job, is_clearly_violated, is_safe
from jaxgoldstein._training.placement import compiled

MIN_CONTACT = 0.01  # of the recent steps: a bound that is touched less often has no multiplier


@compiled
def report(job: Job, run: Run, is_finished: Array) -> Result:
    """The result, without what may hold a model's other leaves, since they cannot leave `jit`."""
    best, multipliers, history = run.best, run.walk.means.multipliers, None
    num_evals = run.course.num_evals + run.walk.batches
    if run.history is not None:
        last = recording.History(run.course.epoch, num_evals, *entry_of(job, best))
        history = recording.in_order(run.history, last, job.history)
        history = history if job.records_x else history._replace(x=None)  # type: ignore[arg-type]
    return Result(
        x=None,
        fun=best.loss,
        status=jnp.where(is_finished, _status(job, run), count(Status.RUNNING)),
        violation=best.violation,
        multipliers=Multipliers(*job.shapes.unflatten(multipliers), *_bound_multipliers(job, run)),
        certificate=_no_certificate(job, jnp.max(best.tolerances[:, job.num_ineq :], axis=0)),
        num_evals=num_evals,
        num_steps=run.num_steps,
        aux=None,
        history=history,
        state=None,
    )


def _status(job: Job, run: Run) -> Array:
    is_feasible = is_safe(job, run.best) & (run.walk.learner.steps > 0)
    status = jnp.where(is_feasible, Status.FEASIBLE, Status.STALLED)
    status = jnp.where(is_clearly_violated(job, run.best), Status.INFEASIBLE, status)
    status = jnp.where(jnp.isfinite(run.best.violation), status, Status.NOT_FINITE)
    is_valid = jnp.stack([jnp.all(is_interval(*sides)) for sides in job.model.box(job.start)])
    return count(jnp.where(jnp.all(is_valid), status, Status.INVALID_INPUT))


def _bound_multipliers(job: Job, run: Run) -> list[Any]:
    """The part of the Lagrangian's mean gradient that each side of the bounds holds back."""
    means = run.walk.means
    if means.gradient is None or means.contact is None:
        return [None, None]
    pairs = list(zip(map(means.per_loss, means.gradient), means.contact, strict=True))
    return [
        job.model.as_tree(
            [jnp.where(side * at > MIN_CONTACT, jnp.maximum(-side * g, 0), 0) for g, at in pairs]
        )
        for side in (-1, 1)
    ]


def _no_certificate(job: Job, eq_tolerance: Array) -> Certificate:
    zero = jnp.zeros((), eq_tolerance.dtype)
    table, unknown = jnp.zeros((1, job.model.layout.size), zero.dtype), zero + jnp.inf
    witnesses = (table, table, table[:, 0], count([OBJECTIVE]))
    figures, exact = (zero, zero, unknown, unknown, zero, zero), jnp.zeros(job.num_ineq, zero.dtype)
    return Certificate(*figures, *witnesses, eq_tolerance, ineq_tolerance=exact)
