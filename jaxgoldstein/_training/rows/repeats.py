"""Keys that are equal only for constants, or equations, with the same values and derivatives."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxgoldstein._jax.jaxprs import all_equations, bodies, open_jaxpr
from jaxgoldstein._jax.leaves import Frozen
from jaxgoldstein.oracles._tape import Step


def constant_key(atom: Any, value: Any) -> Hashable:
    is_literal = isinstance(atom, core.Literal)
    return atom.aval, np.asarray(atom.val).tobytes() if is_literal else id(value)


def equation_key(equation: Any, twin: Any) -> Hashable:
    if equation.effects:
        return object()
    if equation.primitive.name == "custom_jvp_call":
        return _rule_key(equation)
    params = (*equation.params.items(), *twin.params.items())
    return equation.primitive, *((name, Frozen(value)) for name, value in params)


def literals(jaxpr: Any) -> list[bytes]:
    atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
    return [np.asarray(a.val).tobytes() for a in atoms if isinstance(a, core.Literal)]


def _rule_key(equation: Any) -> Hashable:
    """Each call, of `relu` for example, wraps its rule anew. So the rule's own trace must tell."""

    def with_tangents(inputs: list[Any], tangents: list[Any]) -> Any:
        return jax.jvp(Step(equation, [], []).bind, inputs, tangents)

    avals = [atom.aval for atom in equation.invars]
    if equation.params["num_consts"] or not all(np.issubdtype(a.dtype, np.floating) for a in avals):
        return object()
    structs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    try:
        traced = jax.make_jaxpr(with_tangents)(structs, structs)
    except Exception:  # a rule may refuse an argument that training never differentiates
        return object()
    parts = [
        open_jaxpr(a) for a in (traced, *(b for e in all_equations(traced) for b in bodies(e)))
    ]
    if any(constants for _, constants in parts):
        return object()
    return str(traced), *(tuple(literals(jaxpr)) for jaxpr, _ in parts)
