"""Rules for branches and checkpoints, whose bodies are run again for the reverse pass."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from jaxgoldstein._jax.jaxprs import dependence
from jaxgoldstein.oracles._rules.bodies import JumpFlag, are_nodes, pack, record_whole, visit_body
from jaxgoldstein.oracles._tape import Rule, Step, Tape


def _recomputed(
    tape: Tape, step: Step, bodies: Sequence[Any], inputs: Sequence[Any], call: Callable[..., Any]
) -> list[Any]:
    """Run one of `bodies`, as `call` chooses, and run it again for the reverse pass."""
    packed, flag = pack(tape, inputs), JumpFlag(tape, step)
    reached = zip(*[dependence(body, are_nodes(inputs))[0] for body in bodies], strict=True)
    active = [used and any(by_body) for used, by_body in zip(step.used, reached, strict=True)]

    def forward(body: Any, packed: list[Any]) -> tuple[list[Any], Any]:
        visit = visit_body(tape, body, packed, active, step.used)
        return visit.outputs, flag.after(visit, flag.unset)

    def reverse(body: Any, packed: list[Any], cotangents: list[Any]) -> list[Any]:
        return visit_body(tape, body, packed, active, step.used).pullback(cotangents)

    outputs, jumped = call([functools.partial(forward, body) for body in bodies], packed)
    flag.report(jumped)
    reverses = [functools.partial(reverse, body) for body in bodies]
    return record_whole(
        tape, inputs, outputs, lambda cotangents: call(reverses, packed, cotangents)
    )


def _cond(tape: Tape, step: Step) -> list[Any]:
    index, *inputs = step.inputs
    call = functools.partial(lax.switch, index)
    return _recomputed(tape, step, step.params["branches"], inputs, call)


def _checkpoint(tape: Tape, step: Step) -> list[Any]:
    def call(funs: Sequence[Callable[..., Any]], *operands: Any) -> Any:
        return funs[0](*operands)

    return _recomputed(tape, step, [step.params["jaxpr"]], step.inputs, call)


RULES: dict[str, Rule] = {"cond": _cond, **dict.fromkeys(["remat2", "checkpoint"], _checkpoint)}
