"""The state that users hold and store: the outer loop's variables, packed into a few arrays.

Each array that a compiled call returns costs time, and the loop has about a hundred.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._jax.leaves import is_concrete
from jaxgoldstein._loop.variables import Run

FORMAT_VERSION = 1


class State(NamedTuple):
    """All that the next step needs, as a pytree of plain arrays.

    Attributes:
        version: The format version.
        status: `Status.RUNNING` until the solve ends.
        num_evals: Evaluations so far.
        num_steps: Accepted steps so far.
        x: (n,) the best point so far, flattened as `ravel_pytree` does.
        fun: The objective there.
        workspace: The method's own arrays. Their meaning is private to the format version.
    """

    version: Array
    status: Array
    num_evals: Array
    num_steps: Array
    x: Array
    fun: Array
    workspace: tuple[Array, ...]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Named NumPy arrays, as `numpy.savez(file, **arrays)` takes them."""
        named = dict(zip(self._fields[:-1], self, strict=False))
        named |= {f"workspace_{index}": array for index, array in enumerate(self.workspace)}
        return {name: np.asarray(array) for name, array in named.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "State":
        """The state that `to_arrays` gave. `numpy.load(file)` is such a mapping."""
        num_tables = sum(name.startswith("workspace_") for name in arrays)
        tables = [f"workspace_{index}" for index in range(max(num_tables, 2))]
        _check_version(arrays.get("version", FORMAT_VERSION))
        missing = [name for name in (*cls._fields[:-1], *tables) if name not in arrays]
        if missing:
            raise ValueError(f"`arrays` is not a saved state: it lacks {', '.join(missing)}.")
        if jnp.result_type(arrays["x"]) != arrays["x"].dtype:
            raise ValueError(
                "This state was saved in float64. Turn on `jax_enable_x64` to open it."
            )
        fields: dict[str, Any] = {name: jnp.asarray(arrays[name]) for name in cls._fields[:-1]}
        return cls(**fields, workspace=tuple(jnp.asarray(arrays[name]) for name in tables))


def check_state(state: Any, name: str) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"`{name}` must be a `jaxgoldstein.State`, such as `result.state`, not a "
            f"{type(state).__name__}. Open saved arrays with `State.from_arrays`."
        )
    if is_concrete(state.version):
        _check_version(state.version)


def _check_version(version: Any) -> None:
    if np.any(np.asarray(version) != FORMAT_VERSION):
        raise ValueError(
            f"This state has format version {np.max(version)}, and this release of jaxgoldstein "
            f"reads version {FORMAT_VERSION}. Upgrade jaxgoldstein."
        )


def pack(run: Run) -> State:
    leaves, dtype = jax.tree.leaves(run), run.best.x.dtype
    groups = [[leaf for leaf in leaves if _group(leaf, dtype) == group] for group in range(3)]
    reals = jnp.concatenate([leaf.ravel() for leaf in groups[0]])
    integers = jnp.concatenate([lax.convert_element_type(a, jnp.int32).ravel() for a in groups[1]])
    counters = (jnp.int32(FORMAT_VERSION), run.status, run.num_evals, run.num_steps)
    return State(*counters, run.best.x, run.best.values[0], (reals, integers, *groups[2]))


def unpack(state: State, like: Run, name: str) -> Run:
    """The inverse of `pack`. `like` gives the shapes that this problem and method need."""
    expected = jax.eval_shape(pack, like)
    if [(a.shape, a.dtype) for a in jax.tree.leaves(state)] != [
        (a.shape, a.dtype) for a in jax.tree.leaves(expected)
    ]:
        raise ValueError(
            f"`{name}` does not fit this solve. It must come from a single problem with the same "
            "shapes, dtype, constraints, `method` and `history`; for a batch, use `jax.vmap`."
        )
    reals, integers, *tables = state.workspace
    vectors, offsets = (reals, integers), [0, 0]

    def next_leaf(shape: Any) -> Array:
        group = _group(shape, reals.dtype)
        if group == 2:
            return tables.pop(0)
        offsets[group] += shape.size
        part = vectors[group][offsets[group] - shape.size : offsets[group]]
        return lax.convert_element_type(part, shape.dtype).reshape(shape.shape)

    return jax.tree.map(next_leaf, like)


def _group(leaf: Any, dtype: Any) -> int:
    """0 for a real scalar or vector, 1 for an integer one, and 2 for an array kept apart."""
    if leaf.ndim <= 1 and leaf.dtype in (dtype, jnp.int32, jnp.uint32, jnp.bool_):
        return 0 if leaf.dtype == dtype else 1
    return 2
