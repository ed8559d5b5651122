"""Checks a certificate of witnesses, sharing nothing with the search that made it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._api.checks.verification import Verification, agree, check_point, concluded
from jaxgoldstein._core.arrays import count, noise, norm, one_hot, roundoff, select, take
from jaxgoldstein._core.problem import OBJECTIVE, FlatProblem
from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._output.certificate import (
    Certificate,
    certify,
    flat_multipliers,
    row_values,
    tolerances_of,
)
from jaxgoldstein._output.result import Result
from jaxgoldstein.oracles._improvement import bound_normal
from jaxgoldstein.oracles._linearize import linearize
from jaxgoldstein.searches._base import Witnesses
from jaxgoldstein.searches._min_norm import MAX_FULL_SIZE

MAX_NUDGES = 16


def check_witnesses(
    problem: FlatProblem, x: Array, claim: Result, own: Array | None
) -> Verification:
    stated, ulp = claim.certificate, roundoff(x)
    weights, rows, delta = stated.weights, stated.rows, stated.delta
    used, is_eq = weights != 0, rows >= problem.first_eq_row
    values = problem.values(x)
    gradients, active = _rederive(problem, x, values, stated)
    witnesses = Witnesses(stated.points, gradients, weights, rows, delta, stated.eps)
    derived = certify(problem, x, values, witnesses, tolerances_of(problem, stated))

    radius = jnp.max(norm(derived.points - x[None, :]))
    lengths = norm(derived.gradients)
    # Another compilation may round ζ differently by this much.
    fuzz = 100 * ulp * jnp.sum(jnp.abs(weights) * lengths)
    steepest = jnp.max(jnp.where(derived.rows == OBJECTIVE, lengths, 0))
    is_kkt = claim.status == Status.KKT
    allowed = stated.eps * jnp.where(is_kkt, derived.gamma0, 1)
    error = jnp.sum(jnp.where(used, jnp.abs(weights) * norm(gradients - stated.gradients), 0))
    exists = (rows >= OBJECTIVE) & (rows < problem.first_eq_row + problem.num_eq)
    exists &= problem.bounded | ~problem.is_bound(rows)

    figures = agree(derived.gamma0, stated.gamma0)
    figures &= agree(derived.residual, stated.residual, error + fuzz)
    figures &= agree(derived.kkt_residual, stated.kkt_residual, (error + fuzz) / derived.gamma0)
    figures &= agree(derived.eta, stated.eta, derived.eta / 2)
    for ours, theirs in zip(flat_multipliers(problem, derived), claim.multipliers, strict=True):
        figures &= agree(ours, theirs) if theirs.size else True
    checks = {
        "status": is_kkt | (claim.status == Status.FRITZ_JOHN),
        **check_point(problem, x, values, [own], claim, steepest),
        "weights": jnp.all(~used | (exists & (is_eq | (weights > 0))))
        & agree(jnp.sum(jnp.abs(weights)), jnp.ones_like(delta)),
        "radius": (radius <= delta + 8 * ulp * (norm(x) + delta)) & jnp.isfinite(delta),
        "active": jnp.all(active | ~used),
        "gradients": error <= allowed + fuzz / ulp**0.5 / 100,
        "stationary": (derived.residual <= allowed)
        & jnp.isfinite(stated.eps)
        & (~is_kkt | (derived.gamma0 > 0)),
        "figures": figures,
    }
    return concluded(checks, radius, derived)


def _rederive(
    problem: FlatProblem, x: Array, values: Array, stated: Certificate
) -> tuple[Array, Array]:
    """Each witness's gradient, and whether its constraint is nearly active."""
    ulp = roundoff(x)

    def one(witness: tuple[Array, ...]) -> tuple[Array, Array]:
        z, stored, weight, row = witness
        is_bound = problem.is_bound(row)
        index = jnp.where(is_bound, 0, problem.index_of(row))

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            # Within rounding of a kink, the side taken depends on the compilation. Any point that
            # close is as good a witness, so the stored gradient may guide the choice among them.
            number, gap, *kept = carry
            along = jnp.sign(stored - kept[0]) * (-1) ** (number % 2)
            heading = jnp.where(number <= 4, along, noise(z, number))
            step = jnp.where(number > 2, 4, 1) * ulp * jnp.maximum(jnp.abs(z), jnp.abs(x))
            point = jnp.where(number == 0, z, problem.clip(z + step * jnp.nan_to_num(heading)))
            there, _, pullback = linearize(problem.values, point, x - z)
            gradient = pullback(one_hot(index, there.size).astype(x.dtype))
            distance = norm(gradient - stored)
            closer = (number == 0) | (distance < gap) | jnp.isnan(gap)
            return number + 1, *select(closer, (distance, gradient, there), (gap, *kept))

        def unmatched(carry: tuple[Array, ...]) -> Array:
            number, gap, *_ = carry
            differs = ~(gap <= 100 * ulp * norm(stored)) & ~is_bound
            return (weight != 0) & ((number == 0) | differs) & (number <= MAX_NUDGES)

        first: tuple[Array, ...] = (count(0), jnp.zeros_like(weight), jnp.zeros_like(z), values)
        *_, gradient, there = while_loop(unmatched, attempt, first)
        level, finite = take(there, index), jnp.isfinite(take(there, index)) | is_bound
        if problem.bounded:
            normal = _normal(problem, row, stored)
            gradient = jnp.where(is_bound, normal, gradient)
            reach = row_values(problem, z, there, row[None], normal[None])[0]
            level = jnp.where(is_bound, reach, level)
        # A constraint attains h_x at z (Lemma 2), or one more step of δ would reach its boundary.
        floor = jnp.fmin(there[0] - values[0], 0) - norm(gradient) * (
            stated.delta + 16 * ulp * norm(x)
        )
        is_ineq = (row >= 0) & (row < problem.first_eq_row)
        return gradient, finite & (~is_ineq | (level >= floor))

    return lax.map(one, (stated.points, stated.gradients, stated.weights, stated.rows))


def _normal(problem: FlatProblem, row: Array, stored: Array) -> Array:
    """A bound's gradient. In a large problem one witness is a mixture of one side's normals."""
    normal = bound_normal(problem, row, stored)
    if problem.size <= MAX_FULL_SIZE:
        return normal
    shares = jnp.maximum(jnp.sum(normal) * stored, 0)
    return jnp.sum(normal) * shares / jnp.sum(shares)
