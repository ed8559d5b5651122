"""Edits to the equations of a jaxpr."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxgoldstein._jax.jaxprs import bodies_in, open_jaxpr


def with_bodies(equation: Any, rewrite: Callable[[Any], Any]) -> Any:
    """The equation, with each of its jaxprs rewritten. It is the same object if they all are."""

    def replace(body: Any) -> Any:
        inner, _ = open_jaxpr(body)
        new = rewrite(inner)
        return body if new is inner else new if inner is body else body.replace(jaxpr=new)

    changes = {}
    for key, value in equation.params.items():
        if not (old := bodies_in(value)):
            continue
        new = tuple(replace(body) for body in old)
        if any(a is not b for a, b in zip(old, new, strict=True)):
            changes[key] = new if isinstance(value, tuple) else new[0]
    return equation.replace(params=equation.params | changes) if changes else equation


def as_equation(function: Callable[..., Any], inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """One equation that sets the variables `outputs` to `function(*inputs)`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*[atom.aval for atom in inputs]).eqns
    return call.replace(invars=list(inputs), outvars=list(outputs))
