"""Checks a certificate of slopes, in memory proportional to the variables and the kinks."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._api.checks.verification import (
    Verification,
    agree,
    check_point,
    concluded,
    misshapen,
)
from jaxgoldstein._core.arrays import (
    norm,
    roundoff,
)
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.status import Status
from jaxgoldstein._output.certificate import (
    certify_by_slopes,
)
from jaxgoldstein._output.result import Result
from jaxgoldstein.oracles._kinks import bound
from jaxgoldstein.oracles._kinks.bound import Duals, Lagrangian, Proof
from jaxgoldstein.oracles._kinks.read import read_kinks


def check_slopes(problem: FlatProblem, x: Array, claim: Result) -> Verification:
    stated, program = claim.certificate, read_kinks(problem, x)
    kinks, (ineq, eq, lower, upper) = stated.kinks, claim.multipliers
    if program is None or kinks is None or kinks.slopes.shape != (program.num_slopes,):
        return misshapen(x)
    # The bound holds only for slopes from each kink's own set, so the nearest such are used.
    given = program.split(kinks.slopes)
    slopes = [k.apply(k.slopes.project, s) for k, s in zip(program.kinks, given, strict=True)]
    duals = Duals(slopes, jnp.concatenate([jnp.ones(1, x.dtype), ineq, eq]))
    lagrangian, forces = Lagrangian(program, problem, duals), jnp.concatenate([lower, upper])

    here, product = lagrangian.read_with_curvature(x)
    found = lagrangian.probe_all(x, here, kinks.radius)
    slack = bound.slack_cost(problem, x, here.values, duals.weights, forces)
    length, curvature = (
        norm(bound.with_bounds(here.gradient, forces)),
        bound.negative_curvature(product, x),
    )
    figures = (stated.delta, stated.eps, kinks.radius, length, found.gap + slack, curvature)
    derived = certify_by_slopes(
        problem, x, here.values, Proof(duals, forces, found.steepness, *figures), stated
    )

    signs = jnp.all(ineq >= 0) & jnp.all(forces >= 0)
    for ours, theirs in zip(slopes, given, strict=True):
        signs &= agree(ours, theirs, roundoff(x) ** 0.5)
    room = stated.eps / 4
    checks = {
        "status": claim.status == Status.KKT,
        **check_point(problem, x, here.values, claim, jnp.zeros_like(length)),
        "weights": signs,
        "radius": (kinks.radius > 0) & (kinks.radius <= stated.delta) & jnp.isfinite(stated.delta),
        "active": slack <= stated.eps * kinks.radius,
        "gradients": agree(length, kinks.length, room),
        "stationary": (derived.kkt_residual <= stated.eps) & jnp.isfinite(stated.eps),
        "figures": agree(derived.gamma0, stated.gamma0)
        & agree(derived.kkt_residual, stated.kkt_residual, room)
        & agree(derived.residual, stated.residual, room * derived.gamma0)
        & agree(derived.eta, stated.eta, derived.eta / 2),
    }
    return concluded(checks, kinks.radius, derived)
