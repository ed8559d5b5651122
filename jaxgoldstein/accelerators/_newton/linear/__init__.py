"""Solves Newton's equations by conjugate gradients, with as exact a preconditioner as pays.

`plan.py`, `ordering.py` and `dissection.py` work on the pattern alone, as the solve is traced.
"""

from jax import Array

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._newton.linear.layout import Plan
from jaxgoldstein.oracles._kinks.program import Program


def plan_for(program: Program, problem: FlatProblem, x: Array) -> Plan:
    """SciPy is slow to import, so it waits until a pattern is wanted."""
    from jaxgoldstein.accelerators._newton.linear.plan import best_plan

    return best_plan(program, problem, x)
