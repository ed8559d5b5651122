"""What a model of Flax or Equinox holds besides its parameters, and its inference mode.

Running statistics and random streams are *buffers*: a step carries them on, and no optimiser sees
them. An NNX module changes its own. With Equinox and Linen, the loss returns the new ones in `aux`.
"""

import dataclasses
import sys
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._jax.leaves import is_key

Buffers = list[list[Array]]  # the leaves of each buffer


class _Buffer(NamedTuple):
    place: int
    treedef: Hashable
    collection: str | None  # of Linen's


@dataclasses.dataclass(frozen=True)
class Packing:
    """How the user's `params` are made of what is trained, and of buffers."""

    treedef: Any
    buffers: tuple[_Buffer, ...]
    ties: tuple[tuple[int, int], ...]  # a place, and the first one that holds the same variable

    def join(self, trained: Any, buffers: Buffers) -> tuple[Any, list[Any]]:
        """The user's pytree, and the node in it of each buffer."""
        nodes = self.treedef.flatten_up_to(trained)
        for buffer, leaves in zip(self.buffers, buffers, strict=True):
            nodes[buffer.place] = jax.tree.unflatten(buffer.treedef, leaves)  # type: ignore[arg-type]
        for place, first in self.ties:
            nodes[place] = nodes[first]
        return self.treedef.unflatten(nodes), [nodes[buffer.place] for buffer in self.buffers]

    def renewed(self, buffers: Buffers, used: list[list[Any]], aux: Any) -> Buffers:
        """The buffers after a step. `used` has the nodes that each function was given."""
        states = iter(_nodes(aux, _is_state))
        collections = {
            name: iter(jax.tree.leaves(tree)) for name, tree in _collections(aux).items()
        }

        def renew(buffer: _Buffer, old: list[Array], *nodes: Any) -> list[Array]:
            new: list[Any]
            if buffer.collection in collections:
                new = [next(collections[buffer.collection], None)]
            elif _is_state(nodes[0]):
                new = jax.tree.leaves(next(states, old))
            else:
                versions = [jax.tree.leaves(node) for node in nodes]
                new = next((a for a in versions if list(map(id, a)) != list(map(id, old))), old)
            if [getattr(a, "shape", None) for a in new] != [a.shape for a in old]:
                raise ValueError("The model's new state must be shaped like that in `params`.")
            return [
                a if a.dtype == b.dtype else a.astype(b.dtype)
                for a, b in zip(new, old, strict=True)
            ]

        return list(map(renew, self.buffers, buffers, *used))


def split(params: Any, collections: Collection[str]) -> tuple[Any, Buffers, Packing | None]:
    """`params` with None for each buffer and each repeated variable; the buffers; the way back."""
    pairs, treedef = jax.tree.flatten_with_path(params, lambda a: _is_variable(a) or _is_state(a))
    trained, arrays, buffers, ties, firsts = [], [], [], [], dict[int, int]()
    for place, (path, node) in enumerate(pairs):
        name = getattr(path[0], "key", None) if path else None
        name = name if name in collections else None
        if _is_variable(node) and firsts.setdefault(id(node), place) != place:
            ties.append((place, firsts[id(node)]))
            node = None
        elif name or _is_state(node) or (_is_variable(node) and not _is(node, "flax.nnx", "Param")):
            leaves, structure = jax.tree.flatten(node)
            arrays.append(list(map(_strongly_typed, leaves)))
            buffers.append(_Buffer(place, structure, name))
            node = None
        trained.append(node)
    if not buffers and not ties:
        return params, [], None
    packing = Packing(treedef, tuple(buffers), tuple(ties))
    return jax.tree.unflatten(treedef, trained), arrays, packing


def other_collections(params: Any) -> list[str]:
    """If `params` may be the variables of a Linen module, the names besides "params"."""
    is_linen = isinstance(params, Mapping) and "params" in params
    return [name for name in params if name != "params"] if is_linen else []


def returned_collections(params: Any, aux: Any) -> list[str]:
    """Those of which `aux` holds a new version."""
    found = _collections(aux)
    return [
        name
        for name in other_collections(params)
        if isinstance(found.get(name), Mapping) and _paths(found[name]) == _paths(params[name])
    ]


def check_state_is_returned(params: Any, aux: Any) -> None:
    """Equinox's batch norm would otherwise be judged on statistics that it never gathered."""
    norms = _nodes(params, lambda a: _is(a, "equinox.nn", "BatchNorm"))
    is_missing = len(_nodes(aux, _is_state)) < len(_nodes(params, _is_state))
    if is_missing and not all(norm.inference for norm in norms):
        raise TypeError(
            "`params` holds an Equinox `State`. Return the new one from the loss, as "
            "`(value, state)`, and pass `has_aux=True`."
        )


def in_inference_mode(params: Any) -> Any:
    """An NNX module is changed in place, so `params` must be a copy."""
    for module in _nodes(params, lambda a: _is(a, "flax.nnx", "Module")):
        module.eval()
    if _nodes(params, lambda a: _is(a, "equinox", "Module")):
        return sys.modules["equinox"].nn.inference_mode(params)
    return params


def _strongly_typed(leaf: Any) -> Array:
    """A loop's carry must keep its type."""
    return leaf if is_key(leaf) else jnp.asarray(leaf, jnp.result_type(leaf))


def _collections(aux: Any) -> dict[str, Any]:
    mappings = _nodes(aux, lambda a: isinstance(a, Mapping))
    return {name: tree for mapping in mappings for name, tree in mapping.items()}


def _paths(tree: Any) -> list[str]:
    return [jax.tree_util.keystr(path, simple=True) for path, _ in jax.tree.leaves_with_path(tree)]


def _nodes(tree: Any, is_wanted: Any) -> list[Any]:
    return list(filter(is_wanted, jax.tree.leaves(tree, is_wanted)))


def _is_variable(node: Any) -> bool:
    return _is(node, "flax.nnx", "Variable")


def _is_state(node: Any) -> bool:
    return _is(node, "equinox.nn", "State")


def _is(node: Any, module: str, name: str) -> bool:
    """Without importing the module: if the user has not, there is no such node."""
    return isinstance(node, getattr(sys.modules.get(module), name, ()))
