"""What each primitive is: a kink or a step, smooth, or a call of other primitives."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxgoldstein._jax import primitives
from jaxgoldstein.oracles._kinks import pieces, rankings, roots
from jaxgoldstein.oracles._rules import (
    branches,
    calls,
    elementwise,
    extrema,
    jumps,
    linear,
    loops,
    norms,
    ranking,
    spectra,
)
from jaxgoldstein.oracles._rules.general import general
from jaxgoldstein.oracles._rules.watch import warn_if_kinked
from jaxgoldstein.oracles._tape import Node, Rule, Step


class Kink(NamedTuple):
    derive: Rule  # gives the one-sided derivative
    read: Callable[..., Any] | None  # gives it a multiplier or a guard of its own kind


def _each(names: str | frozenset[str], derive: Rule, read: Any = None) -> dict[str, Kink]:
    return dict.fromkeys(names.split() if isinstance(names, str) else names, Kink(derive, read))


KINKS = {
    **_each("abs", extrema.absolute, pieces.absolute),
    **_each("max min", extrema.pairwise, pieces.pairwise),
    **_each("clamp", extrema.clamp, pieces.clamp),
    **_each(primitives.EXTREMES, extrema.reduce, rankings.extreme),
    **_each("sort", ranking.sort),
    **_each("top_k", ranking.top_k),
    **_each("eigh", spectra.eigh),
    **_each("svd", spectra.svd),
    **_each("sqrt cbrt pow", norms.root, roots.power),
    **_each(primitives.COMPARISONS, jumps.compare, pieces.switch),
    **_each("sign", jumps.sign, pieces.switch),
    **_each("lt_to le_to eq_to", jumps.compare),
    **_each(primitives.ROUNDINGS, jumps.rounding),
    **_each(primitives.PLACES_OF_EXTREMES, jumps.arg_extreme),
    **_each("rem", jumps.remainder),
    **_each("cummax cummin", ranking.running),
    **_each("reduce_window_max reduce_window_min", ranking.pool, rankings.pool),
    **_each("scatter-max scatter-min", ranking.scatter_extreme),
}

# JAX's own derivative is right for these. Any primitive that is not listed may have a kink.
_LEFT_TO_JAX = primitives.names(
    """cholesky cumlogsumexp cumprod fft lu lu_pivots_to_permutation reduce_prod triangular_solve
    bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_sort_indices bcoo_sum_duplicates
    bcoo_todense bcoo_transpose bcsr_dot_general bcsr_extract bcsr_todense todense
    mesh_cast reshard scatter-mul scatter-sub tridiagonal_solve"""
)
_LEFT_TO_JAX |= primitives.LOGIC | primitives.LOGICAL_REDUCTIONS
_LEFT_TO_JAX |= primitives.COMPLEX_PARTS | primitives.RARE_FUNCTIONS
SMOOTH = _LEFT_TO_JAX.union(elementwise.RULES, linear.RULES).difference(KINKS)

_RULES = {
    **elementwise.RULES,
    **linear.RULES,
    **{name: kink.derive for name, kink in KINKS.items()},
    "convert_element_type": jumps.convert,
    **branches.RULES,
    **loops.RULES,
    **calls.RULES,
}


def rule_for(step: Step) -> Rule | None:
    """The rule for a step, or None if it can simply be evaluated."""
    if not any(isinstance(a, Node) for a in step.inputs):
        return None
    if step.name not in _RULES or step.name == "custom_jvp_call":
        warn_if_kinked(step, _RULES)
    return _RULES.get(step.name, general)
