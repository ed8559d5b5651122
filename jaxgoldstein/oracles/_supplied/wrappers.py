"""Wrappers that change how one function is differentiated, wherever it is called."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxgoldstein._jax.jaxprs import open_jaxpr
from jaxgoldstein.oracles._markers import call_plainly, direction_at
from jaxgoldstein.oracles._supplied.jacobian import as_point, check_jacobian, jacobian_product


def plain_autodiff(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Leave `fun` to JAX's own derivative rules, with no special treatment of kinks.

    Exactly on a kink of `fun`, the result need not be a subgradient, so a certificate is only as
    good as `jax.grad` is at its witnesses.

    Args:
        fun: Any function written with JAX.

    Returns:
        A function with the same arguments and values.

    Example:
        >>> import jax
        >>> from jaxgoldstein.oracles import plain_autodiff, subgradient
        >>> print(subgradient(plain_autodiff(jax.nn.relu))(0.0, 1.0))
        0.0
    """

    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return call_plainly(lambda: fun(*args, **kwargs))

    return wrapped


def with_gradient(fun: Callable[..., Any], gradient: Callable[..., Any]) -> Callable[..., Any]:
    """Give `fun` your own derivative in its first argument.

    Args:
        fun: `fun(x, *args)` returns one real array. JAX traces it, and differentiates it only
            with respect to `args` and the arrays that it closes over.
        gradient: `gradient(x, *args)` returns what `jax.jacobian(fun)` would: a pytree like `x`,
            with the axes of `fun`'s result in front. On a kink, any subgradient will do.

    Returns:
        A function with the arguments and values of `fun`, which `jax.grad` also understands.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxgoldstein.oracles import subgradient, with_gradient
        >>> print(subgradient(with_gradient(jnp.abs, jnp.sign))(0.0, 1.0))
        0.0
    """

    def wrapped(x: Any, *args: Any) -> jax.Array:
        return _supplied(lambda y: fun(y, *args), lambda y: gradient(y, *args), as_point(x))

    return wrapped


def with_subgradient(
    fun: Callable[..., Any], subgradient: Callable[..., Any]
) -> Callable[..., Any]:
    """Give `fun` your own directional subgradient map, the paper's F(x, v) or G(x, v).

    Args:
        fun: As for `with_gradient`.
        subgradient: `subgradient(x, v, *args)` is shaped as for `with_gradient`. It returns a
            subgradient whose product with `v` is the one-sided derivative of `fun` along `v`.
            `v` is like `x`. It may be zero, and it is all ones where no direction is needed.

    Returns:
        A function with the arguments and values of `fun`, which `jax.grad` also understands.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxgoldstein.oracles import subgradient, with_subgradient
        >>> fun = with_subgradient(jnp.abs, lambda x, v: jnp.sign(jnp.where(x == 0, v, x)))
        >>> print(subgradient(fun)(0.0, -1.0))
        -1.0
    """

    def wrapped(x: Any, *args: Any) -> jax.Array:
        x = as_point(x)
        v = jax.tree.map(direction_at, x)
        return _supplied(lambda y: fun(y, *args), lambda y: subgradient(y, v, *args), x)

    return wrapped


def _supplied(fun: Callable[[Any], Any], jacobian: Callable[[Any], Any], x: Any) -> jax.Array:
    """`fun(x)`, with the given derivative in x."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x)):
        return jnp.asarray(fun(x))
    # A custom_jvp must not close over traced arrays, so they become arguments.
    value_of, value_reads, like = _without_closure(lambda y: jnp.asarray(fun(y)), x)
    rows_of, rows_reads, rows_like = _without_closure(lambda y: _as_arrays(jacobian(y), y), x)
    check_jacobian(rows_like, like.shape, x)

    @jax.custom_jvp
    def supplied(x: Any, value_reads: list[Any], rows_reads: list[Any]) -> jax.Array:
        return value_of(value_reads, x)[0]

    def derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        (x, value_reads, rows_reads), (dx, d_reads, _) = primals, tangents
        value = supplied(*primals)
        change = jacobian_product(value, rows_of(rows_reads, x), jax.tree.leaves(dx))
        moved = {i: t for i, t in enumerate(d_reads) if not isinstance(t, SymbolicZero)}
        if moved:

            def of_reads(some: dict[int, Any]) -> jax.Array:
                return value_of([some.get(i, a) for i, a in enumerate(value_reads)], x)[0]

            change += jax.jvp(of_reads, ({i: value_reads[i] for i in moved},), (moved,))[1]
        return value, change

    supplied.defjvp(derivative, symbolic_zeros=True)
    return supplied(x, value_reads, rows_reads)


def _as_arrays(rows: Any, x: Any) -> Any:
    """Accept a list of numbers where one array is wanted."""
    return jnp.asarray(rows) if isinstance(x, jax.Array) else rows


def _without_closure(
    fun: Callable[[Any], Any], x: Any
) -> tuple[Callable[[Sequence[Any], Any], list[Any]], list[Any], Any]:
    """A function of (the arrays that `fun` reads, x); those arrays; and its result's shapes."""
    traced, like = jax.make_jaxpr(fun, return_shape=True)(x)
    jaxpr, reads = open_jaxpr(traced)
    return lambda reads, y: jax.core.eval_jaxpr(jaxpr, reads, *jax.tree.leaves(y)), reads, like
