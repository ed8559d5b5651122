"""Value, one-sided derivative and subgradients of a function of one flat vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgoldstein._jax.control import varying_with
from jaxgoldstein._jax.jaxprs import mutates_arrays
from jaxgoldstein.oracles._markers import call_plainly
from jaxgoldstein.oracles._order import generic_direction
from jaxgoldstein.oracles._rules.table import rule_for
from jaxgoldstein.oracles._tape import Jumps, Node, Tape, is_real, value_of


class Linearization(NamedTuple):
    """A function at a point, and the derivative of one smooth piece that is active there."""

    value: jax.Array
    slope: jax.Array | None  # the one-sided derivative of each output; None without a direction
    pullback: Callable[[Any], jax.Array]  # cotangent -> cotangent·Jacobian


class _Pass(NamedTuple):
    value: jax.Array
    tangents: tuple[jax.Array, ...]
    pullback: Callable[[jax.Array], jax.Array]


def linearize(
    fun: Callable[[jax.Array], Any], x: jax.Array, direction: jax.Array | None = None
) -> Linearization:
    """Linearise `fun`, which maps a flat vector to one real array, at `x`.

    With a direction, ties go to the branch that is active at x + t·direction + t²·w for small
    t > 0, where w is a fixed generic vector. This is lexicographic differentiation (Nesterov; Khan
    and Barton), and each row of the Jacobian is a Clarke subgradient whose product with the
    direction is the slope. Without one, each tie is broken on its own, so exactly on a kink the
    rows are finite but need not be subgradients.

    A zero entry of a cotangent contributes zero, even if its row is NaN or infinite.
    """
    x = jnp.asarray(x)
    tangents: tuple[jax.Array, ...] = ()
    if direction is not None:
        direction = lax.stop_gradient(jnp.asarray(direction, x.dtype))
        x = varying_with(x, direction)
        generic = generic_direction(x.size, x.dtype)
        tangents = varying_with((direction, jnp.asarray(generic)), x)
    jaxpr = jax.make_jaxpr(lambda y: _as_real(fun(y), x.dtype))(x)
    if mutates_arrays(jaxpr):
        # The tape cannot follow a value through a mutable array, and would miss its derivative.
        jaxpr = jax.make_jaxpr(lambda y: _as_real(call_plainly(lambda: fun(y)), x.dtype))(x)

    jumps = Jumps(follow=direction is not None)
    result = _run(jaxpr, x, tangents, jumps)
    jumped = jumps.taken()
    if jumped is not None:
        result = _where_continuous(result, jumped, jaxpr, x, tangents)

    def pullback(cotangent: Any) -> jax.Array:
        cotangent = varying_with(jnp.asarray(cotangent, result.value.dtype), result.value)
        return result.pullback(cotangent)

    return Linearization(result.value, result.tangents[0] if tangents else None, pullback)


def _as_real(value: Any, dtype: Any) -> jax.Array:
    value = jnp.asarray(value)
    if jnp.iscomplexobj(value):
        raise TypeError(f"The function must return real values, not {value.dtype}.")
    return value if is_real(value) else value.astype(dtype)


def _run(jaxpr: Any, x: jax.Array, tangents: tuple[jax.Array, ...], jumps: Jumps) -> _Pass:
    tape = Tape(rule_for, len(tangents), jumps)
    source = Node(x, tangents)
    (out,) = tape.run(jaxpr, [source])
    slopes = tape.tangents_of(out)

    def pullback(cotangent: jax.Array) -> jax.Array:
        if slopes:
            # A NaN tangent is 0·inf on the chosen branch, as in cbrt(x)**3 at 0. The reverse pass
            # would call that zero, and a false zero is a false certificate.
            cotangent = jnp.where((cotangent != 0) & _undefined(slopes), jnp.nan, cotangent)
        return tape.pull_back([out], [cotangent], [source])[0]

    return _Pass(jnp.asarray(value_of(out)), slopes, pullback)


def _undefined(tangents: tuple[jax.Array, ...]) -> jax.Array:
    return jnp.isnan(tangents[0]) | jnp.isnan(tangents[1])


def _where_continuous(
    ahead: _Pass, jumped: jax.Array, jaxpr: Any, x: jax.Array, tangents: tuple[jax.Array, ...]
) -> _Pass:
    """Keep the pass that looked past each jump, for those outputs whose value it left unchanged.

    The others are discontinuous at x, or guard a formula that fails there, as in
    `where(x == 0, 1, sin(x) / x)`. They get the branch that the function takes at x itself.
    """

    def at_x() -> _Pass:
        return _run(jaxpr, x, tangents, Jumps(follow=False))

    def compare() -> tuple[jax.Array, jax.Array, jax.Array]:
        value, (slope, _), _ = at_x()
        tolerance = jnp.finfo(value.dtype).eps ** 0.5 * jnp.abs(value)
        agrees = (jnp.abs(ahead.value - value) <= tolerance) & ~_undefined(ahead.tangents)
        agrees &= jnp.isfinite(value)
        # The value at x, with the derivative of the piece ahead.
        shifted = ahead.value + lax.stop_gradient(value - ahead.value)
        return (
            jnp.where(agrees, shifted, value),
            jnp.where(agrees, ahead.tangents[0], slope),
            agrees,
        )

    value, slope, agrees = lax.cond(
        jumped, compare, lambda: (ahead.value, ahead.tangents[0], jnp.ones_like(ahead.value, bool))
    )

    def pullback(cotangent: jax.Array) -> jax.Array:
        gradient = ahead.pullback(jnp.where(agrees, cotangent, 0))
        rest = jnp.where(agrees, 0, cotangent)
        return lax.cond(jnp.all(agrees), lambda: gradient, lambda: gradient + at_x().pullback(rest))

    return _Pass(value, (slope,), pullback)
