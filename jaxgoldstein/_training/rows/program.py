"""A function of a batch as a flat list of operations, in which each array's rows are known.

The function is traced for two numbers of rows. An axis whose length follows suit holds the rows.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxgoldstein._jax.jaxprs import open_jaxpr
from jaxgoldstein._jax.repeats import Computation, are_wired_alike, constant_key


class Rows(NamedTuple):
    """Where an array holds the rows."""

    axis: int
    repeats: int  # entries of that axis to a row, as after reshaping (rows, tokens) to one axis


TANGLED = Rows(-1, 0)  # the shape depends on the number of rows in some other way


class Operation(NamedTuple):
    equation: Any
    twin: Any  # the same equation for the other number of rows
    inputs: list[int]  # arrays are known by number
    outputs: list[int]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


class Program(NamedTuple):
    operations: list[Operation]
    inputs: list[int]
    outputs: list[int]
    constants: dict[int, Any]
    rows: dict[int, Rows | None]
    avals: dict[int, Any]
    sizes: tuple[int, int]  # the two numbers of rows
    structure: Any  # of the function's output

    def given(self, inputs: list[Any]) -> dict[int, Any]:
        """The constants and the first inputs, by number."""
        return self.constants | dict(zip(self.inputs, inputs, strict=False))


def read_program(
    function: Callable[..., Any], params: Any, batch: Any, key: Any, twin_size: int
) -> Program:
    """The program of `function(params, batch, key)`, in which nothing is computed twice."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(params, batch, key)
    resized = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((twin_size, *a.shape[1:]), a.dtype), batch
    )
    try:
        twin = jax.make_jaxpr(function)(params, resized, key)
    except (TypeError, ValueError, IndexError):
        twin = jaxpr  # It takes one number of rows only. Then no array is known to hold them.
    sizes = (jax.tree.leaves(batch)[0].shape[0], twin_size)
    program = Program([], [], [], {}, {}, {}, sizes, jax.tree.structure(shapes))
    twin = twin if are_wired_alike(jaxpr, twin) else jaxpr
    pairs = zip(open_jaxpr(jaxpr)[0].invars, open_jaxpr(twin)[0].invars, strict=True)
    program.inputs.extend(_declare(program, *pair) for pair in pairs)
    program.outputs.extend(_inline(program, jaxpr, twin, program.inputs, {}))
    return program


def rows_of(atom: Any, twin: Any, sizes: tuple[int, int]) -> Rows | None:
    shape, other = getattr(atom.aval, "shape", ()), getattr(twin.aval, "shape", ())
    if shape == other:
        return None
    axes = [i for i, (a, b) in enumerate(itertools.zip_longest(shape, other)) if a != b]
    if len(axes) > 1 or len(shape) != len(other):
        return TANGLED
    repeats = shape[axes[0]] // sizes[0]
    follows = (shape[axes[0]], other[axes[0]]) == (repeats * sizes[0], repeats * sizes[1])
    return Rows(axes[0], repeats) if follows else TANGLED


def _declare(program: Program, atom: Any, twin: Any) -> int:
    number = len(program.rows)
    program.rows[number], program.avals[number] = rows_of(atom, twin, program.sizes), atom.aval
    return number


def _inline(
    program: Program, closed: Any, closed_twin: Any, inputs: list[int], seen: dict[Any, list[int]]
) -> list[int]:
    """Each function calls the network for itself. Merged, they need only one reverse pass."""
    (jaxpr, constants), (twin, _) = open_jaxpr(closed), open_jaxpr(closed_twin)
    numbers = dict(zip(jaxpr.invars, inputs, strict=True))

    def constant(atom: Any, other: Any, value: Any) -> int:
        key = (constant_key(atom, value), constant_key(other, value))
        if key not in seen:
            seen[key] = [_declare(program, atom, other)]
            program.constants[seen[key][0]] = value
        return seen[key][0]

    def read(atoms: Sequence[Any], others: Sequence[Any]) -> list[int]:
        return [
            constant(a, b, a.val) if isinstance(a, core.Literal) else numbers[a]
            for a, b in zip(atoms, others, strict=True)
        ]

    for atom, other, value in zip(jaxpr.constvars, twin.constvars, constants, strict=True):
        numbers[atom] = constant(atom, other, value)
    for eqn, other in zip(jaxpr.eqns, twin.eqns, strict=True):
        arriving = read(eqn.invars, other.invars)
        if eqn.primitive.name == "jit" and are_wired_alike(
            eqn.params["jaxpr"], other.params["jaxpr"]
        ):
            leaving = _inline(program, eqn.params["jaxpr"], other.params["jaxpr"], arriving, seen)
        elif (key := (*arriving, Computation(eqn), Computation(other, False))) in seen:
            leaving = seen[key]
        else:
            pairs = zip(eqn.outvars, other.outvars, strict=True)
            leaving = seen[key] = [_declare(program, *pair) for pair in pairs]
            program.operations.append(Operation(eqn, other, arriving, leaving))
        numbers.update(zip(eqn.outvars, leaving, strict=True))
    return read(jaxpr.outvars, twin.outvars)
