"""The dependence of the outputs of calls, branches and loops."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxgoldstein._jax import jaxprs, primitives
from jaxgoldstein.oracles._pattern.facts import Facts, Lazy, known, moved, shape_of
from jaxgoldstein.oracles._pattern.rows import (
    MOST_ENTRIES,
    are_equal,
    full,
    holds_last_column,
    identity,
    reduce,
    union,
)
from jaxgoldstein.oracles._tape import Step

Run = Callable[[Any, Sequence[Facts]], list[Facts]]

_MOST_UNROLLED = 8  # steps of a scan
_MOST_LAGS = 4  # how many steps a carry may remember, for the steps to be followed apart
_MOST_WIDENINGS = 24  # passes over a loop's body, after which a growing carry is called full


def _joined(*cases: Facts) -> Facts:
    return Facts(cases[0].shape, union([case.rows for case in cases], cases[0].shape))


def _call(run: Run, eqn: Any, inputs: list[Facts]) -> list[Facts]:
    return run(jaxprs.bodies(eqn)[0], inputs)


def _custom_jvp(run: Run, eqn: Any, inputs: list[Facts]) -> list[Facts]:
    """Follow the author's rule, which need not be the derivative of the function."""
    varied = [i for i, a in enumerate(inputs) if a.rows]

    def tangents(values: list[Any], directions: list[Any]) -> list[Any]:
        def call(*some: Any) -> list[Any]:
            changed = dict(zip(varied, some, strict=True))
            return Step(eqn, [], []).bind(*(changed.get(i, a) for i, a in enumerate(values)))

        return jax.jvp(call, [values[i] for i in varied], directions)[1]

    shapes = [var.aval for var in eqn.invars]
    jaxpr = jax.make_jaxpr(tangents)(shapes, [shapes[i] for i in varied])
    point = [a._replace(rows=None) for a in inputs]
    directions = [Facts(inputs[i].shape, inputs[i].rows) for i in varied]
    return list(map(_joined, run(jaxpr, [*point, *directions])))


def _cond(run: Run, eqn: Any, inputs: list[Facts]) -> list[Facts]:
    (which, *operands), branches = inputs, eqn.params["branches"]
    if which.value:
        return run(branches[int(np.clip(which.value.get(), 0, len(branches) - 1))], operands)
    return list(map(_joined, *(run(branch, operands) for branch in branches)))


def _linear_solve(run: Run, eqn: Any, inputs: list[Facts]) -> list[Facts]:
    """By dx = A⁻¹(db − dA·x)."""
    parts = eqn.params["jaxprs"]
    ends = np.cumsum([0, *eqn.params["const_lengths"]])
    matrix, factors, sides = inputs[: ends[1]], inputs[ends[2] : ends[3]], inputs[ends[4] :]
    change = run(parts.matvec, [*matrix, *(Facts(side.shape) for side in sides)])
    return run(parts.solve, [*factors, *map(_joined, sides, change)])


def _settled(
    run: Run, body: Any, fixed: list[Facts], carry: list[Facts], slices: list[Facts], steps: float
) -> list[Facts]:
    """Outputs of a loop's body that hold at every step, by widening the carry until it stays."""
    carry = [Facts(a.shape, a.rows) for a in carry]
    for count in range(1, 2 * _MOST_WIDENINGS + len(carry)):
        outputs = run(body, [*fixed, *carry, *slices])
        wider = list(map(_joined, carry, outputs))
        grew = [not are_equal(a.rows, b.rows) for a, b in zip(carry, wider, strict=True)]
        if count >= steps or not any(grew):
            break
        carry = [
            Facts(a.shape, full(a.rows, a.shape)) if a.rows and g and count > _MOST_WIDENINGS else a
            for a, g in zip(wider, grew, strict=True)
        ]
    return [*wider, *map(_joined, outputs[len(carry) :])]


