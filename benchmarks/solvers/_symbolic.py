"""A jaxpr as CasADi's expressions, from which CasADi derives exact sparse derivatives."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from scipy import sparse

from jaxgoldstein._jax.jaxprs import bodies, live_equations, open_jaxpr, scan_parts
from jaxgoldstein.oracles._tape import Step

# For each, how many of its first inputs it copies entries from; None for all.
COPIES = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "rev", "slice", "split", "squeeze"]),
    **dict.fromkeys(["concatenate", "copy", "pad", "stack", "tile", "transpose", "unstack"]),
    **{"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2},
}
ENTRYWISE = {
    **{name: getattr(casadi, name) for name in ("sin", "cos", "tan", "atan", "atan2", "tanh")},
    **{name: getattr(casadi, name) for name in ("exp", "log", "log1p", "sqrt", "sign")},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{"abs": casadi.fabs, "max": casadi.fmax, "min": casadi.fmin, "div": operator.truediv},
    "square": lambda a: a * a,
    "rsqrt": lambda a: 1 / casadi.sqrt(a),
    "convert_element_type": lambda a: a,
    "select_n": lambda which, no, yes: casadi.if_else(which, yes, no),
}


class Symbols(NamedTuple):
    """An array, as positions in a column of expressions."""

    column: Any
    places: np.ndarray


class Slack(NamedTuple):
    """Variables that stand for a maximum, and that must be no less than any of its pieces."""

    variables: Any
    excesses: Any  # each piece, less its variable
    value: Any  # the maximum itself


def _numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def shaped(column: Any, shape: Sequence[int]) -> Symbols:
    return Symbols(column, _numbered(shape))


def _symbols(a: Any) -> Symbols:
    if isinstance(a, Symbols):
        return a
    return shaped(casadi.SX(casadi.DM(np.ravel(a).astype(float))), np.shape(a))


def _pick(column: Any, places: np.ndarray) -> Any:
    return column[np.ravel(places).tolist(), 0] if np.size(places) else casadi.SX(0, 1)


def flat(a: Any, shape: Sequence[int] | None = None) -> Any:
    """A column of the entries in C order, after broadcasting."""
    column, places = _symbols(a)
    return _pick(column, places if shape is None else np.broadcast_to(places, shape))


def _pooled(arrays: Sequence[Any]) -> tuple[Any, list[np.ndarray]]:
    """One column for several arrays, and the places of each in it."""
    parts = [_symbols(a) for a in arrays]
    if len(parts) == 1:
        return parts[0].column, [parts[0].places]
    starts = np.cumsum([0, *(part.places.size for part in parts)])
    places = [start + _numbered(a.places.shape) for start, a in zip(starts, parts, strict=False)]
    return casadi.vertcat(*map(flat, parts)), places


def _totals(terms: Any, targets: np.ndarray, shape: Sequence[int]) -> Symbols:
    """Add each term to its target, unless that is negative."""
    (kept,) = np.nonzero(targets.ravel() >= 0)
    links = np.ones(kept.size), (targets.ravel()[kept], kept)
    matrix = sparse.csc_matrix(links, shape=(math.prod(shape), targets.size))
    return shaped(casadi.densify(casadi.DM(matrix) @ terms), shape)


def _bind(eqn: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
    typed = [jnp.asarray(a, var.aval.dtype) for a, var in zip(inputs, eqn.invars, strict=True)]
    return [np.asarray(a) for a in Step(eqn, [], []).bind(*typed)]


def _copy(eqn: Any, inputs: list[Any], copied: Sequence[int]) -> list[Symbols]:
    """Let JAX move the entries' places, which float64 holds exactly."""
    column, places = _pooled([inputs[i] for i in copied])
    coded = dict(zip(copied, places, strict=True))
    outputs = _bind(eqn, [coded.get(i, a) for i, a in enumerate(inputs)])
    return [Symbols(column, output.astype(int)) for output in outputs]


def _scatter_add(eqn: Any, operand: Any, indices: np.ndarray, updates: Any) -> Symbols:
    shape = eqn.outvars[0].aval.shape
    _, pull = jax.vjp(
        lambda u: Step(eqn, [], []).bind(jnp.zeros(shape), indices, u)[0],
        jnp.zeros(eqn.invars[2].aval.shape),
    )
    targets = np.asarray(pull(1.0 + _numbered(shape))[0], int) - 1
    return shaped(flat(operand) + _totals(flat(updates), targets, shape).column, shape)


