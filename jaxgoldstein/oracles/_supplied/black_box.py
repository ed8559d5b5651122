"""Functions that JAX cannot trace, called on the host through `jax.pure_callback`."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxgoldstein.oracles._supplied.differences import Stencil, estimate_jacobian
from jaxgoldstein.oracles._supplied.jacobian import as_point, check_jacobian, jacobian_product


def black_box(
    fun: Callable[..., Any],
    gradient: Callable[..., Any] | Literal[True] | None = None,
    *,
    shape: int | tuple[int, ...] = (),
    bounds: tuple[Any, Any] | None = None,
    scale: Any = 1.0,
) -> Callable[..., jax.Array]:
    """Make a NumPy function, with or without a gradient, usable under `jit`, `vmap` and `grad`.

    A value costs one call of `fun`. A value with any number of derivatives at the same point costs
    one call of `fun` and one of `gradient`. Both must be pure, since JAX may drop or repeat a call.
    Under `vmap` they are called for one point at a time.

    Args:
        fun: `fun(x, *args)` returns a real array of the given shape. `x` is a pytree of NumPy
            arrays. Traced arrays in `args` arrive as NumPy arrays, and all else arrives unchanged.
        gradient: `gradient(x, *args)` returns a pytree like `x`, with the axes `shape` in front.
            On a kink, any subgradient will do. True means that `fun` returns (value, gradient).
            None means finite differences, for which `fun` always gets float64, and is called at
            least n + 1 more times for n variables.
        shape: The shape of the value: () for an objective, and m for m constraints.
        bounds: For finite differences, `(lower, upper)` that they must stay within. Each side is
            None, a scalar or a pytree like `x`.
        scale: For finite differences, the typical size of the entries of `x`: a positive scalar,
            or a pytree like `x`.

    Returns:
        A function of `(x, *args)`. It has a first derivative in `x`, and none in `args`.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> from jaxgoldstein.oracles import black_box
        >>> print(jax.grad(black_box(np.sin, np.cos))(0.0))
        1.0
    """
    if not callable(fun) or not (gradient is None or gradient is True or callable(gradient)):
        raise TypeError(
            "black_box needs a function, and as `gradient` either another function or True, "
            "which means that the first returns (value, gradient). Leave it out for differences."
        )
    if bounds is not None and not (isinstance(bounds, tuple) and len(bounds) == 2):
        raise TypeError(f"`bounds` must be a tuple (lower, upper), not {bounds!r}.")
    value_shape = tuple(np.atleast_1d(np.asarray(shape, int)).tolist())

    def wrapped(x: Any, *args: Any) -> jax.Array:
        leaves, structure = jax.tree.flatten(args)
        traced = {i: a for i, a in enumerate(leaves) if isinstance(a, jax.core.Tracer)}
        fixed = [None if i in traced else a for i, a in enumerate(leaves)]

        def arguments(arrays: dict[int, Any]) -> tuple[Any, ...]:
            return jax.tree.unflatten(structure, [arrays.get(i, a) for i, a in enumerate(fixed)])

        x = as_point(x)
        if gradient is None:
            host: _Host = _Estimating(fun, _stencil(x, bounds, scale), value_shape, arguments)
        else:
            host = _Host(fun, gradient, value_shape, arguments)
        return _call(host, x, traced)

    return wrapped


class _Host:
    """The user's functions, as callbacks of (x, the traced leaves of args)."""

    def __init__(
        self, fun: Any, gradient: Any, shape: tuple[int, ...], arguments: Callable[..., Any]
    ) -> None:
        self._fun, self._gradient, self._arguments, self.shape = fun, gradient, arguments, shape

    def value(self, x: Any, traced: Any) -> np.ndarray:
        result = self._run(self._fun, x, traced)
        return self._checked(result[0] if self._gradient is True else result, x)

    def value_and_rows(self, x: Any, traced: Any) -> tuple[np.ndarray, list[np.ndarray]]:
        result = self._run(self._fun, x, traced)
        if self._gradient is not True:
            result = result, self._run(self._gradient, x, traced)
        value, rows = result
        rows = jax.tree.map(lambda leaf, block: np.asarray(block, leaf.dtype), x, rows)
        check_jacobian(rows, self.shape, x)
        return self._checked(value, x), jax.tree.leaves(rows)

    def _run(self, fun: Any, x: Any, traced: Any) -> Any:
        # Copies, since NumPy code may write to its arguments.
        x, traced = jax.tree.map(np.array, (x, traced))
        return fun(x, *self._arguments(traced))

    def _checked(self, value: Any, x: Any) -> np.ndarray:
        return np.asarray(self._shaped(value), _value_like(self, x).dtype)

    def _shaped(self, value: Any) -> np.ndarray:
        if np.shape(value) != self.shape:
            raise ValueError(
                f"The black box returned shape {np.shape(value)}, but `shape` is {self.shape}."
            )
        return np.asarray(value)


