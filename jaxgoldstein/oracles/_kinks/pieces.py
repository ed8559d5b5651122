"""Finds the kinks in `abs`, `maximum`, `minimum`, `clip`, `where` and `interp`."""

import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.arrays import roundoff
from jaxgoldstein._jax import primitives
from jaxgoldstein._jax.jaxprs import all_equations, bodies, variables
from jaxgoldstein.oracles._kinks.sites import Reader, Value, derived, smooth
from jaxgoldstein.oracles._kinks.slopes import Ball, Interval, with_derivative_of
from jaxgoldstein.oracles._tape import Step, is_real, value_of

MAX_KNOTS = 64  # each is a kink for every entry that is looked up
_KEEP_SIGN = primitives.RESHAPES | primitives.CASTS | {"add", "mul", "reduce_sum"}


def absolute(reader: Reader, step: Step) -> list[Any]:
    (a,) = step.inputs
    if jnp.iscomplexobj(a.value):
        return [reader.mark(Ball(), jnp.stack([a.value.real, a.value.imag]), [a])]
    if not is_real(a.value) or _is_nonnegative(reader, a):
        return [a] if is_real(a.value) else smooth(reader, step)
    return [reader.mark(Interval(-1), a.value, [a])]


def pairwise(reader: Reader, step: Step) -> list[Any]:
    if not is_real(step.eqn.outvars[0].aval):
        return smooth(reader, step)
    return [better(reader, *step.inputs, sign=1 if step.name == "max" else -1)]


def clamp(reader: Reader, step: Step) -> list[Any]:
    low, a, high = step.inputs
    if not is_real(step.eqn.outvars[0].aval):
        return smooth(reader, step)
    return [better(reader, better(reader, a, low, sign=1), high, sign=-1)]


def better(reader: Reader, a: Any, b: Any, *, sign: int) -> Any:
    """max(a, b), or with the sign −1 the minimum."""
    a, b = (a, b) if isinstance(a, Value) else (b, a)
    if not isinstance(a, Value):
        return (jnp.maximum if sign > 0 else jnp.minimum)(a, b)
    first, second = jnp.broadcast_arrays(a.value, value_of(b))
    limit = reader.number(b)
    is_idle = limit == -sign * np.inf or (sign > 0 and limit == 0 and _is_nonnegative(reader, a))
    if is_idle:
        return a if first.shape == a.value.shape else derived(first, [a])
    if limit == 0:
        kink = reader.mark(Interval(0), sign * first, [a])
        return derived(sign * kink.value, [kink])
    return _either(reader, a, b, sign, (jnp.maximum if sign > 0 else jnp.minimum)(first, second))


def _either(reader: Reader, a: Any, b: Any, sign: Any, exact: Array) -> Value:
    """`exact`, which is a + sign·max(z, 0) for z = sign·(b − a).

    That sum has the right derivative, but loses b if |a| ≫ |b|. So the value is `exact` itself,
    plus whatever a stand-in for the kink adds beyond the rounding of z.
    """
    first, second = (
        jnp.broadcast_to(jnp.asarray(value_of(c), exact.dtype), exact.shape) for c in (a, b)
    )
    kink, added = _hinge(reader, sign * (second - first), [a, b])
    return derived(with_derivative_of(first + sign * kink.value, exact + sign * added), [kink])


def _hinge(reader: Reader, z: Array, sources: list[Any]) -> tuple[Value, Array]:
    """max(z, 0), and what a stand-in adds to it beyond the rounding of z."""
    kink = reader.mark(Interval(0), z, sources)
    added = kink.value - jnp.maximum(z, 0)
    return kink, jnp.where(jnp.abs(added) > 4 * roundoff(z) * jnp.maximum(z, 0), added, 0)


def interp(reader: Reader, step: Step) -> list[Any] | None:
    """A short, constant table is a line plus a hinge at each knot. None for any other call."""
    (body,), out = bodies(step.eqn), step.eqn.outvars[0].aval
    a, *table = step.inputs
    if len(table) != 2 or any(isinstance(c, Value) or np.ndim(c) != 1 for c in table):
        return None
    # Under `vmap` the call keeps its name, but may move an axis.
    moves_axes = any(e.primitive.name == "transpose" for e in all_equations(body))
    is_entrywise = is_real(a.value) and a.value.shape == out.shape and not moves_axes
    if not is_entrywise or not is_real(out) or not 2 <= len(table[0]) <= MAX_KNOTS:
        return None
    x, knots, heights = (jnp.asarray(c, out.dtype) for c in step.values)
    widths, rises = jnp.diff(knots), jnp.diff(heights)
    is_empty = widths <= np.spacing(np.finfo(out.dtype).eps)  # as `jnp.interp` has it
    slopes = jnp.where(is_empty, 0, rises / jnp.where(is_empty, 1, widths))
    # An end is flat if x is compared with its knot; otherwise it is extrapolated.
    pairs = (e for e in body.eqns if len(variables(e.invars)) == 2)
    tests = {e.primitive.name for e in pairs if is_real(e.invars[1].aval)}
    left = 0 * slopes[:1] if "lt" in tests else slopes[:1]
    right = 0 * slopes[-1:] if "gt" in tests else slopes[-1:]
    along = (slice(None), *[None] * x.ndim)
    z, turns = x[None] - knots[along], jnp.diff(jnp.concatenate([left, slopes, right]))[along]
    kinks, added = _hinge(reader, z, [a])
    (exact,) = step.bind(lax.stop_gradient(a.value), *table)
    line = left[0] * x + jnp.sum(turns * kinks.value, axis=0)
    value = with_derivative_of(line, exact + jnp.sum(turns * added, axis=0))
    # A repeated knot may be a jump. Knots out of order make no such sum, and NaN trips the guard.
    sides = jnp.where((is_empty & (rises != 0))[along], jnp.sign(z[1:]), 0).sum(0)
    watched = jnp.where(jnp.all(widths >= 0), sides, jnp.nan)
    return [reader.guard(value, watched, [kinks], is_choice=True, is_jump=True)]


