"""Loops and branches whose carries type-check under `shard_map`.

There, each value is typed by the device axes it varies over. A counter that starts as a constant
must be given the type it will have after one iteration.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")


def is_sharded_by_hand() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_with(tree: T, others: Any) -> T:
    """`tree`, typed as varying wherever any leaf of it or of `others` does."""
    if not is_sharded_by_hand():
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varying_axes(leaf), key=str))
        if not missing:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return vars(lax)["pvary"](leaf, missing)  # its name in JAX 0.7

    return jax.tree.map(cast, tree)


def varies_as_much(leaf: Any, others: Any) -> bool:
    return all(_varying_axes(other) <= _varying_axes(leaf) for other in jax.tree.leaves(others))


def _varying_axes(leaf: Any) -> frozenset[Any]:
    """Of an array, or of its type."""
    kind: Any = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def while_loop(unfinished: Callable[[T], Array], iterate: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`. Some leaf of `carry` must depend on all that the loop reads."""
    return lax.while_loop(
        unfinished, lambda now: varying_with(iterate(now), now), varying_with(carry, ())
    )


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`. The condition must depend on all that the branches read."""
    return lax.cond(
        condition,
        lambda: varying_with(if_true(), condition),
        lambda: varying_with(if_false(), condition),
    )


def only_if(wanted: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if it is `wanted`. Some leaf of `value` must depend on all that it reads."""
    return cond(varying_with(wanted, value), lambda: change(value), lambda: value)
