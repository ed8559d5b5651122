"""Finds the constant that is added to an objective, so that it cannot loosen any tolerance."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._jax.control import varying_with
from jaxgoldstein._jax.jaxprs import bodies
from jaxgoldstein.oracles._tape import Jumps, Node, Step, Tape, value_of

_LINEAR = ("add", "sub", "neg", "convert_element_type", "broadcast_in_dim", "concatenate", "pvary")


def added_constant(traced: Any, x: Array) -> Array:
    """Of the first entry of a traced function of x. It is 0 unless the last steps show one.

    Only sums and multiples of single numbers are followed. A `Node` holds the constant part of an
    array that depends on x, or None if it has none.
    """
    zero = jnp.zeros((), x.dtype)
    if traced.effects:
        return zero
    values = Tape(_rule_for, 0, Jumps(follow=False)).run(traced, [_no_constant()])[0]
    if value_of(values) is None:
        return zero
    return lax.stop_gradient(jnp.nan_to_num(value_of(values)[0], posinf=0, neginf=0))


def _rule_for(step: Step) -> Any:
    return _constant_parts if any(isinstance(a, Node) for a in step.inputs) else None


def _constant_parts(tape: Tape, step: Step) -> list[Any]:
    if step.name == "jit":
        return tape.run(bodies(step.eqn)[0], step.inputs, step.used)
    varies = [isinstance(a, Node) for a in step.inputs]
    is_multiple = (step.name == "mul" and not all(varies)) or (step.name == "div" and not varies[1])
    is_linear = step.name in _LINEAR or is_multiple
    if not is_linear or step.eqn.invars[0].aval.size != 1 or all(a is None for a in step.values):
        return [_no_constant() for _ in step.eqn.outvars]
    parts = zip(step.values, (var.aval for var in step.eqn.invars), strict=True)
    operands = [jnp.zeros(aval.shape, aval.dtype) if a is None else a for a, aval in parts]
    (out,) = step.bind(*varying_with(operands, ()))
    return [Node(out, ())]


def _no_constant() -> Node:
    return Node(None, ())  # type: ignore[arg-type]
