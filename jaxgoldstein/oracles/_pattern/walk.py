"""The pass over a jaxpr that carries the facts of its inputs to its outputs."""

import functools
import math
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from scipy import sparse

from jaxgoldstein._jax import primitives
from jaxgoldstein._jax.jaxprs import all_equations, live_equations, open_jaxpr, users_line
from jaxgoldstein.oracles._pattern import bodies, rules, supports
from jaxgoldstein.oracles._pattern.facts import Facts, Lazy, given, known, moved, shape_of
from jaxgoldstein.oracles._pattern.moves import MOVES
from jaxgoldstein.oracles._pattern.rows import Rows, emptied, full, holds_last_column, identity
from jaxgoldstein.oracles._tape import Step

_IDENTITIES = primitives.IDENTITIES | primitives.COPIES | {"mesh_cast", "reshard"}
# Index arithmetic and masks, since JAX would compile each operation.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(operator, name) for name in primitives.COMPARISONS},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert, "add_any": operator.add},
    **{"max": np.maximum, "min": np.minimum, "select_n": supports.choose},
    **dict.fromkeys(["convert_element_type", "stop_gradient"], np.asarray),
}


class Pattern(NamedTuple):
    """Where the derivative of one output, flattened in C order, may not be zero."""

    entries: sparse.csr_array  # (output.size, n) bool; empty in a full row
    is_full: np.ndarray  # (output.size,) bool: rows too long to keep, or of which nothing is known


def patterns_of(jaxpr: Any, inputs: Sequence[Any], longest: int) -> tuple[list[Pattern], list[str]]:
    """The pattern of each output in the last input, and sentences on where any was lost.

    Args:
        jaxpr: A closed jaxpr whose last input is the vector of variables.
        inputs: For each input, its value, or None if that is unknown. The last is ignored.
        longest: A row with more entries than this is called full.
    """
    *others, last = open_jaxpr(jaxpr)[0].invars
    (n,) = last.aval.shape
    facts = [given(var, value) for var, value in zip(others, inputs[:-1], strict=True)]
    walk = _Walk()
    outputs = walk.run(jaxpr, [*facts, Facts((n,), identity(n, longest))])
    return [_pattern(output, n) for output in outputs], list(dict.fromkeys(walk.notes))


def _pattern(output: Facts, n: int) -> Pattern:
    size = math.prod(output.shape)
    if output.rows is None:
        return Pattern(sparse.csr_array((size, n), dtype=bool), np.zeros(size, bool))
    table = output.rows.flat()
    is_full = holds_last_column(table)
    table = emptied(table, is_full)
    entries = sparse.csr_array((table.data, table.indices, table.indptr), shape=(size, n))
    entries.sort_indices()
    return Pattern(entries, is_full)


