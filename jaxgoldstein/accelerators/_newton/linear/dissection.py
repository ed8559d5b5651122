"""Nested dissection by level sets (George and Liu, SIAM J. Numer. Anal. 15, 1978).

Each part is halved by a separator, so the tree is complete, and part p has children 2p and 2p + 1.
All the parts at one depth are treated together.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxgoldstein.accelerators._newton.linear.layout import Level

LEAF = 48  # nodes at most. Each halving would save few operations, and add a level to compile.


def levels_of(pattern: sparse.coo_array) -> tuple[Level, ...]:
    """From the leaves to the root."""
    size = pattern.shape[0]
    deepest = max(math.ceil(math.log2(size / LEAF)), 0)
    depths, parts = np.full(size, deepest), np.zeros(size, np.int64)
    for depth in range(deepest):
        left = np.flatnonzero(depths == deepest)
        if left.size:
            sides = _sides(pattern.tocsr()[left][:, left], parts[left])
            depths[left[sides == 0]] = depth
            parts[left] = np.where(sides == 0, parts[left], 2 * parts[left] + (sides > 0))
    levels: list[Level] = []
    for depth in range(deepest, -1, -1):
        levels.append(_level(pattern, depths, parts, depth, levels[-1] if levels else None))
    return tuple(levels)


def _sides(graph: sparse.csr_array, parts: np.ndarray) -> np.ndarray:
    """−1 or 1 for the halves of each part, and 0 for the level set through its median node."""
    components = csgraph.connected_components(graph, directed=False)[1]
    distances = np.zeros(parts.size)
    for _ in range(3):  # Each search begins where the last one ended, to find an outlying node.
        order = np.lexsort((-distances, components))
        roots = order[np.unique(components[order], return_index=True)[1]]
        distances = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    ranks = components * float(parts.size) + distances
    order = np.lexsort((ranks, parts))
    _, firsts, counts = np.unique(parts[order], return_index=True, return_counts=True)
    sides = np.empty(parts.size)
    sides[order] = np.sign(ranks[order] - np.repeat(ranks[order[firsts + counts // 2]], counts))
    return np.where((sides == 0) & (graph @ (sides > 0) == 0), -1, sides)


def _level(
    pattern: sparse.coo_array,
    depths: np.ndarray,
    parts: np.ndarray,
    depth: int,
    children: Level | None,
) -> Level:
    size, number = depths.size, 2**depth
    own = np.flatnonzero(depths == depth)
    is_own = (depths[pattern.col] == depth) & (depths[pattern.row] <= depth)
    rows, columns = pattern.row[is_own], pattern.col[is_own]

    # A front reaches its own nodes' later neighbours, and what its children left to later ones.
    fronts, reached = parts[columns], rows
    if children is not None:
        child, place = np.nonzero(children.reach < size)
        fronts = np.append(fronts, child // 2)
        reached = np.append(reached, children.reach[child, place])
    is_later = depths[reached] < depth
    nodes = _table(parts[own], own, number, size)
    reach = _table(fronts[is_later], reached[is_later], number, size)
    members = np.concatenate([nodes, reach], axis=1)

    handed = None
    if children is not None:
        wanted = np.repeat(members, 2, axis=0)
        handed = _places(children.reach, np.arange(2 * number)[:, None], wanted, size)
    down, across = (_places(members, parts[columns], ends, size) for ends in (rows, columns))
    slots = (parts[columns] * members.shape[1] + down) * nodes.shape[1] + across
    is_under = down > across
    return Level(nodes, reach, handed, slots[is_under], rows[is_under], columns[is_under])


def _table(fronts: np.ndarray, nodes: np.ndarray, number: int, size: int) -> np.ndarray:
    """A row for each front, with its nodes once each, and `size` for padding."""
    fronts, nodes = np.divmod(np.unique(fronts * size + nodes), size)
    places = np.arange(fronts.size) - np.searchsorted(fronts, fronts)
    table = np.full((number, places.max(initial=0) + 1), size, np.int32)
    table[fronts, places] = nodes
    return table


def _places(table: np.ndarray, fronts: np.ndarray, nodes: np.ndarray, size: int) -> np.ndarray:
    """Where each node is in its front's row; past the end, if it is absent or is padding."""
    keys = (np.arange(len(table))[:, None] * (size + 1) + table).ravel()
    order, wanted = np.argsort(keys), fronts * (size + 1) + nodes
    found = order[np.minimum(np.searchsorted(keys[order], wanted), keys.size - 1)]
    is_there = (keys[found] == wanted) & (nodes < size)
    return np.where(is_there, found % table.shape[1], table.shape[1]).astype(np.int32)
