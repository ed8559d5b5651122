"""Chooses the preconditioner from the pattern of Newton's equations."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax.jaxprs import bodies, live_equations, open_jaxpr
from jaxgoldstein.accelerators._newton.linear import ordering as orderings
from jaxgoldstein.accelerators._newton.linear.layout import FLOPS_PER_NS, Layout, Plan, Use
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.program import Kinks, Program
from jaxgoldstein.oracles._pattern import Pattern, patterns_of

ALWAYS_DENSE = 32  # variables, for which reading a pattern cannot pay
FEW = 32  # dense terms, which conjugate gradients absorb in a few products each
MAX_ENTRIES = 2**28  # in a factor: 2 GiB in float64
MAX_PAIRS = 3e7  # of entries in one row, summed over the rows that go into a pattern
USUAL_PRODUCTS = 200  # that a step takes with a poor preconditioner
LONG_ROW = 10  # times √n entries make a row dense, as in Amestoy, Davis and Duff's ordering


class _Work(NamedTuple):
    """Nanoseconds for a product with the matrix."""

    alone: float
    in_batch: float


def best_plan(program: Program, problem: FlatProblem, x: Array) -> Plan:
    n, m, widest = problem.size, problem.num_values - 1, max(program.widest, problem.size)
    every = np.ones(m, bool)
    whole = (Use.WHOLE,) * len(program.kinks)
    dense = Layout("dense", Use.WHOLE, whole, every, ~every, orderings.dense(n), None, True)
    if n <= ALWAYS_DENSE:
        return Plan(dense, None, 0, widest, [])
    jaxpr, inputs = _products(program, problem, x)
    (hessian, rows, *kinks), losses = patterns_of(jaxpr, inputs, int(LONG_ROW * math.sqrt(n)))
    work = _work_of(jaxpr)
    terms = _Terms(hessian, rows, list(zip(program.kinks, kinks, strict=True)), work.in_batch)

    def cost(layout: Layout) -> float:
        parts = [part for part in (layout.matrix, layout.complement) if part is not None]
        fits = sum(part.entries for part in parts) <= MAX_ENTRIES
        return sum(part.cost(work.in_batch) for part in parts) / work.alone if fits else np.inf

    # From the one that knows most to the one that costs least.
    layouts = [terms.primal(), terms.diagonal(every), terms.diagonal(terms.few_dense_rows())]
    best = min([dense, *(layout for layout in layouts if layout.is_good)], key=cost)
    first = next((layout for layout in layouts if cost(layout) <= USUAL_PRODUCTS), layouts[-1])
    if math.isinf(cost(best)):
        return Plan(first, None, 0, widest, losses)
    if cost(best) <= USUAL_PRODUCTS or not np.all(first.is_inner | first.is_outer):
        return Plan(best, None, 0, widest, losses)
    return Plan(first, best, int(cost(best)), widest, losses)


@dataclasses.dataclass
class _Terms:
    hessian: Pattern
    rows: Pattern
    kinks: list[tuple[Kinks, Pattern]]
    product: float  # nanoseconds

    def primal(self) -> Layout:
        """All that is sparse goes into M."""
        n, is_inner = self.hessian.is_full.size, ~self.rows.is_full
        if not _is_affordable(self.rows.entries):
            is_inner = np.zeros_like(is_inner)
        is_outer = ~is_inner & (np.sum(~is_inner) <= FEW)
        pattern = _gram(self.rows.entries[is_inner])
        has_hessian = np.sum(self.hessian.is_full) <= min(n // 4, 8 * FEW)
        pattern += self.hessian.entries if has_hessian else 0
        uses: list[Use] = []
        is_good = has_hessian and bool(np.all(is_inner | is_outer))
        for kinks, found in self.kinks:
            use, own = _use_of(kinks, found)
            uses, pattern = [*uses, use], pattern + own
            is_good &= use == Use.WHOLE or (use != Use.ESTIMATED and math.prod(kinks.outer) <= FEW)
        matrix = orderings.best_ordering(pattern, self.hessian.is_full & has_hessian, self.product)
        complement = orderings.dense(int(is_outer.sum())) if is_outer.any() else None
        hessian = Use.WHOLE if has_hessian else Use.ESTIMATED
        return Layout(
            "banded", hessian, tuple(uses), is_inner, is_outer, matrix, complement, is_good
        )

    def diagonal(self, is_outer: np.ndarray) -> Layout:
        """M is diagonal, so that the complement of many rows is still sparse."""
        n, complement = self.hessian.is_full.size, None
        entries, is_full = self.rows.entries[is_outer], self.rows.is_full[is_outer]
        if is_outer.any() and _is_affordable(entries.T):
            complement = orderings.best_ordering(_gram(entries.T), is_full, self.product)
        elif is_outer.any():
            complement = orderings.dense(is_full.size)
        uses, coupled = [], self.hessian.is_full | (np.diff(self.hessian.entries.indptr) > 1)
        for kinks, found in self.kinks:
            use, own = _use_of(kinks, found)
            uses.append(use if use == Use.LEFT_OUT else Use.ESTIMATED)
            coupled |= (np.diff(own.indptr) > 1) | (use in (Use.ESTIMATED, Use.UNCOUPLED))
        is_good = bool(is_outer.all()) and np.sum(coupled) <= FEW
        parts = (np.zeros_like(is_outer), is_outer, orderings.diagonal(n), complement)
        return Layout("diagonal", Use.ESTIMATED, tuple(uses), *parts, is_good)

    def few_dense_rows(self) -> np.ndarray:
        is_dense = self.rows.is_full | (self.rows.is_full.size <= FEW)
        return is_dense & (np.sum(is_dense) <= FEW)


def _use_of(kinks: Kinks, found: Pattern) -> tuple[Use, sparse.csr_array]:
    """What a sparse M can hold of these kinks, and the pattern of that."""
    size, n = found.entries.shape
    if found.is_full.any() or not _is_affordable(found.entries):
        return Use.LEFT_OUT if size <= FEW else Use.ESTIMATED, sparse.csr_array((n, n), dtype=bool)
    owners = np.arange(math.prod(kinks.outer)).reshape(kinks.outer)
    axes = [axis + kinks.steps * (axis >= 0) for axis in kinks.slopes.axes]
    owners = np.broadcast_to(np.expand_dims(owners, axes), kinks.shape).ravel()
    joined = sparse.csr_array((np.ones(size, bool), (owners, np.arange(size)))) @ found.entries
    is_short = np.diff(joined.indptr).max() <= min(LONG_ROW * math.sqrt(n), n / 4)
    if not axes or (is_short and _is_affordable(joined)):
        return Use.WHOLE, _gram(joined)
    return Use.ESTIMATED if len(axes) > 1 else Use.UNCOUPLED, _gram(found.entries) * (len(axes) < 2)


def _gram(entries: Any) -> sparse.csr_array:
    return sparse.csr_array(entries.T @ entries)


def _is_affordable(entries: Any) -> bool:
    return bool(np.sum(np.diff(entries.tocsr().indptr).astype(float) ** 2) <= MAX_PAIRS)


def _products(program: Program, problem: FlatProblem, x: Array) -> tuple[Any, list[Any]]:
    """A jaxpr of v ↦ (Wv, the constraints' rates, each z's), and what is known of its inputs."""

    def products(parameters: list[Array], x: Array, duals: Duals, v: Array) -> list[Array]:
        own = dataclasses.replace(problem, parameters=parameters)
        derivatives = Lagrangian(program, own, duals).differentiate(x)
        turn, rates = derivatives.change(v, derivatives.nothing)
        return [turn, rates.rows, *rates.kinks]

    duals = Duals(program.zeros(x), jnp.broadcast_to(x[0], problem.num_values))
    jaxpr = jax.make_jaxpr(products)(problem.parameters, x, duals, x)
    known = problem.known.arrays if problem.known else [None] * len(problem.parameters)
    return jaxpr, [*known, *[None] * (len(jaxpr.in_avals) - len(known))]


def _work_of(jaxpr: Any) -> _Work:
    """A rough count, of the operations that depend on the last input."""
    alone, in_batch = _costs(jaxpr, [open_jaxpr(jaxpr)[0].invars[-1]])
    n = jaxpr.in_avals[-1].size
    return _Work(alone + 5000 + 10 * n, in_batch + 2 * n)  # with conjugate gradients' own


def _costs(jaxpr: Any, sources: list[Any]) -> np.ndarray:
    total, reached = np.zeros(2), set(map(id, sources))
    for equation, _ in live_equations(open_jaxpr(jaxpr)[0], None):
        if reached.isdisjoint(map(id, equation.invars)):
            continue
        reached.update(map(id, equation.outvars))
        name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
        sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in atoms]
        if inner := bodies(equation):
            steps = equation.params.get("length", 1)
            total += sum(steps * _costs(body, open_jaxpr(body)[0].invars) for body in inner)
        elif name in ("dot_general", "conv_general_dilated"):
            flops = 2 * math.sqrt(math.prod(sizes))
            total += np.array([max(sizes) / 3, sizes[-1] / 2]) + flops / FLOPS_PER_NS
        else:
            is_indirect = any(word in name for word in ("gather", "scatter", "bcoo", "bcsr"))
            total += np.array([5, 0]) + max(sizes) * (2 if is_indirect else 0.1)
    return total
