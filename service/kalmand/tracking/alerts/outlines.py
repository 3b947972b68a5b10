"""Zones as trees of boxes, for kernels to walk: one over the zones, and one over the edges of each.

A node is a row: its box, where to go on if that is missed, and what it holds. A hit goes on to the next row.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kalmand.config.zones import Polygon

Floats = NDArray[np.float64]
WEST, SOUTH, EAST, NORTH, SKIP, ITEM, FROM_X, FROM_Y, TO_X, TO_Y, NODE_WIDTH = range(11)
"""`ITEM` is −1 for a branch. An edge has its ends, and a zone has the span of its own tree in `FROM_X` and `TO_X`."""
_NEAR_THE_SEAM = 170.0


def build_trees(zones: Sequence[Sequence[Polygon]], geodetic: bool) -> tuple[Floats, int]:
    """The nodes, and how many of the first are the tree of zones."""
    top = max(2 * len(zones) - 1, 0)
    trees, leaves, first = [], np.zeros((len(zones), NODE_WIDTH)), top
    for number, polygons in enumerate(zones):
        edges = np.vstack([_edges(ring, not place) for polygon in polygons for place, ring in enumerate(polygon)])
        if geodetic:  # a path near 180° runs on into the other side's copy
            west, east = edges[:, FROM_X].min() < -_NEAR_THE_SEAM, edges[:, FROM_X].max() > _NEAR_THE_SEAM
            turn = np.isin(np.arange(NODE_WIDTH), (WEST, EAST, FROM_X, TO_X)) * 360.0
            edges = np.vstack([edges, *[edges + turn] * bool(west), *[edges - turn] * bool(east)])
        trees.append(_tree(edges, first))
        leaves[number, :SKIP], leaves[number, ITEM] = trees[-1][0, :SKIP], number
        leaves[number, FROM_X], leaves[number, TO_X] = first, (first := first + len(trees[-1]))
    return np.vstack([_tree(leaves[_neighbourly(leaves, np.arange(len(leaves)))], 0), *trees]), top


def _edges(ring: Sequence[tuple[float, float]], is_outline: bool) -> Floats:
    """Outlines turn left and holes right, so that what is inside has a positive winding number."""
    points = np.array(ring)
    x, y = (points - points[0]).T
    points = points if (x[:-1] @ y[1:] > x[1:] @ y[:-1]) == is_outline else points[::-1]
    a, b = points[:-1], points[1:]
    return np.hstack([np.minimum(a, b), np.maximum(a, b), np.zeros((len(a), 2)), a, b])


def _neighbourly(leaves: Floats, order: NDArray[np.int64]) -> NDArray[np.int64]:
    """An order whose halves lie apart, as a ring's edges do by themselves."""
    if len(order) < 3:
        return order
    corners = leaves[order, :EAST]
    order, half = order[np.argsort(corners[:, np.ptp(corners, axis=0).argmax()], kind="stable")], len(order) // 2
    return np.concatenate([_neighbourly(leaves, order[:half]), _neighbourly(leaves, order[half:])])


def _tree(leaves: Floats, first: int) -> Floats:
    """By halves, a level at a time. A span of n leaves takes 2n − 1 rows."""
    nodes, padded = np.zeros((max(2 * len(leaves) - 1, 0), NODE_WIDTH)), np.vstack([leaves, leaves[:1]])
    row, low, high = np.array([[0], [0], [len(leaves)]])
    while len(row) and len(leaves):
        bounds, is_leaf = np.column_stack([low, high]).ravel(), high - low == 1
        nodes[row, :EAST] = np.minimum.reduceat(padded[:, :EAST], bounds)[::2]
        nodes[row, EAST:SKIP] = np.maximum.reduceat(padded[:, EAST:SKIP], bounds)[::2]
        nodes[row, SKIP], nodes[row, ITEM] = first + row + 2 * (high - low) - 1, -1
        nodes[row[is_leaf], ITEM:] = leaves[low[is_leaf], ITEM:]
        row, low, high = row[~is_leaf], low[~is_leaf], high[~is_leaf]
        middle = (low + high) // 2
        pairs = (row + 1, row + 2 * (middle - low)), (low, middle), (middle, high)
        row, low, high = (np.column_stack(pair).ravel() for pair in pairs)
    return nodes
