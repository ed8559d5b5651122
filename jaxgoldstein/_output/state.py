"""The state that users hold and store."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._jax.leaves import is_concrete
from jaxgoldstein._output.flax import KnownToFlax
from jaxgoldstein._output.workspace import Workspace, read_workspace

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
        _check_workspace(self.workspace)
        *figures, workspace = jax.tree.map(np.asarray, self)
        if not isinstance(workspace, Workspace):
            workspace = {f"workspace_{index}": array for index, array in enumerate(workspace)}
        return dict(zip(_FIGURES, figures, strict=True)) | dict(workspace)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "State":
        """A state that this release or an earlier one saved.

        Args:
            arrays: What `to_arrays` gave, such as `numpy.load(file)`; or what Orbax or Flax reads
                with no target. For a state inside another pytree, use `migrate`.
        """
        _check_version(arrays.get("version", FORMAT_VERSION))
        _require(arrays, _FIGURES)
        if jnp.result_type(arrays["x"]) != arrays["x"].dtype:
            raise ValueError(
                "This state was saved in float64. Turn on `jax_enable_x64` to open it."
            )
        figures: dict[str, Any] = {name: jnp.asarray(arrays[name]) for name in _FIGURES}
        if "workspace" in arrays:
            return cls(**figures, workspace=read_workspace(arrays["workspace"]))
        read = _read_format_1 if np.all(np.asarray(arrays["version"]) == 1) else _read_format_2
        return cls(**figures, workspace=read(arrays))


_FIGURES = State._fields[:-1]


@jax.tree_util.register_pytree_with_keys_class
class NamelessState(KnownToFlax):
    """A state inside an optimiser's. Its fields have numbers, so optax finds no second `status`."""

    def __init__(self, *fields: Any) -> None:
        self.state = State(*fields)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.state)

    def renewed(self, like: "NamelessState") -> "NamelessState":
        """With the structure of `like`. A workspace of another structure gives way to a blank."""
        if not may_share_solve(self.state, like.state):
            raise ValueError("This state is that of an optimiser with other constraints.")
        if jax.tree.structure(self) == jax.tree.structure(like):  # type: ignore[operator]
            return self
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like.state.workspace)
        return NamelessState(*self.state._replace(workspace=blank))

    def to_state_dict(self) -> dict[str, Any]:
        *figures, workspace = self
        fields = (
            *figures,
            workspace.to_state_dict() if isinstance(workspace, Workspace) else _numbered(workspace),
        )
        return _numbered(fields)

    def from_state_dict(self, stored: dict[str, Any]) -> "NamelessState":
        fields = by_field(stored)
        _require(fields, State._fields)
        if np.all(np.asarray(fields["version"]) > 1) and np.any(
            jax.tree.leaves(fields["workspace"])[0]
        ):
            return NamelessState(*State.from_arrays(fields)).renewed(self)
        # It is of format 1, or was saved with a blank workspace, which has no index.
        return NamelessState(*(jnp.asarray(fields[name]) for name in _FIGURES), ()).renewed(self)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.SequenceKey(i), field) for i, field in enumerate(self)], None

    @classmethod
    def tree_unflatten(cls, static: None, fields: Any) -> "NamelessState":
        return cls(*fields)


def by_field(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored state's fields by name, whether it had names or numbers."""
    names = _numbered(State._fields)
    return {names.get(key, key): field for key, field in stored.items()}


def _numbered(fields: Any) -> dict[str, Any]:
    return {str(number): field for number, field in enumerate(fields)}


def may_share_solve(*states: State) -> bool:
    """Whether they have as many constraints, as far as their workspaces tell."""
    spaces = [state.workspace for state in states if isinstance(state.workspace, Workspace)]
    return len({workspace.shape_of("result.best.values") for workspace in spaces}) <= 1


def _read_format_1(arrays: Mapping[str, Any]) -> tuple[Array, ...]:
    number = sum(name.startswith("workspace_") for name in arrays)
    names = [f"workspace_{index}" for index in range(max(number, 2))]
    _require(arrays, names)
    return tuple(jnp.asarray(arrays[name]) for name in names)


def _read_format_2(arrays: Mapping[str, Any]) -> Workspace:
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
            f"{type(state).__name__}. Open saved arrays with `State.from_arrays` or `jg.migrate`."
        )
    if is_concrete(state.version):
        _check_version(state.version)
        _check_workspace(state.workspace)


def _check_workspace(workspace: Any) -> None:
    if isinstance(workspace, Workspace):
        is_sound = workspace.has_own_index()
        is_sound = not is_concrete(is_sound) or is_sound
    else:
        is_sound = isinstance(workspace, tuple)
    if not is_sound:
        raise ValueError(
            "This state was restored into a target of another release or method, which would "
            "misread it. Read the checkpoint with no target, and pass it to `jg.migrate`."
        )


def is_known(version: Any) -> Any:
    return (version >= 1) & (version <= FORMAT_VERSION)


def _check_version(version: Any) -> None:
    if not np.all(is_known(np.asarray(version))):
        raise ValueError(
            f"This state has format version {np.max(version)}, and this release of jaxgoldstein "
            f"reads versions up to {FORMAT_VERSION}. Upgrade jaxgoldstein."
        )
