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

from jaxgoldstein._training.rows.program import Operation, Program, apply, read_program
from jaxgoldstein._training.rows.rules import fold_of, is_rowwise

MAX_KEPT_WIDTH = 16  # entries to a row. A later pass computes a wider array again.


def in_chunks(
    function: Callable[..., Any], params: Any, data: Any, most_rows: int
) -> Callable[[Any], Any]:
    """`function(params, data, None)`, as a function of parameters like these."""
    num_rows = len(jax.tree.leaves(data)[0])
    num_chunks = -(-num_rows // most_rows)
    if num_chunks == 1:
        return lambda params: function(params, data, None)
    program, structure = read_program(function, params, data, None, -(-num_rows // num_chunks))
    plan = _Plan(program)
    return lambda params: jax.tree.unflatten(structure, plan.run(jax.tree.leaves((params, data))))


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
        elif chunked and fold_of(*twins):
            self.folds[reading].append(operation)
            ready += 1
        else:
            ready = max([ready, *(self.first_pass[a] + 1 for a in chunked)])
            self.whole[ready].append(operation)
            self.kept.update(chunked)
        most = MAX_KEPT_WIDTH * self.program.sizes[0]
        earlier = (a for a in chunked if self.first_pass[a] < reading)
        self.kept.update(a for a in earlier if self.program.avals[a].size <= most)
        self.first_pass.update(dict.fromkeys(operation.outputs, ready))

    def run(self, inputs: list[Any]) -> list[Any]:
        known = self.program.constants | dict(zip(self.program.inputs, inputs, strict=True))
        for number in range(max(self.first_pass.values(), default=0) + 1):
            for operation in self.whole[number]:
                results = apply(operation.equation, [known[a] for a in operation.inputs])
                known.update(zip(operation.outputs, results, strict=True))
            kept = [a for a in self.rowwise if a in self.kept and self.first_pass[a] == number]
            if kept or self.folds[number]:
                known |= self._run_pass(known, self.folds[number], kept)
        return [known[a] for a in self.program.outputs]

    def _run_pass(self, known: dict[int, Any], folds: list[Operation], kept: list[int]) -> Any:
        program, (num_rows, size) = self.program, self.program.sizes
        rules: list[Any] = [fold_of(fold.equation, fold.twin, program.sizes) for fold in folds]
        needed = self._needed(known, [*kept, *(a for fold in folds for a in fold.inputs)])

        def one_chunk(totals: list[Array], first_new: Array) -> tuple[list[Array], list[Array]]:
            # The last chunk reaches back over rows that have been counted.
            start, local = jnp.minimum(first_new, num_rows - size), {}

            def read(number: int) -> Any:
                rows = program.rows[number]
                if number not in local and rows is not None:
                    span = (start * rows.repeats, size * rows.repeats, rows.axis)
                    local[number] = lax.dynamic_slice_in_dim(known[number], *span)
                return known[number] if rows is None else local[number]

            def uncounted(number: int, neutral: float) -> Array:
                chunk, (axis, repeats) = read(number), program.rows[number] or (0, 0)
                places = lax.broadcasted_iota(start.dtype, chunk.shape, axis)
                is_new = places >= (first_new - start) * repeats
                return lax.select(is_new, chunk, jnp.full_like(chunk, neutral))

            for operation in needed:
                results = apply(operation.twin, [read(a) for a in operation.inputs])
                local.update(zip(operation.outputs, results, strict=True))
            totals = [
                combine(total, *apply(fold.twin, [uncounted(a, neutral) for a in fold.inputs]))
                for total, fold, (combine, neutral) in zip(totals, folds, rules, strict=True)
            ]
            return totals, [read(a) for a in kept]

        folded = [fold.outputs[0] for fold in folds]
        avals = [program.avals[a] for a in folded]
        blank = [jnp.full(a.shape, rule[1], a.dtype) for a, rule in zip(avals, rules, strict=True)]
        starts = jnp.arange(0, num_rows, size, dtype=jnp.int32)
        # Without the checkpoint, a gradient would keep the activations of every chunk.
        totals, stacks = lax.scan(jax.checkpoint(one_chunk, prevent_cse=False), blank, starts)
        joined = [self._join(a, stack) for a, stack in zip(kept, stacks, strict=True)]
        return dict(zip([*folded, *kept], [*totals, *joined], strict=True))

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
