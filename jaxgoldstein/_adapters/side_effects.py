"""Notices a function that keeps a log, a count or a cache in the objects around it."""

import functools
import itertools
import operator
import types
from collections import deque
from collections.abc import Callable
from typing import Any

# Enough to reach a list in an object behind a wrapper or two, and not to walk a whole data set.
DEPTH = 6
WIDTH = 64


def snapshot(root: Any) -> Callable[[], bool]:
    """A test of whether all that `root` refers to is still as it is now."""
    objects, lengths = _walk(root)

    def unchanged() -> bool:
        now, lengths_now = _walk(root)
        same = len(now) == len(objects) and all(map(operator.is_, now, objects))
        return same and lengths_now == lengths

    return unchanged


def _walk(root: Any) -> tuple[list[Any], list[int]]:
    objects, lengths, level, seen = [], [], [root], set()
    for _ in range(DEPTH):
        parents, level = level, []
        for parent in parents:
            if id(parent) not in seen:
                seen.add(id(parent))
                children = _children(parent)
                lengths.append(len(children))
                level += itertools.islice(children, WIDTH)
        objects += level
    return objects, lengths


def _children(node: Any) -> Any:
    if isinstance(node, list | tuple | set | deque):
        return node
    if isinstance(node, dict):
        return node.values()
    if isinstance(node, types.MethodType):
        return node.__func__, node.__self__
    if isinstance(node, functools.partial):
        return node.func, node.args, node.keywords
    if isinstance(node, types.FunctionType):
        named = [node.__globals__.get(name) for name in node.__code__.co_names]
        return [*(node.__closure__ or ()), *named, node.__defaults__, *vars(node).values()]
    if isinstance(node, types.CellType):
        return [node.cell_contents] if node != types.CellType() else []
    if isinstance(node, types.ModuleType):
        return ()
    return getattr(node, "__dict__", {}).values()
