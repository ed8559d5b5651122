"""How many lanes should advance together."""

from collections.abc import Sequence
from typing import Any

from jaxgoldstein._jax.jaxprs import bodies, loop_parts, open_jaxpr, scan_parts, variables

# On a CPU, one product with a matrix of this many entries costs more than the solver's own step.
# Lanes that advance together then gain, since they read the matrix once between them.
LARGE_MATRIX = 2**17
FEWEST_LANES, CPU_BATCH_SIZE = 8, 32


def default_batch_size(
    platform: str, jaxpr: Any, is_batched: Sequence[bool], num_lanes: int
) -> int | None:
    """None stands for as many as there is room for."""
    if platform != "cpu":
        return None
    gains = num_lanes >= FEWEST_LANES and _largest_shared_matrix(jaxpr, is_batched) >= LARGE_MATRIX
    return CPU_BATCH_SIZE if gains else 1


def _largest_shared_matrix(jaxpr: Any, is_batched: Sequence[bool]) -> int:
    """The entries of the largest one by which each lane multiplies something of its own."""
    jaxpr, _ = open_jaxpr(jaxpr)
    differing = {v for v, differs in zip(jaxpr.invars, is_batched, strict=True) if differs}
    largest = 0
    for equation in jaxpr.eqns:
        own = differing.intersection(variables(equation.invars))
        if not own:
            continue
        differing.update(equation.outvars)
        flags = [any(atom is variable for variable in own) for atom in equation.invars]
        if equation.primitive.name == "dot_general":
            shared = (a.aval for a, flag in zip(equation.invars, flags, strict=True) if not flag)
            largest = max([largest, *(a.size for a in shared if a.ndim > 1)])
        for body, inner in _bodies_with_flags(equation, flags):
            largest = max(largest, _largest_shared_matrix(body, inner))
    return largest


def _bodies_with_flags(equation: Any, flags: list[bool]) -> list[tuple[Any, list[bool]]]:
    """Each body, and which of its inputs differ between lanes. All that a loop carries may."""
    if equation.primitive.name == "while":
        _, (body, fixed), carry = loop_parts(equation, flags)
        return [(body, fixed + [True] * len(carry))]
    if equation.primitive.name == "scan":
        fixed, carry, sliced = scan_parts(equation, flags)
        flags = fixed + [True] * len(carry) + sliced
    elif equation.primitive.name == "cond":
        flags = flags[1:]
    return [(b, flags) for b in bodies(equation) if len(open_jaxpr(b)[0].invars) == len(flags)]
