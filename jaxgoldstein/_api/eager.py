"""A `jit` that compiles sooner when it is the outermost one, the only one to take options."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxgoldstein._input.statement import Statement
from jaxgoldstein._jax.caches import anew, per_skeleton
from jaxgoldstein._jax.kernels import is_available
from jaxgoldstein._jax.tracing import is_eager

T = TypeVar("T")

# This saves a fifth to a third of the time to compile, and adds about a tenth to a solve's own.
CPU_OPTIONS = {"xla_backend_optimization_level": 1}
MAX_QUICK_SIZE = 10_000  # with more variables, a solve may take longer than compiling it


def quick_jit(function: Callable[..., T], static_argnames: Any = ()) -> Callable[..., T]:
    """For a function whose first argument is a `Statement`."""

    def both() -> tuple[Callable[..., T], Callable[..., T]]:
        plain = jax.jit(anew(function), static_argnames=static_argnames)
        return plain, jax.jit(plain, static_argnames=static_argnames, compiler_options=CPU_OPTIONS)

    jitted = per_skeleton(both)

    @functools.wraps(function)
    def call(statement: Statement, *args: Any, **kwargs: Any) -> T:
        plain, quick = jitted(statement.skeleton)
        return (quick if is_eager() and is_quick(statement) else plain)(statement, *args, **kwargs)

    return call


def is_quick(statement: Statement) -> bool:
    # An option's name is no more stable than a kernel's attributes are.
    return is_available() and statement.layout.size <= MAX_QUICK_SIZE
