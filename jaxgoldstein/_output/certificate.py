"""The certificate of Definitions 1 and 2, and the multipliers that its weights imply."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import dot, norm, positive_or_one
from jaxgoldstein._core.problem import OBJECTIVE, FlatProblem
from jaxgoldstein._jax.empties import hides_empties
from jaxgoldstein.oracles._kinks.bound import Proof
from jaxgoldstein.searches._base import Witnesses


@hides_empties("slopes", like="radius")
class KinkSlopes(NamedTuple):
    """A slope for each kink, in the place of witnesses. With the multipliers, they show that

        `kkt_residual` = `length` + `gap`/`radius` + `curvature`·`radius`/2

    bounds the shortest Goldstein subgradient of the Lagrangian.

    Attributes:
        used: Whether the certificate rests on these. If not, it rests on its witnesses.
        slopes: A flat vector, in the order in which the functions reach their kinks.
        radius: At most `delta`.
        length: The norm of the Lagrangian's gradient, with these slopes at its kinks.
        gap: What it costs in the Lagrangian that x is not exactly on its kinks, plus
            `radius`/`delta` times the same for its constraints.
        curvature: An estimate of the Lagrangian's negative curvature; 0 if it is convex.
    """

    used: Array
    slopes: Array
    radius: Array
    length: Array
    gap: Array
    curvature: Array


@hides_empties("eq_tolerance", "ineq_tolerance", like="delta")
class Certificate(NamedTuple):
    """Subgradients from within `delta` of x whose weighted sum ζ is short.

    Attributes:
        delta: The radius δ.
        eps: The tolerance. It bounds `kkt_residual` under `KKT`, and `residual` under `FRITZ_JOHN`.
        residual: ‖ζ‖, with ζ = Σ weight × gradient; infinite if there is no evidence.
        kkt_residual: ‖ζ‖/γ₀, the size of the Lagrangian's subgradient.
        eta: The complementarity bound maxᵢ γᵢ·(|gᵢ(x)| + δMᵢ), where γᵢ is constraint i's total
            weight. Its Lipschitz constant Mᵢ is estimated by the longest of its witnesses. Divide
            by γ₀ for Definition 2.
        gamma0: γ₀, the objective's total weight.
        points: (K, n) the witnesses, flattened as `ravel_pytree` does.
        gradients: (K, n) at each point z, the subgradient G(z, x − z) of its row's function.
        weights: (K,) 0 in unused slots, and negative only for equalities; |weights| sum to 1.
        rows: (K,) −1 for the objective, and otherwise an index into the flat list of `ineq`
            entries, n lower bounds, n upper bounds and `eq` entries.
        eq_tolerance: (number of `eq` entries,) how closely each equality is met.
        kinks: Where Newton's method ran, slopes that stand in for the witnesses; otherwise None.
        ineq_tolerance: (number of `ineq` entries,) 0, but for an inequality that leaves no
            interior. That is met as closely as an equality would be.
    """

    delta: Array
    eps: Array
    residual: Array
    kkt_residual: Array
    eta: Array
    gamma0: Array
    points: Array
    gradients: Array
    weights: Array
    rows: Array
    eq_tolerance: Array
    kinks: KinkSlopes | None = None
    ineq_tolerance: Array | None = None


def is_of_slopes_alone(certificate: Certificate) -> bool:
    """Whether it comes from a solve that had no search by witnesses, and so has one idle slot."""
    return certificate.kinks is not None and jnp.shape(certificate.weights)[-1] == 1


def tolerances_of(problem: FlatProblem, certificate: Certificate) -> Array:
    """How far each constraint may be missed. An older result states nothing for `ineq`."""
    ineq, eq = certificate.ineq_tolerance, certificate.eq_tolerance
    return jnp.concatenate([jnp.zeros(problem.num_ineq, eq.dtype) if ineq is None else ineq, eq])


def certify(
    problem: FlatProblem, x: Array, values: Array, witnesses: Witnesses, tolerances: Array
) -> Certificate:
    """The figures that the witnesses support at x, where the user's functions take `values`."""
    points, gradients, weights, rows, delta, eps = witnesses
    used = weights != 0
    points = jnp.where(used[:, None], points, x[None, :])
    gradients = jnp.where(used[:, None], gradients, 0)
    rows = jnp.where(used, rows, OBJECTIVE)
    gamma0 = jnp.sum(jnp.where(rows == OBJECTIVE, weights, 0))
    residual = jnp.where(jnp.any(used), norm(dot(weights, gradients)), jnp.inf)
    kkt_residual = jnp.where(gamma0 > 0, residual / positive_or_one(gamma0), jnp.inf)
    eta = jnp.zeros_like(residual)
    if problem.num_values > 1 or problem.bounded:
        totals = jnp.sum(jnp.where(rows[:, None] == rows[None, :], weights[None, :], 0), axis=1)
        reach = jnp.abs(row_values(problem, x, values, rows, gradients)) + delta * norm(gradients)
        eta = jnp.max(jnp.where(rows == OBJECTIVE, 0, jnp.abs(totals) * reach))
    figures = (delta, eps, residual, kkt_residual, eta, gamma0)
    ineq, eq = tolerances[: problem.num_ineq], tolerances[problem.num_ineq :]
    return Certificate(*figures, points, gradients, weights, rows, eq, ineq_tolerance=ineq)


