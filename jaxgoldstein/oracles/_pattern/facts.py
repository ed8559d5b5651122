"""What is known of an array at trace time. Values are computed only if a rule asks for them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgoldstein.oracles._pattern.rows import Rows, shared


class Lazy:
    """A call that is made once, when its result is first wanted."""

    def __init__(self, fun: Callable[..., Any], *arguments: "Lazy") -> None:
        self._fun, self._arguments = fun, arguments
        self._result: Any = None

    def get(self) -> Any:
        pending = [self]  # a long program would exceed Python's depth of recursion
        while pending:
            call = pending.pop()
            if call._result is None:
                if waiting := [a for a in call._arguments if a._result is None]:
                    pending += [call, *waiting]
                else:
                    call._result = call._fun(*(a._result for a in call._arguments))
        return self._result


class Facts(NamedTuple):
    shape: tuple[int, ...]
    rows: Rows | None = None  # None if it depends on no variable
    value: Lazy | None = None  # None if it is unknown
    support: Lazy | None = None  # False where it is certainly zero; None if that is nowhere

    def mask(self) -> Lazy:
        return self.support or Lazy(lambda: np.broadcast_to(True, self.shape))


def known(shape: Sequence[int], value: Lazy) -> Facts:
    return Facts(tuple(shape), None, value, Lazy(lambda a: np.asarray(a != 0), value))


def given(var: Any, array: Any) -> Facts:
    """The facts of an input or a constant, which may be None or a tracer."""
    dtype = getattr(var.aval, "dtype", None)
    if array is None or isinstance(array, jax.core.Tracer) or not isinstance(dtype, np.dtype):
        return Facts(shape_of(var))
    return known(var.aval.shape, Lazy(lambda: np.asarray(array, dtype)))


def shape_of(var: Any) -> tuple[int, ...]:
    return tuple(getattr(var.aval, "shape", ()))


def moved(move: Callable[..., np.ndarray], *inputs: Facts) -> Facts:
    """The result of a NumPy function that only copies entries and fills with zeros."""
    tables = iter(shared(varied) if (varied := [a.rows for a in inputs if a.rows]) else [])
    parts = [a.rows and next(tables) for a in inputs]
    blank = functools.partial(np.broadcast_to, np.int32(0))
    ids = move(*(p.ids if p else blank(a.shape) for p, a in zip(parts, inputs, strict=True)))
    values = [a.value for a in inputs if a.value]
    if len(values) == len(inputs):
        return known(np.shape(ids), Lazy(move, *values))
    rows = next((part.at(ids) for part in parts if part), None)
    return Facts(np.shape(ids), rows, None, Lazy(move, *(a.mask() for a in inputs)))


def masked(rows: Rows | None, support: Lazy | None) -> Rows | None:
    """Drop the dependence of the entries that are multiplied by zero."""
    if rows is None or support is None or np.all(support.get()):
        return rows
    return rows.at(rows.ids * support.get())
