"""Arrays that may have an axis of lanes, and the walk through a jaxpr that keeps track of which."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxgoldstein._jax.control import varying_with
from jaxgoldstein._jax.jaxprs import evaluate, excerpt, last_readers, open_jaxpr, variables


class Value(NamedTuple):
    array: Any
    is_batched: bool  # whether the lanes are on its first axis; if not, they all share it


Rule = Callable[[list[Value]], list[Value]]


def batched(arrays: Sequence[Array]) -> list[Value]:
    return [Value(array, True) for array in arrays]


def spread(value: Value, lanes: Array) -> Array:
    """The array with an axis of lanes, as many as the mask has."""
    return value.array if value.is_batched else lax.broadcast(value.array, lanes.shape)


def blanks(outputs: Sequence[Any], lanes: Array) -> list[Array]:
    """Zeros for each lane, in the types of a jaxpr's variables."""
    kinds = [variable.aval for variable in outputs]
    return [varying_with(jnp.zeros(lanes.shape + a.shape, a.dtype), a) for a in kinds]


def where(lanes: Array, new: Sequence[Value], old: Sequence[Array]) -> list[Array]:
    def choose(value: Value, array: Array) -> Array:
        mask = lax.broadcast_in_dim(lanes, array.shape, (0,))
        return array if value.array is array else lax.select(mask, spread(value, lanes), array)

    return [choose(value, array) for value, array in zip(new, old, strict=True)]


def interpret(
    jaxpr: Any,
    inputs: Sequence[Value],
    rule_for: Callable[[Any], Rule | None],
    otherwise: Callable[[Any, list[Value]], list[Value]],
) -> list[Value]:
    """Run a jaxpr. Equations in a row that have no rule go to `otherwise`, as one jaxpr."""
    jaxpr, consts = open_jaxpr(jaxpr)
    known = {v: Value(const, False) for v, const in zip(jaxpr.constvars, consts, strict=True)}
    known.update(zip(jaxpr.invars, inputs, strict=True))
    last_reader = last_readers(jaxpr)
    differing = {variable for variable, value in known.items() if value.is_batched}
    shared: list[Any] = []
    waiting: list[Any] = []

    def read(atoms: Sequence[Any]) -> list[Value]:
        return [Value(a.val, False) if isinstance(a, core.Literal) else known[a] for a in atoms]

    def part_for(equations: list[Any], first_reader: int) -> Any:
        made = (variable for equation in equations for variable in equation.outvars)
        return excerpt(
            jaxpr, equations, [v for v in made if last_reader.get(v, -1) >= first_reader]
        )

    def catch_up(end: int) -> None:
        # What all lanes share depends on nothing else, so it may come first.
        if shared:
            part = part_for(shared, 0)
            arrays = evaluate(part, *(value.array for value in read(part.invars)))
            known.update((v, Value(a, False)) for v, a in zip(part.outvars, arrays, strict=True))
        part = part_for(waiting, end)
        if part.outvars:
            known.update(zip(part.outvars, otherwise(part, read(part.invars)), strict=True))
        shared.clear()
        waiting.clear()

    for index, equation in enumerate(jaxpr.eqns):
        if differing.isdisjoint(variables(equation.invars)):
            shared.append(equation)
            continue
        rule = rule_for(equation)
        if rule is None:
            waiting.append(equation)
            differing.update(equation.outvars)
            continue
        catch_up(index)
        known.update(zip(equation.outvars, rule(read(equation.invars)), strict=True))
        differing.update(v for v in equation.outvars if known[v].is_batched)
    catch_up(len(jaxpr.eqns))
    return read(jaxpr.outvars)
