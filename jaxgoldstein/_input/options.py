"""Checks a solve's options, and fills in those left out."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._jax.leaves import is_array, is_concrete, is_key, is_number
from jaxgoldstein._loop.method import Method, as_method
from jaxgoldstein.accelerators._barrier_bfgs.settings import MEMORY
from jaxgoldstein.searches._base import Tolerances
from jaxgoldstein.searches._min_norm import MAX_FULL_SIZE, capacity

MAX_COUNT = 2**30  # counters are int32, and must have room to pass their limit
MAX_BYTES = 8 * 2**30
DEFAULT_HISTORY = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    tolerances: Tolerances
    max_evals: Any
    key: Any
    method: Method = dataclasses.field(metadata={"static": True})
    history: int = dataclasses.field(metadata={"static": True})
    derivatives: str = dataclasses.field(metadata={"static": True})
    # Under `vmap`, how many lanes advance together. Only `sweep` sets it.
    batch_size: int | None = dataclasses.field(default=None, metadata={"static": True})

    def tolerances_like(self, x: Array) -> Tolerances:
        return jax.tree.map(lambda value: jnp.asarray(value, x.dtype), self.tolerances)

    def budget(self, size: int) -> Array:
        if self.max_evals is not None:
            return _as_count(self.max_evals)
        if self.method.accelerator is None:
            return jnp.int32(200_000)
        return jnp.int32(max(20_000, 50 * size) if size <= MAX_FULL_SIZE else 20_000)

    def key_data(self) -> Array:
        if self.key is None:
            return jnp.zeros(2, jnp.uint32)
        words = jax.random.key_data(self.key)
        return words[:2] if words.size == 2 else words[:2] + 3 * words[-2:]

    def are_valid(self, x: Array) -> Array:
        valid = self.budget(x.size) >= 1
        for value in jax.tree.leaves(self.tolerances_like(x)):
            valid &= (value > 0) & (value < jnp.inf)
        return valid


def read_options(
    method: Any, tolerances: Tolerances, max_evals: Any, key: Any, history: Any, derivatives: Any
) -> Options:
    for name, value in tolerances._asdict().items():
        if _is_known_scalar(value, name) and not 0 < float(value) < np.inf:
            raise ValueError(f"`{name}` must be positive and finite, or None, not {value}.")
    if _is_known_scalar(max_evals, "max_evals"):
        if not float(max_evals) >= 1:
            raise ValueError(f"`max_evals` must be at least 1, or None, not {max_evals}.")
        max_evals = np.int32(min(float(max_evals), MAX_COUNT))
    check_key(key)
    if not isinstance(derivatives, str) or derivatives not in ("strict", "warn", "least-norm"):
        raise ValueError(
            f'`derivatives` must be "strict", "warn" or "least-norm", not {derivatives!r}.'
        )
    tolerances = jax.tree.map(lambda a: float(a) if is_number(a) else a, tolerances)
    return Options(
        tolerances, max_evals, key, as_method(method), read_history(history), derivatives
    )


def read_pause(evals: Any) -> Any:
    """The evaluations after which a run pauses, as a count that cannot wrap around."""
    if evals is None:
        return np.int32(MAX_COUNT)
    if not _is_known_scalar(evals, "evals"):
        return _as_count(evals)
    if np.isnan(float(evals)):
        raise ValueError("`evals` must be a number of evaluations, or None, not NaN.")
    return np.int32(np.clip(float(evals), 0, MAX_COUNT))


def read_seconds(seconds: Any) -> float:
    if not _is_known_scalar(seconds, "max_seconds"):
        return np.inf
    if not float(seconds) > 0:
        raise ValueError(f"`max_seconds` must be positive, or None, not {seconds}.")
    return float(seconds)


def check_memory(options: Options, size: int, dtype: Any) -> None:
    """Refuse a solve whose buffers, each a multiple of the number of variables, are too large."""
    accelerator = options.method.accelerator
    memory = getattr(accelerator, "memory", None) or MEMORY
    vectors = 4 * capacity(size) + 2 * memory + options.history + 40
    needed = (vectors * size + 4 * options.history) * jnp.dtype(dtype).itemsize
    if needed > MAX_BYTES:
        raise ValueError(
            f"This solve needs {needed / 2**30:,.0f} GiB of memory for its buffers, and the limit "
            f"is {MAX_BYTES // 2**30} GiB. `x0` has {size:,} entries: use fewer, or float32, or a "
            "smaller `history` or accelerator `memory`."
        )


def _as_count(number: Any) -> Array:
    wanted = jnp.asarray(number)
    wanted = wanted.astype(jnp.promote_types(wanted.dtype, jnp.result_type(float)))
    return jnp.minimum(wanted, MAX_COUNT).astype(jnp.int32)


def _is_known_scalar(value: Any, name: str) -> bool:
    if value is None:
        return False
    numeric = is_array(value) or is_number(value)
    if not numeric or np.dtype(getattr(value, "dtype", type(value))).kind not in "fiuV":
        raise TypeError(f"`{name}` must be a real number, or None, not {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(
            f"`{name}` must be a scalar, not an array of shape {np.shape(value)}. To try several "
            "values, use `jax.vmap`."
        )
    return is_concrete(value)


def check_key(key: Any) -> None:
    if key is None:
        return
    typed = is_array(key) and is_key(key)
    if not typed and not (is_array(key) and key.dtype == np.uint32 and key.ndim > 0):
        raise TypeError(f"`key` must be a JAX key, such as `jax.random.key(0)`, not {key!r}.")
    if key.ndim != (0 if typed else 1):
        raise ValueError("`key` must be a single key. To try several, use `jax.vmap`.")


def read_history(history: Any) -> int:
    if history is None or isinstance(history, bool):
        return DEFAULT_HISTORY if history else 0
    advice = f"`history` must be True, False, or a number of entries from 2 up, not {history!r}."
    try:
        length = operator.index(history)
    except TypeError as error:
        raise TypeError(advice) from error
    if length < 0 or length == 1:
        raise ValueError(advice)
    return length
