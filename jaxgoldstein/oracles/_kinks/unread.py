"""Keeps an operation that takes no multiplier, under a guard that sees it switch."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, noise
from jaxgoldstein._jax.jaxprs import calls_python
from jaxgoldstein.oracles._kinks.sites import Reader, Value, derived, fatal, smooth
from jaxgoldstein.oracles._kinks.slopes import with_derivative_of
from jaxgoldstein.oracles._rules.general import restricted
from jaxgoldstein.oracles._rules.table import KINKS, rule_for
from jaxgoldstein.oracles._tape import Jumps, Node, Step, Tape, is_inexact, is_real, value_of


def guarded(reader: Reader, step: Step) -> list[Any]:
    """Any step that is not known to be smooth."""
    varying = [a for a in step.inputs if isinstance(a, Value)]
    if "callback" in step.name or step.name == "bitcast_convert_type":
        return fatal(reader, step)
    if all(a.is_step or not is_inexact(a.value) for a in varying):
        frozen = [_frozen(a) for a in step.inputs]
        return smooth(reader, step._replace(inputs=frozen))
    if not any(is_inexact(v.aval) for v in step.eqn.outvars):
        return [_choice(reader, step, a) for a in step.bind(*map(lax.stop_gradient, step.values))]
    if any(jnp.iscomplexobj(a.value) for a in varying):
        return fatal(reader, step)
    if step.name in ("eigh", "svd", "qr"):
        return _factors(reader, step)
    if step.name == "rem":
        (a, b), (out,) = step.values, step.bind(*step.values)
        return [_choice(reader, step, out, jnp.round((a - out) / b))]
    return (_selection if step.name in KINKS else fatal)(reader, step)


def by_authors_rule(reader: Reader, step: Step) -> list[Any]:
    """A `custom_jvp`. Its rule is trusted, as the oracles do, and its body shows its switches."""
    body = step.params["call_jaxpr"]
    if calls_python(body) or not _has_curvature(step):
        return fatal(reader, step)
    inner = dataclasses.replace(reader, is_inside=True, only_guards=True)
    outputs = inner.run(body, [_frozen(a) for a in step.inputs])
    for i, ruled in enumerate(step.bind(*step.values)):
        array = value_of(outputs[i])
        array = with_derivative_of(ruled, array) if is_inexact(ruled) else array
        outputs[i] = derived(array, [outputs[i], *step.inputs])
    return outputs


def _selection(reader: Reader, step: Step) -> list[Any]:
    """Each result is one of the entries, or is constant between jumps.

    The oracles' rule finds the entry and takes it, which JAX then differentiates safely. With a
    label for each entry as its tangent, the rule also tells which one it took.
    """
    inputs = step.values
    for i, a in enumerate(step.inputs):
        if isinstance(a, Value) and is_real(a.value):
            inputs[i] = Node(a.value, (_labels(a.value, i),))
    tape = Tape(rule_for, 1, Jumps(follow=False))
    outputs = KINKS[step.name].derive(tape, step._replace(inputs=inputs))
    return [
        _choice(reader, step, value_of(a), *getattr(a, "tangents", ())) if a is not None else None
        for a in outputs
    ]


def _factors(reader: Reader, step: Step) -> list[Any]:
    """A factorisation is smooth until two values meet, one vanishes, or a vector changes sign."""
    outputs, whole = step.bind(*step.values), (0, min(step.values[0].shape[-2:]))
    is_partial = step.params.get("subset_by_index") not in (None, whole)
    lacks_rule = step.name != "eigh" and len(outputs) > 1 and not _has_curvature(step)
    if is_partial or lacks_rule or step.params.get("pivoting"):
        return fatal(reader, step)
    if step.name == "qr":
        margins = [jnp.diagonal(outputs[1], axis1=-2, axis2=-1)]
    else:
        values, vectors = (1, 0) if step.name == "eigh" else (0, 1)
        margins = [jnp.diff(jnp.sort(outputs[values]))]
        if step.name == "svd":
            margins.append(outputs[values][..., -1:])
        if sum(step.used) > step.used[values]:
            margins.append(jnp.sum(outputs[vectors] * _labels(outputs[vectors], 0), axis=-2))
    watched = jnp.concatenate(margins, axis=-1)
    return [reader.guard(a, watched, step.inputs, is_unread=True) for a in outputs]


def _choice(reader: Reader, step: Step, a: Array, which: Array | None = None) -> Value:
    """`a`, with a guard on `which` piece it comes from. Without that, `a` must not change."""
    watched = a if which is None else which
    out = reader.guard(a, watched, step.inputs, is_choice=True, is_unread=True)
    out.is_step = which is None
    return out


def _labels(a: Array, seed: int) -> Array:
    """A different number for each entry."""
    wide = a.astype(jnp.promote_types(a.dtype, jnp.float32))
    return noise(wide, count(seed)).reshape(a.shape).astype(a.dtype)


def _frozen(a: Any) -> Any:
    return a.holding(lax.stop_gradient(a.value)) if isinstance(a, Value) else a


def _has_curvature(step: Step) -> bool:
    """Whether JAX can take forward-over-reverse derivatives of the step, many at a time."""
    varied = [i for i, a in enumerate(step.inputs) if isinstance(a, Value) and is_inexact(a.value)]

    def total(inputs: list[Array]) -> Array:
        outputs = restricted(step, varied)(*inputs)
        return sum((jnp.sum(a * a).real for a in outputs if is_inexact(a)), jnp.zeros(()))

    def products(inputs: list[Array]) -> Any:
        product = jax.linearize(jax.grad(total), inputs)[1]
        return jax.vmap(product)([a[None] for a in inputs])

    if not varied:
        return True
    try:
        return not calls_python(jax.make_jaxpr(products)([step.values[i] for i in varied]))
    except Exception:  # Each missing rule raises an error of its own kind.
        return False
