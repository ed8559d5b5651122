"""The rule for any primitive: JAX's derivative, except that zero times NaN or inf is zero."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxgoldstein._jax.jaxprs import dependence, evaluate
from jaxgoldstein.oracles._tape import Node, Step, Tape, is_inexact

MAX_KEPT = 2**20  # entries of the Jacobian of an operation that has no forward mode


@functools.partial(jax.jit, inline=True)
def times(weight: jax.Array, partial: jax.Array) -> jax.Array:
    """weight·partial, which is zero wherever the weight is."""
    # A finite partial is kept even then, since second derivatives need it.
    return weight * jnp.where((weight != 0) | jnp.isfinite(partial), partial, 0)


def known_finite(a: Any) -> bool:
    return not isinstance(a, Node | jax.core.Tracer) and bool(np.isfinite(np.asarray(a)).all())


def restricted(step: Step, varied: Sequence[int]) -> Callable[..., list[Any]]:
    """The step as a function of some of its inputs."""

    def fun(*some: Any) -> list[Any]:
        given = dict(zip(varied, some, strict=True))
        return step.bind(*[given.get(i, a) for i, a in enumerate(step.values)])

    return fun


def active_inputs(step: Step) -> list[int]:
    return [i for i, a in enumerate(step.inputs) if isinstance(a, Node)]


def _transposed(
    pullback: Callable[..., Any], like: list[Any], tangents: list[Any]
) -> tuple[list[Any], Callable[..., Any]]:
    """Forward derivatives from a pullback, which is all that a `custom_vjp` offers.

    Also returns the pullback, or one that gives the same from the rows found on the way.
    """
    zeros = [jnp.zeros_like(a) for a in like]

    # Tracing an adjoint can take seconds, so it is traced once.
    traced = jax.make_jaxpr(pullback)(zeros)

    def pull(cotangents: list[Any]) -> list[Any]:
        return evaluate(traced, *cotangents)

    # A loop of unknown length has no transpose, and JAX would take long to find that out.
    if "while" not in dependence(traced, [True] * len(zeros))[1]:
        # Nor has a callback, and each kind raises an error of its own.
        with contextlib.suppress(Exception):
            push = jax.make_jaxpr(lambda ts: jax.vjp(pull, zeros)[1](list(ts))[0])(tangents[0])
            return [evaluate(push, *ts) for ts in tangents], pullback

    # One entry of the outputs at a time, in one loop, since each would compile the adjoint anew.
    flat, shaped = ravel_pytree(zeros)
    is_real = not any(map(jnp.iscomplexobj, [*zeros, *tangents[0]]))
    keeps_rows = is_real and flat.size * sum(t.size for t in tangents[0]) <= MAX_KEPT

    def entry(j: jax.Array) -> tuple[list[Any], list[Any]]:
        row = pull(shaped(flat + (jnp.arange(flat.size) == j)))
        rates = [
            sum(jnp.sum(times(*pair)) for pair in zip(ts, row, strict=True)) for ts in tangents
        ]
        return rates, row if keeps_rows else []

    def from_rows(cotangents: list[Any]) -> list[Any]:
        weights = ravel_pytree(cotangents)[0]
        return [jnp.sum(jax.vmap(times)(weights.astype(a.dtype), a), axis=0) for a in rows]

    rates, rows = lax.map(entry, jnp.arange(flat.size))
    return [shaped(a.astype(flat.dtype)) for a in rates], from_rows if keeps_rows else pullback


def _unless_idle(results: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
    """The results of a linear map, made finite if all that went into it was zero."""
    busy = functools.reduce(jnp.logical_or, [jnp.any(w != 0) for w in weights])
    return [jnp.where(busy | jnp.isfinite(r), r, 0) for r in results]


def unless_entry_idle(results: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
    """`_unless_idle` for a map that acts on each entry by itself."""
    busy = functools.reduce(jnp.logical_or, [w != 0 for w in weights])
    return [jnp.where(busy | jnp.isfinite(r), r, 0) for r in results]


def unmasked(results: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
    return list(results)


def general(tape: Tape, step: Step, *, mask: Callable[..., list[Any]] = _unless_idle) -> list[Any]:
    """Any primitive at all, by JAX's own rule."""
    active = active_inputs(step)
    sources = [step.inputs[i] for i in active]
    varying = [i for i, v in enumerate(step.eqn.outvars) if step.used[i] and is_inexact(v.aval)]
    if not varying:
        return step.bind(*step.values)

    def fun(*some: Any) -> tuple[list[Any], list[Any]]:
        outputs = restricted(step, active)(*some)
        return [outputs[i] for i in varying], outputs

    values, pullback, outputs = jax.vjp(fun, *[a.value for a in sources], has_aux=True)
    incoming = list(zip(*[a.tangents for a in sources], strict=True))
    outgoing, pullback = _transposed(pullback, values, incoming) if incoming else ([], pullback)
    outgoing = [mask(out, ts) for out, ts in zip(outgoing, incoming, strict=True)]
    for j, i in enumerate(varying):
        outputs[i] = Node(values[j], tuple(ts[j] for ts in outgoing))

    def backward(*cotangents: Any) -> list[Any]:
        pairs = zip(cotangents, values, strict=True)
        filled = [jnp.zeros_like(a) if c is None else c for c, a in pairs]
        return mask(pullback(filled), filled)

    tape.record(sources, [outputs[i] for i in varying], backward)
    return outputs


def constant(tape: Tape, step: Step) -> list[Any]:
    return step.bind(*step.values)
