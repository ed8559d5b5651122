"""Checks a certificate of slopes, in memory proportional to the variables and the kinks."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._api.checks.verification import (
    Verification,
    agree,
    check_point,
    concluded,
    misshapen,
)
from jaxgoldstein._core.arrays import count, norm, one_hot, roundoff
from jaxgoldstein._core.problem import FlatProblem, with_bounds
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein._output.certificate import certify_by_slopes
from jaxgoldstein._output.result import Result
from jaxgoldstein.oracles import _descent
from jaxgoldstein.oracles._kinks import bound
from jaxgoldstein.oracles._kinks.bound import Proof
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.read import program_with

NUM_STEPS = 48  # downhill
MAX_AXES = 256  # variables that are then moved one at a time


def check_slopes(problem: FlatProblem, x: Array, claim: Result, own: Array | None) -> Verification:
    stated, (ineq, eq, lower, upper) = claim.certificate, claim.multipliers
    kinks = stated.kinks
    program = None if kinks is None else program_with(kinks.slopes.size, problem, x)
    if program is None or kinks is None or kinks.slopes.ndim != 1:
        return misshapen(x)
    # The bound holds only for slopes from each kink's own set, so the nearest such are used.
    given = program.split(kinks.slopes)
    slopes = [k.apply(k.slopes.project, s) for k, s in zip(program.kinks, given, strict=True)]
    duals = Duals(slopes, jnp.concatenate([jnp.ones(1, x.dtype), ineq, eq]))
    lagrangian, of_bounds = Lagrangian(program, problem, duals), jnp.concatenate([lower, upper])

    here, product = lagrangian.read_with_curvature(x)
    found = bound.probe_all(lagrangian, x, here, kinks.radius)
    values = problem.values(x)
    slack = bound.slack_cost(problem, x, values, duals.weights, of_bounds)
    length, curvature = (
        norm(with_bounds(here.gradient, of_bounds)),
        bound.negative_curvature(product, x),
    )
    gap = found.gap + slack * kinks.radius / stated.delta
    figures = (stated.delta, stated.eps, kinks.radius, length, gap, curvature)
    derived = certify_by_slopes(
        problem, x, here.values, Proof(duals, of_bounds, found.steepness, *figures), stated
    )

    signs = jnp.all(ineq >= 0) & jnp.all(of_bounds >= 0)
    for ours, theirs in zip(slopes, given, strict=True):
        signs &= agree(ours, theirs, roundoff(x) ** 0.5)
    bound_gradient = with_bounds(jnp.zeros_like(x), of_bounds)
    tried = _try_to_refute(
        problem, _descent.Claim(x, values, duals.weights, bound_gradient, kinks.radius, stated.eps)
    )
    # The bound is for the rewritten program, so that too must give the certified values.
    point = check_point(problem, x, values, [own, here.values], claim, norm(tried.steepest))
    is_resolved = (kinks.radius > 0) & (kinks.radius >= bound.least_radius(x))
    room = stated.eps / 4
    checks = {
        "status": claim.status == Status.KKT,
        **point,
        "weights": signs,
        "radius": is_resolved & (kinks.radius <= stated.delta) & jnp.isfinite(stated.delta),
        "active": slack <= stated.eps * stated.delta,
        "gradients": agree(length, kinks.length, room),
        "stationary": (derived.kkt_residual <= stated.eps) & jnp.isfinite(stated.eps),
        "descent": ~tried.is_refuted,
        "figures": agree(derived.gamma0, stated.gamma0)
        & agree(derived.kkt_residual, stated.kkt_residual, room)
        & agree(derived.residual, stated.residual, room * derived.gamma0)
        & agree(derived.eta, stated.eta, derived.eta / 2),
    }
    return concluded(checks, kinks.radius, derived)


def _try_to_refute(problem: FlatProblem, claim: _descent.Claim) -> _descent.Attempts:
    """Step downhill. Then move the likeliest variables one by one, each off any bound."""
    x, (lower, upper) = claim.x, problem.box(claim.x)
    inward = (x - lower < claim.radius).astype(x.dtype) - (upper - x < claim.radius)
    num_axes = min(x.size, MAX_AXES)

    def attempt(
        index: Array, carry: tuple[_descent.Attempts, Array]
    ) -> tuple[_descent.Attempts, Array]:
        tried, untried = carry
        signs = jnp.where(inward != 0, inward, -jnp.sign(tried.zeta))
        rates = jnp.where(untried, -signs * tried.zeta, -jnp.inf)
        axis = one_hot(jnp.argmax(rates), x.size) & (index >= NUM_STEPS)
        step = _descent.downhill(problem, claim, tried, index)
        step = jnp.where(index < NUM_STEPS, step, jnp.where(axis, claim.radius * signs, 0))
        return _descent.attempt(problem, claim, tried, step), untried & ~axis

    start = varying_with((_descent.no_attempts(x), jnp.ones(x.size, bool)), claim)
    return lax.fori_loop(count(0), count(NUM_STEPS + num_axes), attempt, start)[0]
