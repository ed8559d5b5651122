"""What is decided about a preconditioner before any number is known.

Newton's matrix has three kinds of term: the Lagrangian's Hessian, each array of kinks' curvature,
and each constraint's row. A *layout* puts some of them in a matrix M, and estimates a diagonal for
the others. Its *outer* rows stay out of M, and are eliminated after it, by a Schur complement.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import numpy as np

LEAST_BLOCK = 8  # a smaller block costs as much, since calling LAPACK takes most of the time
# Of one CPU core. Only ratios of such costs matter.
FLOPS_PER_NS, NS_PER_BLOCK, NS_PER_ENTRY = 12, 2500, 8


class Level(NamedTuple):
    """The fronts at one depth of a dissection, padded to one size with a node past the last."""

    nodes: np.ndarray  # (fronts, s) those that each eliminates
    reach: np.ndarray  # (fronts, u) the later ones that its columns of L touch
    handed: Any  # (2·fronts, s + u) the places of both in each child's reach; None for leaves
    slots: np.ndarray  # in the (fronts, s + u, s) columns, of the matrix's entries
    rows: np.ndarray  # of those entries
    columns: np.ndarray

    def cost(self) -> float:
        (number, s), u = self.nodes.shape, self.reach.shape[1]
        flops = s * (4 / 3 * s**2 + s * u + 2 * u**2)
        return number * (flops / FLOPS_PER_NS + NS_PER_ENTRY * (s + u) ** 2 + NS_PER_BLOCK)


@dataclasses.dataclass(frozen=True, eq=False)
class Ordering:
    """A band with a dense border. A dense matrix is all border, and a diagonal has width 0."""

    band: np.ndarray  # the nodes in the band, in order
    border: np.ndarray
    pattern: Any  # a SciPy COO array, among the band's nodes, by their places in it
    levels: tuple[Level, ...] = ()  # if the band is to be dissected, and not swept from end to end

    @property
    def size(self) -> int:
        return self.band.size + self.border.size

    @functools.cached_property
    def width(self) -> int:
        return int(np.max(np.abs(self.pattern.row - self.pattern.col), initial=0))

    @property
    def block(self) -> int:
        """With blocks of this size, the band is block tridiagonal."""
        return max(self.width, min(LEAST_BLOCK, self.band.size)) if self.width else 0

    @property
    def entries(self) -> int:
        """In the factor."""
        fronts = sum(a.nodes.size * (a.nodes.shape[1] + a.reach.shape[1]) for a in self.levels)
        return (fronts or self.band.size * 2 * self.block) + self.size * self.border.size

    def cost(self, product: float) -> float:
        """Nanoseconds to form the matrix, at this many for each product, and to factorise it."""
        n, b, k = self.band.size, self.block, self.border.size
        sweep = n * (4.5 * b**2 / FLOPS_PER_NS + NS_PER_BLOCK / b) if b else 0
        inner = sum(level.cost() for level in self.levels) or sweep
        degree = np.bincount(self.pattern.row, minlength=1).max()
        products = min(1.5 * degree, 2 * self.width + 1, n) + k
        return products * product + inner + (2 * k * self.entries - 5 / 3 * k**3) / FLOPS_PER_NS

    def sources(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries of the band are, in the flat array of each colour's product."""
        return self.colours[self.band[columns]] * self.size + self.band[rows]

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """For each node. No row meets two columns of one colour (Curtis, Powell and Reid)."""
        own = _greedy_colours(self.pattern.tocsr()) if self.width else np.zeros_like(self.band)
        colours = np.empty(self.size, np.int32)
        colours[self.band] = own
        colours[self.border] = np.max(own, initial=-1) + 1 + np.arange(self.border.size)
        return colours


class Use(enum.Enum):
    """What the preconditioner makes of a term."""

    WHOLE = enum.auto()
    UNCOUPLED = enum.auto()  # for kinks of many entries: without what ties the entries together
    ESTIMATED = enum.auto()
    LEFT_OUT = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    name: str
    hessian: Use
    kinks: tuple[Use, ...]
    is_inner: np.ndarray  # (num_values − 1,) the rows in M
    is_outer: np.ndarray  # any row that is neither is estimated
    matrix: Ordering
    complement: Ordering | None
    is_good: bool  # whether a few conjugate gradients will do, however stiff the terms are

    @property
    def is_whole(self) -> bool:
        """Whether M is the matrix itself."""
        return {self.hessian, *self.kinks} == {Use.WHOLE} and bool(self.is_inner.all())


class Plan(NamedTuple):
    first: Layout
    second: Layout | None  # for when the first has proved slow
    patience: int  # the number of products that cost as much as the second's factor
    widest: int  # the largest array in a product
    losses: list[str]  # where the pattern could not be followed

    @property
    def thorough(self) -> Layout:
        return self.second or self.first


def _greedy_colours(pattern: Any) -> np.ndarray:
    starts, neighbours = pattern.indptr.tolist(), pattern.indices.tolist()
    met, colours = [0] * pattern.shape[0], []  # for each row, the colours in it, as bits
    for column in range(pattern.shape[0]):
        rows, taken = neighbours[starts[column] : starts[column + 1]], 0
        for row in rows:
            taken |= met[row]
        free = ~taken & (taken + 1)
        for row in rows:
            met[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)
