"""Finds what a program computes twice, as when an objective and a constraint run one model."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxgoldstein._jax.jaxprs import apply, bodies, bodies_in, open_jaxpr
from jaxgoldstein._jax.leaves import Frozen, is_concrete, is_key

MAX_COMPARED = 2**16  # entries. A larger constant is known by its identity.


def without_repeats(closed: Any) -> Any:
    """An open jaxpr with the same inputs, in which no equation repeats an earlier one."""
    jaxpr, constants = open_jaxpr(closed)
    first: dict[Hashable, Any] = {}
    pairs = zip(jaxpr.constvars, constants, strict=True)
    earlier = {v: first.setdefault(constant_key(v, value), v) for v, value in pairs}

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [a if isinstance(a, core.Literal) else earlier.get(a, a) for a in atoms]

    equations = []
    for written in jaxpr.eqns:
        equation = written.replace(invars=renamed(written.invars))
        keys = [
            constant_key(a, a.val) if isinstance(a, core.Literal) else a for a in equation.invars
        ]
        if (kept := first.setdefault((Computation(equation), *keys), equation)) is equation:
            equations.append(equation)
        else:
            earlier.update(zip(equation.outvars, kept.outvars, strict=True))
    return jaxpr.replace(eqns=equations, outvars=renamed(jaxpr.outvars))


def constant_key(atom: Any, value: Any) -> Hashable:
    is_plain = (
        isinstance(atom.aval, jax.core.ShapedArray) and is_concrete(value) and not is_key(value)
    )
    is_compared = isinstance(atom, core.Literal) or (is_plain and value.size <= MAX_COMPARED)
    return atom.aval, np.asarray(value).tobytes() if is_compared else id(value)


class Computation:
    """An equation as a key. Equal ones give the same values and derivatives of the same inputs."""

    def __init__(self, equation: Any, with_rules: bool = True) -> None:
        self._equation, self._with_rules = equation, with_rules
        self._has_rule = equation.primitive.name == "custom_jvp_call"
        params = {} if self._has_rule else equation.params
        self._outline = (
            object() if equation.effects else equation.primitive,
            *(atom.aval for atom in (*equation.invars, *equation.outvars)),
            len(bodies(equation)),
            *((name, Frozen(value)) for name, value in params.items() if not bodies_in(value)),
        )

    def __hash__(self) -> int:
        return hash(self._outline)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Computation) or self._outline != other._outline:
            return False
        pairs = zip(bodies(self._equation), bodies(other._equation), strict=True)
        if not all(_are_same(*pair, self._with_rules) for pair in pairs):
            return False
        if not (self._has_rule and self._with_rules):
            return True
        # A rule calls its own function again, so the rules within it are not compared.
        rules = self._rule, other._rule
        return None not in rules and _are_same(*rules, with_rules=False)

    @functools.cached_property
    def _rule(self) -> Any:
        """Each call, of `relu` for example, wraps its rule anew. So the rule's trace must tell."""
        equation, avals = self._equation, [atom.aval for atom in self._equation.invars]

        def with_tangents(inputs: list[Any], tangents: list[Any]) -> Any:
            return jax.jvp(lambda *given: apply(equation, given), inputs, tangents)

        structs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
        try:
            return jax.make_jaxpr(with_tangents)(structs, structs)
        except Exception:  # a rule may refuse an argument that is never differentiated
            return None


def are_wired_alike(closed: Any, other: Any) -> bool:
    """Whether the same primitives are wired in the same way, whatever the shapes."""
    return _wiring(open_jaxpr(closed)[0]) == _wiring(open_jaxpr(other)[0])


def literals(jaxpr: Any) -> list[bytes]:
    atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
    return [np.asarray(a.val).tobytes() for a in atoms if isinstance(a, core.Literal)]


def _are_same(closed: Any, other: Any, with_rules: bool) -> bool:
    def contents(closed: Any) -> list[Any]:
        jaxpr, constants = open_jaxpr(closed)
        keys = list(map(constant_key, jaxpr.constvars, constants))
        return [keys, literals(jaxpr), [Computation(eqn, with_rules) for eqn in jaxpr.eqns]]

    return closed is other or (
        are_wired_alike(closed, other) and contents(closed) == contents(other)
    )


def _wiring(jaxpr: Any) -> list[Any]:
    numbers: dict[Any, int] = {}

    def number(atoms: Sequence[Any]) -> list[int | None]:
        return [
            None if isinstance(a, core.Literal) else numbers.setdefault(a, len(numbers))
            for a in atoms
        ]

    head = [number(jaxpr.constvars), number(jaxpr.invars)]
    body = [(eqn.primitive, number(eqn.invars), number(eqn.outvars)) for eqn in jaxpr.eqns]
    return [head, body, number(jaxpr.outvars)]
