"""The state that users hold and store."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._jax.leaves import is_concrete
from jaxgoldstein._output.workspace import Workspace

FORMAT_VERSION = 2


class State(NamedTuple):
    """All that the next step needs, as a pytree of plain arrays.

    Attributes:
        version: The format version.
        status: `Status.RUNNING` until the solve ends.
        num_evals: Evaluations so far.
        num_steps: Accepted steps so far.
        x: (n,) the best point so far, flattened as `ravel_pytree` does.
        fun: The objective there.
        workspace: The rest of the result, and the method's scratch. Its contents are private.
    """

    version: Array
    status: Array
    num_evals: Array
    num_steps: Array
    x: Array
    fun: Array
    workspace: Workspace | tuple[Array, ...]  # a tuple in format 1

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Named NumPy arrays, as `numpy.savez(file, **arrays)` takes them."""
        *figures, workspace = jax.tree.map(np.asarray, self)
        if not isinstance(workspace, Workspace):
            workspace = {f"workspace_{index}": array for index, array in enumerate(workspace)}
        return dict(zip(_FIGURES, figures, strict=True)) | dict(workspace)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "State":
        """A state that this release or an earlier one saved.

        Args:
            arrays: What `to_arrays` gave, such as `numpy.load(file)`; or what Orbax restores when
                it is given no target.
        """
        _check_version(arrays.get("version", FORMAT_VERSION))
        _require(arrays, _FIGURES)
        if jnp.result_type(arrays["x"]) != arrays["x"].dtype:
            raise ValueError(
                "This state was saved in float64. Turn on `jax_enable_x64` to open it."
            )
        figures: dict[str, Any] = {name: jnp.asarray(arrays[name]) for name in _FIGURES}
        read = _read_format_1 if np.all(np.asarray(arrays["version"]) == 1) else _read_format_2
        return cls(**figures, workspace=read(arrays))


_FIGURES = State._fields[:-1]


def _read_format_1(arrays: Mapping[str, Any]) -> tuple[Array, ...]:
    if "workspace" in arrays:
        return tuple(map(jnp.asarray, arrays["workspace"]))
    number = sum(name.startswith("workspace_") for name in arrays)
    names = [f"workspace_{index}" for index in range(max(number, 2))]
    _require(arrays, names)
    return tuple(jnp.asarray(arrays[name]) for name in names)


def _read_format_2(arrays: Mapping[str, Any]) -> Workspace:
    if "workspace" in arrays:
        return Workspace.from_buffers(arrays["workspace"])
    _require(arrays, ["result.best.x", "result.status"])
    named = {name: jnp.asarray(arrays[name]) for name in arrays if "." in name}

    def pack_one(named: dict[str, Array]) -> Workspace:
        return Workspace.pack(named, named["result.best.x"].dtype)

    pack: Any = pack_one
    for _ in range(np.ndim(arrays["status"])):
        pack = jax.vmap(pack)
    return jax.jit(pack)(named)


def _require(arrays: Mapping[str, Any], names: Any) -> None:
    if missing := [name for name in names if name not in arrays]:
        raise ValueError(f"`arrays` is not a saved state: it lacks {', '.join(missing)}.")


def check_state(state: Any, name: str) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"`{name}` must be a `jaxgoldstein.State`, such as `result.state`, not a "
            f"{type(state).__name__}. Open saved arrays with `State.from_arrays`."
        )
    if is_concrete(state.version):
        _check_version(state.version)


def is_known(version: Any) -> Any:
    return (version >= 1) & (version <= FORMAT_VERSION)


def _check_version(version: Any) -> None:
    if not np.all(is_known(np.asarray(version))):
        raise ValueError(
            f"This state has format version {np.max(version)}, and this release of jaxgoldstein "
            f"reads versions up to {FORMAT_VERSION}. Upgrade jaxgoldstein."
        )
