"""Checks a result against the user's functions, sharing nothing with the search that made it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.arrays import (
    all_finite,
    count,
    noise,
    norm,
    one_hot,
    roundoff,
    select,
    take,
)
from jaxgoldstein._core.problem import OBJECTIVE, FlatProblem, violation
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.statement import Statement, state_problem
from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._jax.leaves import is_array, is_concrete
from jaxgoldstein._output.certificate import Certificate, certify, flat_multipliers, row_values
from jaxgoldstein._output.result import Result
from jaxgoldstein.oracles._improvement import bound_normal
from jaxgoldstein.oracles._linearize import linearize
from jaxgoldstein.searches._base import Witnesses
from jaxgoldstein.searches._min_norm import MAX_FULL_SIZE

MAX_NUDGES = 16

_CHECKS = {
    "status": "the status is KKT or FRITZ_JOHN",
    "shapes": "the result has the shapes of this problem",
    "feasible": "x is feasible",
    "value": "`fun` is the objective at x",
    "weights": "the weights have the right signs, and sum to 1",
    "radius": "every witness is within `delta` of x",
    "active": "every constraint with a weight is nearly active",
    "gradients": "the stored gradients are the functions' own",
    "stationary": "the residual is at most `eps`",
    "figures": "the certificate's figures and the multipliers follow from the witnesses",
}


class Verification(NamedTuple):
    """What `verify` found. Its truth value is `ok`, and printing it names any check that failed.

    Attributes:
        ok: Whether every check passed, so that the result's status is borne out.
        checks: Each check's outcome, by name.
        radius: The distance from x to the furthest witness.
        residual: ‖ζ‖, from gradients computed afresh.
        kkt_residual: ‖ζ‖/γ₀.
    """

    ok: Array
    checks: dict[str, Array]
    radius: Array
    residual: Array
    kkt_residual: Array

    def __bool__(self) -> bool:
        return bool(np.all(self.ok))

    def __repr__(self) -> str:
        if not (is_array(self.ok) and is_concrete(self.ok)):
            return f"Verification(ok={self.ok!r}, ...)"
        if np.ndim(self.ok):
            return f"Verified: {np.sum(self.ok)} of {np.size(self.ok)} results."
        if self.ok:
            return (
                f"Verified: witnesses within {self.radius:.2g} of x give a residual of "
                f"{self.residual:.2g} (KKT residual {self.kkt_residual:.2g})."
            )
        failed = [claim for name, claim in _CHECKS.items() if not self.checks[name]]
        return "Not verified. It is not so that:\n" + "\n".join(f"- {claim}" for claim in failed)


def verify(
    result: Result,
    fun: Callable[..., Any],
    args: Any = (),
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
) -> Verification:
    """Re-derive a result's certificate from the problem's functions.

    No stored value or gradient is trusted. `ok` means that x is feasible, and stationary in the
    sense of its status, `KKT` or `FRITZ_JOHN`, at its certificate's `delta` and `eps`.

    Args:
        result: From `minimize`. A batch is checked lane by lane against the same `args`; if they
            differ between lanes, put `verify` under `jax.vmap`.
        fun, args, ineq, eq, bounds: The problem, as `minimize` takes it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxgoldstein as jg
        >>> result = jg.minimize(jnp.abs, 3.0)
        >>> print(jg.verify(result, jnp.abs).ok, jg.verify(result, lambda x: jnp.abs(x - 1)).ok)
        True False
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must be what `minimize` returned, not a {type(result).__name__}."
        )
    claim = result._replace(aux=None, history=None, state=None)
    if np.ndim(result.status) == 0:
        statement = state_problem(fun, result.x, args, ineq, eq, bounds, result.aux is not None)
        return _verify(statement, claim._replace(x=None))

    leaves, treedef = jax.tree.flatten(claim._replace(aux=result.aux))

    def one_lane(arrays: list[Array]) -> Verification:
        supply = iter(arrays)
        lane = jax.tree.unflatten(treedef, [next(supply) if is_array(a) else a for a in leaves])
        return verify(lane, fun, args, ineq=ineq, eq=eq, bounds=bounds)

    return jax.vmap(one_lane)([leaf for leaf in leaves if is_array(leaf)])


