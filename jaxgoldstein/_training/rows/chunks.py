"""Evaluates a function of all the data, holding the activations of one chunk of rows at a time.

Averaging its values over chunks would be wrong for a mean over a group. So the function's own
operations are split: those that treat each row alone run on chunks, sums over rows are added up
across chunks, and the rest, such as a division by a count, run once. What needs a finished sum,
as `scores - scores.mean()` does, waits for another pass.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._training.rows import rounding
from jaxgoldstein._training.rows.program import Operation, Program, apply, read_program
from jaxgoldstein._training.rows.rounding import Total
from jaxgoldstein._training.rows.rules import fold_of, is_rowwise

MAX_KEPT_WIDTH = 16  # entries to a row. A later pass computes a wider array again.


def in_chunks(
    function: Callable[..., Any], params: Any, data: Any, most_rows: int
) -> Callable[[Any], Any]:
    """`function(params, data, None)`, as a function of parameters like these."""
    evaluate = with_errors(function, params, data, most_rows)
    return lambda params: evaluate(params)[0]


def with_errors(
    function: Callable[..., Any], params: Any, data: Any, most_rows: int
) -> Callable[[Any], tuple[Any, Any]]:
    """Likewise, and how far each output may be moved by the rounding of its sums over rows."""
    num_rows = len(jax.tree.leaves(data)[0])
    num_chunks = max(-(-num_rows // most_rows), 2)  # Only two sizes can show where the sums are.
    size = -(-num_rows // num_chunks) if num_rows > 2 else num_rows
    program, structure = read_program(function, params, data, None, size)
    plan = _Plan(program)

    def evaluate(params: Any) -> tuple[Any, Any]:
        values, errors = plan.run(jax.tree.leaves((params, data)))
        return jax.tree.unflatten(structure, values), jax.tree.unflatten(structure, errors)

    return evaluate


class _Plan:
    """Which operations run in which pass over the chunks, and which run whole between passes."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.rowwise: dict[int, Operation] = {}  # by each of its outputs
        self.folds: dict[int, list[Operation]] = collections.defaultdict(list)  # by pass
        self.whole: dict[int, list[Operation]] = collections.defaultdict(list)  # by the next pass
        self.first_pass: dict[int, int] = collections.defaultdict(int)  # that can read an array
        self.kept = set(program.outputs)  # needed whole, or narrow and needed in a later pass
        for operation in program.operations:
            self._place(operation)

    def _place(self, operation: Operation) -> None:
        twins = (operation.equation, operation.twin, self.program.sizes)
        chunked = [a for a in operation.inputs if a in self.rowwise]
        reading = ready = max((self.first_pass[a] for a in operation.inputs), default=0)
        if is_rowwise(*twins):
            self.rowwise |= dict.fromkeys(operation.outputs, operation)
        elif fold_of(*twins):
            self.folds[reading].append(operation)
            if operation.name in rounding.RUNNING_SUMS and all(map(self._is_narrow, chunked)):
                self.kept.update(chunked)  # to see how it drifts on all rows at once
            ready += 1
        else:
            ready = max([ready, *(self.first_pass[a] + 1 for a in chunked)])
            self.whole[ready].append(operation)
            self.kept.update(chunked)
        earlier = (a for a in chunked if self.first_pass[a] < reading)
        self.kept.update(filter(self._is_narrow, earlier))
        self.first_pass.update(dict.fromkeys(operation.outputs, ready))

    def _is_narrow(self, number: int) -> bool:
        return self.program.avals[number].size <= MAX_KEPT_WIDTH * self.program.sizes[0]

    def run(self, inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        """The outputs, and their errors."""
        program = self.program
        known = program.constants | dict(zip(program.inputs, inputs, strict=True))
        errors: rounding.Errors = {}
        for number in range(max(self.first_pass.values(), default=0) + 1):
            for operation in self.whole[number]:
                arguments = [known[a] for a in operation.inputs]
                results = apply(operation.equation, arguments)
                known.update(zip(operation.outputs, results, strict=True))
                if not any(program.rows[a] for a in (*operation.inputs, *operation.outputs)):
                    errors |= rounding.pass_on(operation, arguments, errors)
            kept = [a for a in self.rowwise if a in self.kept and self.first_pass[a] == number]
            if kept or self.folds[number]:
                known |= self._run_pass(known, self.folds[number], kept)
            for fold in self.folds[number]:
                errors |= self._errors_of(fold, known)
        values = [known[a] for a in program.outputs]
        return values, [errors.get(a, jnp.zeros_like(known[a])) for a in program.outputs]

    def _errors_of(self, fold: Operation, known: dict[int, Any]) -> rounding.Errors:
        total, is_running = known[fold.outputs[0]], fold.name in rounding.RUNNING_SUMS
        if not (is_running or fold.name == "reduce_sum") or not rounding.is_float(total):
            return {}
        is_held = is_running and all(a in known for a in fold.inputs)
        whole = [known[a] for a in fold.inputs] if is_held else None
        return {fold.outputs[0]: rounding.error_of_sum(fold, total, self.program.sizes[1], whole)}

    def _run_pass(self, known: dict[int, Any], folds: list[Operation], kept: list[int]) -> Any:
        program, (num_rows, size) = self.program, self.program.sizes
        rules: list[Any] = [fold_of(fold.equation, fold.twin, program.sizes) for fold in folds]
        needed = self._needed(known, [*kept, *(a for fold in folds for a in fold.inputs)])

        def one_chunk(totals: list[Total], first_new: Array) -> tuple[list[Total], list[Array]]:
            # The last chunk reaches back over rows that have been counted.
            start, local = jnp.minimum(first_new, num_rows - size), {}

            def read(number: int) -> Any:
                rows = program.rows[number]
                if number not in local and rows is not None:
                    span = (start * rows.repeats, size * rows.repeats, rows.axis)
                    local[number] = lax.dynamic_slice_in_dim(known[number], *span)
                return known[number] if rows is None else local[number]

            def uncounted(number: int, neutral: float) -> Array:
                chunk, rows = read(number), program.rows[number]
                is_new = first_new == 0  # what a scatter adds to, which counts once
                if rows is not None:
                    places = lax.broadcasted_iota(start.dtype, chunk.shape, rows.axis)
                    is_new = places >= (first_new - start) * rows.repeats
                return lax.select(is_new, chunk, jnp.full_like(chunk, neutral))

            for operation in needed:
                results = apply(operation.twin, [read(a) for a in operation.inputs])
                local.update(zip(operation.outputs, results, strict=True))
            totals = [
                total.including(
                    apply(fold.twin, [uncounted(a, neutral) for a in fold.inputs])[0], add
                )
                for total, fold, (add, neutral) in zip(totals, folds, rules, strict=True)
            ]
            return totals, [read(a) for a in kept]

        folded = [fold.outputs[0] for fold in folds]
        avals = [program.avals[a] for a in folded]
        blank = [
            Total(jnp.full(a.shape, neutral, a.dtype), jnp.zeros(a.shape, a.dtype))
            for a, (_, neutral) in zip(avals, rules, strict=True)
        ]
        starts = jnp.arange(0, num_rows, size, dtype=jnp.int32)
        # Without the checkpoint, a gradient would keep the activations of every chunk.
        totals, stacks = lax.scan(jax.checkpoint(one_chunk, prevent_cse=False), blank, starts)
        joined = [self._join(a, stack) for a, stack in zip(kept, stacks, strict=True)]
        return dict(zip([*folded, *kept], [*map(Total.corrected, totals), *joined], strict=True))

    def _needed(self, known: dict[int, Any], wanted: list[int]) -> list[Operation]:
        """The rowwise operations that lead from the known arrays to the wanted ones."""
        missing, needed = set(wanted) - known.keys(), []
        for operation in reversed(self.program.operations):
            if missing.intersection(operation.outputs):
                needed.append(operation)
                missing.update(a for a in operation.inputs if a not in known)
        return needed[::-1]

    def _join(self, number: int, stack: Array) -> Array:
        axis, repeats = self.program.rows[number] or (0, 0)
        stack = jnp.moveaxis(stack, axis + 1, 1)
        most = stack[:-1].reshape((len(stack) - 1) * stack.shape[1], *stack.shape[2:])
        rest = self.program.sizes[0] * repeats - len(most)
        return jnp.moveaxis(jnp.concatenate([most, stack[-1, -rest:]]), 0, axis)
