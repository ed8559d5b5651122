"""Reads SciPy's bounds and constraints, in all their forms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxgoldstein._adapters.scipy_functions import Function, dense
from jaxgoldstein._core.arrays import dot
from jaxgoldstein._input.flatten import is_interval

Reader = Callable[[Any, Any, Any, str], Function]  # of fun, jac, args and a name for messages


class Constraint:
    """lower <= function(x) <= upper."""

    def __init__(self, function: Function, lower: Any, upper: Any, keep: Any, name: str) -> None:
        self.function, self.name = function, name
        self.lower, self.upper = _limits(lower, upper, function.size, name)
        self.keep_feasible = np.broadcast_to(np.asarray(keep, bool), function.size)
        equal = self.lower == self.upper
        kinds = (np.isfinite(self.lower) & ~equal, np.isfinite(self.upper) & ~equal, equal)
        self.below, self.above, self.equal = (np.flatnonzero(kind) for kind in kinds)

    def split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `ineq` and of `eq`, from rows that each hold a value and its gradient."""

        def beyond(limit: np.ndarray, entries: np.ndarray) -> np.ndarray:
            return np.column_stack([table[entries, 0] - limit[entries], table[entries, 1:]])

        sides = [-beyond(self.lower, self.below), beyond(self.upper, self.above)]
        return np.concatenate(sides), beyond(self.lower, self.equal)

    def is_met(self, x: np.ndarray) -> np.ndarray:
        value = self.function.own_value(x)
        return (self.lower <= value) & (value <= self.upper)


def multipliers(constraints: list[Constraint], ineq: Any, eq: Any) -> list[np.ndarray]:
    """For the Lagrangian f + Σ v·function, from those of the rows that `split` gave."""
    ineq, eq, totals = iter(ineq), iter(eq), []
    for each in constraints:
        total = np.zeros(each.function.size)
        total[each.below] -= np.fromiter(ineq, float, each.below.size)
        total[each.above] += np.fromiter(ineq, float, each.above.size)
        total[each.equal] += np.fromiter(eq, float, each.equal.size)
        totals.append(total)
    return totals


def read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return _limits(bounds.lb, bounds.ub, size, "`bounds`")
    try:
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        lower, upper = ([np.asarray(pair[i]).item() for pair in pairs] for i in range(2))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`bounds` must be a `scipy.optimize.Bounds`, or a (min, max) pair for each variable."
        ) from error
    return _limits(lower, upper, size, "`bounds`") if pairs else None


def read_constraints(constraints: Any, size: int, read: Reader) -> list[Constraint]:
    if constraints is None:
        return []
    items = constraints if np.iterable(constraints) else [constraints]
    items = [constraints] if isinstance(constraints, dict) else items
    return [_read(item, f"constraint {i}", size, read) for i, item in enumerate(items)]


def _read(item: Any, name: str, num_variables: int, read: Reader) -> Constraint:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(item, LinearConstraint):
        matrix = dense(item.A)
        if matrix.shape[1] != num_variables:
            raise ValueError(
                f"The matrix of {name} has shape {matrix.shape}, but `x0` has size {num_variables}."
            )
        function = read(matrix.dot, lambda x: matrix, (), name)
        function.in_jax = Partial(dot, matrix)
        return Constraint(function, item.lb, item.ub, item.keep_feasible, name)
    if isinstance(item, NonlinearConstraint):
        function = read(item.fun, item.jac, (), name)
        return Constraint(function, item.lb, item.ub, item.keep_feasible, name)
    if not isinstance(item, dict):
        raise TypeError(
            f"{name} must be a dict, a `LinearConstraint` or a `NonlinearConstraint`, not {item!r}."
        )
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f'The "type" of {name} must be "eq" or "ineq", not {item.get("type")!r}.')
    args = tuple(item.get("args", ()))
    function = read(item.get("fun"), item.get("jac"), args, f'the "fun" of {name}')
    return Constraint(function, 0, 0 if kind == "eq" else np.inf, False, name)


def _limits(lower: Any, upper: Any, size: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    try:
        lower, upper = (np.broadcast_to(dense(side), size) for side in (lower, upper))
    except ValueError as error:
        raise ValueError(
            f"The limits of {name} must be scalars, or have {size} entries."
        ) from error
    if not np.all(is_interval(lower, upper)):
        raise ValueError(f"The limits of {name} must have lower <= upper, and no NaN or None.")
    return lower, upper
