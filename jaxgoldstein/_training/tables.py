"""Data that are arrays in memory. All that is done with them can be traced."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._api.plain import next_stride
from jaxgoldstein._core.arrays import count, noise
from jaxgoldstein._training.epochs import Course, Walk, step
from jaxgoldstein._training.forms import Form, count_rows, first_not_finite, form_of
from jaxgoldstein._training.job import Check, Job
from jaxgoldstein._training.model import Leaves
from jaxgoldstein._training.modules import Buffers
from jaxgoldstein._training.placement import Axes, axes_of_rows, compiled, take_rows
from jaxgoldstein._training.rows.chunks import with_errors

BATCHES_PER_CHUNK = 4  # without a reverse pass, these take about the memory of one step
MAX_CHUNK = 8192  # rows. A longer sum may drift by more than a margin should cost.
PIECE_SECONDS = 0.25  # of the steps between two looks at Ctrl-C


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    data: Any
    form: Form
    name: str = dataclasses.field(metadata={"static": True})
    axes: Axes = dataclasses.field(metadata={"static": True})  # that share its rows

    def check(self, job: Job, x: Leaves, buffers: Buffers) -> tuple[Check, Callable[..., Leaves]]:
        """The values on all the rows, and their pullback."""
        return _check(job, self, x, buffers), lambda weights: _pull(job, self, x, buffers, weights)

    def aux(self, job: Job, x: Leaves, buffers: Buffers) -> Any:
        return _aux(job, self, x, buffers)

    def first_batch(self, job: Job) -> Any:
        return _first_batch(job, self)

    def find_not_finite(self) -> str | None:
        place = first_not_finite(self.data)
        return place and f"`{self.name}`, in {place}"

    def whole_epoch(self, job: Job, course: Course, walk: Walk) -> Walk:
        order = _shuffled(job, course.epoch)
        return _steps(job, self, order, course, walk, np.int32(len(order)))

    def walker(self, job: Job) -> Callable[[Course, Walk], Iterator[Walk]]:
        """Takes the rest of an epoch in short pieces. How it is cut changes no figure."""
        length = 1

        def pieces(course: Course, walk: Walk) -> Iterator[Walk]:
            nonlocal length
            order, done = _shuffled(job, course.epoch), int(walk.batches)
            while done < len(order):
                began, taken = time.perf_counter(), min(length, len(order) - done)
                walk = _steps(job, self, order, course, walk, np.int32(done := done + taken))
                walk.batches.block_until_ready()
                yield walk
                length = next_stride(taken, time.perf_counter() - began, PIECE_SECONDS)

        if jax.process_count() > 1:  # they could not agree on a clock
            return lambda course, walk: iter([self.whole_epoch(job, course, walk)])
        return pieces

    def on_all_rows(self, function: Callable[..., Any], x: Leaves) -> Callable[[Leaves], Any]:
        most_rows = min(BATCHES_PER_CHUNK * self.form.batch_size, MAX_CHUNK)
        return with_errors(function, x, self.data, most_rows, self.axes)


def read_table(data: Any, name: str, batch_size: int) -> Table:
    num_rows, data = count_rows(data, name), jax.tree.map(jnp.asarray, data)
    axes = axes_of_rows(jax.tree.leaves(data)[0])
    return Table(data, form_of(data, num_rows, batch_size), name, axes)


@compiled
def _check(job: Job, table: Table, x: Leaves, buffers: Buffers) -> Check:
    return Check(*table.on_all_rows(job.checker(buffers).values, x)(x))


@compiled
def _pull(job: Job, table: Table, x: Leaves, buffers: Buffers, weights: Array) -> Leaves:
    values_at = table.on_all_rows(job.checker(buffers).values, x)
    return jax.vjp(values_at, x, has_aux=True)[1](weights)[0]


@compiled
def _aux(job: Job, table: Table, x: Leaves, buffers: Buffers) -> Any:
    return table.on_all_rows(job.checker(buffers).aux, x)(x)[0]


@compiled
def _first_batch(job: Job, table: Table) -> Any:
    places = jnp.arange(table.form.batch_size)
    return jax.tree.map(lambda a: take_rows(a, places, ()), table.data)


@compiled
def _steps(job: Job, table: Table, order: Array, course: Course, walk: Walk, last: Array) -> Walk:
    def one_step(walk: Walk) -> Walk:
        rows = order[walk.batches]
        return step(
            job, course, walk, jax.tree.map(lambda a: take_rows(a, rows, table.axes), table.data)
        )

    return lax.while_loop(lambda walk: walk.batches < last, one_step, walk)


@compiled
def _shuffled(job: Job, epoch: Array) -> Array:
    """Each step's rows. Those that fill no batch are others in each epoch."""
    num_rows, size, words = job.form.num_rows, job.form.batch_size, jax.random.key_data(job.key)
    # Sorting hashes is `random.permutation` at half its cost, and a second less to compile.
    seed = words[0] + 65537 * words[-1] + epoch.astype(words.dtype)
    ranks = count(noise(jnp.zeros(num_rows, jnp.float32), seed) * 2**24)
    order = lax.sort_key_val(ranks, jnp.arange(num_rows, dtype=jnp.int32))[1]
    return order[: num_rows - num_rows % size].reshape(-1, size)
