"""Which rule each equation gets."""

from jaxgoldstein.oracles import (
    _branches,
    _calls,
    _elementwise,
    _extrema,
    _jumps,
    _linear,
    _loops,
    _norms,
    _ranking,
    _spectra,
)
from jaxgoldstein.oracles._general import general
from jaxgoldstein.oracles._tape import Node, Rule, Step

_RULES = {
    **_elementwise.RULES,
    **_linear.RULES,
    **_extrema.RULES,
    **_ranking.RULES,
    **_jumps.RULES,
    **_norms.RULES,
    **_spectra.RULES,
    **_branches.RULES,
    **_loops.RULES,
    **_calls.RULES,
}


def rule_for(step: Step) -> Rule | None:
    """The rule for a step, or None if it can simply be evaluated."""
    if any(isinstance(a, Node) for a in step.inputs):
        return _RULES.get(step.name, general)
    return None