class _Walk:
    def __init__(self) -> None:
        self.notes: list[str] = []

    def run(self, jaxpr: Any, inputs: Sequence[Facts]) -> list[Facts]:
        jaxpr, consts = open_jaxpr(jaxpr)
        facts = [*map(given, jaxpr.constvars, consts), *inputs]
        env = dict(zip([*jaxpr.constvars, *jaxpr.invars], facts, strict=True))
        equations = [eqn for eqn, used in live_equations(jaxpr, None) if any(used)]
        reads = [*(eqn.invars for eqn in equations), jaxpr.outvars]
        last_read = {id(var): i for i, atoms in enumerate(reads) for var in atoms}

        def read(var: Any) -> Facts:
            return given(var, var.val) if isinstance(var, core.Literal) else env[var]

        for i, eqn in enumerate(equations):
            outputs = self._apply(eqn, [read(var) for var in eqn.invars])
            env.update(zip(eqn.outvars, outputs, strict=True))
            for var in eqn.invars:
                if last_read[id(var)] == i and not isinstance(var, core.Literal):
                    env.pop(var, None)
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, eqn: Any, inputs: list[Facts]) -> list[Facts]:
        name, varied = eqn.primitive.name, [a.rows for a in inputs if a.rows]
        values = [a.value for a in inputs if a.value]
        is_plain = all(_is_plain(var) for var in [*eqn.invars, *eqn.outvars])
        if name in _IDENTITIES:
            return inputs
        if name in MOVES and is_plain:
            params = [{**eqn.params, "output": i} for i in range(len(eqn.outvars))]
            return [moved(functools.partial(MOVES[name], p), *inputs) for p in params]
        is_known = len(values) == len(inputs) and is_plain and _is_pure(eqn)
        if name in bodies.RULES and (varied or (not is_known and _may_give_constants(eqn))):
            return bodies.RULES[name](self.run, eqn, inputs)
        if is_known:
            results = Lazy(functools.partial(_evaluate, eqn), *values)
            return [
                known(shape_of(var), Lazy(operator.itemgetter(i), results))
                for i, var in enumerate(eqn.outvars)
            ]
        if varied and (definition := _sparse_definition(eqn)) is not None:
            return self.run(definition, inputs)
        support = supports.support_of(eqn, inputs)
        return [
            Facts(shape_of(var), self._rows(eqn, inputs, var, varied), None, support)
            for var in eqn.outvars
        ]

    def _rows(self, eqn: Any, inputs: list[Facts], var: Any, varied: list[Rows]) -> Rows | None:
        shape = shape_of(var)
        if not (varied and _is_plain(var) and jnp.issubdtype(var.aval.dtype, jnp.inexact)):
            return None
        if 0 in shape:
            return None
        note = functools.partial(self._note, eqn)
        if eqn.primitive.name not in rules.RULES:
            note("has no rule for its pattern")
            return full(varied[0], shape)
        try:
            return rules.RULES[eqn.primitive.name](rules.Site(eqn, inputs, shape, note))
        except rules.TooLargeError:
            note("is too large to follow entry by entry")
            return full(varied[0], shape)

    def _note(self, eqn: Any, reason: str) -> None:
        place = users_line(eqn)
        self.notes.append(f"`{eqn.primitive.name}`{place and f' at {place}'} {reason}.")


def _is_plain(var: Any) -> bool:
    """Whether NumPy can hold it, as it cannot a random key or a token."""
    return isinstance(getattr(var.aval, "dtype", None), np.dtype)


def _may_give_constants(eqn: Any) -> bool:
    """Whether to look inside it for known outputs, such as the indices saved for a derivative."""
    if eqn.primitive.name == "scan":
        return any(_is_plain(var) and var.aval.dtype.kind in "iu" for var in eqn.outvars)
    return eqn.primitive.name in ("jit", "closed_call")


def _is_pure(eqn: Any) -> bool:
    """Whether it can be run here, apart from the program, and with no call to the user's Python."""
    names = [e.primitive.name for e in all_equations(_Equations([eqn]))]
    return not eqn.effects and not any("callback" in n or n == "axis_index" for n in names)


class _Equations(NamedTuple):
    eqns: list[Any]


def _evaluate(eqn: Any, *values: np.ndarray) -> list[np.ndarray]:
    name, aval = eqn.primitive.name, eqn.outvars[0].aval
    if name == "iota":
        grid = np.indices(aval.shape, aval.dtype, sparse=True)[eqn.params["dimension"]]
        return [np.broadcast_to(grid, aval.shape)]
    if name in _IN_NUMPY and not any(np.iscomplexobj(value) for value in values):
        with np.errstate(all="ignore"):
            return [np.asarray(_IN_NUMPY[name](*values)).astype(aval.dtype, copy=False)]
    with jax.core.eval_context():
        return [np.asarray(a) for a in Step(eqn, [], []).bind(*map(jnp.asarray, values))]


def _sparse_definition(eqn: Any) -> Any:
    """An operation on a BCOO or BCSR matrix, as the gathers and scatters that define it."""
    name = eqn.primitive.name
    module = sys.modules.get(f"jax.experimental.sparse.{name.partition('_')[0]}")
    define = getattr(module, f"_{name}_impl", None)
    if define is None:
        return None
    return jax.make_jaxpr(functools.partial(define, **eqn.params))(*(v.aval for v in eqn.invars))
