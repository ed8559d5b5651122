"""Inputs whose shapes a function learns only as it is traced. Tracing it twice is too slow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._jax.jaxprs import evaluate, excerpt, open_jaxpr

Late = Callable[[Any], Any]  # from a pytree of shapes to an input with those shapes


class Opened(NamedTuple):
    call: Callable[[list[Any], list[Any]], Any]  # on the leaves of the arguments and the late input
    blank: Any  # a late input, of zeros that take no memory until they are written


def with_late_input(function: Callable[..., Any], *args: Any) -> Opened:
    """Trace `function(late, *args)`, which calls `late` once."""
    blanks = []

    def exposed(*args: Any) -> tuple[list[Array], Any]:
        slots: list[Array] = []

        def late(shapes: Any) -> Any:
            blanks.append(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes))
            leaves, structure = jax.tree.flatten(shapes)
            # One equation makes them all. It is cut out below, and its outputs become inputs.
            slots.extend(lax.optimization_barrier([jnp.zeros(a.shape, a.dtype) for a in leaves]))
            return jax.tree.unflatten(structure, slots)

        return slots, function(late, *args)

    traced, (slots, outputs) = jax.make_jaxpr(exposed, return_shape=True)(*args)
    (whole, constants), number = open_jaxpr(traced), len(slots)
    added, results = whole.outvars[:number], whole.outvars[number:]
    kept = [equation for equation in whole.eqns if added[0] not in equation.outvars]
    jaxpr = excerpt(whole, kept, results, [*whole.constvars, *whole.invars, *added])
    structure = jax.tree.structure(outputs)

    def solve(leaves: list[Any], late_leaves: list[Any]) -> Any:
        return jax.tree.unflatten(structure, evaluate(jaxpr, *constants, *leaves, *late_leaves))

    return Opened(solve, *blanks)
