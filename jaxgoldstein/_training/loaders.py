"""Data that come from a loader. Python feeds each batch to a compiled program, and keeps none."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgoldstein._input.flatten import users_level
from jaxgoldstein._jax.leaves import is_array, is_concrete, is_key
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._training.epochs import Course, Walk, step
from jaxgoldstein._training.forms import Form, as_arrays, count_rows, first_not_finite, form_of
from jaxgoldstein._training.job import Check, Job
from jaxgoldstein._training.model import Leaves, takes
from jaxgoldstein._training.modules import Buffers
from jaxgoldstein._training.placement import compiled
from jaxgoldstein._training.rows.passes import Passes, Sums
from jaxgoldstein._training.rows.rounding import Total

_ARRAYS = "For arrays in memory, pass `batch_size`."


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Wanted:
    """What to evaluate on all the rows."""

    method: str  # of `Model`
    form: Form

    def passes(self, job: Job, x: Leaves, buffers: Buffers) -> Passes:
        function = getattr(job.checker(buffers), self.method)
        return Passes(function, x, self.form.like(self.form.num_rows), self.form.batch_size)


class Loader:
    """It has the methods of `Table`, for a plain call."""

    def __init__(self, source: Any, name: str) -> None:
        _check_source(source, name)
        self._source, self.name, self._first = source, name, None
        self._columns: Form | None = None  # of the first batch, whatever its rows
        sizes, checksum = [], 0
        for batch in self._batches(0):
            if self._columns is None:
                self._first, self._columns = batch, form_of(batch, 0, 0)
            sizes.append(len(jax.tree.leaves(batch)[0]))
            checksum += _checksum(batch)
        self._checksum: int | None = checksum  # until a second pass has been compared with it
        self.form = form_of(self._first, sum(sizes), max(sizes))

    def check(self, job: Job, x: Leaves, buffers: Buffers) -> tuple[Check, Callable[..., Leaves]]:
        given = (job, _Wanted("values", self.form), x, buffers)
        sums = self._sums(*given)

        def pull_back(weights: Array) -> Leaves:
            cotangents = _first_cotangents(*given, sums, weights)
            for end in range(len(sums), 0, -1):
                cotangents = (cotangents[0], cotangents[1][:end])
                cotangents = self._fold(_cotangents_including, (*given, sums[:end]), cotangents)
            return cotangents[0]

        return Check(*_outputs(*given, sums)), pull_back

    def aux(self, job: Job, x: Leaves, buffers: Buffers) -> Any:
        given = (job, _Wanted("aux", self.form), x, buffers)
        return _outputs(*given, self._sums(*given))[0]

    def check_aux(self, job: Job) -> None:
        _no_totals(job, _Wanted("aux", self.form), job.start, job.model.buffers)

    def first_batch(self, job: Job) -> Any:
        return self._first

    def find_not_finite(self) -> str | None:
        for number, batch in enumerate(self._batches(0)):
            if place := first_not_finite(batch):
                return f"`{self.name}`, in batch {number}, {place}"
        return None

    def walker(self, job: Job) -> Callable[[Course, Walk], Iterator[Walk]]:
        def steps(course: Course, walk: Walk) -> Iterator[Walk]:
            batches = self._batches(int(course.epoch))
            for batch in itertools.islice(batches, int(walk.batches), None):
                before, walk = walk, _step(job, course, walk, batch)
                # The next batch loads during this step, but no queue grows for Ctrl-C to wait on.
                before.batches.block_until_ready()
                yield walk

        return steps

    def _sums(self, *given: Any) -> Sums:
        sums: Sums = []
        for totals in _no_totals(*given):
            sums.append(_corrected(given[0], self._fold(_including, (*given, sums), totals)))
        return sums

    def _fold(self, including: Callable[..., Any], given: tuple[Any, ...], total: Any) -> Any:
        """One pass over the rows. It asks for those of epoch 0, so that checks can be compared."""
        start, size, checksum = 0, self.form.batch_size, 0
        for batch in self._batches(0):
            length = len(jax.tree.leaves(batch)[0])
            for first in range(0, length, size):
                part = batch if length <= size else _rows(batch, first, first + size)
                before, total = total, including(*given, total, part, np.int32(start + first))
                jax.block_until_ready(before)
            start += length
            checksum += 0 if self._checksum is None else _checksum(batch)
        if start != self.form.num_rows:
            raise ValueError(
                f"`{self.name}` gave {self.form.num_rows:,} rows at first, and now {start:,}. "
                "Every pass must give the same rows, in any order."
            )
        if self._checksum not in (None, checksum):
            warnings.warn(
                f"`{self.name}` gives other rows at each pass, as a loader does that augments "
                "them, or that shuffles and drops its last batch. So the result holds only for "
                "the rows of one pass. To check fixed rows as well, pass `validation`.",
                stacklevel=users_level(),
            )
        self._checksum = None
        return total

    def _batches(self, epoch: int) -> Iterator[Any]:
        source, number = self._source, -1
        if _is_function(source):
            source = source(**{"epoch": epoch} if takes(source, "epoch") else {})
        for number, batch in enumerate(source):
            yield self._read(batch, number)
        if number < 0:
            raise ValueError(
                f"`{self.name}` gave no batches. If it is a function, it must make a new iterator "
                "at each call, since an old one is spent."
            )

    def _read(self, batch: Any, number: int) -> Any:
        # A copy, since a loader may fill the same memory again while a step still reads it.
        batch = jax.tree.map(lambda a: a.copy() if type(a) is np.ndarray else a, as_arrays(batch))
        count_rows(batch, f"{self.name}[{number}]")
        if self._columns not in (None, form_of(batch, 0, 0)):
            first, this = (jax.tree.map(jax.typeof, a) for a in (self._first, batch))
            raise ValueError(
                f"The batches of `{self.name}` may differ only in their number of rows, but the "
                f"first is {first} and batch {number} is {this}. Pad them alike. {_ARRAYS}"
            )
        return batch


def _check_source(source: Any, name: str) -> None:
    if not is_eager():
        raise TypeError(f"A loader cannot be read under `jit` or `vmap`. {_ARRAYS}")
    if isinstance(source, Iterator):
        raise TypeError(
            f"`{name}` is an iterator, which one pass would leave spent, and `fit` makes many. "
            "Pass a list, a loader, or the generator function itself, without calling it."
        )
    is_iterable = isinstance(source, Iterable) or hasattr(source, "__getitem__")
    if (
        isinstance(source, Mapping | str)
        or is_array(source)
        or not (is_iterable or callable(source))
    ):
        raise TypeError(
            f"`{name}` must be an iterable of batches, or a function that returns one, not a "
            f"{type(source).__name__}. {_ARRAYS}"
        )


def _is_function(source: Any) -> bool:
    return callable(source) and not isinstance(source, Iterable)


def _checksum(batch: Any) -> int:
    """The sum of its bytes, which no order of the rows can change."""
    leaves = (a for a in jax.tree.leaves(batch) if is_concrete(a) and not is_key(a))
    return sum(int(np.ascontiguousarray(a).view(np.uint8).sum(dtype=np.uint64)) for a in leaves)


def _rows(batch: Any, first: int, last: int) -> Any:
    return jax.tree.map(lambda a: a[first:last], batch)


def _on_passes(method: Callable[..., Any]) -> Callable[..., Any]:
    def part(job: Job, wanted: _Wanted, x: Leaves, buffers: Buffers, *others: Any) -> Any:
        return method(wanted.passes(job, x, buffers), x, *others)

    return compiled(part)


@compiled
def _corrected(job: Job, totals: list[Total]) -> list[Array]:
    return [total.corrected() for total in totals]


_step = compiled(step)
_no_totals = _on_passes(lambda passes, _: passes.no_totals())
_including, _outputs = _on_passes(Passes.including), _on_passes(Passes.outputs)
_first_cotangents = _on_passes(Passes.first_cotangents)
_cotangents_including = _on_passes(Passes.cotangents_including)
