"""A fit's state: a plain dictionary of arrays, which any checkpointer can store.

Each entry is named after its path in `Run`. Those names are a stored format.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._jax.leaves import is_concrete, is_key
from jaxgoldstein._loop import recording
from jaxgoldstein._training.epochs import Run

FORMAT = 1

State = dict[str, Array]


def store(run: Run) -> State:
    """Orbax refuses empty arrays, and NumPy refuses typed keys."""
    arrays = {name: _raw(leaf) for name, leaf in _named(run) if leaf.size}
    return arrays | {"format": jnp.asarray(FORMAT, jnp.int32)}


def load(state: Any, like: Run) -> Run:
    """`like` is a new run of the same call."""
    if not isinstance(state, Mapping) or "format" not in state:
        raise TypeError(f"`resume` must be the `state` of a result of `fit`, not {type(state)}.")
    if is_concrete(state["format"]) and np.any(np.asarray(state["format"]) > FORMAT):
        raise ValueError("`resume` was saved by a later release of jaxgoldstein. Upgrade it.")
    bare = like._replace(history=None)
    names = {"format", *(name for name, _ in _named(bare))}
    if unread := [name for name in state if name not in names and not name.startswith("history.")]:
        raise _misfit(f"has an entry `{unread[0]}` that this call has no place for")
    run = _filled(state, bare)
    if like.history is None:
        return run
    length = len(state.get("history.slots.step", like.history.slots.step))
    slots = jax.tree.map(lambda a: jnp.zeros((length, *a.shape[1:]), a.dtype), like.history.slots)
    stored = _filled(state, like.history._replace(slots=slots), "history.")
    return run._replace(history=_resized(stored, like.history))


def _filled(state: Mapping[str, Any], like: Any, prefix: str = "") -> Any:
    def read(name: str, leaf: Array) -> Array:
        if not leaf.size:
            return leaf
        if name not in state:
            raise _misfit(f"lacks `{name}`")
        stored, wanted = np.asarray(a) if is_concrete(a := state[name]) else a, _raw(leaf)
        if stored.dtype == np.dtype("V2"):  # bfloat16, as NumPy reads it from a file
            stored = stored.view(wanted.dtype)
        if (stored.shape, stored.dtype) != (wanted.shape, wanted.dtype):
            raise _misfit(
                f"has {stored.dtype}{list(stored.shape)} at `{name}`, not {jax.typeof(wanted)}"
            )
        if is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(leaf))
        return jnp.asarray(stored)

    leaves = [read(prefix + name, leaf) for name, leaf in _named(like)]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _resized(stored: recording.Recorder, new: recording.Recorder) -> recording.Recorder:
    """`history=True` grows with `epochs`. A record that holds every epoch can be played again."""
    if stored.slots.step.shape == new.slots.step.shape:
        return stored
    if is_concrete(stored.stride) and stored.stride > 1:
        raise _misfit("has a history of another length, from which epochs were dropped")

    def replay(recorder: recording.Recorder, entry: recording.History) -> tuple[Any, None]:
        return recording.record(recorder, entry.step > 0, *entry), None

    slots = jax.tree.map(lambda a, b: jnp.broadcast_to(b[0], a.shape), new.slots, stored.slots)
    return lax.scan(replay, new._replace(slots=slots), stored.slots)[0]


def _named(tree: Any) -> list[tuple[str, Array]]:
    pairs = jax.tree.leaves_with_path(tree)
    return [(jax.tree_util.keystr(path, simple=True, separator="."), a) for path, a in pairs]


def _raw(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def _misfit(fault: str) -> ValueError:
    return ValueError(
        f"`resume` does not fit this call: it {fault}. Pass the model, optimiser, constraints, "
        "`validation` and `history` of the call that saved it."
    )