def _while(run: Run, eqn: Any, inputs: list[Facts]) -> list[Facts]:
    _, (body, fixed), carry = jaxprs.loop_parts(eqn, inputs)
    return _settled(run, body, fixed, carry, [], np.inf)


def _scan(run: Run, eqn: Any, inputs: list[Facts]) -> list[Facts]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    fixed, carry, slices = jaxprs.scan_parts(eqn, inputs)
    count = len(carry)

    def in_order(a: Facts) -> Facts:
        return moved(lambda b: b[::-1], a) if eqn.params["reverse"] else a

    slices = [in_order(a) for a in slices]
    if length == 0:
        return [*carry, *(Facts(shape_of(var)) for var in eqn.outvars[count:])]
    if length <= _MOST_UNROLLED:
        outputs = _unrolled(run, body, fixed, carry, slices, length)
    elif (together := _side_by_side(run, body, fixed, carry, slices, length)) is not None:
        outputs = together
    else:
        outputs = _settled(run, body, fixed, carry, [_any_step(a) for a in slices], length)
        outputs[count:] = [_repeated(a, length) for a in outputs[count:]]
    return [*outputs[:count], *map(in_order, outputs[count:])]


def _any_step(a: Facts) -> Facts:
    rows = a.rows and reduce(a.rows, [0])
    return Facts(a.shape[1:], rows and rows.at(rows.ids[0]))


def _repeated(a: Facts, length: int) -> Facts:
    return moved(lambda b: np.broadcast_to(b, (length, *a.shape)), a)


def _unrolled(
    run: Run, body: Any, fixed: list[Facts], carry: list[Facts], slices: list[Facts], length: int
) -> list[Facts]:
    steps = []
    for i in range(length):
        outputs = run(body, [*fixed, *carry, *(moved(operator.itemgetter(i), a) for a in slices)])
        carry = outputs[: len(carry)]
        steps.append(outputs[len(carry) :])
    return [*carry, *(moved(lambda *a: np.stack(a), *ys) for ys in zip(*steps, strict=True))]


def _side_by_side(
    run: Run, body: Any, fixed: list[Facts], carry: list[Facts], slices: list[Facts], length: int
) -> list[Facts] | None:
    """Follow all steps at once, in the body under `vmap`. None if the carry remembers too long."""
    invars, count = jaxprs.open_jaxpr(body)[0].invars, len(carry)
    made = [var for eqn in jaxprs.all_equations(body) for var in eqn.outvars]
    largest = max(np.prod(shape_of(var)) for var in [*invars[len(fixed) :], *made])
    if body.effects or length * largest > MOST_ENTRIES:
        return None
    axes = [None] * len(fixed) + [0] * (len(invars) - len(fixed))
    shapes = [var.aval for var in invars[: len(fixed)]]
    shapes += [_stacked(var.aval, length) for var in invars[len(fixed) :]]
    step = functools.partial(jaxprs.evaluate, body)
    try:
        batched = jax.make_jaxpr(jax.vmap(step, axes, axis_size=length))(*shapes)
    except NotImplementedError:  # some primitive has no rule for `vmap`
        return None
    is_kept, is_read = _uses(run, body, fixed, carry, slices)
    is_total = is_kept & ~is_read
    counters = _counters(run, body, fixed, carry, slices, length)
    # A carry that keeps its start would otherwise take a pass for each step to spread it.
    starts = [Facts(a.shape, a.rows if is_kept[i] else None) for i, a in enumerate(carry)]
    entering = [counters.get(i, _repeated(a, length)) for i, a in enumerate(starts)]
    for _ in range(_MOST_LAGS + 2):
        outputs = run(batched, [*fixed, *entering, *slices])
        shifted = [
            a if is_total[i] or i in counters else _joined(a, _delayed(carry[i], outputs[i]))
            for i, a in enumerate(entering)
        ]
        if all(are_equal(a.rows, b.rows) for a, b in zip(entering, shifted, strict=True)):
            last = [
                _joined(a, _any_step(b)) if total else _joined(moved(operator.itemgetter(-1), b))
                for a, b, total in zip(carry, outputs, is_total, strict=False)
            ]
            return [*last, *outputs[count:]]
        entering = shifted
    return None


