"""Follows `arange(len(rows))`, so that `logits[arange(len(labels)), labels]` can run on chunks."""

from typing import Any

import numpy as np
from jax import Array

from jaxgoldstein._jax.jaxprs import apply
from jaxgoldstein._jax.leaves import is_concrete
from jaxgoldstein._training.rows.program import TANGLED, Operation, Program


class Positions:
    """A *counter* is an array whose every entry is its own place along the rows."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._counters: set[int] = set()
        self._falsehoods: set[int] = set()  # counter < 0, with which JAX wraps an index around
        self._columns: dict[int, list[bool]] = {}  # of joined indices: whether each is a counter
        self._lookups: dict[int, int] = {}  # by a gather's output: the column that names the row

    def follow(self, operation: Operation) -> bool:
        """Whether the operation needs to know where a chunk starts, and then treats rows alone."""
        program, name, inputs = self._program, operation.name, operation.inputs
        output, params = operation.outputs[0], operation.equation.params
        if (rows := program.rows[output]) is None or rows == TANGLED:
            return False
        if name == "iota" and params["dimension"] == rows.axis:
            self._counters.add(output)
            return True
        counts = [a in self._counters for a in inputs]
        if name in ("broadcast_in_dim", "convert_element_type", "reshape") and counts[0]:
            before = program.rows[inputs[0]]
            is_plain = program.avals[output].dtype in (np.int32, np.int64)
            if is_plain and before and before.repeats == rows.repeats:
                self._counters.add(output)
        elif name == "lt" and counts[0] and _is_zero(program.constants.get(inputs[1])):
            self._falsehoods.add(output)
        elif name == "select_n" and inputs[0] in self._falsehoods and counts[1]:
            self._counters.add(output)
        elif name == "concatenate" and params["dimension"] == program.avals[output].ndim - 1:
            widths = [program.avals[a].shape[-1] for a in inputs]
            self._columns[output] = np.repeat(counts, widths).tolist()
        return name == "gather" and self._reads_own_rows(operation)

    def _reads_own_rows(self, gather: Operation) -> bool:
        table, indices = (self._program.rows[a] for a in gather.inputs)
        axes, columns = gather.equation.params["dimension_numbers"], self._columns
        if not (table and indices and table.repeats == indices.repeats):
            return False
        if table.axis not in set(axes.start_index_map) & set(axes.collapsed_slice_dims):
            return False
        column = axes.start_index_map.index(table.axis)
        if gather.inputs[1] in columns and columns[gather.inputs[1]][column]:
            self._lookups[gather.outputs[0]] = column
        return gather.outputs[0] in self._lookups

    def apply(self, operation: Operation, inputs: list[Any], start: Array) -> list[Any]:
        """The operation on the chunk that begins at this row."""
        output = operation.outputs[0]

        def offset(number: int, like: Array) -> Array:
            rows = self._program.rows[number]
            assert rows is not None
            return (start * rows.repeats).astype(like.dtype)

        if output in self._lookups:
            table, indices = inputs
            shift = offset(operation.inputs[0], indices)
            inputs = [table, indices.at[..., self._lookups[output]].add(-shift)]
        results = apply(operation.twin, inputs)
        if operation.name == "iota" and output in self._counters:
            return [results[0] + offset(output, results[0])]
        return results


def _is_zero(constant: Any) -> bool:
    return constant is not None and is_concrete(constant) and not np.asarray(constant).any()
