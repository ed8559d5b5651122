"""Rules for `jit`, `custom_jvp` and `custom_vjp`: look inside, unless the author gave a rule."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxgoldstein._jax import primitives
from jaxgoldstein._jax.jaxprs import all_equations, dependence, name_in_jax
from jaxgoldstein.oracles import _markers
from jaxgoldstein.oracles._rules.general import (
    active_inputs,
    general,
    restricted,
    unless_entry_idle,
)
from jaxgoldstein.oracles._rules.jumps import search_sorted, sign_bit
from jaxgoldstein.oracles._rules.linear import LINEAR
from jaxgoldstein.oracles._rules.norms import modulus
from jaxgoldstein.oracles._tape import Jumps, Node, Rule, Step, Tape, is_inexact, value_of

# JAX's functions whose own derivative rule fixes one slope at the kink.
FIXED_AT_KINK = frozenset(["relu", "relu6"])
# JAX's functions that compare their input, but are known to have no jump.
_CONTINUOUS = frozenset(["celu", "elu", "hard_tanh", "leaky_relu", "selu", "sparse_plus"])

_ARITHMETIC = primitives.ARITHMETIC | primitives.CASTS
_PLAINLY_LINEAR = LINEAR | _ARITHMETIC | primitives.RESHAPES | primitives.CUTS | {"dot_general"}
_ENTRYWISE = _ARITHMETIC | primitives.FUNCTIONS | primitives.COMPARISONS | primitives.LOGIC
_ENTRYWISE |= {"jit", "abs", "max", "min", "sign", "select_n"}


def _jit(tape: Tape, step: Step) -> list[Any]:
    jaxpr = step.params["jaxpr"]
    name = name_in_jax(jaxpr)
    if step.params["name"] == _markers.PLAIN:
        return general(tape, step)
    if step.params["name"] == _markers.DIRECTION and tape.num_tangents and len(step.inputs) == 2:
        return step.bind(step.inputs[0].tangents[0], jnp.ones_like(step.inputs[1]))
    # A differentiated call keeps its name, but not its numbers of inputs and outputs.
    if name == "hypot" and (len(step.inputs), len(step.used)) == (2, 1):
        return modulus(tape, step)
    if name == "searchsorted" and active_inputs(step) == [1]:
        return search_sorted(tape, step)
    if name == "signbit":
        return sign_bit(tape, step)
    if name in _CONTINUOUS and len(step.used) == 1:
        tape = dataclasses.replace(tape, jumps=Jumps(follow=tape.num_tangents > 0))
    return tape.run(jaxpr, step.inputs, step.used)


def _closed_call(tape: Tape, step: Step) -> list[Any]:
    return tape.run(step.params["call_jaxpr"], step.inputs, step.used)


def _custom_jvp(tape: Tape, step: Step) -> list[Any]:
    if name_in_jax(step.params["call_jaxpr"]) in FIXED_AT_KINK:
        return _closed_call(tape, step)
    return _by_authors_rule(tape, _with_jax_arrays(step))


def _with_jax_arrays(step: Step) -> Step:
    """A jaxpr holds its constants as NumPy arrays, which a custom rule may not expect."""
    inputs = [a if isinstance(a, Node | jax.Array) else jnp.asarray(a) for a in step.inputs]
    return step._replace(inputs=inputs)


def _by_authors_rule(tape: Tape, step: Step) -> list[Any]:
    """Run a `custom_jvp` rule on the tape, so that zeros mask NaN in it entry by entry."""
    active = active_inputs(step)
    sources = [step.inputs[i] for i in active]
    varying = [i for i, v in enumerate(step.eqn.outvars) if step.used[i] and is_inexact(v.aval)]

    def fun(*some: Any) -> tuple[list[Any], list[Any]]:
        outputs = restricted(step, active)(*some)
        return [outputs[i] for i in varying], outputs

    def derivative(*tangents: Any) -> tuple[list[Any], list[Any]]:
        _, changes, outputs = jax.jvp(fun, [a.value for a in sources], list(tangents), has_aux=True)
        return changes, outputs

    try:
        rule = jax.make_jaxpr(derivative)(*[a.value for a in sources])
    except TypeError:  # The rule calls a custom_vjp, which has no forward mode.
        return general(tape, step)
    if not dependence(rule, [True] * len(sources))[1] <= _PLAINLY_LINEAR:
        return general(tape, step)

    increments = [Node(jnp.zeros_like(a.value), a.tangents) for a in sources]
    tape.record(sources, increments, lambda *cotangents: cotangents)
    results = tape.run(rule, increments)
    outputs = [value_of(a) for a in results[len(varying) :]]
    for i, change in zip(varying, results, strict=False):
        if isinstance(change, Node):
            outputs[i] = tape.node([change], outputs[i], change.tangents, lambda c: [c])
    return outputs


def _custom_vjp(tape: Tape, step: Step) -> list[Any]:
    step = _with_jax_arrays(step)
    shapes = {jnp.shape(a.value) for a in step.inputs if isinstance(a, Node)}
    shapes |= {v.aval.shape for v in step.eqn.outvars}
    names = {eqn.primitive.name for eqn in all_equations(step.params["call_jaxpr"])}
    if len(shapes) == 1 and names <= _ENTRYWISE:
        return general(tape, step, mask=unless_entry_idle)
    return general(tape, step)


RULES: dict[str, Rule] = {
    "jit": _jit,
    "closed_call": _closed_call,
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
}
