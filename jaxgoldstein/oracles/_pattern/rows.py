"""A set of variables for each entry of an array, and the unions of such sets."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

MOST_ENTRIES = 20_000_000  # in one table, or in one array of ids
_MOST_VISITS = 10 * MOST_ENTRIES  # in one sparse product: about a second


class Rows(NamedTuple):
    """Entries point into a table, so that moving or broadcasting an array copies no set."""

    # (sets, n + 1) bool. Row 0 is empty. A full row holds the last column alone.
    table: sparse.csr_array
    ids: np.ndarray  # the array's shape
    longest: int

    def at(self, ids: np.ndarray) -> "Rows":
        return self._replace(ids=np.asarray(ids))

    def flat(self) -> sparse.csr_array:
        """One row for each entry, in C order."""
        return _select(self, _ones(np.arange(self.ids.size + 1), self.ids.ravel(), self.table))


def _ones(starts: np.ndarray, columns: np.ndarray, right: Any) -> sparse.csr_array:
    """A matrix whose rows choose among those of `right`."""
    parts = np.ones(columns.size, bool), columns.astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array(parts, shape=(starts.size - 1, right.shape[0]))


def numbered(shape: Sequence[int], first: int = 1) -> np.ndarray:
    return np.arange(first, first + math.prod(shape), dtype=np.int32).reshape(shape)


def identity(n: int, longest: int) -> Rows:
    starts = np.r_[0, np.arange(n + 1)].astype(np.int32)
    table = sparse.csr_array((np.ones(n, bool), numbered([n], 0), starts), shape=(n + 1, n + 1))
    return Rows(table, numbered([n]), longest)


def full(like: Rows, shape: Sequence[int]) -> Rows:
    width = like.table.shape[1]
    table = sparse.csr_array(([True], [width - 1], [0, 0, 1]), shape=(2, width))
    return Rows(table, np.broadcast_to(np.int32(1), shape), like.longest)


def holds_last_column(table: sparse.csr_array) -> np.ndarray:
    last = np.zeros(table.shape[1], bool)
    last[-1] = True
    return table @ last


def emptied(table: sparse.csr_array, which: np.ndarray) -> sparse.csr_array:
    lengths = np.diff(table.indptr)
    kept = np.repeat(~which, lengths)
    starts = np.r_[0, np.cumsum(lengths * ~which)].astype(np.int32)
    return sparse.csr_array((table.data[kept], table.indices[kept], starts), shape=table.shape)


def _filled(table: sparse.csr_array, which: np.ndarray) -> sparse.csr_array:
    if not which.any():
        return table
    last = np.full(np.count_nonzero(which), table.shape[1] - 1)
    return emptied(table, which) + _ones(np.r_[0, np.cumsum(which)], last, table.T)


def _over_budget(costs: np.ndarray, budget: int) -> np.ndarray:
    """The dearest rows, without which the others fit. Rows of one cost share their fate."""
    if costs.sum() <= budget:
        return np.zeros(costs.size, bool)
    ranked = np.sort(costs)
    return costs >= max(2, ranked[np.searchsorted(np.cumsum(ranked), budget, side="right")])


def _select(rows: Rows, choice: sparse.csr_array) -> sparse.csr_array:
    """For each row of `choice`, the union of the sets that it names."""
    visits = choice @ np.diff(rows.table.indptr).astype(np.int64)
    is_full = _over_budget(visits, _MOST_VISITS)
    is_full |= _over_budget(np.minimum(visits, rows.table.shape[1]) * ~is_full, MOST_ENTRIES)
    table = (emptied(choice, is_full) if is_full.any() else choice) @ rows.table
    return _filled(
        table, is_full | holds_last_column(table) | (np.diff(table.indptr) > rows.longest)
    )


def merge(rows: Rows, targets: np.ndarray, shape: Sequence[int]) -> Rows:
    """Unite the entries that have one target. Targets count from 1, and 0 drops an entry."""
    targets, ids = np.broadcast_arrays(targets, rows.ids)
    kept = (targets > 0) & (ids > 0)
    links = np.ones(np.count_nonzero(kept), bool), (targets[kept], ids[kept])
    choice = sparse.csr_array(links, shape=(math.prod(shape) + 1, rows.table.shape[0]))
    return Rows(_select(rows, choice), numbered(shape), rows.longest)


def reduce(rows: Rows, axes: Sequence[int]) -> Rows:
    """The union along some axes, which keep a length of 1."""
    shape = [1 if axis in axes else size for axis, size in enumerate(rows.ids.shape)]
    return rows if tuple(shape) == rows.ids.shape else merge(rows, numbered(shape), shape)


def shared(parts: Sequence[Rows]) -> list[Rows]:
    """The same sets, with one table for all."""
    tables = {id(part.table): part.table for part in parts}
    if len(tables) == 1:
        return list(parts)
    # Otherwise a chain of slices and concatenations would double its table at each link.
    parts = [_trimmed(part) for part in parts]
    table = sparse.vstack([part.table for part in parts], format="csr")
    firsts = np.cumsum([0] + [part.table.shape[0] for part in parts[:-1]]).tolist()
    return [
        Rows(table, np.asarray((part.ids + first) * (part.ids > 0)), part.longest)
        for part, first in zip(parts, firsts, strict=True)
    ]


def _trimmed(rows: Rows) -> Rows:
    if rows.table.shape[0] <= rows.ids.size + 1:
        return rows
    used = np.zeros(rows.table.shape[0], bool)
    used[0] = used[rows.ids] = True
    ids = (np.cumsum(used, dtype=np.int32) - 1)[rows.ids]
    return Rows(rows.table[np.flatnonzero(used)], np.asarray(ids), rows.longest)


def union(parts: Sequence[Rows | None], shape: Sequence[int]) -> Rows | None:
    """The entrywise union, broadcast to a shape. None stands for no dependence."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    rows, *others = shared(present)
    for other in others:
        a, b = np.broadcast_arrays(rows.ids, other.ids)
        rows, other = shared([rows.at(a), other.at(b)])
        if np.all((a == 0) | (b == 0) | (rows.ids == other.ids)):
            rows = rows.at(np.maximum(rows.ids, other.ids))
        else:
            pairs = np.stack([rows.ids.ravel(), other.ids.ravel()], 1).ravel()
            choice = _ones(np.r_[0, 2 * np.arange(a.size + 1)], pairs, rows.table)
            rows = Rows(_select(rows, choice), numbered(a.shape), rows.longest)
    return rows.at(np.broadcast_to(rows.ids, shape))


def are_equal(a: Rows | None, b: Rows | None) -> bool:
    if a is None or b is None:
        return a is b
    return (a.flat() != b.flat()).nnz == 0
