"""Turns a function written for SciPy into one that JAX can trace, in float64."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein.oracles._supplied.jacobian import jacobian_product

_NOT_TRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)

Vector = Callable[[Array], Array]


def float64() -> contextlib.AbstractContextManager[Any]:
    """Turns on 64-bit types for this thread, until the block ends."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved after JAX 0.7
    return home.enable_x64(True)


def dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, np.float64)


class Importer:
    """Imports the functions of one solve, and keeps the first exception that any of them raises."""

    def __init__(self, x0: np.ndarray) -> None:
        self._x0 = x0
        self._error: Exception | None = None

    def vector(self, fun: Any, jac: Any, args: tuple[Any, ...], name: str) -> tuple[Vector, int]:
        """`fun` as a function from x to a vector, and that vector's size."""
        if not callable(fun):
            raise TypeError(f"{name} must be a function, not {fun!r}.")
        if not callable(jac):
            try:
                return self._traced(fun, args)
            except _NOT_TRACEABLE as error:
                raise TypeError(
                    f"JAX cannot trace {name}. Write it with `jax.numpy`, or give it a `jac`. "
                    "Finite differences are not used, because they are wrong near a kink."
                ) from error
        value = fun(self._x0.copy(), *args)
        if isinstance(value, jax.Array):
            # JAX code is traced if it can be, since calling JAX from a callback may deadlock.
            # For `jac=True`, SciPy has wrapped the function in a cache that holds NumPy arrays.
            paired = getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac"
            with contextlib.suppress(*_NOT_TRACEABLE):
                return self._traced((lambda *a: fun.fun(*a)[0]) if paired else fun, args)
        size = np.size(value)
        return self._on_host(fun, jac, args, size, name), size

    def raise_any_error(self) -> None:
        if self._error is not None:
            raise self._error

    def _traced(self, fun: Any, args: tuple[Any, ...]) -> tuple[Vector, int]:
        def vector(x: Array) -> Array:
            return jnp.ravel(jnp.asarray(fun(x, *args)))

        return vector, jax.eval_shape(vector, self._x0).size

    def _on_host(self, fun: Any, jac: Any, args: tuple[Any, ...], size: int, name: str) -> Vector:
        shape = (size, self._x0.size)

        def value(x: np.ndarray) -> np.ndarray:
            return dense(fun(x, *args)).reshape(size)

        def rows(x: np.ndarray) -> np.ndarray:
            matrix = dense(jac(x, *args))
            if np.squeeze(matrix).shape != tuple(length for length in shape if length != 1):
                raise ValueError(f"The `jac` of {name} has shape {matrix.shape}, and not {shape}.")
            return matrix.reshape(shape)

        @jax.custom_jvp
        def vector(x: Array) -> Array:
            return self._call([value], [(size,)], x)[0]

        @vector.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            values, matrix = self._call([value, rows], [(size,), shape], *primals)
            return values, jacobian_product(values, [matrix], tangents)

        return vector

    def _call(self, functions: list[Any], shapes: list[tuple[int, ...]], x: Array) -> list[Array]:
        """Floats cross as pairs of words, which a thread without 64-bit types cannot round."""

        def on_host(words: Any) -> list[np.ndarray]:
            point = np.array(words).view(np.float64).ravel()
            results = [np.full(shape, np.nan) for shape in shapes]
            if self._error is None:
                try:
                    with float64():
                        results = [function(point.copy()) for function in functions]
                except Exception as error:  # JAX would bury it in an error of its own.
                    self._error = error
            return [np.array(a, order="C")[..., None].view(np.uint32) for a in results]

        like = [jax.ShapeDtypeStruct((*shape, 2), np.uint32) for shape in shapes]
        words = lax.bitcast_convert_type(x, np.uint32)
        results = jax.pure_callback(on_host, like, words, vmap_method="sequential")
        return [lax.bitcast_convert_type(result, np.float64) for result in results]
