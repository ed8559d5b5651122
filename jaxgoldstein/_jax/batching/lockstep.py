"""Runs a jaxpr for many lanes together, with a mask of the lanes that take part.

A branch is skipped unless an active lane takes it, and a loop ends with its last active lane. What
the other lanes compute meanwhile is discarded. An array that all lanes share is never copied.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._jax.batching.gathering import can_gather, take_turns
from jaxgoldstein._jax.batching.products import entry_by_entry, is_tiny_product
from jaxgoldstein._jax.batching.values import Value, batched, blanks, interpret, spread, where
from jaxgoldstein._jax.control import varies_as_much
from jaxgoldstein._jax.jaxprs import bodies, evaluate, length, loop_parts, open_jaxpr, scan_parts

SHORT_BRANCH = 30  # operations. It costs less to run so few than to ask whether a lane needs them.
# A factorisation dwarfs any other step, and in a large batch some lane nearly always needs one.
FACTORISING_SHARE = 16  # so it is run for 1 in this many lanes at a time

Runner = Callable[[Any, Array, Sequence[Value]], list[Value]]


def in_lockstep(jaxpr: Any, active: Array, inputs: Sequence[Value]) -> list[Value]:
    """The jaxpr's outputs. Only the `active` lanes' are right."""

    def rule_for(equation: Any) -> Any:
        if is_tiny_product(equation):
            return functools.partial(entry_by_entry, equation)
        if not _has_control(equation) or not takes_mask(equation, active):
            return None
        return lambda values: _RULES[equation.primitive.name](equation, active, values)

    return interpret(jaxpr, inputs, rule_for, _straight)


def for_those_in_need(
    jaxpr: Any, active: Array, inputs: list[Value], before: list[Array], batch_size: int
) -> list[Value]:
    """`before`, with the jaxpr's outputs in the active lanes, which are run a batch at a time."""

    def turn(lanes: Array, own: list[Value], _: Array) -> tuple[Array, list[Array]]:
        return lanes & False, [spread(value, lanes) for value in in_lockstep(jaxpr, lanes, own)]

    return take_turns(turn, active, lambda _: inputs, before, batch_size)


def takes_mask(equation: Any, active: Array) -> bool:
    """Under `shard_map`, a mask must not change the type of what it selects."""
    sources = (active, [atom.aval for atom in equation.invars])
    return all(varies_as_much(variable.aval, sources) for variable in equation.outvars)


def loop(
    equation: Any,
    active: Array,
    values: Sequence[Value],
    run: Runner = in_lockstep,
    is_worthwhile: Callable[[Array], Array] = jnp.any,
) -> tuple[Array, list[Array]]:
    """Turn a `while` as long as that is worthwhile. Gives the unfinished lanes, and the carry."""
    test, body, start = loop_parts(equation, values)

    def unfinished(lanes: Array, carry: list[Array]) -> Array:
        (answer,) = run(test[0], lanes, test[1] + batched(carry))
        return lanes & answer.array

    def turn(now: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        lanes, carry = now
        carry = where(lanes, run(body[0], lanes, body[1] + batched(carry)), carry)
        return unfinished(lanes, carry), carry

    carry = [spread(value, active) for value in start]
    return lax.while_loop(
        lambda now: is_worthwhile(now[0]), turn, (unfinished(active, carry), carry)
    )


def _straight(jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
    axes = [0 if value.is_batched else None for value in inputs]
    return batched(jax.vmap(functools.partial(evaluate, jaxpr), axes)(*(v.array for v in inputs)))


def _has_control(equation: Any) -> bool:
    name = equation.primitive.name
    if name in ("jit", "scan"):
        return any(_has_control(inner) for inner in equation.params["jaxpr"].eqns)
    # A choice of platform is made when compiling.
    return name in _RULES and not equation.params.get("branches_platforms")


def _call(equation: Any, active: Array, values: Sequence[Value]) -> list[Value]:
    return in_lockstep(equation.params["jaxpr"], active, values)


def _while(equation: Any, active: Array, values: Sequence[Value]) -> list[Value]:
    return batched(loop(equation, active, values)[1])


def _cond(equation: Any, active: Array, values: Sequence[Value]) -> list[Value]:
    index, *operands = values
    outputs = blanks(equation.outvars, active)
    # An operand that some branch hands back is already that branch's answer.
    for branch in bodies(equation):
        jaxpr = open_jaxpr(branch)[0]
        given = dict(zip(map(id, jaxpr.invars), operands, strict=True))
        for place, atom in enumerate(jaxpr.outvars):
            outputs[place] = (
                spread(given[id(atom)], active) if id(atom) in given else outputs[place]
            )

    fallback = outputs
    for number, branch in enumerate(bodies(equation)):
        lanes = active & (index.array == number)
        outputs = _take_branch(branch, lanes, operands, fallback, outputs)
    return batched(outputs)


def _take_branch(
    branch: Any, lanes: Array, operands: list[Value], fallback: list[Array], before: list[Array]
) -> list[Array]:
    """`before`, with the branch's outputs in its lanes. Until now those hold the `fallback`."""

    def take() -> list[Array]:
        outputs = in_lockstep(branch, lanes, operands)
        pairs = zip(outputs, fallback, before, strict=True)
        return where(lanes, [Value(b, True) if v.array is a else v for v, a, b in pairs], before)

    if _factorises(branch) and can_gather(lanes, operands, open_jaxpr(branch)[0].outvars):
        few = max(1, lanes.size // FACTORISING_SHARE)
        return [value.array for value in for_those_in_need(branch, lanes, operands, before, few)]
    if length(branch.eqns) <= SHORT_BRANCH and not any(map(_has_control, branch.eqns)):
        return take()
    return lax.cond(jnp.any(lanes), take, lambda: before)


def _factorises(jaxpr: Any) -> bool:
    """Whether it holds a Cholesky factorisation that no further branch guards."""
    unguarded = (equation for equation in jaxpr.eqns if equation.primitive.name != "cond")
    return any(
        e.primitive.name == "cholesky" or any(map(_factorises, bodies(e))) for e in unguarded
    )


def _scan(equation: Any, active: Array, values: Sequence[Value]) -> list[Value]:
    fixed, start, sliced = scan_parts(equation, list(values))

    def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        items = [value._replace(array=a) for value, a in zip(sliced, slices, strict=True)]
        outputs = in_lockstep(equation.params["jaxpr"], active, fixed + batched(carry) + items)
        arrays = [spread(value, active) for value in outputs]
        return arrays[: len(carry)], arrays[len(carry) :]

    final, stacked = lax.scan(
        step,
        [spread(value, active) for value in start],
        [jnp.swapaxes(v.array, 0, 1) if v.is_batched else v.array for v in sliced],
        length=equation.params["length"],
        reverse=equation.params["reverse"],
    )
    return batched(final + [jnp.swapaxes(array, 0, 1) for array in stacked])


_RULES = {"cond": _cond, "jit": _call, "scan": _scan, "while": _while}
