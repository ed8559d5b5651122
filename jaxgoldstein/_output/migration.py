"""Opens what any release saved, inside any pytree."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgoldstein._output.certificate import Certificate
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import NamelessState, State, by_field, may_share_solve
from jaxgoldstein._output.workspace import buffer_names

Path = tuple[str, ...]

_NEWER_FIELDS = ("kinks", "ineq_tolerance")  # a certificate of format 1 lacks these; 0 is its value
_NEWER_LEARNER = ("learner", "response")  # in a state of `constrained`
_NUM_FIGURES = len(State._fields) - 1


class _Part(NamedTuple):
    """A leaf of `like`, or a whole state."""

    path: Path
    like: Any
    is_optional: bool


def migrate(stored: Any, like: Any) -> Any:
    """Open a checkpoint that this release or an earlier one saved.

    Args:
        stored: What Orbax restores with no target, or `flax.serialization.msgpack_restore` gives;
            a list of the leaves in order, as an Equinox file holds them; or an unpickled pytree.
        like: The same pytree as it is built today, with states from `init`. It may hold any other
            leaves, such as a model's parameters. Only their shapes and dtypes count.

    Returns:
        A pytree like `like`, with the stored values. An older `State` keeps its own workspace until
        a solver has read it.

    Raises:
        ValueError: If `stored` lacks a part of `like`, has more, or has other shapes or dtypes.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxgoldstein as jg
        >>> solver = jg.Solver(lambda x: jnp.sum(jnp.abs(x - 1)), jnp.zeros(2))
        >>> leaves = jax.tree.leaves(solver.run(solver.init()))
        >>> print(solver.result(jg.migrate(leaves, solver.init())).success)
        True
    """
    if stored is None or (jax.tree_util.all_leaves([stored]) and not isinstance(stored, Mapping)):
        raise TypeError(
            "`stored` must be what Orbax or Flax reads with no target, or a list of the leaves in "
            f"order, not a {type(stored).__name__}. Read the file first."
        )
    older, errors = jax.tree.map(_as_an_older_fit, like, is_leaf=_is_result), []
    # Unpickling has already given an older learner what it lacked.
    for target, lacking in ((like, None), (older, None), (older, _NEWER_LEARNER)):
        try:
            return _opened(stored, target, lacking)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _as_an_older_fit(node: Any) -> Any:
    """Its result had no state."""
    return node._replace(state=None) if _is_result(node) and type(node.state) is dict else node


def _opened(stored: Any, like: Any, lacking: tuple[str, str] | None) -> Any:
    """Leaves whose paths pass through `lacking` were not stored, and begin at 0."""
    pairs, treedef = jax.tree.flatten_with_path(like, is_leaf=_is_state)
    newer = [
        (*_path(keys), field)
        for keys, node in jax.tree.leaves_with_path(like, lambda a: isinstance(a, Certificate))
        if isinstance(node, Certificate)
        for field in _NEWER_FIELDS
    ]
    parts = [
        _Part(_path(keys), leaf, any(_path(keys[: len(path)]) == path for path in newer))
        for keys, leaf in pairs
    ]

    def is_lacking(part: _Part) -> bool:
        return any(pair == lacking for pair in itertools.pairwise(part.path))

    held = [part for part in parts if not is_lacking(part)]
    if type(stored) in (list, tuple) and jax.tree_util.all_leaves(stored):
        found = iter(_in_order(held, [a for a in stored if _has_data(a)]))
    else:
        found = iter(_by_name(held, stored))
    leaves = [
        jnp.zeros(part.like.shape, part.like.dtype) if is_lacking(part) else next(found)
        for part in parts
    ]
    return jax.tree.unflatten(treedef, leaves)


def _by_name(parts: list[_Part], stored: Any) -> list[Any]:
    stored = dict(stored) if isinstance(stored, Mapping) else stored
    left = {_path(keys): leaf for keys, leaf in jax.tree.leaves_with_path(stored)}
    found = []
    for part in parts:
        if _is_state(part.like):
            fields: dict[str, Any] = {}
            for path in [path for path in left if path[: len(part.path)] == part.path]:
                field, *names = path[len(part.path) :] or ("",)
                leaf = left.pop(path)
                fields[field] = fields.get(field, {}) | {names[0]: leaf} if names else leaf
            found.append(_state(part, fields))
        else:
            found.append(_leaf(part, left.pop(part.path)) if part.path in left else _absent(part))
    if unread := [path for path, leaf in left.items() if _has_data(leaf) and np.size(leaf)]:
        raise _misfit(unread[0], "`like` has no place for it")
    return found


def _in_order(parts: list[_Part], leaves: list[Any]) -> list[Any]:
    found: list[Any] = []
    left = leaves[::-1]
    for number, part in enumerate(parts):
        # Whether an empty array is a leaf depends on the release.
        while left and np.size(left[-1]) == 0:
            left.pop()
        if _is_state(part.like):
            return found + _from_state_on(parts[number:], left[::-1])
        is_stored = left and _has_data(part.like) and 0 not in np.shape(part.like)
        if is_stored and (not part.is_optional or _fault(part.like, left[-1]) is None):
            found.append(_leaf(part, left.pop()))
        else:
            found.append(_absent(part))
    if any(map(np.size, left)):
        raise _misfit((), "it has more leaves")
    return found


def _from_state_on(parts: list[_Part], leaves: list[Any]) -> list[Any]:
    """Only a workspace with an index tells its length. Another ends where the rest fits."""
    figures, rest = leaves[:_NUM_FIGURES], leaves[_NUM_FIGURES:]
    if len(rest) < 2:
        raise _misfit(parts[0].path, "it has too few leaves")
    fields = dict(zip(State._fields, figures, strict=False))
    if names := buffer_names(rest[0]):
        state = _state(parts[0], fields | {"workspace": dict(zip(names, rest, strict=False))})
        return [state, *_in_order(parts[1:], rest[len(names) :])]
    _check_figures(parts[0], fields)
    for length in range(2, len(rest) + 1):
        if _fault(figures[0], rest[length - 1]) is None:
            break  # No workspace holds a lone counter, so this is beyond its end.
        try:
            others = _in_order(parts[1:], rest[length:])
        except ValueError:
            continue
        return [_state(parts[0], fields | {"workspace": rest[:length]}), *others]
    raise _misfit(parts[0].path, "the leaves after this state have other shapes or dtypes")


def _state(part: _Part, fields: dict[str, Any]) -> Any:
    fields = by_field(fields)
    _check_figures(part, fields)
    if isinstance(part.like, NamelessState):
        return part.like.from_state_dict(fields)
    state = State.from_arrays(fields)
    if not may_share_solve(state, part.like):
        raise _misfit(part.path, "this state has another number of constraints")
    return state


def _check_figures(part: _Part, fields: dict[str, Any]) -> None:
    for name, like in zip(State._fields[:-1], part.like, strict=False):
        if fault := _fault(like, fields[name]) if name in fields else "it is missing":
            raise _misfit((*part.path, name), fault)


def _leaf(part: _Part, stored: Any) -> Any:
    like = part.like
    if not _has_data(like):
        return stored
    if fault := _fault(like, stored):
        raise _misfit(part.path, fault)
    if not hasattr(like, "dtype"):
        return np.asarray(stored).item()
    if getattr(stored, "dtype", None) == np.dtype("V2"):
        stored = stored.view(like.dtype)
    if isinstance(like, np.ndarray | np.generic):
        return np.array(stored, like.dtype)
    return (
        stored
        if jnp.issubdtype(like.dtype, jax.dtypes.prng_key)
        else jnp.asarray(stored, like.dtype)
    )


def _absent(part: _Part) -> Any:
    if not _has_data(part.like):
        return part.like
    if part.is_optional or 0 in np.shape(part.like):
        return jnp.zeros(part.like.shape, part.like.dtype)
    raise _misfit(part.path, "it is missing")


def _fault(like: Any, stored: Any) -> str | None:
    """Why `stored` cannot stand for `like`."""
    if not _has_data(stored):
        return f"it is a {type(stored).__name__}"
    if np.shape(stored) != np.shape(like):
        return f"its shape is {np.shape(stored)}, not {np.shape(like)}"
    dtype = stored.dtype if hasattr(stored, "dtype") else np.asarray(stored).dtype
    if not hasattr(like, "dtype") or dtype == like.dtype:
        return None
    if dtype == np.dtype("V2") and like.dtype == jnp.bfloat16:  # as NumPy reads it from a file
        return None
    # A number that was Python's when it was saved has no width of its own.
    if type(stored) in (int, float) and jnp.issubdtype(like.dtype, jnp.inexact):
        return None
    are_integers = all(jnp.issubdtype(kind, jnp.integer) for kind in (dtype, like.dtype))
    if are_integers and np.ndim(stored) == 0 and np.asarray(stored).astype(like.dtype) == stored:
        return None
    hint = ". Turn on `jax_enable_x64`" if dtype == np.float64 else ""
    return f"its dtype is {dtype}, not {like.dtype}{hint}"


def _is_result(node: Any) -> bool:
    return isinstance(node, Result)


def _is_state(node: Any) -> bool:
    return isinstance(node, State | NamelessState)


def _has_data(leaf: Any) -> bool:
    """A function or a string is a leaf too, but no file of arrays holds it."""
    return isinstance(leaf, int | float | complex) or (
        hasattr(leaf, "dtype") and hasattr(leaf, "shape") and not callable(leaf)
    )


def _path(keys: Sequence[Any]) -> Path:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)


def _misfit(path: Path, reason: str) -> ValueError:
    place = f" at `{'/'.join(path)}`" if path else ""
    return ValueError(f"`jg.migrate`: `stored` does not fit `like`{place}: {reason}.")
