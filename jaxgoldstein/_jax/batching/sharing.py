"""How many lanes should advance together."""

import math
from collections.abc import Sequence
from typing import Any

from jaxgoldstein._jax.jaxprs import (
    all_equations,
    bodies,
    loop_parts,
    open_jaxpr,
    scan_parts,
    variables,
)

# On a CPU, one product with a matrix of this many entries far outweighs the solver's own step.
# Lanes that advance together read it once between them, which repays the longer compilation.
LARGE_MATRIX, NARROWEST = 2**19, 32
FEWEST_LANES, CPU_BATCH_SIZE = 8, 32


def default_batch_size(
    platform: str, jaxpr: Any, is_batched: Sequence[bool], num_lanes: int
) -> int | None:
    """None stands for as many as there is room for."""
    if platform != "cpu":
        return None
    if num_lanes < FEWEST_LANES or _largest_shared_matrix(jaxpr, is_batched) < LARGE_MATRIX:
        return 1
    # Lanes that form and factorise a matrix of their own spend their time on that.
    factorises = any(equation.primitive.name == "cholesky" for equation in all_equations(jaxpr))
    return 1 if factorises else CPU_BATCH_SIZE


def _largest_shared_matrix(jaxpr: Any, is_batched: Sequence[bool]) -> int:
    """The entries of the largest one by which each lane multiplies a vector of its own."""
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
            largest = max(largest, _shared_entries(equation, flags))
        for body, inner in _bodies_with_flags(equation, flags):
            largest = max(largest, _largest_shared_matrix(body, inner))
    return largest


def _shared_entries(product: Any, flags: list[bool]) -> int:
    if all(flags):
        return 0
    side = flags.index(True)
    own, shared = product.invars[side].aval, product.invars[1 - side].aval
    terms = math.prod(own.shape[axis] for axis in product.params["dimension_numbers"][0][side])
    # With a matrix of its own, a lane is as fast alone. With a thin one, other work dominates.
    is_wide = own.size == terms and min(terms, shared.size // max(terms, 1)) >= NARROWEST
    return shared.size if is_wide else 0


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
