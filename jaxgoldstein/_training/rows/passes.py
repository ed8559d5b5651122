"""Evaluates a function of all the data from batches that arrive one by one, and keeps none.

Between batches there are only the `sums`: for each finished pass, its sums and extremes over rows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import source_info_util

from jaxgoldstein._core.arrays import roundoff
from jaxgoldstein._training.rows.plan import Chunk, Known, Plan
from jaxgoldstein._training.rows.program import read_program
from jaxgoldstein._training.rows.rounding import Errors, Total, is_float

TIE_ULPS = 64  # between two programs' values of one extreme

Sums = list[list[Array]]


class Passes:
    """Of `function(params, whole, None)`, over batches of at most `size` rows."""

    def __init__(self, function: Callable[..., Any], params: Any, whole: Any, size: int) -> None:
        # JAX traces one row in another way, and only two sizes can show where the sums are.
        size = max(size, 2)
        size += size == jax.tree.leaves(whole)[0].shape[0]
        self._plan = Plan(read_program(function, params, whole, None, size), kept_width=0)
        self._data = self._plan.program.inputs[len(jax.tree.leaves(params)) :]
        self._refuse_what_needs_all_rows()

    def no_totals(self) -> list[list[Total]]:
        return [self._plan.no_totals(number) for number in range(self._plan.last_pass)]

    def including(
        self, params: Any, sums: Sums, totals: list[Total], batch: Any, start: Array
    ) -> list[Total]:
        """The totals of the pass after `sums`, with the batch that begins at this row."""
        return self._plan.including(len(sums), totals, self._parts(params, sums, batch, start))

    def outputs(self, params: Any, sums: Sums) -> tuple[Any, Any]:
        return self._plan.outputs(*self._known(params, sums))

    def first_cotangents(self, params: Any, sums: Sums, weights: Any) -> tuple[Any, Sums]:
        """Of the parameters and of each sum, in the outputs with these weights."""
        return _pull(lambda *given: self.outputs(*given)[0], (params, sums), lambda _: weights)

    def cotangents_including(
        self, params: Any, sums: Sums, cotangents: tuple[Any, Sums], batch: Any, start: Array
    ) -> tuple[Any, Sums]:
        """Adds the batch's share in the last of `sums` to the cotangents of all that it reads."""
        (*earlier, finished), (of_params, (*of_earlier, of_finished)) = sums, cotangents

        def shares(parts: list[Array]) -> list[Array]:
            rows = zip(self._plan.rules(len(earlier)), parts, finished, of_finished, strict=True)
            return [
                weight if combine is jnp.add else _where_attained(part, total, weight)
                for (combine, _), part, total, weight in rows
            ]

        more = _pull(lambda x, sums: self._parts(x, sums, batch, start), (params, earlier), shares)
        of_params, of_earlier = jax.tree.map(jnp.add, (of_params, of_earlier), more)
        return of_params, [*of_earlier, of_finished]

    def _known(self, params: Any, sums: Sums) -> tuple[Known, Errors]:
        known = self._plan.program.given(jax.tree.leaves(params))
        errors: Errors = {}
        for number in range(len(sums) + 1):
            self._plan.run_whole(number, known, errors)
            if number < len(sums):
                self._plan.close(number, sums[number], known, errors)
        return known, errors

    def _parts(self, params: Any, sums: Sums, batch: Any, start: Array) -> list[Array]:
        known, leaves = self._known(params, sums)[0], jax.tree.leaves(batch)
        length = len(leaves[0])
        filler = (0, self._plan.program.sizes[1] - length)
        for number, leaf in zip(self._data, leaves, strict=True):
            known[number] = jnp.pad(leaf, [filler] + [(0, 0)] * (leaf.ndim - 1), "edge")
        return self._plan.on_chunk(
            len(sums), known, Chunk(start, (0, length), known.__getitem__), []
        )[0]

    def _refuse_what_needs_all_rows(self) -> None:
        plan, rows = self._plan, self._plan.program.rows
        whole = (operation for operations in plan.whole.values() for operation in operations)
        mixing = [a for a in whole if any(rows[number] for number in (*a.inputs, *a.outputs))]
        if not all(rows[number] for number in self._data):
            fault = "it takes only some numbers of rows, or does other things for others"
        elif mixing:
            place = source_info_util.summarize(mixing[0].equation.source_info)
            fault = f"`{mixing[0].name}` at {place} needs all the rows at once"
        elif any(rows[number] for number in plan.program.constants):
            fault = "it makes a NumPy array with an entry for each row"
        elif any(rows[number] for number in plan.program.outputs):
            fault = "it returns an entry for each row"
        else:
            return
        raise ValueError(
            f"A function cannot be evaluated batch by batch: {fault}. With a loader, rows may be "
            "combined only by sums, means and extremes. Rewrite it so, or pass arrays and "
            "`batch_size`."
        )


def _where_attained(part: Array, extreme: Array, weight: Array) -> Array:
    if not is_float(part):
        return weight
    return jnp.where(jnp.isclose(part, extreme, TIE_ULPS * roundoff(part), 0), weight, 0)


def _pull(function: Callable[..., Any], primals: tuple[Any, ...], weigh: Callable[..., Any]) -> Any:
    """A reverse pass in which a count's cotangent is a zero of its own type, as `jit` needs."""
    outputs, pull_back = jax.vjp(function, *primals)
    weights = jax.tree.map(
        lambda a: a if is_float(a) else np.zeros(a.shape, jax.dtypes.float0), weigh(outputs)
    )
    return jax.tree.map(
        lambda a, found: found if is_float(a) else jnp.zeros_like(a), primals, pull_back(weights)
    )
