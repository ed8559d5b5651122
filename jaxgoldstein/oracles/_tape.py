"""A jaxpr interpreter that carries one-sided tangents forward and records a reverse pass.

JAX's own differentiation cannot be used whole, because the derivative chosen at a kink depends on
the tangent that arrives there. What each primitive does is left to a table of rules.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxgoldstein._jax.jaxprs import apply, live_equations, open_jaxpr

# Cotangents of a step's outputs -> cotangents of its inputs. None stands for zero on both sides.
Backward = Callable[..., Sequence[Any]]


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """An array that depends differentiably on x. Every other value stays a bare array."""

    value: jax.Array
    tangents: tuple[jax.Array, ...]  # in the order in which they break ties; () if no direction
    origin: "Step | None" = None


class Step(NamedTuple):
    """One equation of a jaxpr, with its inputs evaluated."""

    eqn: Any
    inputs: list[Any]
    used: list[bool]  # for each output, whether anything reads it

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    @property
    def values(self) -> list[Any]:
        return [value_of(a) for a in self.inputs]

    def bind(self, *values: Any) -> list[Any]:
        return apply(self.eqn, values)


Rule = Callable[["Tape", Step], list[Any]]


def value_of(a: Any) -> Any:
    return a.value if isinstance(a, Node) else a


def is_inexact(a: Any) -> bool:
    return hasattr(a, "dtype") and jnp.issubdtype(a.dtype, jnp.inexact)


def is_real(a: Any) -> bool:
    return hasattr(a, "dtype") and jnp.issubdtype(a.dtype, jnp.floating)


@dataclasses.dataclass
class Jumps:
    """What to do with a step function of x, such as a comparison, that is about to jump."""

    follow: bool  # take the value just ahead along the tangents, in place of the value at x
    flags: list[jax.Array] = dataclasses.field(default_factory=list)

    def note(self, changed: jax.Array) -> None:
        """Record where the value just ahead may differ from the value at x."""
        self.flags.append(jnp.any(changed))

    def taken(self) -> jax.Array | None:
        """Whether any jump was followed, or None if the function has no step that could jump."""
        return functools.reduce(jnp.logical_or, self.flags) if self.flags else None


@dataclasses.dataclass
class Tape:
    """One forward pass, and the record from which its reverse pass is run."""

    rule_for: Callable[[Step], Rule | None]
    num_tangents: int
    jumps: Jumps
    records: list[tuple[Sequence[Any], Sequence[Any], Backward]] = dataclasses.field(
        default_factory=list
    )

    def fork(self) -> "Tape":
        """An empty tape with the same settings, for the body of a loop or branch."""
        return dataclasses.replace(self, jumps=Jumps(self.jumps.follow), records=[])

    def tangents_of(self, a: Any) -> tuple[jax.Array, ...]:
        if isinstance(a, Node):
            return a.tangents
        return (jnp.zeros_like(a),) * self.num_tangents if self.num_tangents else ()

    def record(self, inputs: Sequence[Any], outputs: Sequence[Any], backward: Backward) -> None:
        self.records.append((inputs, outputs, backward))

    def node(
        self, inputs: Sequence[Any], value: Any, tangents: Sequence[Any], backward: Backward
    ) -> Node:
        """Record a step that has one output."""
        out = Node(value, tuple(tangents))
        self.record(inputs, [out], backward)
        return out

    def run(
        self, jaxpr: Any, inputs: Sequence[Any], used: Sequence[bool] | None = None
    ) -> list[Any]:
        """Run a jaxpr. Outputs that are not `used` may come back as None."""
        jaxpr, consts = open_jaxpr(jaxpr)
        env = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, core.Literal) else env.get(var)

        for eqn, eqn_used in live_equations(jaxpr, used):
            step = Step(eqn, [read(var) for var in eqn.invars], eqn_used)
            rule = self.rule_for(step)
            outputs = step.bind(*step.values) if rule is None else rule(self, step)
            for out in outputs:
                is_new = isinstance(out, Node) and all(out is not a for a in step.inputs)
                if is_new and out.origin is None:
                    out.origin = step
            env.update(zip(eqn.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def pull_back(
        self, outputs: Sequence[Any], cotangents: Sequence[Any], inputs: Sequence[Node]
    ) -> list[jax.Array]:
        """The cotangents of `inputs`, given those of `outputs`."""
        totals: dict[Node, jax.Array] = {}

        def accumulate(nodes: Sequence[Any], terms: Sequence[Any]) -> None:
            for node, term in zip(nodes, terms, strict=True):
                if isinstance(node, Node) and term is not None:
                    totals[node] = lax.add(totals[node], term) if node in totals else term

        accumulate(outputs, cotangents)
        for sources, results, backward in reversed(self.records):
            arriving = [totals.pop(r, None) if isinstance(r, Node) else None for r in results]
            if any(c is not None for c in arriving):
                accumulate(sources, backward(*arriving))
        return [totals[a] if a in totals else jnp.zeros_like(a.value) for a in inputs]
