"""The body of a loop, branch or checkpoint, which runs on a tape of its own.

To cross such a boundary, a node is packed as the tuple (value, *tangents).
"""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgoldstein.oracles._tape import Node, Step, Tape, value_of


class Visit(NamedTuple):
    """One run of a body."""

    outputs: list[Any]  # packed if active, and None if unused
    jumped: jax.Array | None
    pullback: Callable[[list[Any]], list[Any]]  # from the active outputs to the packed inputs


def are_nodes(values: Sequence[Any]) -> list[bool]:
    return [isinstance(a, Node) for a in values]


def pack(tape: Tape, values: Sequence[Any], active: Sequence[bool] | None = None) -> list[Any]:
    pairs = zip(values, are_nodes(values) if active is None else active, strict=True)
    return [(value_of(a), *tape.tangents_of(a)) if is_active else a for a, is_active in pairs]


def unpack(packed: Sequence[Any]) -> list[Any]:
    return [Node(a[0], a[1:]) if isinstance(a, tuple) else a for a in packed]


def primals(packed: Sequence[Any]) -> list[Any]:
    """The values of the packed nodes."""
    return [a[0] for a in packed if isinstance(a, tuple)]


def _filled(cotangents: Sequence[Any], like: Sequence[Any]) -> list[Any]:
    return [jnp.zeros_like(a) if c is None else c for c, a in zip(cotangents, like, strict=True)]


def visit_body(
    tape: Tape, body: Any, packed: Sequence[Any], active: Sequence[bool], used: Sequence[bool]
) -> Visit:
    inner, inputs = tape.fork(), unpack(packed)
    outputs = [a if u else None for a, u in zip(inner.run(body, inputs, used), used, strict=True)]
    sources = [a for a in inputs if isinstance(a, Node)]

    def pullback(cotangents: list[Any]) -> list[Any]:
        return inner.pull_back(list(compress(outputs, active)), cotangents, sources)

    return Visit(pack(inner, outputs, active), inner.jumps.taken(), pullback)


def record_whole(
    tape: Tape, inputs: Sequence[Any], packed: Sequence[Any], backward: Any
) -> list[Any]:
    """Record a whole loop or branch. `backward` maps between lists for its nodes alone."""
    outputs = unpack(packed)
    tape.record(
        [a for a in inputs if isinstance(a, Node)],
        [a for a in outputs if isinstance(a, Node)],
        lambda *cotangents: backward(_filled(cotangents, primals(packed))),
    )
    return outputs


class JumpFlag:
    """Carries "a jump was followed" out of bodies whose results must all have one type."""

    def __init__(self, tape: Tape, step: Step) -> None:
        self._tape, self._is_possible = tape, False
        # Under shard_map, this varies over every device axis that a body's flag can vary over.
        unset = [jnp.any(jnp.zeros_like(a, bool)) for a in step.values if tape.jumps.follow]
        self.unset = functools.reduce(jnp.logical_or, unset) if unset else None

    def after(self, visit: Visit, before: Any) -> Any:
        self._is_possible |= visit.jumped is not None
        return before if visit.jumped is None else before | visit.jumped

    def report(self, flag: Any) -> None:
        if self._is_possible:
            self._tape.jumps.note(flag)
