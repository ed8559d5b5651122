"""Splits a function of all the data into passes over chunks of rows.

Averaging its values over chunks would be wrong for a mean over a group. So the function's own
operations are split: those that treat each row alone run on chunks, sums over rows are added up
across chunks, and the rest, such as a division by a count, run once. What needs a finished sum,
as `scores - scores.mean()` does, waits for another pass.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._jax.jaxprs import apply
from jaxgoldstein._training.rows import rounding
from jaxgoldstein._training.rows.positions import Positions
from jaxgoldstein._training.rows.program import Operation, Program
from jaxgoldstein._training.rows.rounding import Total
from jaxgoldstein._training.rows.rules import fold_of, is_rowwise

Known = dict[int, Any]  # arrays, by number


class Chunk(NamedTuple):
    start: Array  # its first row's place among all the rows
    new: tuple[Any, Any]  # the range of its rows that count; the others only fill it up
    cut: Callable[[int], Array]  # its part of a known array that holds rows


class Plan:
    """Which operations run in which pass over the chunks, and which run whole between passes.

    An array of at most `kept_width` entries to a row is kept for a later pass. A wider one is
    computed again.
    """

    def __init__(self, program: Program, kept_width: int) -> None:
        self.program, self._kept_width, self._positions = program, kept_width, Positions(program)
        self.rowwise: dict[int, Operation] = {}  # by each of its outputs
        self.folds: dict[int, list[Operation]] = collections.defaultdict(list)  # by pass
        self.whole: dict[int, list[Operation]] = collections.defaultdict(list)  # by the next pass
        self.first_pass: dict[int, int] = collections.defaultdict(int)  # that can read an array
        self.kept = set(program.outputs)  # needed whole, or narrow and needed in a later pass
        for operation in self._needed({}, program.outputs):
            self._place(operation)
        self.last_pass = max(self.first_pass.values(), default=0)

    def _place(self, operation: Operation) -> None:
        twins = (operation.equation, operation.twin, self.program.sizes)
        chunked = [a for a in operation.inputs if a in self.rowwise]
        reading = ready = max((self.first_pass[a] for a in operation.inputs), default=0)
        if self._positions.follow(operation) or is_rowwise(*twins):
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
        return self.program.avals[number].size <= self._kept_width * self.program.sizes[0]

    def run_whole(self, number: int, known: Known, errors: rounding.Errors) -> None:
        """Add what comes before this pass to `known` and `errors`."""
        for operation in self.whole[number]:
            arguments = [known[a] for a in operation.inputs]
            known.update(zip(operation.outputs, apply(operation.equation, arguments), strict=True))
            if not any(self.program.rows[a] for a in (*operation.inputs, *operation.outputs)):
                errors |= rounding.pass_on(operation, arguments, errors)

    def on_chunk(
        self, number: int, known: Known, chunk: Chunk, kept: list[int]
    ) -> tuple[list[Array], list[Array]]:
        """The chunk's part of each sum or extreme in this pass, and of each kept array."""
        folds, local = self.folds[number], {}

        def read(array: int) -> Any:
            if self.program.rows[array] is None:
                return known[array]
            if array not in local:
                local[array] = chunk.cut(array)
            return local[array]

        def uncounted(array: int, neutral: Any) -> Array:
            entries, rows = read(array), self.program.rows[array]
            is_new = chunk.start + chunk.new[0] == 0  # what a scatter adds to, which counts once
            if rows is not None:
                places = lax.broadcasted_iota(jnp.int32, entries.shape, rows.axis)
                low, high = (end * rows.repeats for end in chunk.new)
                is_new = (low <= places) & (places < high)
            return lax.select(is_new, entries, jnp.full_like(entries, neutral))

        for operation in self._needed(known, [*kept, *(a for fold in folds for a in fold.inputs)]):
            results = self._positions.apply(
                operation, list(map(read, operation.inputs)), chunk.start
            )
            local.update(zip(operation.outputs, results, strict=True))
        parts = [
            apply(fold.twin, [uncounted(a, neutral) for a in fold.inputs])[0]
            for fold, (_, neutral) in zip(folds, self.rules(number), strict=True)
        ]
        return parts, [read(a) for a in kept]

    def rules(self, number: int) -> list[Any]:
        return [fold_of(a.equation, a.twin, self.program.sizes) for a in self.folds[number]]

    def no_totals(self, number: int) -> list[Total]:
        avals = [self.program.avals[fold.outputs[0]] for fold in self.folds[number]]
        return [
            Total(jnp.full(a.shape, neutral, a.dtype), jnp.zeros(a.shape, a.dtype))
            for a, (_, neutral) in zip(avals, self.rules(number), strict=True)
        ]

    def including(self, number: int, totals: list[Total], parts: list[Array]) -> list[Total]:
        triples = zip(totals, parts, self.rules(number), strict=True)
        return [total.including(part, combine) for total, part, (combine, _) in triples]

    def close(self, number: int, sums: list[Array], known: Known, errors: rounding.Errors) -> None:
        """Add the finished sums and extremes of this pass to `known` and `errors`."""
        for fold, total in zip(self.folds[number], sums, strict=True):
            known[fold.outputs[0]], is_running = total, fold.name in rounding.RUNNING_SUMS
            if (is_running or fold.name == "reduce_sum") and rounding.is_float(total):
                is_held = is_running and all(a in known for a in fold.inputs)
                whole = [known[a] for a in fold.inputs] if is_held else None
                size = self.program.sizes[1]
                errors[fold.outputs[0]] = rounding.error_of_sum(fold, total, size, whole)

    def outputs(self, known: Known, errors: rounding.Errors) -> tuple[Any, Any]:
        """The function's outputs, and how far the rounding of its sums may have moved each."""
        numbers, unflatten = self.program.outputs, self.program.structure.unflatten
        margins = [errors.get(a, jnp.zeros_like(known[a])) for a in numbers]
        return unflatten([known[a] for a in numbers]), unflatten(margins)

    def _needed(self, known: Known, wanted: list[int]) -> list[Operation]:
        """The operations that lead from the known arrays to the wanted ones."""
        missing, needed = set(wanted) - known.keys(), []
        for operation in reversed(self.program.operations):
            if missing.intersection(operation.outputs):
                needed.append(operation)
                missing.update(a for a in operation.inputs if a not in known)
        return needed[::-1]