def certify_by_slopes(
    problem: FlatProblem, x: Array, values: Array, proof: Proof, blank: Certificate
) -> Certificate:
    """The figures that a proof supports. `blank` is a certificate without witnesses."""
    multipliers, levels = jnp.abs(proof.duals.weights[1:]), jnp.abs(values[1:])
    reaches = levels + proof.delta * proof.steepness[1:]
    if problem.bounded:
        multipliers = jnp.concatenate([multipliers, proof.bound_multipliers])
        reaches = jnp.concatenate([reaches, proof.delta - problem.bound_values(x)])
    gamma0, bound = 1 / (1 + jnp.sum(multipliers)), proof.residual()
    eta = gamma0 * jnp.max(jnp.where(multipliers != 0, multipliers * reaches, 0), initial=0)
    slopes = jnp.concatenate([x[:0], *map(jnp.ravel, proof.duals.slopes)])
    figures = (proof.radius, proof.length, proof.gap, proof.curvature)
    return blank._replace(
        delta=proof.delta,
        eps=proof.eps,
        residual=gamma0 * bound,
        kkt_residual=bound,
        eta=eta,
        gamma0=gamma0,
        kinks=KinkSlopes(jnp.ones((), bool), slopes, *figures),
    )


def row_values(problem: FlatProblem, x: Array, values: Array, rows: Array, normals: Array) -> Array:
    """The value at x of each row's function. A bound's is read off its normal, or their mixture."""
    is_bound = problem.is_bound(rows)
    general = values[jnp.where(is_bound, 0, problem.index_of(rows))]
    if not problem.bounded:
        return general
    below, above = problem.bound_values(x).reshape(2, 1, -1)
    terms = jnp.where(normals < 0, -normals * below, jnp.where(normals > 0, normals * above, 0))
    return jnp.where(is_bound, jnp.sum(terms, axis=1), general)


def flat_multipliers(problem: FlatProblem, certificate: Certificate) -> tuple[Array, ...]:
    """λ = γ/γ₀ for the inequalities, the equalities, the lower bounds and the upper bounds."""
    weights, rows = certificate.weights, certificate.rows

    def totals(first: int, number: int) -> Array:
        wanted = first + jnp.arange(number, dtype=rows.dtype)
        return jnp.sum(jnp.where(wanted[:, None] == rows[None, :], weights[None, :], 0), axis=1)

    def of_bounds(first: int) -> Array:
        on_side = (rows >= first) & (rows < first + problem.size)
        return jnp.abs(dot(jnp.where(on_side, weights, 0), certificate.gradients))

    gammas = (
        totals(0, problem.num_ineq),
        totals(problem.first_eq_row, problem.num_eq),
        of_bounds(problem.num_ineq),
        of_bounds(problem.num_ineq + problem.size),
    )
    return tuple(gamma / jnp.where(gamma == 0, 1, certificate.gamma0) for gamma in gammas)
