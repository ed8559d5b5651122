"""Rules for norms at zero, where the chain rule gives 0·inf.

Near a point where its arguments vanish, a norm is a cone: its one-sided derivative is its own
value at their tangents, and its gradient there is the subgradient that matches.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgoldstein._jax import primitives
from jaxgoldstein.oracles._rules.elementwise import diagonal, elementwise, scale_by
from jaxgoldstein.oracles._rules.general import general, known_finite
from jaxgoldstein.oracles._tape import Node, Step, Tape, is_real

# Steps that commute with scaling all their varying inputs, provided that the others are zero.
_JOINING = primitives.JOINS | {"add", "add_any", "max", "scatter-add", "select_n"}
_REARRANGING = primitives.RESHAPES | primitives.CUTS | primitives.PICKS | primitives.COPIES
_REARRANGING |= primitives.CASTS | {"cumsum", "real", "reduce_sum"}
_PRODUCTS = frozenset(["mul", "dot_general"])


class _PowerSum(NamedTuple):
    """A recorded value that is a weighted sum of equal powers, such as Σ wᵢaᵢ² or aᵀb."""

    degree: float
    terms: list[Node]  # the powers and products
    sums: list[Node]  # the steps from those to the value, in order

    @property
    def bases(self) -> list[Node]:
        return list(dict.fromkeys(a for term in self.terms for a in _sources(term)))

    def at(self, *bases: jax.Array) -> jax.Array:
        """The sum, had its bases been these."""
        given, values = dict(zip(self.bases, bases, strict=True)), {}
        for term in self.terms:
            values[term] = _replay(term, given)
        for node in self.sums:
            values[node] = _replay(node, values)
        return values[(self.sums or self.terms)[-1]]

    def is_homogeneous(self) -> jax.Array | bool:
        """Where a sum that is zero has no constant part, and no product with one factor left."""
        if any(len(set(_sources(term))) > 1 for term in self.terms):
            probes = [jnp.where(a.value == 0, jnp.zeros_like(a.value), jnp.nan) for a in self.bases]
            return self.at(*probes) == 0
        if any(_origin(a).name in _JOINING and _constants(_origin(a)) for a in self.sums):
            return self.at(*[jnp.zeros_like(a.value) for a in self.bases]) == 0
        return True


def _origin(node: Node) -> Step:
    assert node.origin is not None
    return node.origin


def _sources(node: Node) -> list[Node]:
    return [a for a in _origin(node).inputs if isinstance(a, Node)]


def _constants(step: Step) -> list[Any]:
    return [a for a in step.inputs if not isinstance(a, Node)]


def _replay(node: Node, values: dict[Node, jax.Array]) -> jax.Array:
    step = _origin(node)
    inputs = [values[a] if isinstance(a, Node) else lax.stop_gradient(a) for a in step.inputs]
    if step.name == "pow":
        # A later tangent of |a| can be negative, in entries whose result is not used.
        inputs[0] = abs(inputs[0])
    return step.bind(*inputs)[0]


def _exponent(step: Step) -> float | None:
    """The degree of a step that is a fixed power of its input, or a product of two inputs."""
    if step.name in _PRODUCTS:
        return None if _constants(step) else 2
    if step.name == "integer_pow":
        return step.params["y"]
    if step.name == "pow":
        power = step.inputs[1]
        return float(power) if known_finite(power) and np.ndim(power) == 0 else None
    return {"square": 2, "sqrt": 1 / 2, "cbrt": 1 / 3}.get(step.name)


def _keeps_degree(step: Step) -> bool:
    if step.name == "max" and not _constants(step):
        return False  # Only a guard against rounding, max(sum, 0), is smooth along the tangents.
    if step.name in ("add", "max"):
        # A smoothed norm, sqrt(Σa² + ε), never reaches the apex.
        return not any(known_finite(a) and np.all(np.asarray(a) != 0) for a in _constants(step))
    if step.name == "div":
        return not isinstance(step.inputs[1], Node)
    return step.name in _JOINING | _REARRANGING | _PRODUCTS


def _as_power_sum(top: Node) -> _PowerSum | None:
    degrees, terms, sums, seen = set(), [], [], set()
    pending = [(top, False)]
    while pending:
        node, is_expanded = pending.pop()
        if is_expanded:
            sums.append(node)
        elif node not in seen:
            seen.add(node)
            if node.origin is None:
                return None
            if (degree := _exponent(node.origin)) is not None:
                degrees.add(degree)
                terms.append(node)
            elif _keeps_degree(node.origin):
                pending += [(node, True), *[(a, False) for a in _sources(node)]]
            else:
                return None
    return _PowerSum(degrees.pop(), terms, sums) if len(degrees) == 1 else None


def _with_apex(
    tape: Tape, away: Node, apex: jax.Array, cone: Callable[..., jax.Array], bases: Sequence[Node]
) -> Node:
    """`away`, with the lexicographic derivative of `cone(*bases)` wherever `apex` holds."""
    if not tape.num_tangents:
        return away
    first, second = (
        [lax.stop_gradient(jnp.where(jnp.isfinite(t), t, 0)) for t in tangents]
        for tangents in zip(*[a.tangents for a in bases], strict=True)
    )

    def tangents_with_apex() -> tuple[jax.Array, ...]:
        slope, turn = jax.jvp(cone, first, second)
        at_apex = slope, jnp.where(slope != 0, turn, cone(*second))
        return tuple(jnp.where(apex, *pair) for pair in zip(at_apex, away.tangents, strict=True))

    def pull_from_apex(c: jax.Array) -> list[jax.Array]:
        (slope, by_first), (_, by_second) = jax.vjp(cone, *first), jax.vjp(cone, *second)
        firsts = by_first(jnp.where(apex & (slope != 0), c, 0))
        seconds = by_second(jnp.where(apex & (slope == 0), c, 0))
        return [p + q for p, q in zip(firsts, seconds, strict=True)]

    def pull_nothing(c: jax.Array) -> list[jax.Array]:
        return [jnp.zeros_like(t) for t in first]

    is_reached = jnp.any(apex)
    return tape.node(
        [away, *bases],
        away.value,
        lax.cond(is_reached, tangents_with_apex, lambda: away.tangents),
        lambda c: [jnp.where(apex, 0, c), *lax.cond(is_reached, pull_from_apex, pull_nothing, c)],
    )


def root(tape: Tape, step: Step) -> list[Any]:
    """sqrt, cbrt or pow, which may be the last step of a norm."""
    power, total = _exponent(step), step.inputs[0]
    if power is None or not 0 < power < 1 or not is_real(total.value):
        return elementwise(tape, step)
    form = _as_power_sum(total)
    # The exponents were rounded to the function's own precision.
    if form is None or not math.isclose(form.degree * power, 1, rel_tol=1e-6):
        return elementwise(tape, step)

    def power_of(a: jax.Array) -> jax.Array:
        return step.bind(a, *step.values[1:])[0]

    def cone(*bases: jax.Array) -> jax.Array:
        a = form.at(*bases)
        height = lax.stop_gradient(power_of(a))
        is_smooth = abs(height) > 0
        return jnp.where(is_smooth, power_of(jnp.where(is_smooth, a, 1)), height)

    apex = (total.value == 0) & form.is_homogeneous()
    for tangent in total.tangents:
        # Terms that cancel, as in x² − y², leave a slope. Squares that underflow leave almost none.
        apex &= abs(tangent) <= jnp.finfo(tangent.dtype).tiny ** 0.25
    safe = jnp.where(apex, 1, total.value)
    value, partial = (
        jnp.where(apex, 0, a) for a in jax.jvp(power_of, (safe,), (jnp.ones_like(safe),))
    )
    away = diagonal(tape, value, [total], [scale_by(partial)])
    return [_with_apex(tape, away, apex, cone, form.bases)]


def modulus(tape: Tape, step: Step) -> list[Any]:
    """`hypot`, or the absolute value of a complex number."""
    bases = list(dict.fromkeys(a for a in step.inputs if isinstance(a, Node)))
    first = bases[0]
    # JAX's derivative can be NaN at the apex, so it is taken a step aside. The step is about the
    # least whose square does not underflow.
    offset = 4 * float(jnp.finfo(jnp.promote_types(first.value.dtype, np.float32)).tiny) ** 0.5

    def beside(a: jax.Array) -> jax.Array:
        return a + jnp.where(a == 0, offset, 0)

    def flushed(length: jax.Array) -> jax.Array:
        return jnp.where(length <= 2 * offset, 0, length)

    def cone(*values: jax.Array) -> jax.Array:
        given = dict(zip(bases, [beside(values[0]), *values[1:]], strict=True))
        inputs = [given[a] if isinstance(a, Node) else jnp.zeros_like(a) for a in step.inputs]
        return flushed(step.bind(*inputs)[0])

    moved = tape.node([first], beside(first.value), first.tangents, lambda c: [c])
    (away,) = general(tape, step._replace(inputs=[moved if a is first else a for a in step.inputs]))
    away.value = flushed(away.value)
    return [_with_apex(tape, away, away.value == 0, cone, bases)]
