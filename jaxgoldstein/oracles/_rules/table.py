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
from jaxgoldstein.oracles._rules.watch import warn_if_kinked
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
    if not any(isinstance(a, Node) for a in step.inputs):
        return None
    if step.name not in _RULES or step.name == "custom_jvp_call":
        warn_if_kinked(step, _RULES)
    return _RULES.get(step.name, general)
