"""Reads SciPy's bounds and constraints, in all their forms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._adapters.scipy_functions import Importer, Vector, dense
from jaxgoldstein._core.arrays import dot
from jaxgoldstein._input.flatten import is_interval


class Constraint(NamedTuple):
    """lower <= function(x) <= upper."""

    function: Vector
    lower: np.ndarray
    upper: np.ndarray

    def ineq(self, x: Array) -> tuple[Array, Array]:
        (below, above, _), values = self._entries(), self.function(x)
        return self.lower[below] - values[below], values[above] - self.upper[above]

    def eq(self, x: Array) -> Array:
        equal = self._entries()[2]
        return self.function(x)[equal] - self.lower[equal] if equal.size else jnp.zeros(0)

    def multipliers(self, ineq: tuple[Any, Any], eq: Any) -> np.ndarray:
        """One for each entry, for the Lagrangian f + v·function, from those of `ineq` and `eq`."""
        total = np.zeros(self.lower.size)
        for entries, part in zip(self._entries(), (-ineq[0], ineq[1], eq), strict=True):
            total[entries] += part
        return total

    def _entries(self) -> list[np.ndarray]:
        equal = self.lower == self.upper
        kinds = (np.isfinite(self.lower) & ~equal, np.isfinite(self.upper) & ~equal, equal)
        return [np.flatnonzero(kind) for kind in kinds]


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


def read_constraints(constraints: Any, size: int, importer: Importer) -> list[Constraint]:
    if constraints is None:
        return []
    items = constraints if np.iterable(constraints) else [constraints]
    items = [constraints] if isinstance(constraints, dict) else items
    return [_read(item, f"constraint {i}", size, importer) for i, item in enumerate(items)]


def _read(item: Any, name: str, num_variables: int, importer: Importer) -> Constraint:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(item, LinearConstraint):
        matrix = dense(item.A)
        if matrix.shape[1] != num_variables:
            raise ValueError(
                f"The matrix of {name} has shape {matrix.shape}, but `x0` has size {num_variables}."
            )
        limits = _limits(item.lb, item.ub, len(matrix), name)
        return Constraint(lambda x: dot(jnp.asarray(matrix), x), *limits)
    if isinstance(item, NonlinearConstraint):
        function, size = importer.vector(item.fun, item.jac, (), name)
        return Constraint(function, *_limits(item.lb, item.ub, size, name))
    if not isinstance(item, dict):
        raise TypeError(
            f"{name} must be a dict, a `LinearConstraint` or a `NonlinearConstraint`, not {item!r}."
        )
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f'The "type" of {name} must be "eq" or "ineq", not {item.get("type")!r}.')
    args = tuple(item.get("args", ()))
    function, size = importer.vector(item.get("fun"), item.get("jac"), args, f'the "fun" of {name}')
    return Constraint(function, *_limits(0, 0 if kind == "eq" else np.inf, size, name))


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
