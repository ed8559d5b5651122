"""Compiled programs that are freed with the user's functions, as those of `jax.jit` are.

A function that is a static argument of one lasting `jit` is kept for ever, with its data.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

T = TypeVar("T")


def per_skeleton(make: Callable[[], T]) -> Callable[[Any], T]:
    """Gives each `Skeleton` its own `make()`, which is dropped when one of its owners is."""
    made: dict[Any, tuple[T, list[Any]]] = {}

    def own(skeleton: Any) -> T:
        if (entry := made.get(outline := skeleton.outline)) is None:
            watches = [weakref.ref(a, lambda _: made.pop(outline, None)) for a in outline.owners()]
            entry = made[outline] = make(), watches
        return entry[0]

    return own


@jax.tree_util.register_static
class _Index(int):
    """A traced function returns this in place of an object, since JAX keeps what it returns."""


def per_signature(make: Callable[..., T]) -> Callable[..., T]:
    """Calls `make` once for each kind of arguments that `jit` would tell apart, with tracers.

    Keyword arguments are static.
    """
    made: list[T] = []

    @functools.partial(jax.jit, static_argnums=0)
    def index(static: tuple[Any, ...], *args: Any) -> _Index:
        made.append(new := make(*args, **dict(static)))
        return _Index(made.index(new))

    return lambda *args, **static: made[index(tuple(static.items()), *args)]


def anew(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, as another object. JAX keeps traces for as long as that lives."""
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


class OwnedJit(Generic[T]):
    """`jax.jit`, for a function whose first argument has a `skeleton`."""

    def __init__(self, function: Callable[..., T], **options: Any) -> None:
        self._jitted = per_skeleton(lambda: jax.jit(anew(function), **options))

    def __call__(self, first: Any, *args: Any, **kwargs: Any) -> T:
        return self._jitted(first.skeleton)(first, *args, **kwargs)

    def trace(self, first: Any, *args: Any) -> Any:
        return self._jitted(first.skeleton).trace(first, *args)
