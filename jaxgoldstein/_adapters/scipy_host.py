"""A SciPy problem as one callback, so that all problems of one shape share a compiled solver.

The solver holds only a ticket, as an array. So after the solve it keeps nothing of the user's.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax import Array, lax

from jaxgoldstein._adapters.scipy_constraints import Constraint
from jaxgoldstein._adapters.scipy_functions import Function
from jaxgoldstein.oracles._supplied.jacobian import jacobian_product

_OPEN: dict[int, "Host"] = {}
_TICKETS = itertools.count()


@contextlib.contextmanager
def as_scipy_computes() -> Iterator[None]:
    """In float64 and on the CPU, for this thread, until the block ends."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved after JAX 0.7
    with home.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


class Host:
    """Evaluates [f, ineq, eq] for one solve, and keeps the first exception that this raises."""

    def __init__(self, objective: Function, constraints: list[Constraint]) -> None:
        self.objective, self.constraints = objective, constraints
        self.functions = [objective, *(each.function for each in constraints)]
        self.num_ineq = sum(each.below.size + each.above.size for each in constraints)
        self.num_eq = sum(each.equal.size for each in constraints)
        self.error: BaseException | None = None
        self.is_bypassed = False  # whether the solver traces the functions instead
        self._numpy_settings = np.geterr()

    @contextlib.contextmanager
    def opened(self) -> Iterator[dict[str, Any]]:
        """The functions and `args` for a `Solver`, which work until the block ends."""
        ticket = next(_TICKETS) % 2**31
        _OPEN[ticket] = self
        shared = {"ticket": np.int32(ticket), "num_ineq": self.num_ineq, "num_eq": self.num_eq}
        try:
            yield {"fun": _objective, "ineq": _ineq, "eq": _eq, "args": (shared,)}
        finally:
            del _OPEN[ticket]

    def evaluate(self, x: np.ndarray, with_rows: bool) -> np.ndarray:
        """A row for each function: its value, and then perhaps its gradient. NaN after an error."""
        if self.error is None and np.all(np.isfinite(x)):
            try:
                # JAX may call from a thread of its own, which has none of these settings.
                with as_scipy_computes(), np.errstate(**self._numpy_settings):
                    return self._table(x, with_rows)
            except BaseException as error:  # JAX would bury it in an error of its own.
                self.error = error
        return np.full((1 + self.num_ineq + self.num_eq, 1 + with_rows * x.size), np.nan)

    def constraint_values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`ineq` and `eq`."""
        parts = [each.split(each.function.value(x)[:, None]) for each in self.constraints]
        ineq, eq = (np.concatenate([[], *(part[i][:, 0] for part in parts)]) for i in range(2))
        return ineq, eq

    def _table(self, x: np.ndarray, with_rows: bool) -> np.ndarray:
        def table_of(function: Function) -> np.ndarray:
            parts = [function.value(x), *([function.jacobian(x)] if with_rows else [])]
            return np.column_stack(parts).astype(np.float64)

        objective = table_of(self.objective)
        parts = [each.split(table_of(each.function)) for each in self.constraints]
        return np.concatenate([objective, *(ineq for ineq, _ in parts), *(eq for _, eq in parts)])


def _objective(x: Array, shared: dict[str, Any]) -> Array:
    # The objective is traced first, with the same copy of `args` as the constraints.
    shared["values"] = _values(1 + shared["num_ineq"] + shared["num_eq"], x, shared["ticket"])
    return shared["values"][0]


def _ineq(x: Array, shared: dict[str, Any]) -> Array:
    return shared["values"][1 : 1 + shared["num_ineq"]]


def _eq(x: Array, shared: dict[str, Any]) -> Array:
    return shared["values"][1 + shared["num_ineq"] :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(size: int, x: Array, ticket: Array) -> Array:
    return _call(size, x, ticket, with_rows=False)[:, 0]


@_values.defjvp
def _derivative(size: int, primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    table = _call(size, *primals, with_rows=True)
    return table[:, 0], jacobian_product(table[:, 0], [table[:, 1:]], tangents[:1])


def _call(size: int, x: Array, ticket: Array, with_rows: bool) -> Array:
    """Floats cross as pairs of words, which a thread without 64-bit types cannot round."""

    def on_host(words: Any, ticket: Any) -> np.ndarray:
        point = np.array(words).view(np.float64).ravel()
        table = _OPEN[np.asarray(ticket).item()].evaluate(point, with_rows)
        return np.array(table, order="C")[..., None].view(np.uint32)

    like = jax.ShapeDtypeStruct((size, 1 + with_rows * x.size, 2), np.uint32)
    words = lax.bitcast_convert_type(x, np.uint32)
    table = jax.pure_callback(on_host, like, words, ticket, vmap_method="sequential")
    return lax.bitcast_convert_type(table, np.float64)
