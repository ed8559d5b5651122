"""Notices when a release of JAX writes a kink in a way that the rules do not know.

Rules are found by name. After a renaming, a kink would silently get JAX's own derivative, which can
certify a point that is not stationary. So JAX is asked how it writes each kink today.
"""

import functools
import warnings
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgoldstein._jax.jaxprs import all_equations, name_in_jax
from jaxgoldstein.oracles._rules.calls import FIXED_AT_KINK
from jaxgoldstein.oracles._tape import Step

_PROBES: dict[str, Callable[[Any], Any]] = {
    "abs": lax.abs,
    "maximum": lambda a: lax.max(a, a),
    "minimum": lambda a: lax.min(a, a),
    "clamp": lambda a: lax.clamp(a, a, a),
    "max": lambda a: lax.reduce_max(a, (0,)),
    "min": lambda a: lax.reduce_min(a, (0,)),
    "argmax and argmin": lambda a: (lax.argmax(a, 0, jnp.int32), lax.argmin(a, 0, jnp.int32)),
    "sort": lax.sort,
    "top_k": lambda a: lax.top_k(a, 1),
    "cummax and cummin": lambda a: (lax.cummax(a), lax.cummin(a)),
    "max-pooling": lambda a: lax.reduce_window(a, -jnp.inf, lax.max, (1, 1), (1, 1), "VALID"),
    "min-pooling": lambda a: lax.reduce_window(a, jnp.inf, lax.min, (1, 1), (1, 1), "VALID"),
    "segment_max and segment_min": lambda a: (a.at[0].max(1), a.at[0].min(1)),
    "where": lambda a: [lax.select(test(a, a), a, a) for test in (lax.gt, lax.ge, lax.lt, lax.le)],
    "sign and rounding": lambda a: (lax.sign(a), lax.floor(a), lax.ceil(a), lax.round(a)),
    "norm": lambda a: (lax.sqrt(a), lax.pow(a, a)),
    "eigvalsh": lambda a: lax.linalg.eigh(a, symmetrize_input=False),
    "svd": lambda a: lax.linalg.svd(a, compute_uv=False),
    "jit": lambda a: jax.jit(lax.neg)(a),
    "scan": lambda a: lax.scan(lambda b, _: (b, b), a, length=2),
    "while_loop": lambda a: lax.while_loop(lambda b: b[0], lambda b: b, (False, a)),
    "cond": lambda a: lax.cond(a[0, 0] > 0, lax.neg, lax.exp, a),
    "checkpoint": lambda a: jax.checkpoint(lax.neg)(a),
    "relu": lambda a: jax.nn.relu(a),
    "relu6": lambda a: jax.nn.relu6(a),
}


def warn_if_kinked(step: Step, known: Container[str]) -> None:
    """Call it for a step that is about to be left to JAX's own derivative."""
    signature = _signature(step.eqn)
    if signature[0] == "custom_jvp_call" and signature[1] in FIXED_AT_KINK:
        return
    for operation in _users().get(signature, ()):
        if signature[0] not in known or operation in FIXED_AT_KINK:
            warnings.warn(
                f"jax {jax.__version__} writes `{operation}` in a way that jaxgoldstein does not "
                f"know, as `{signature[1] or signature[0]}`. It gets JAX's own derivative, so on a "
                "kink a certificate may be false, and `verify` cannot tell. Upgrade jaxgoldstein, "
                "or use an earlier JAX.",
                RuntimeWarning,
                stacklevel=2,
            )
            return


def _signature(equation: Any) -> tuple[str, str | None]:
    name = equation.primitive.name
    return name, name_in_jax(equation.params["call_jaxpr"]) if name == "custom_jvp_call" else None


@functools.cache
def _users() -> dict[tuple[str, str | None], list[str]]:
    """For each kind of equation, the probes that have one."""
    users: dict[tuple[str, str | None], list[str]] = {}
    for operation, probe in _PROBES.items():
        traced = jax.make_jaxpr(functools.partial(probe))(jax.ShapeDtypeStruct((2, 2), jnp.float32))
        for equation in all_equations(traced):
            if any(jnp.issubdtype(a.aval.dtype, jnp.floating) for a in equation.invars):
                users.setdefault(_signature(equation), []).append(operation)
    return users
