"""Evaluates a function of arrays in memory, holding the activations of one chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._training.placement import Axes, num_parts, take_rows
from jaxgoldstein._training.rows.plan import Chunk, Known, Plan
from jaxgoldstein._training.rows.program import read_program
from jaxgoldstein._training.rows.rounding import Errors, Total

MAX_KEPT_WIDTH = 16  # entries to a row


def with_errors(
    function: Callable[..., Any], params: Any, data: Any, most_rows: int, axes: Axes = ()
) -> Callable[[Any], tuple[Any, Any]]:
    """`function(params, data, None)` as a function of parameters like these, with how far the
    rounding of its sums may move each output. Each chunk is split over the mesh's `axes`.
    """
    first = jax.tree.leaves(data)[0]
    num_rows, parts = len(first), num_parts(first, axes)
    num_chunks = max(-(-num_rows // most_rows), 2)  # Only two sizes can show where the sums are.
    size = -(-num_rows // (num_chunks * parts)) * parts if num_rows > 2 else num_rows
    plan = Plan(read_program(function, params, data, None, size), MAX_KEPT_WIDTH)

    def evaluate(params: Any) -> tuple[Any, Any]:
        known = plan.program.given(jax.tree.leaves((params, data)))
        errors: Errors = {}
        for number in range(plan.last_pass + 1):
            plan.run_whole(number, known, errors)
            kept = [a for a in plan.rowwise if a in plan.kept and plan.first_pass[a] == number]
            if kept or plan.folds[number]:
                sums, joined = _run_pass(plan, number, known, kept, axes)
                known.update(zip(kept, joined, strict=True))
                plan.close(number, sums, known, errors)
        return plan.outputs(known, errors)

    return evaluate


def _run_pass(
    plan: Plan, number: int, known: Known, kept: list[int], axes: Axes
) -> tuple[list[Array], list[Array]]:
    num_rows, size = plan.program.sizes

    def one_chunk(totals: list[Total], first_new: Array) -> tuple[list[Total], list[Array]]:
        # The last chunk reaches back over rows that have been counted.
        start = jnp.minimum(first_new, num_rows - size)

        def cut(array: int) -> Array:
            axis, repeats = plan.program.rows[array] or (0, 0)
            if not axes:
                return lax.dynamic_slice_in_dim(known[array], start * repeats, size * repeats, axis)
            # For a slice, XLA would first copy the whole array to every device.
            places = start * repeats + jnp.arange(size * repeats, dtype=jnp.int32)
            return take_rows(jnp.asarray(known[array]), places, axes, axis)

        chunk = Chunk(start, (first_new - start, size), cut)
        parts, pieces = plan.on_chunk(number, known, chunk, kept)
        return plan.including(number, totals, parts), pieces

    starts = jnp.arange(0, num_rows, size, dtype=jnp.int32)
    # Without the checkpoint, a gradient would keep the activations of every chunk.
    body = jax.checkpoint(one_chunk, prevent_cse=False)
    totals, stacks = lax.scan(body, plan.no_totals(number), starts)
    joined = [_join(plan, array, stack) for array, stack in zip(kept, stacks, strict=True)]
    return [total.corrected() for total in totals], joined


def _join(plan: Plan, array: int, stack: Array) -> Array:
    axis, repeats = plan.program.rows[array] or (0, 0)
    stack = jnp.moveaxis(stack, axis + 1, 1)
    most = stack[:-1].reshape((len(stack) - 1) * stack.shape[1], *stack.shape[2:])
    rest = plan.program.sizes[0] * repeats - len(most)
    return jnp.moveaxis(jnp.concatenate([most, stack[-1, -rest:]]), 0, axis)