@jax.jit
def _verify(statement: Statement, claim: Result) -> Verification:
    problem, x, _ = statement.flatten(claim)
    problem, x, claim = lax.stop_gradient((problem, x, claim))
    stated = jax.tree.map(lambda a: jnp.asarray(a, x.dtype), claim.certificate)
    stated = stated._replace(rows=count(claim.certificate.rows))
    sizes = (problem.num_ineq, problem.num_eq, *[problem.size * problem.bounded] * 2)
    multipliers = [
        jnp.concatenate([jnp.zeros(0, x.dtype), *map(jnp.ravel, jax.tree.leaves(part))])
        for part in claim.multipliers
    ]
    slots = stated.weights.size
    found = [a.shape for a in (*stated[-5:], *multipliers)]
    wanted = [(slots, x.size)] * 2 + [(slots,)] * 2 + [(n,) for n in (problem.num_eq, *sizes)]
    if found != wanted:
        no, unknown = jnp.zeros((), bool), jnp.full((), jnp.nan, x.dtype)
        checks = {name: no | (name != "shapes") for name in _CHECKS}
        return Verification(no, checks, unknown, unknown, unknown)
    return _check(problem, x, claim._replace(certificate=stated, multipliers=multipliers))  # type: ignore[arg-type]


def _check(problem: FlatProblem, x: Array, claim: Result) -> Verification:
    stated, ulp = claim.certificate, roundoff(x)
    weights, rows, delta = stated.weights, stated.rows, stated.delta
    used, is_eq = weights != 0, rows >= problem.first_eq_row
    values = problem.values(x)
    gradients, active = _rederive(problem, x, values, stated)
    witnesses = Witnesses(stated.points, gradients, weights, rows, delta, stated.eps)
    derived = certify(problem, x, values, witnesses, stated.eq_tolerance)

    radius = jnp.max(norm(derived.points - x[None, :]))
    lengths = norm(derived.gradients)
    # Another compilation may round differently: this much in ζ, and this much in f.
    fuzz = 100 * ulp * jnp.sum(jnp.abs(weights) * lengths)
    steepest = jnp.max(jnp.where(derived.rows == OBJECTIVE, lengths, 0))
    blur = ulp**0.6 * jnp.abs(values[0]) + 100 * ulp * steepest * (norm(x) + 1e3 * delta)
    is_kkt = claim.status == Status.KKT
    allowed = stated.eps * jnp.where(is_kkt, derived.gamma0, 1)
    error = jnp.sum(jnp.where(used, jnp.abs(weights) * norm(gradients - stated.gradients), 0))
    exists = (rows >= OBJECTIVE) & (rows < problem.first_eq_row + problem.num_eq)
    exists &= problem.bounded | ~problem.is_bound(rows)
    inside = jnp.all(problem.bound_values(x) <= 0)

    def agree(a: Array, b: Array, room: Array | float = 0.0) -> Array:
        return jnp.all((a == b) | (jnp.abs(a - b) <= ulp**0.5 * jnp.minimum(abs(a), abs(b)) + room))

    figures = agree(derived.gamma0, stated.gamma0)
    figures &= agree(derived.residual, stated.residual, error + fuzz)
    figures &= agree(derived.kkt_residual, stated.kkt_residual, (error + fuzz) / derived.gamma0)
    figures &= agree(derived.eta, stated.eta, derived.eta / 2)
    for ours, theirs in zip(flat_multipliers(problem, derived), claim.multipliers, strict=True):
        figures &= agree(ours, theirs) if theirs.size else True
    checks = {
        "status": is_kkt | (claim.status == Status.FRITZ_JOHN),
        "shapes": jnp.ones((), bool),
        "feasible": (violation(problem, values, stated.eq_tolerance) == 0) & inside & all_finite(x),
        "value": jnp.abs(values[0] - claim.fun) <= blur + stated.eps * delta,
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
    ok = jnp.all(jnp.stack(list(checks.values())))
    return Verification(ok, checks, radius, derived.residual, derived.kkt_residual)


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
