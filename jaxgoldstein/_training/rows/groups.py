"""Evaluates a function of a batch, and tells which of its values rest on a mean over no rows.

The value cannot tell: `sum(losses * mask) / maximum(sum(mask), 1)` is 0 both for an absent group
and for one without loss. So a *count*, a sum over rows that the parameters do not enter, is flagged
where it is zero. A quotient by it is *void* there, and so is what is made of void entries.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._jax import primitives
from jaxgoldstein._jax.jaxprs import apply
from jaxgoldstein._training.rows.program import Operation, Program, read_program

_SUMS = ("reduce_sum", "dot_general", "scatter-add")

Flags = dict[int, Array]  # by an array's number: 1 at its flagged entries, and 0 at the others


def with_presence(
    function: Callable[..., Any], params: Any, batch: Any, key: Any
) -> Callable[[Any], tuple[Any, Array]]:
    """A function of the parameters: `function`'s output, and whether the batch bears on each
    entry of its first leaf.
    """
    columns = jax.tree.leaves(batch)
    program = read_program(function, params, batch, key, len(columns[0]) + 1) if columns else None

    def evaluate(params: Any) -> tuple[Any, Array]:
        if program is None:
            output, void = function(params, batch, key), 0
        else:
            inputs = jax.tree.leaves((params, batch, key))
            output, void = _run(program, inputs, len(jax.tree.leaves(params)))
        return output, jnp.isfinite(jax.tree.leaves(output)[0]) & (void == 0)

    return evaluate


def _run(program: Program, inputs: list[Any], num_params: int) -> tuple[Any, Any]:
    known = program.given(inputs)
    trained = set(program.inputs[:num_params])
    empty: Flags = {}
    void: Flags = {}
    for operation in program.operations:
        arguments = [known[a] for a in operation.inputs]
        void |= _pass_on(operation, arguments, void)
        if operation.name == "div" and operation.inputs[1] in empty:
            (top, bottom), is_empty = arguments, empty[operation.inputs[1]] > 0
            flags = (is_empty & ((top == 0) | (bottom == 0))).astype(jnp.float32)
            void[operation.outputs[0]] = jnp.maximum(flags, void.get(operation.outputs[0], 0))
            # The gradient of 0/0 would spoil that of every other value.
            arguments[1] = jnp.where(is_empty & (bottom == 0), 1, bottom)
        results = apply(operation.equation, arguments)
        known.update(zip(operation.outputs, results, strict=True))
        if trained.intersection(operation.inputs):
            trained.update(operation.outputs)
        elif _sums_rows(program, operation):
            empty[operation.outputs[0]] = (results[0] == 0).astype(jnp.float32)
        else:
            empty |= _pass_on(operation, arguments, empty)
    output = program.structure.unflatten([known[a] for a in program.outputs])
    return output, void.get(program.outputs[0], 0)


def _sums_rows(program: Program, operation: Operation) -> bool:
    reads_rows = any(program.rows[a] for a in operation.inputs)
    return operation.name in _SUMS and reads_rows and not program.rows[operation.outputs[0]]


def _pass_on(operation: Operation, arguments: list[Any], flags: Flags) -> Flags:
    """The outputs' flags. A sum or maximum over entries is flagged only if they all are."""
    given = [flags[a] for a in operation.inputs if a in flags]
    if not given:
        return {}
    name, equation, shape = (
        operation.name,
        operation.equation,
        operation.equation.outvars[0].aval.shape,
    )

    def filled(absent: float) -> list[Array]:
        pairs = zip(operation.inputs, arguments, strict=True)
        return [flags.get(a, jnp.full(jnp.shape(value), absent, jnp.float32)) for a, value in pairs]

    if name in primitives.MOVES:
        results = apply(equation, filled(0))
    elif name in primitives.PICKS:
        results = apply(equation, [filled(0)[0], *arguments[1:]])
    elif name in ("reduce_sum", "reduce_max", "reduce_min"):
        results = [jnp.min(given[0], axis=equation.params["axes"], initial=1)]
    elif name == "dot_general":
        # The number of terms in which neither factor is flagged.
        left, right = (1 - a for a in filled(0))
        sound = jax.lax.dot_general(left, right, equation.params["dimension_numbers"])
        results = [(sound == 0).astype(jnp.float32)]
    elif len(operation.outputs) == 1 and all(_broadcasts(a.shape, shape) for a in given):
        results = [jnp.max(jnp.stack([jnp.broadcast_to(a, shape) for a in given]), axis=0)]
    else:
        return {}
    return dict(zip(operation.outputs, results, strict=True))


def _broadcasts(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    fits = (a in (1, b) for a, b in zip(shape, wanted, strict=True))
    return not shape or (len(shape) == len(wanted) and all(fits))
