"""The findings of a format 1 state, which kept none, but all that they follow from.

This is the arithmetic of the release that wrote it. It reads the entries by name, so that it owes
nothing to today's scratch or tolerances, and it must never change.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import argmax, dot, norm, positive_or_one, roundoff
from jaxgoldstein._core.problem import OBJECTIVE, Scales, guess_scales
from jaxgoldstein._loop.variables import Task
from jaxgoldstein._output.certificate import certify, flat_multipliers
from jaxgoldstein._output.findings import Findings
from jaxgoldstein._output.result import Multipliers
from jaxgoldstein.searches._base import Witnesses

_KKT, _FRITZ_JOHN = 2, 3  # verdicts
_SEARCH = 2  # a round's last phase


def findings_in(task: Task, entries: Mapping[str, Array]) -> Findings:
    problem, x, values = task.problem, entries["result.best.x"], entries["result.best.values"]
    search = _under(f"scratch.search.{task.method.search.name}.", entries)
    searched, scales = entries["scratch.searched"] != 0, _scales(task, entries)
    found = (_of_bundle if task.method.search.name == "bundle" else _of_paper)(task, search, x)
    found = found._replace(weights=jnp.where(searched, found.weights, 0))

    sizes = problem.eq_of(scales.rows)
    misses = 2 * (jnp.abs(problem.eq_of(values)) + 4 * roundoff(x) * sizes)
    misses = jnp.where(entries["result.best.violation"] == 0, misses, 0)
    eq = jnp.maximum(max(1e-9, 50 * roundoff(x)) * sizes, misses)
    certificate = certify(problem, x, values, found, jnp.pad(eq, (problem.num_ineq, 0)))

    multipliers = Multipliers(*flat_multipliers(problem, certificate))
    if not problem.bounded:
        multipliers = multipliers._replace(lower=None, upper=None)
    reported = searched & (entries["scratch.round.phase"] != _SEARCH)
    evals = entries["result.num_evals"] + jnp.where(reported, search["outcome.num_evals"], 0)
    return Findings(certificate, multipliers, scales, evals)


def _under(prefix: str, entries: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): entries[name] for name in entries if name.startswith(prefix)}


def _scales(task: Task, entries: Mapping[str, Array]) -> Scales:
    accelerator = task.method.accelerator
    part = "restorer" if accelerator is None else f"accelerator.{accelerator.name}"
    stored = _under(f"scratch.{part}.proposal.scales.", entries)
    return guess_scales(task.problem, entries["result.best.x"])._replace(**stored)


def _hull(search: Mapping[str, Array]) -> tuple[Array, Array, Array, Array]:
    weights = search["hull.coefficients"] * search["hull.factors"]
    weights /= positive_or_one(jnp.sum(jnp.abs(weights)))
    return search["hull.points"], search["hull.gradients"], weights, search["hull.rows"]


def _of_bundle(task: Task, search: Mapping[str, Array], x: Array) -> Witnesses:
    points, gradients, weights, rows = _hull(search)
    if task.problem.bounded and x.size > 1024:
        # The bounds were held outside the hull, and one witness a side stands for them all.
        zeta, near = dot(weights, gradients), search["ball.near"].reshape(2, -1) != 0
        forces = jnp.where(near, jnp.maximum(jnp.stack([zeta, -zeta]), 0), 0)
        totals = jnp.sum(forces, axis=1)
        normals = forces / (jnp.array([-1, 1]) * positive_or_one(totals))[:, None]
        strongest = jnp.stack([argmax(forces[0]), x.size + argmax(forces[1])])
        points = jnp.concatenate([points, jnp.stack([x, x])])
        gradients = jnp.concatenate([gradients, normals])
        rows = jnp.concatenate([rows, task.problem.num_ineq + strongest])
        weights = jnp.concatenate([weights, totals]) / (1 + jnp.sum(totals))
    eps = task.tolerances.eps
    if eps is None:
        slope = jnp.maximum(search["largest"], search["ball.slope"])[0]
        eps = (1e-6 if x.dtype == jnp.float64 else 1e-3) * slope
    widened = jnp.maximum(eps, 2 * norm(dot(weights, gradients)))
    eps = jnp.where(search["outcome.verdict"] == _FRITZ_JOHN, widened, eps)
    return Witnesses(points, gradients, weights, rows, search["ball.delta"], eps)


def _of_paper(task: Task, search: Mapping[str, Array], x: Array) -> Witnesses:
    if task.method.search.name == "custom":
        points, gradients, weights, rows = map(
            search.__getitem__, ("points", "gradients", "weights", "rows")
        )
    else:
        points, gradients, weights, rows = _hull(search)
        weights = jnp.where(search["unit"] > 0, weights, 0)
    given = task.tolerances
    delta, eps = (jnp.asarray(0.01 if a is None else a, x.dtype) for a in (given.delta, given.eps))
    if given.gcq is None:
        gamma0 = jnp.sum(jnp.where(rows == OBJECTIVE, weights, 0))
        eps /= jnp.where(search["outcome.verdict"] == _KKT, gamma0, 1)
    return Witnesses(points, gradients, weights, rows, delta, eps)
