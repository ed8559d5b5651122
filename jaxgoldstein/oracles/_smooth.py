"""Rules for smooth primitives: JAX's derivatives, except that zero times NaN or inf is zero."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgoldstein._jaxprs import evaluate
from jaxgoldstein.oracles._tape import Node, Rule, Step, Tape, is_inexact, is_real, value_of


@functools.partial(jax.jit, inline=True)
def times(weight: jax.Array, partial: jax.Array) -> jax.Array:
    """weight·partial, which is zero wherever the weight is."""
    # A finite partial is kept even then, since second derivatives need it.
    return weight * jnp.where((weight != 0) | jnp.isfinite(partial), partial, 0)


def known_finite(a: Any) -> bool:
    return not isinstance(a, Node | jax.core.Tracer) and bool(np.isfinite(np.asarray(a)).all())


def spread(a: Any, shape: tuple[int, ...]) -> Any:
    return a if np.shape(a) == shape else jnp.broadcast_to(a, shape)


def _gather_back(cotangent: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Undo the broadcasting that elementwise primitives do: of scalars and of axes of size 1."""
    if cotangent.shape == shape:
        return cotangent
    axes = tuple(i for i, size in enumerate(cotangent.shape) if not shape or shape[i] != size)
    return lax.reshape(lax.reduce_sum(cotangent, axes), shape)


def diagonal(
    tape: Tape, value: jax.Array, inputs: Sequence[Any], maps: Sequence[Callable[[Any], Any]]
) -> Node:
    """An elementwise result. `maps` multiply by each input's partial derivative, in either mode."""
    terms = [(a, scale) for a, scale in zip(inputs, maps, strict=True) if isinstance(a, Node)]
    tangents = [
        functools.reduce(lax.add, [scale(spread(a.tangents[k], value.shape)) for a, scale in terms])
        for k in range(tape.num_tangents)
    ]
    return tape.node(
        [a for a, _ in terms],
        value,
        tangents,
        lambda c: [_gather_back(scale(c), a.value.shape) for a, scale in terms],
    )


def scale_by(partial: Any) -> Callable[[Any], Any]:
    if known_finite(partial):
        return lambda t: t * partial
    return lambda t: times(t, partial)


def _identity(t: Any) -> Any:
    return t


def _signed_sum(*maps: Callable[[Any], Any]) -> Rule:
    return lambda tape, step: [diagonal(tape, step.bind(*step.values)[0], step.inputs, maps)]


def restricted(step: Step, varied: Sequence[int]) -> Callable[..., list[Any]]:
    """The step as a function of some of its inputs."""

    def fun(*some: Any) -> list[Any]:
        given = dict(zip(varied, some, strict=True))
        return step.bind(*[given.get(i, a) for i, a in enumerate(step.values)])

    return fun


def active_inputs(step: Step) -> list[int]:
    return [i for i, a in enumerate(step.inputs) if isinstance(a, Node)]


def _same_real_type(step: Step) -> bool:
    out = step.eqn.outvars[0].aval
    return is_real(out) and all(
        step.inputs[i].value.dtype == out.dtype for i in active_inputs(step)
    )


def elementwise(tape: Tape, step: Step) -> list[Any]:
    if not _same_real_type(step):
        return general(tape, step)
    maps: list[Any] = [None] * len(step.inputs)
    for i in active_inputs(step):
        a = step.inputs[i].value
        (value,), (partial,) = jax.jvp(restricted(step, [i]), (a,), (jnp.ones_like(a),))
        maps[i] = scale_by(partial)
    return [diagonal(tape, value, step.inputs, maps)]


def multiply(tape: Tape, step: Step) -> list[Any]:
    if not _same_real_type(step):
        return general(tape, step)
    a, b = step.values
    (value,) = step.bind(a, b)
    if step.inputs[0] is step.inputs[1]:
        return [diagonal(tape, value, step.inputs[:1], [scale_by(lax.add(a, a))])]
    return [diagonal(tape, value, step.inputs, [scale_by(b), scale_by(a)])]


def _divide(tape: Tape, step: Step) -> list[Any]:
    a, b = step.inputs
    if known_finite(b) and np.all(np.asarray(b) != 0):
        return [diagonal(tape, step.bind(a.value, b)[0], [a], [lambda t: lax.div(t, b)])]
    return elementwise(tape, step)


def linear_map(tape: Tape, fun: Callable[..., Any], *inputs: Any) -> Any:
    """The result of a function that is linear in all of `inputs` together."""
    values = [value_of(a) for a in inputs]
    value = fun(*values)
    if not any(isinstance(a, Node) for a in inputs):
        return value
    tangents = [fun(*ts) for ts in zip(*map(tape.tangents_of, inputs), strict=True)]
    return tape.node(inputs, value, tangents, lambda c: jax.vjp(fun, *values)[1](c))


def linear(tape: Tape, step: Step) -> list[Any]:
    """A primitive that is linear in its floating-point inputs; the others are indices."""
    varied = [i for i, var in enumerate(step.eqn.invars) if is_inexact(var.aval)]
    fun = restricted(step, varied)
    return [linear_map(tape, lambda *a: fun(*a)[0], *[step.inputs[i] for i in varied])]