def without_kink(reader: Reader, a: Value) -> Value:
    """`a`, for use under a power above 1, which smooths |z| and max(z, 0) by itself."""
    step = a.origin
    if step is None or step.name not in ("abs", "max") or not is_real(step.eqn.invars[0].aval):
        return a
    sources = [b for b in step.inputs if isinstance(b, Value)]
    if step.name == "abs" or 0 in map(reader.number, step.inputs):
        z = jnp.broadcast_to(sources[0].value, a.value.shape)
        return derived(Interval(-1 if step.name == "abs" else 0).value(z), sources)
    return a


def switch(reader: Reader, step: Step) -> list[Any]:
    """A comparison or a sign."""
    (out,) = smooth(reader, step)
    if is_real(step.eqn.invars[0].aval):
        out = reader.guard(out.value, out.value, [out], is_choice=True)
        out.is_step = True
    return [out]


def select(reader: Reader, step: Step) -> list[Any]:
    test, *branches = step.inputs
    if (index := reader.number(test)) is not None:
        return [branches[int(index)]]
    kink = (
        _as_kink(reader, test, *branches) if len(branches) == 2 and not reader.only_guards else None
    )
    return smooth(reader, step) if kink is None else [kink]


def _as_kink(reader: Reader, test: Any, if_false: Any, if_true: Any) -> Value | None:
    """where(z > 0, b + k·z, b) is the larger branch if k > 0, and otherwise the smaller."""
    origin = test.origin if isinstance(test, Value) else None
    if origin is None or origin.name not in ("gt", "ge", "lt", "le"):
        return None
    high, low = origin.inputs if origin.name[0] == "g" else origin.inputs[::-1]
    if not is_real(origin.eqn.invars[0].aval):
        return None
    if {id(high), id(low)} == {id(if_true), id(if_false)}:
        return better(reader, high, low, sign=1 if high is if_true else -1)
    z = _line(reader, high).minus(_line(reader, low))
    change = _line(reader, if_true).minus(_line(reader, if_false))
    if z is None or change is None or z.base is not change.base or z.base is None:
        return None
    if (
        not isinstance(z.slope, float)
        or z.slope == 0
        or jnp.shape(z.base.value) != test.value.shape
    ):
        return None
    k, offset = change.slope / z.slope, z.offset or 0.0
    # The two branches must meet where z is zero.
    if change.offset != (k * offset if isinstance(k, float) else 0 if offset == 0 else None):
        return None
    exact = jnp.where(test.value, value_of(if_true), value_of(if_false))
    return _either(reader, if_false, if_true, jnp.where(k < 0, -1, 1).astype(exact.dtype), exact)


class _Line(NamedTuple):
    """slope·base + offset."""

    base: Value | None
    slope: float | Array
    offset: float | None  # None if it is not known

    def minus(self, other: "_Line") -> "_Line | None":
        apart = self.base is not None and other.base is not None and self.base is not other.base
        if apart or self.offset is None or other.offset is None:
            return None
        return _Line(self.base or other.base, self.slope - other.slope, self.offset - other.offset)


def _line(reader: Reader, a: Any) -> _Line:
    if not isinstance(a, Value):
        number = reader.number(a)
        return _Line(None, 0.0, None if number is None else float(number))
    step, itself = a.origin, _Line(a, 1.0, 0.0)
    if step is None or step.name not in ("neg", "add", "sub", "mul", "div") or not is_real(a.value):
        return itself
    if step.name == "div" and reader.seen is None:  # as `read` says of older certificates
        return itself
    if step.name in ("mul", "div"):
        is_first = step.name == "div" or isinstance(step.inputs[0], Value)
        factor, other = step.inputs[:: -1 if is_first else 1]
        (base, slope, offset), number = _line(reader, other), reader.number(factor)
        if isinstance(factor, Value) or offset is None or (number is None and offset != 0):
            return itself
        scale = operator.mul if step.name == "mul" else operator.truediv
        if number is None:
            return _Line(base, scale(slope, jnp.broadcast_to(factor, a.value.shape)), 0.0)
        if step.name == "div" and number == 0:
            return itself
        return _Line(base, scale(slope, number), scale(offset, number))
    *first, second = (_line(reader, b) for b in step.inputs)
    zero = _Line(None, 0.0, 0.0)
    term = zero.minus(second) if step.name == "add" else second
    return (term and (first[0] if first else zero).minus(term)) or itself


def _is_nonnegative(reader: Reader, a: Any, depth: int = 6) -> bool:
    """Whether that is plain from the last few steps. Such an array has no kink at zero."""
    if not isinstance(a, Value):
        return (number := reader.number(a)) is not None and number >= 0
    step = a.origin
    if step is None or depth == 0 or not is_real(a.value):
        return False
    if step.name in ("abs", "exp", "sqrt", "square"):
        return True
    if step.name == "svd":  # its values, and not its vectors
        return a.value.ndim < step.inputs[0].value.ndim
    if step.name == "integer_pow":
        return step.params["y"] % 2 == 0
    if step.name == "mul" and step.inputs[0] is step.inputs[1]:
        return True
    keeps_sign = step.name in _KEEP_SIGN or step.name == "reduce_max"
    return keeps_sign and all(_is_nonnegative(reader, b, depth - 1) for b in step.inputs)
