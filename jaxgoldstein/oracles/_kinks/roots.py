"""Finds Euclidean norms: roots of sums of squares, however they are written."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._jax import primitives
from jaxgoldstein.oracles._kinks.pieces import without_kink
from jaxgoldstein.oracles._kinks.sites import Reader, Value, derived, smooth
from jaxgoldstein.oracles._kinks.slopes import Ball
from jaxgoldstein.oracles._tape import Step, is_real

_REARRANGING = primitives.RESHAPES | primitives.CASTS
MAX_DEPTH = 200  # of a sum that is built term by term; Python's own stack is the limit


def power(reader: Reader, step: Step) -> list[Any]:
    """A fixed power: above 1 it is smooth, and below 1 it is a norm or must stay away from zero."""
    a, exponent = step.inputs[0], _exponent(reader, step)
    if not isinstance(a, Value) or not is_real(a.value) or exponent in (0, 1):
        return smooth(reader, step)
    if exponent is not None and exponent > 1:
        return smooth(reader, step._replace(inputs=[without_kink(reader, a), *step.inputs[1:]]))
    if exponent is not None and exponent < 0:
        return smooth(reader, step)
    z = _components(reader, a, MAX_DEPTH) if exponent == 0.5 and not reader.only_guards else None
    if z is not None and z.value.size and a.value.shape == step.eqn.outvars[0].aval.shape:
        return [reader.mark(Ball(), z.value, [z])]
    guarded = reader.guard(a.value, a.value, [a])
    return smooth(reader, step._replace(inputs=[guarded, *step.inputs[1:]]))


def hypot(reader: Reader, step: Step) -> list[Any]:
    dtype = step.eqn.outvars[0].aval.dtype
    sides = jnp.broadcast_arrays(*(jnp.asarray(a, dtype) for a in step.values))
    return [reader.mark(Ball(), jnp.stack(sides), step.inputs)]


def _exponent(reader: Reader, step: Step) -> float | None:
    if step.name == "pow":
        return reader.number(step.inputs[1])
    if step.name == "integer_pow":
        return step.params["y"]
    return {"square": 2, "sqrt": 1 / 2, "cbrt": 1 / 3}.get(step.name)


def _components(reader: Reader, a: Any, depth: int) -> Value | None:
    """z with a = Σ z² over a new first axis, or None. A negative weight gives NaN."""
    if not isinstance(a, Value):
        number = reader.number(a)
        return None if number is not None and number < 0 else derived(jnp.sqrt(a)[None], [])
    step, shape = a.origin, a.value.shape
    if step is None or depth == 0:
        return None
    first, last = step.inputs[0], step.inputs[-1]
    if _exponent(reader, step) == 2 or (step.name == "mul" and _are_twins(first, last)):
        return _real_parts(first)
    if step.name == "dot_general" and first is last and first.value.ndim == 1 and not shape:
        return first if is_real(first.value) else None
    if step.name in ("mul", "div"):
        weight, other = (first, last) if isinstance(last, Value) else (last, first)
        if isinstance(weight, Value) or (step.name == "div" and other is last):
            return None
        root, z = _components(reader, weight, depth), _components(reader, other, depth - 1)
        if root is None or z is None:
            return None
        scale = jnp.multiply if step.name == "mul" else jnp.divide
        return derived(scale(_widened(z.value, shape), _widened(root.value, shape)), [z])
    if step.name not in ("add", "real", "reduce_sum", *_REARRANGING):
        return None
    parts = [z for b in step.inputs if (z := _components(reader, b, depth - 1)) is not None]
    if len(parts) < len(step.inputs):
        return None
    return derived(_combined(step, [part.value for part in parts], shape), parts)


def _combined(step: Step, parts: list[Array], shape: tuple[int, ...]) -> Array:
    """The components of a step's result, from those of its inputs."""
    if step.name == "add":
        return jnp.concatenate([_widened(z, shape) for z in parts])
    if step.name == "reduce_sum":
        axes = [axis + 1 for axis in step.params["axes"]]
        z = jnp.moveaxis(parts[0], axes, range(1, len(axes) + 1))
        return z.reshape(math.prod(z.shape[: len(axes) + 1]), *shape)
    return parts[0] if step.name == "real" else jax.vmap(lambda z: step.bind(z)[0])(parts[0])


def _are_twins(a: Any, b: Any) -> bool:
    """Whether a·b is |a|²."""
    origin = b.origin if isinstance(b, Value) else None
    is_conjugate = origin is not None and origin.name == "conj" and origin.inputs[0] is a
    return is_conjugate or (a is b and is_real(a.value))


def _real_parts(a: Value) -> Value | None:
    """Components whose squares sum to |a|²."""
    if a.origin is not None and a.origin.name == "abs":
        (a,) = a.origin.inputs
    parts = [a.value] if is_real(a.value) else [a.value.real, a.value.imag]
    return derived(jnp.stack(parts), [a])


def _widened(z: Array, shape: tuple[int, ...]) -> Array:
    return jax.vmap(lambda a: jnp.broadcast_to(a, shape))(z)
