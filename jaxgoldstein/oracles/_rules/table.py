"""Which rule each equation gets."""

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
from jaxgoldstein.oracles._tape import Node, Rule, Step

_RULES = {
    **elementwise.RULES,
    **linear.RULES,
    **extrema.RULES,
    **ranking.RULES,
    **jumps.RULES,
    **norms.RULES,
    **spectra.RULES,
    **branches.RULES,
    **loops.RULES,
    **calls.RULES,
}


def rule_for(step: Step) -> Rule | None:
    """The rule for a step, or None if it can simply be evaluated."""
    if any(isinstance(a, Node) for a in step.inputs):
        return _RULES.get(step.name, general)
    return None