def _dot(eqn: Any, inputs: list[Any]) -> Symbols:
    def grouped(a: Any, summed: Sequence[int], batch: Sequence[int]) -> Symbols:
        column, places = _symbols(a)
        free = [axis for axis in range(places.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(places.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return Symbols(column, places.transpose([*batch, *free, *summed]).reshape(sizes))

    a, b = map(grouped, inputs, *eqn.params["dimension_numbers"])
    left, right = np.broadcast_arrays(a.places[:, :, None], b.places[:, None])
    targets = np.broadcast_to(_numbered(left.shape[:3])[..., None], left.shape)
    terms = _pick(a.column, left) * _pick(b.column, right)
    return _totals(terms, targets, eqn.outvars[0].aval.shape)


class Translation:
    """Runs jaxprs on `Symbols` and NumPy arrays.

    With `lift`, each `abs`, `maximum` and `max` becomes a slack, as a modeller would write it.
    That is exact only where the problem is better for their being small.
    """

    def __init__(self, lift: bool) -> None:
        self.lift = lift
        self.slacks: list[Slack] = []

    def run(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr, consts = open_jaxpr(jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [np.asarray(a.val) if isinstance(a, Literal) else values[a] for a in atoms]

        for eqn, _ in live_equations(jaxpr, None):
            values.update(zip(eqn.outvars, self._apply(eqn, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)

    def _apply(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name in ("jit", "closed_call", "custom_jvp_call"):
            return self.run(bodies(eqn)[0], inputs)
        if not any(isinstance(a, Symbols) for a in inputs):
            return _bind(eqn, inputs)
        if name == "scan":
            return self._scan(eqn, inputs)
        if name in COPIES:
            return _copy(eqn, inputs, range(len(inputs))[: COPIES[name]])
        if name == "scatter":
            return _copy(eqn, inputs, [0, 2])
        if name == "select_n" and not isinstance(inputs[0], Symbols):
            return _copy(eqn, inputs, range(1, len(inputs)))
        return [self._compute(eqn, inputs)]

    def _compute(self, eqn: Any, inputs: list[Any]) -> Symbols:
        name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
        if name in ("reduce_sum", "reduce_max", "reduce_prod"):
            targets = np.expand_dims(_numbered(shape), eqn.params["axes"])
            targets = np.broadcast_to(targets, eqn.invars[0].aval.shape)
            if name == "reduce_sum":
                return _totals(flat(inputs[0]), targets, shape)
            order = np.argsort(targets, axis=None, kind="stable").reshape(math.prod(shape), -1)
            entries = flat(inputs[0])
            pieces = [_pick(entries, rank) for rank in order.T]
            return shaped((self._maximum if name == "reduce_max" else math.prod)(pieces), shape)
        if name == "cumsum" and len(shape) == 1 and not eqn.params["reverse"]:
            return shaped(casadi.cumsum(flat(inputs[0])), shape)
        if name == "scatter-add":
            return _scatter_add(eqn, *inputs)
        if name == "dot_general":
            return _dot(eqn, inputs)
        if name not in (*ENTRYWISE, "integer_pow"):
            raise NotImplementedError(f"`{name}` has no translation")
        columns = [flat(a, shape) for a in inputs]
        if name == "integer_pow":
            return shaped(columns[0] ** eqn.params["y"], shape)
        if self.lift and name in ("abs", "max"):
            pieces = columns if name == "max" else [columns[0], -columns[0]]
            return shaped(self._maximum(pieces), shape)
        return shaped(ENTRYWISE[name](*columns), shape)

    def _maximum(self, pieces: list[Any]) -> Any:
        value = functools.reduce(casadi.fmax, pieces)
        if not self.lift:
            return value
        variables = casadi.SX.sym("slack", value.numel())
        excesses = casadi.vertcat(*(piece - variables for piece in pieces))
        self.slacks.append(Slack(variables, excesses, value))
        return variables

    def _scan(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        def row(a: Any, i: int) -> Any:
            return Symbols(a.column, a.places[i]) if isinstance(a, Symbols) else a[i]

        fixed, carry, sliced = scan_parts(eqn, inputs)
        order, steps = slice(None, None, -1 if eqn.params["reverse"] else 1), []
        for i in range(eqn.params["length"])[order]:
            outputs = self.run(eqn.params["jaxpr"], [*fixed, *carry, *(row(a, i) for a in sliced)])
            carry = outputs[: len(carry)]
            steps.append(outputs[len(carry) :])
        stacks = (_pooled(parts) for parts in zip(*steps[order], strict=True))
        return [*carry, *(Symbols(column, np.stack(places)) for column, places in stacks)]
