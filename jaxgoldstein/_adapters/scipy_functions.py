"""A function written for SciPy, with a Jacobian that is given, traced or estimated."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgoldstein._adapters.side_effects import snapshot
from jaxgoldstein._jax.jaxprs import open_jaxpr
from jaxgoldstein._loop.method import MAX_SMALL_SIZE
from jaxgoldstein.oracles._linearize import linearize
from jaxgoldstein.oracles._supplied.differences import Stencil, estimate_jacobian

CLOSING_CALLS = 2  # of the user's function, to confirm a result: beside x, and at x
NEARBY = 2.0**-10  # of a variable's size: far enough for a missing term to stand clear of rounding
ULPS = 128  # by which rounding may move a value, or the terms that it is made of
DRAWS = 16  # of nearby points


class OutOfCalls(Exception):
    """A function has been called as often as it may be."""


def dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, np.float64)


class Function:
    """From a NumPy vector to a NumPy vector. It counts its calls, and remembers the last point."""

    def __init__(
        self, fun: Any, jac: Any, args: Any, name: str, x0: np.ndarray, stencil: Stencil
    ) -> None:
        if not callable(fun):
            raise TypeError(f"{name} must be a function, not {fun!r}.")
        self._name, self._stencil = name, stencil
        self._fun: Callable[[Any], Any] = lambda x: fun(x, *args)
        self._jac = (lambda x: jac(x, *args)) if callable(jac) else None
        self._traced: _Traced | None = None
        self.num_values, self.num_jacobians, self.max_calls = 1, 0, np.inf
        self.may_be_called: Callable[[np.ndarray], bool] = lambda x: True

        self._needs_jax = False
        try:
            unchanged = snapshot((fun, args))
            value = self._fun(x0.copy())
        except Exception as error:
            # Code that uses `x.at` runs only on JAX's arrays. But JAX would clamp a bad index.
            may_trace = not (callable(jac) or isinstance(error, IndexError))
            self._traced = _try_tracing(self._fun, x0) if may_trace else None
            if self._traced is None:
                raise
            value, self._needs_jax = self._traced.value(x0), True
        else:
            # A script that logs its points or counts its calls must not be handed a tracer.
            if not callable(jac) and (isinstance(value, jax.Array) or unchanged()):
                self._traced = _try_tracing(self._fun, x0)
        self.in_jax: Any = self._traced and self._traced.vector  # the same function, for tracers
        self._last = x0.tobytes(), self._as_vector(value)
        self.size = self._last[1].size

    @property
    def is_traced(self) -> bool:
        return self._traced is not None

    @property
    def spare_calls(self) -> float:
        """Those left for solving. A trace's result is always confirmed, however the run ends."""
        return self.max_calls - self.num_values - CLOSING_CALLS * self.is_traced

    @property
    def is_estimated(self) -> bool:
        return self._jac is None and self._traced is None

    def value(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() != self._last[0]:
            self._last = x.tobytes(), self._call(x)
        return self._last[1]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        shape = (self.size, x.size)
        if not self.may_be_called(x):
            return np.full(shape, np.nan)
        self.num_jacobians += 1
        if self._traced is not None:
            return np.asarray(self._traced(x)[1])
        if self._jac is None:
            return estimate_jacobian(self._call, x, self.value(x), self._stencil)
        matrix = dense(self._jac(x.copy()))
        if np.squeeze(matrix).shape != tuple(length for length in shape if length != 1):
            raise ValueError(f"The `jac` of {self._name} has shape {matrix.shape}, not {shape}.")
        return matrix.reshape(shape)

    def own_value(self, x: np.ndarray) -> np.ndarray:
        """From the user's callable, and never from its trace."""
        return self._call_own(x) if self.is_traced else self.value(x)

    def vet_trace(self, x0: np.ndarray) -> None:
        """Drop a trace that is wrong from the start, or that there are too few calls to check."""
        if self._traced is None:
            return
        is_sound = self.spare_calls > 1
        if is_sound and not self._needs_jax:
            is_sound = self._traced.gives(x0, self.value(x0))
            is_sound = is_sound and self._traced.gives(*self._nearby(x0, 1))
        if not is_sound:
            self._traced = self.in_jax = None

    def confirm(self, x: np.ndarray, claimed: float | None = None) -> bool:
        """Whether the user's callable gives at x what the solver saw. If not, any trace is dropped.

        A trace may have followed an `except` branch, or frozen a random draw. It must also be right
        beside x, where the certificate's gradients are. Afterwards `value(x)` is the user's own.
        """
        if self._traced is None:
            seen = self.value(x) if claimed is None else claimed
        # This call comes first, so that a cache of the last point cannot answer the next.
        beside, there = self._nearby(x, -1)
        here = self._call_own(x)
        self._last = x.tobytes(), here
        if self._traced is None:
            # A threaded sum may round anew at each call. Differences could not bear even that.
            with np.errstate(all="ignore"):
                terms = np.abs(there - here) / NEARBY * (self._jac is not None)
            return _is_close(seen, here, ULPS * np.finfo(float).eps * terms)
        if not (self._traced.gives(x, here) and self._traced.gives(beside, there)):
            self._traced = self.in_jax = None
        return self.is_traced

    def _nearby(self, x: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """A generic point beside x at which the function may be called, and its own value there."""
        random, (lower, upper) = np.random.default_rng(0), self._stencil[:2]
        with np.errstate(all="ignore"):
            for draw in range(DRAWS):
                step = side * NEARBY * self._stencil.sizes(x) * random.uniform(-1, 1, x.size)
                step = np.where((x + step < lower) | (x + step > upper), -step, step)
                point = np.clip(x + step / 2 ** (draw // 4), lower, upper)
                if self.may_be_called(point):
                    break
            else:
                point = x
            try:
                return point, self._call_own(point)
            except OutOfCalls:
                raise
            except (
                Exception
            ):  # The solver never asked for this point, which may be outside its domain.
                return point, np.full(self.size, np.nan)

    def _call(self, x: np.ndarray) -> np.ndarray:
        if self._traced is None or not self.may_be_called(x):
            return self._call_own(x)
        if self.spare_calls <= 0:
            raise OutOfCalls
        self.num_values += 1
        return self._as_vector(self._traced(x)[0])

    def _call_own(self, x: np.ndarray) -> np.ndarray:
        if not self.may_be_called(x):
            return np.full(self.size, np.nan)
        if self.num_values >= self.max_calls:
            raise OutOfCalls
        self.num_values += 1
        value = self._as_vector(self._fun(jnp.array(x) if self._needs_jax else x.copy()))
        if value.size != self.size:
            raise ValueError(f"{self._name} returned {self.size} numbers, and then {value.size}.")
        return value

    def _as_vector(self, value: Any) -> np.ndarray:
        """A copy. float32 is kept, since differences must know how many digits there are."""
        if value is None or np.iscomplexobj(value):
            raise TypeError(f"{self._name} must return real numbers, not {value!r}.")
        if isinstance(value, list | tuple) and value:
            value = np.concatenate([np.ravel(part) for part in value])
        narrow = getattr(value, "dtype", None) == np.float32
        return np.array(value, np.float32 if narrow else np.float64).ravel()


def _is_close(seen: Any, own: np.ndarray, slack: Any) -> bool:
    """Whether they differ by no more than `slack` and the rounding of `own`."""
    rounding, slack = ULPS * np.finfo(own.dtype).eps, np.nan_to_num(slack, posinf=0)
    return bool(np.all(np.isclose(seen, own, rounding, slack, equal_nan=True)))


def _try_tracing(fun: Callable[[Any], Any], x0: np.ndarray) -> "_Traced | None":
    with contextlib.suppress(Exception):
        traced = _Traced(fun, x0)
        traced.value(x0)
        return traced
    return None


class _Traced:
    """A function that JAX can trace. Calling it gives its value and Jacobian."""

    def __init__(self, fun: Callable[[Any], Any], x0: np.ndarray) -> None:
        def attempt(x: jax.Array) -> jax.Array | None:
            # If an exception ends a trace, JAX never frees the arrays that it had read.
            with contextlib.suppress(Exception):
                return jnp.ravel(jnp.asarray(fun(x)))
            return None

        jaxpr, reads = open_jaxpr(jax.make_jaxpr(attempt)(x0))
        if not jaxpr.outvars:
            raise TypeError("JAX cannot trace this function.")
        # As constants, the arrays that it reads would be folded, which can take minutes.
        # They pass through NumPy, since one that is committed to a GPU would take the solve there.
        self._reads, self._last = jax.device_put(jax.device_get(reads)), (b"", None)

        def vector(reads: list[jax.Array], x: jax.Array) -> jax.Array:
            return jax.core.eval_jaxpr(jaxpr, reads, x)[0]

        def value_and_rows(reads: list[jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
            # With any direction, the rows are subgradients even on a kink.
            value, _, pullback = linearize(lambda y: vector(reads, y), x, jnp.zeros_like(x))
            return value, jax.vmap(pullback)(jnp.eye(value.size, dtype=value.dtype))

        # As a leaf, and not as the function of a `Partial`, it takes its compiled solve with it.
        self.vector = jax.tree_util.Partial(operator.call, vector, self._reads)
        self._value_alone = jax.jit(vector)
        self._lowered = jax.jit(value_and_rows).lower(self._reads, x0)

    @functools.cached_property
    def _compiled(self) -> Any:
        return self._lowered.compile()

    def value(self, x: np.ndarray) -> np.ndarray:
        # A small problem compiles its Jacobian anyway, and a large one may have no room for it.
        is_small = x.size <= MAX_SMALL_SIZE
        return np.asarray(self(x)[0] if is_small else self._value_alone(self._reads, x))

    def gives(self, x: np.ndarray, own: np.ndarray) -> bool:
        """Whether its value at x is `own`, to rounding."""
        value = self.value(x)
        if value.shape != own.shape:
            return False
        if _is_close(value, own, 0):
            return True
        # Terms that cancel leave a larger error. Moving x in its last digits shows how large.
        shakes = np.random.default_rng(0).uniform(-ULPS, ULPS, (DRAWS, x.size))
        with np.errstate(all="ignore"):
            values = np.array([self.value(z) for z in x + x * shakes * np.finfo(own.dtype).eps])
            return _is_close(value, own, 8 * np.fmax.reduce(np.abs(values - value)))

    def __call__(self, x: np.ndarray) -> Any:
        if x.tobytes() != self._last[0]:
            self._last = x.tobytes(), self._compiled(self._reads, x)
        return self._last[1]