class _Estimating(_Host):
    """Takes differences in float64, since in float32 no step is both below δ and above rounding."""

    def __init__(
        self, fun: Any, stencil: Stencil, shape: tuple[int, ...], arguments: Callable[..., Any]
    ) -> None:
        super().__init__(fun, None, shape, arguments)
        self._stencil = stencil

    def value_and_rows(self, x: Any, traced: Any) -> tuple[np.ndarray, list[np.ndarray]]:
        leaves, structure = jax.tree.flatten(x)
        ends = np.cumsum([leaf.size for leaf in leaves])[:-1]

        def split(array: np.ndarray, front: tuple[int, ...] = ()) -> list[np.ndarray]:
            parts = zip(np.split(array, ends, axis=-1), leaves, strict=True)
            return [part.reshape(front + leaf.shape) for part, leaf in parts]

        def vector(z: np.ndarray) -> np.ndarray:
            return self._shaped(
                self._run(self._fun, jax.tree.unflatten(structure, split(z)), traced)
            ).ravel()

        point = np.concatenate([np.asarray(leaf, float).ravel() for leaf in leaves])
        value = vector(point)
        # In float32, a point on a bound may have been rounded past it.
        lower, upper, typical, _ = self._stencil
        stencil = Stencil(np.minimum(lower, point), np.maximum(upper, point), typical)
        blocks = split(estimate_jacobian(vector, point, value, stencil), self.shape)
        rows = [block.astype(leaf.dtype) for block, leaf in zip(blocks, leaves, strict=True)]
        return self._checked(value.reshape(self.shape), x), rows

    def _run(self, fun: Any, x: Any, traced: Any) -> Any:
        return super()._run(fun, jax.tree.map(lambda leaf: np.asarray(leaf, float), x), traced)


def _stencil(x: Any, bounds: tuple[Any, Any] | None, scale: Any) -> Stencil:
    def flat(given: Any, absent: float) -> np.ndarray:
        def spread(entry: Any, subtree: Any) -> list[np.ndarray]:
            entry = np.asarray(absent if entry is None else entry, float)
            return [np.broadcast_to(entry, leaf.shape).ravel() for leaf in jax.tree.leaves(subtree)]

        whole = isinstance(x, jax.Array)  # then a list stands for an array
        parts = jax.tree.map(spread, given, x, is_leaf=lambda node: whole or node is None)
        return np.concatenate(jax.tree.leaves(parts))

    lower, upper = bounds or (None, None)
    stencil = Stencil(flat(lower, -np.inf), flat(upper, np.inf), flat(scale, 1))
    if not np.all(stencil.lower <= stencil.upper):
        raise ValueError("`bounds` must have lower <= upper, with no NaN.")
    if not np.all((stencil.typical > 0) & np.isfinite(stencil.typical)):
        raise ValueError(f"`scale` must be positive and finite, not {scale}.")
    return stencil


def _value_like(host: _Host, x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(host.shape, np.result_type(*[a.dtype for a in jax.tree.leaves(x)]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(host: _Host, x: Any, traced: dict[int, Any]) -> jax.Array:
    return jax.pure_callback(host.value, _value_like(host, x), x, traced, vmap_method="sequential")


def _derivative(host: _Host, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, traced), (dx, d_traced) = primals, tangents
    if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(d_traced)):
        raise TypeError(
            "A black box has a derivative in its first argument only. Move whatever else varies "
            "into that argument, which may be a pytree, or apply jax.lax.stop_gradient to it."
        )
    blocks = [jax.ShapeDtypeStruct(host.shape + a.shape, a.dtype) for a in jax.tree.leaves(x)]
    value, rows = jax.pure_callback(
        host.value_and_rows, (_value_like(host, x), blocks), x, traced, vmap_method="sequential"
    )
    return value, jacobian_product(value, rows, jax.tree.leaves(dx))


_call.defjvp(_derivative, symbolic_zeros=True)
