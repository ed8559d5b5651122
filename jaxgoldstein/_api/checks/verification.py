"""What `verify` returns, and the checks that every certificate must pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.arrays import all_finite, count, noise, norm, roundoff
from jaxgoldstein._core.problem import FlatProblem, violation
from jaxgoldstein._jax.leaves import is_array, is_concrete
from jaxgoldstein._output.certificate import Certificate, tolerances_of
from jaxgoldstein._output.result import Result
from jaxgoldstein.oracles._linearize import linearize

NOISE_POINTS = 18

_CHECKS = {
    "status": "the status is KKT or FRITZ_JOHN",
    "shapes": "the result has the shapes of this problem",
    "feasible": "x is feasible",
    "value": "`fun` is the objective at x",
    "weights": "the weights have the right signs, and sum to 1",
    "radius": "every witness is within `delta` of x, and a radius for slopes is above rounding",
    "active": "every constraint with a weight is nearly active",
    "gradients": "the stored gradients are the functions' own",
    "stationary": "the residual is at most `eps`",
    "descent": "no point that was tried nearby is lower than the certificate allows",
    "figures": "the certificate's figures and the multipliers follow from the witnesses",
}


class Verification(NamedTuple):
    """What `verify` found. Its truth value is `ok`, and printing it names any check that failed.

    Attributes:
        ok: Whether every check passed, so that the result's status is borne out.
        checks: Each check's outcome, by name.
        radius: The distance from x to the furthest witness, or the radius in which slopes are used.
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
                f"Verified: subgradients within {self.radius:.2g} of x give a residual of "
                f"{self.residual:.2g} (KKT residual {self.kkt_residual:.2g})."
            )
        failed = [claim for name, claim in _CHECKS.items() if not self.checks.get(name, True)]
        return "Not verified. It is not so that:\n" + "\n".join(f"- {claim}" for claim in failed)


def concluded(checks: dict[str, Array], radius: Array, derived: Certificate) -> Verification:
    """Witnesses are a whole proof, and so need no test of descent."""
    checks = dict.fromkeys(["shapes", "descent"], jnp.ones((), bool)) | checks
    ok = jnp.all(jnp.stack([checks[name] for name in _CHECKS]))
    return Verification(ok, checks, radius, derived.residual, derived.kkt_residual)


def misshapen(x: Array) -> Verification:
    no, unknown = jnp.zeros((), bool), jnp.full((), jnp.nan, x.dtype)
    checks = {name: no | (name != "shapes") for name in _CHECKS}
    return Verification(no, checks, unknown, unknown, unknown)


def check_point(
    problem: FlatProblem,
    x: Array,
    values: Array,
    others: list[Array | None],
    claim: Result,
    steepest: Array,
) -> dict[str, Array]:
    """`others` are the `values` at x by other routes. `steepest` is the size of f's gradient."""
    stated, ulp = claim.certificate, roundoff(x)
    tolerances = tolerances_of(problem, stated)
    inside = jnp.all(problem.bound_values(x) <= 0) & all_finite(x)
    feasible = (violation(problem, values, tolerances) == 0) & inside
    # Another compilation may round f differently by this much.
    blur = ulp**0.6 * jnp.abs(values[0]) + 100 * ulp * steepest * (norm(x) + 1e3 * stated.delta)
    move = (jnp.abs(x) + stated.delta) * noise(x, count(0))
    blur += stated.eps * stated.delta + 8 * _scatter(problem, x, ulp**0.75 * move)
    has_value = jnp.abs(values[0] - claim.fun) <= blur
    if readings := [reading for reading in others if reading is not None]:
        # The other routes are there to show another function, and not another order of rounding.
        slopes: Any = jax.vmap(lambda v: linearize(problem.values, x, v).slope)(
            jnp.stack([move, abs(move)])
        )
        room = ulp**0.6 * jnp.nan_to_num(jnp.max(jnp.abs(slopes), axis=0), posinf=0)
        for reading in readings:
            feasible &= violation(problem, reading, tolerances + room[1:]) == 0
            has_value &= jnp.abs(reading[0] - claim.fun) <= blur + room[0]
    return {"feasible": feasible, "value": has_value}


def _scatter(problem: FlatProblem, x: Array, step: Array) -> Array:
    """f's rounding, from second differences along a line (Moré and Wild, 2011).

    Terms that cancel at a smooth minimum show in neither f nor its gradient.
    """
    multiples = jnp.arange(NOISE_POINTS, dtype=x.dtype)
    line = lax.map(lambda k: problem.values(problem.clip(x + k * step))[0], multiples)
    bends = jnp.nan_to_num(jnp.abs(jnp.diff(line, 2)), posinf=0)
    # The upper quartile: a kink or a jump on the line spoils only two differences.
    return jnp.sort(bends)[3 * bends.size // 4]


def agree(a: Array, b: Array, room: Array | float = 0.0) -> Array:
    close = jnp.abs(a - b) <= roundoff(a) ** 0.5 * jnp.minimum(abs(a), abs(b)) + room
    return jnp.all((a == b) | close)