def _stacked(aval: Any, length: int) -> Any:
    return jax.make_jaxpr(lambda a: jax.lax.broadcast(a, [length]))(aval).out_avals[0]


def _delayed(first: Facts, leaving: Facts) -> Facts:
    return moved(lambda a, b: np.concatenate([a[None], b[:-1]]), first, leaving)


def _uses(
    run: Run, body: Any, fixed: list[Facts], carry: list[Facts], slices: list[Facts]
) -> tuple[np.ndarray, np.ndarray]:
    """For each carry, whether some entry reaches itself, and whether some reaches another."""
    ends = np.cumsum([0, *(np.prod(a.shape, dtype=int) for a in carry)])
    own = identity(int(ends[-1]), int(ends[-1]))
    marked = [
        Facts(a.shape, own.at(own.ids[start:end].reshape(a.shape)))
        for a, start, end in zip(carry, ends, ends[1:], strict=False)
    ]
    blank = [Facts(a.shape) for a in fixed], [Facts(a.shape[1:]) for a in slices]
    is_read, is_kept = np.zeros((2, ends[-1] + 1), bool)
    for i, output in enumerate(run(body, [*blank[0], *marked, *blank[1]])):
        if output.rows:
            table = output.rows.flat()
            if holds_last_column(table).any():
                return np.zeros(len(carry), bool), np.ones(len(carry), bool)
            entries, columns = table.nonzero()
            is_own = (columns == entries + ends[i]) if i < len(carry) else entries < 0
            is_read[columns[~is_own]] = is_kept[columns[is_own]] = True
    spans = list(map(slice, ends, ends[1:]))
    kept, read = (np.array([a[span].any() for span in spans], bool) for a in (is_kept, is_read))
    return kept, read


def _counters(
    run: Run, body: Any, fixed: list[Facts], carry: list[Facts], slices: list[Facts], length: int
) -> dict[int, Facts]:
    """The carries that follow from known values, such as an index, as they enter each step."""
    first = [moved(operator.itemgetter(0), a) for a in slices]
    while True:
        outputs = run(body, [*fixed, *carry, *first])
        lost = [i for i, a in enumerate(carry) if a.value and not outputs[i].value]
        if not lost:
            break
        carry = [Facts(a.shape) if i in lost else a for i, a in enumerate(carry)]
    kept = [i for i, a in enumerate(carry) if a.value]
    invars, inputs = jaxprs.open_jaxpr(body)[0].invars, [*fixed, *carry, *slices]

    def history() -> list[np.ndarray]:
        # Zeros stand for the unknown inputs, which the kept carries do not read.
        values = [
            a.value.get() if a.value else np.zeros(a.shape, var.aval.dtype)
            for a, var in zip(inputs, invars, strict=True)
        ]
        first_slice = len(fixed) + len(carry)

        def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = jaxprs.evaluate(body, *values[: len(fixed)], *state, *row)
            return outputs[: len(carry)], [state[i] for i in kept]

        with jax.core.eval_context():
            start, rows = values[len(fixed) : first_slice], values[first_slice:]
            return [np.asarray(a) for a in jax.lax.scan(step, start, rows, length)[1]]

    values = Lazy(history)
    return {
        i: known((length, *carry[i].shape), Lazy(operator.itemgetter(k), values))
        for k, i in enumerate(kept)
    }


RULES: dict[str, Callable[[Run, Any, list[Facts]], list[Facts]]] = {
    **dict.fromkeys(primitives.CALLS | {"core_call", "custom_vjp_call", "remat"}, _call),
    "cond": _cond,
    "custom_jvp_call": _custom_jvp,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
    "while": _while,
}