def _reshape(tape: Tape, step: Step) -> list[Any]:
    # Indexing is most of a small function, and these two rules halve the time to trace it.
    if step.params.get("dimensions") is not None and step.name == "reshape":
        return linear(tape, step)
    (a,) = step.inputs
    value, *tangents = (step.bind(t)[0] for t in (a.value, *a.tangents))
    return [tape.node([a], value, tangents, lambda c: [lax.reshape(c, a.value.shape)])]


def _slice(tape: Tape, step: Step) -> list[Any]:
    if any(stride != 1 for stride in step.params["strides"] or ()):
        return linear(tape, step)
    (a,) = step.inputs
    value, *tangents = (step.bind(t)[0] for t in (a.value, *a.tangents))
    limits = step.params["start_indices"], step.params["limit_indices"], a.value.shape
    padding = [(start, size - stop, 0) for start, stop, size in zip(*limits, strict=True)]
    zero = np.zeros((), value.dtype)
    return [tape.node([a], value, tangents, lambda c: [lax.pad(c, zero, padding)])]


def _bilinear(tape: Tape, step: Step) -> list[Any]:
    """A matrix product or convolution."""
    active = active_inputs(step)
    values = step.values
    (value,) = step.bind(*values)

    def product(i: int, a: Any, other: Any) -> Any:
        return step.bind(*((a, other) if i == 0 else (other, a)))[0]

    tangents = [
        functools.reduce(
            lax.add, [product(i, step.inputs[i].tangents[k], values[1 - i]) for i in active]
        )
        for k in range(tape.num_tangents)
    ]

    def pull(i: int, c: jax.Array) -> jax.Array:
        other = values[1 - i]
        # Traced constants are trusted, since checking a matrix costs as much as its product.
        trusted = len(active) == 1 and (isinstance(other, jax.core.Tracer) or known_finite(other))
        if not trusted:
            # An entry that is not finite spoils every output it enters, so the outputs tell
            # whether one was wanted.
            other = jnp.where(jnp.isfinite(other), other, 0)
            c = jnp.where((c == 0) | jnp.isfinite(value), c, jnp.nan)
        return jax.vjp(lambda a: product(i, a, other), values[i])[1](c)[0]

    sources = [step.inputs[i] for i in active]
    return [tape.node(sources, value, tangents, lambda c: [pull(i, c) for i in active])]


def _transposed(pullback: Callable[..., Any], like: list[Any], tangents: list[Any]) -> list[Any]:
    """Forward derivatives from a pullback, which is all that a `custom_vjp` offers."""
    zeros = [jnp.zeros_like(a) for a in like]

    def by_transposing(ts: tuple[Any, ...]) -> list[Any]:
        return jax.vjp(pullback, zeros)[1](ts)[0]

    try:
        jaxpr = jax.make_jaxpr(by_transposing)(tangents[0])
        return [evaluate(jaxpr, *ts) for ts in tangents]
    except Exception:  # A callback or loop in the pullback; each raises an error of its own kind.
        pass

    def entry(i: int, j: jax.Array) -> list[Any]:
        one_hot = zeros[i] + (jnp.arange(zeros[i].size) == j).reshape(zeros[i].shape)
        row = pullback([*zeros[:i], one_hot, *zeros[i + 1 :]])
        return [sum(jnp.sum(times(t, r)) for t, r in zip(ts, row, strict=True)) for ts in tangents]

    columns = [lax.map(functools.partial(entry, i), jnp.arange(a.size)) for i, a in enumerate(like)]
    return [
        [c[k].reshape(a.shape).astype(a.dtype) for c, a in zip(columns, like, strict=True)]
        for k in range(len(tangents))
    ]


def _unless_idle(results: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
    """The results of a linear map, made finite if all that went into it was zero."""
    busy = functools.reduce(jnp.logical_or, [jnp.any(w != 0) for w in weights])
    return [jnp.where(busy | jnp.isfinite(r), r, 0) for r in results]


def unless_entry_idle(results: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
    """`_unless_idle` for a map that acts on each entry by itself."""
    busy = functools.reduce(jnp.logical_or, [w != 0 for w in weights])
    return [jnp.where(busy | jnp.isfinite(r), r, 0) for r in results]


def _unmasked(results: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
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
    outgoing = _transposed(pullback, values, incoming) if incoming else []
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


ELEMENTWISE = frozenset(
    """acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma erf
    erf_inv erfc exp exp2 expm1 igamma igammac integer_pow lgamma log log1p log2 logistic
    one_minus_square polygamma pow rsqrt sin sinh sqrt square tan tanh""".split()  # noqa: SIM905
)
LINEAR = frozenset(
    """broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice pad pvary
    reduce_sum reduce_window_sum rev scatter-add select_n stack tile transpose""".split()  # noqa: SIM905
)

RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, elementwise),
    **dict.fromkeys(LINEAR, linear),
    **dict.fromkeys(
        ["gather", "scatter", "split", "unstack"], functools.partial(general, mask=_unmasked)
    ),
    "add": _signed_sum(_identity, _identity),
    "add_any": _signed_sum(_identity, _identity),
    "sub": _signed_sum(_identity, lax.neg),
    "neg": _signed_sum(lax.neg),
    "mul": multiply,
    "div": _divide,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "dot_general": _bilinear,
    "conv_general_dilated": _bilinear,
    "stop_gradient": constant,
}
