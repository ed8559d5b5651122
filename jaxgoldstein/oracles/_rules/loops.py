"""Rules for `scan` and `while_loop`."""

import functools
from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgoldstein._jax.jaxprs import (
    Fragment,
    dependence,
    evaluate,
    live_equations,
    open_jaxpr,
    scan_parts,
    variables,
)
from jaxgoldstein.oracles._rules.bodies import (
    JumpFlag,
    Visit,
    are_nodes,
    pack,
    primals,
    record_whole,
    unpack,
    visit_body,
)
from jaxgoldstein.oracles._tape import Rule, Step, Tape, value_of


def _hoist(
    tape: Tape, jaxpr: Any, fixed: Sequence[Any], used: Sequence[bool]
) -> tuple[list[Any], Fragment]:
    """Run the part of a loop body that never changes, so that it is not stored at every step."""
    jaxpr, consts = open_jaxpr(jaxpr)
    given = [*jaxpr.constvars, *jaxpr.invars[: len(fixed)]]
    known, before, inside = set(given), [], []
    for eqn, _ in live_equations(jaxpr, used):
        if not eqn.effects and known.issuperset(variables(eqn.invars)):
            before.append(eqn)
            known.update(eqn.outvars)
        else:
            inside.append(eqn)
    read = [*[v for eqn in inside for v in eqn.invars], *compress(jaxpr.outvars, used)]
    needed = [v for v in dict.fromkeys(variables(read)) if v in known]
    values = tape.run(Fragment(given, before, needed), [*consts, *fixed])
    return values, Fragment([*needed, *jaxpr.invars[len(fixed) :]], inside, jaxpr.outvars)


def loop_activity(
    body: Any, fixed: Sequence[Any], carry: Sequence[Any], slices: Sequence[Any] = ()
) -> list[bool]:
    """Which outputs of a loop's body depend on x after any number of steps."""
    carried = are_nodes(carry)
    while True:
        active, _ = dependence(body, [*are_nodes(fixed), *carried, *are_nodes(slices)])
        widened = [a or b for a, b in zip(carried, active, strict=False)]
        if widened == carried:
            return [*carried, *active[len(carry) :]]
        carried = widened


class _StoredPullback:
    """The reverse pass of a loop's body, parted from the arrays that it reads at each step."""

    def store(self, visit: Visit, fixed: Sequence[Any]) -> list[Any]:
        """Stage the pullback, and return the arrays that differ from step to step."""
        self._jaxpr, consts = open_jaxpr(jax.make_jaxpr(visit.pullback)(primals(visit.outputs)))
        shared = {id(leaf) for leaf in jax.tree.leaves(fixed)}
        varies = [isinstance(a, jax.core.Tracer) and id(a) not in shared for a in consts]
        self._shared = [None if v else a for a, v in zip(consts, varies, strict=True)]
        return list(compress(consts, varies))

    def __call__(self, stored: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        rest = iter(stored)
        consts = [next(rest) if a is None else a for a in self._shared]
        return jax.core.eval_jaxpr(self._jaxpr, consts, *cotangents)


def _added(totals: Sequence[Any], terms: Sequence[Any]) -> list[Any]:
    return [a + b for a, b in zip(totals, terms, strict=True)]


def _scan(tape: Tape, step: Step) -> list[Any]:
    constants, carry, slices = scan_parts(step.eqn, step.inputs)
    num_carry = len(carry)
    used = [True] * num_carry + step.used[num_carry:]
    fixed, body = _hoist(tape, step.params["jaxpr"], constants, used)
    active = [a and b for a, b in zip(loop_activity(body, fixed, carry, slices), used, strict=True)]
    carried, packed_fixed, pullback = active[:num_carry], pack(tape, fixed), _StoredPullback()
    scan = functools.partial(lax.scan, length=step.params["length"], unroll=step.params["unroll"])

    def forward(state: list[Any], sliced: list[Any]) -> tuple[list[Any], Any]:
        visit = visit_body(tape, body, [*packed_fixed, *state, *sliced], active, used)
        stored = pullback.store(visit, packed_fixed)
        return visit.outputs[:num_carry], (visit.outputs[num_carry:], visit.jumped, stored)

    final, (stacked, jumped, stored) = scan(
        forward, pack(tape, carry, carried), pack(tape, slices), reverse=step.params["reverse"]
    )
    if jumped is not None:
        tape.jumps.note(jumped)
    num_fixed, num_carried = sum(are_nodes(fixed)), sum(carried)

    def reverse(state: Any, sliced: Any) -> tuple[Any, list[Any]]:
        (totals, of_carry), (residuals, of_stacked) = state, sliced
        terms = pullback(residuals, [*of_carry, *of_stacked])
        totals, terms = _added(totals, terms[:num_fixed]), terms[num_fixed:]
        return (totals, terms[:num_carried]), terms[num_carried:]

    def backward(cotangents: list[Any]) -> list[Any]:
        start = [jnp.zeros_like(a) for a in primals(packed_fixed)], cotangents[:num_carried]
        (totals, of_carry), of_slices = scan(
            reverse, start, (stored, cotangents[num_carried:]), reverse=not step.params["reverse"]
        )
        return [*totals, *compress(of_carry, compress(are_nodes(carry), carried)), *of_slices]

    return record_whole(tape, [*fixed, *carry, *slices], [*final, *stacked], backward)


def _while(tape: Tape, step: Step) -> list[Any]:
    """With no bound on the steps, none can be stored: the reverse pass reruns the loop to each."""
    first_fixed, body = step.params["cond_nconsts"], step.params["body_jaxpr"]
    first_carry = first_fixed + step.params["body_nconsts"]
    fixed, carry = step.inputs[first_fixed:first_carry], step.inputs[first_carry:]
    active, flag = loop_activity(body, fixed, carry), JumpFlag(tape, step)
    packed_fixed, start = pack(tape, fixed), pack(tape, carry, active)

    def visit_from(state: list[Any]) -> Visit:
        return visit_body(tape, body, [*packed_fixed, *state], active, [True] * len(carry))

    def is_running(loop: Any) -> jax.Array:
        values = map(value_of, unpack(loop[0]))
        return evaluate(step.params["cond_jaxpr"], *step.values[:first_fixed], *values)[0]

    def forward(loop: Any) -> Any:
        state, count, jumped = loop
        visit = visit_from(state)
        return visit.outputs, count + 1, flag.after(visit, jumped)

    final, count, jumped = lax.while_loop(is_running, forward, (start, jnp.int32(0), flag.unset))
    flag.report(jumped)
    num_fixed = sum(are_nodes(fixed))

    def reverse(done: jax.Array, loop: Any) -> Any:
        totals, of_carry = loop
        state = lax.fori_loop(done + 1, count, lambda _, s: visit_from(s).outputs, start)
        terms = visit_from(state).pullback(of_carry)
        return _added(totals, terms[:num_fixed]), terms[num_fixed:]

    def backward(cotangents: list[Any]) -> list[Any]:
        zeros = [jnp.zeros_like(a) for a in primals(packed_fixed)]
        totals, of_carry = lax.fori_loop(jnp.int32(0), count, reverse, (zeros, cotangents))
        return [*totals, *compress(of_carry, compress(are_nodes(carry), active))]

    return record_whole(tape, [*fixed, *carry], final, backward)


RULES: dict[str, Rule] = {"scan": _scan, "while": _while}
