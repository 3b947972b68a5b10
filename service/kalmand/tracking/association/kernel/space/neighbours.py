"""A k-d tree, for the few nearest of many points. SciPy's cannot be called from a kernel."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.memory import (
    Address,
    Matrix,
    Vector,
    address_of,
    integers,
    matrix_at,
    vector,
    vector_at,
)
from kalmand.tracking.association.kernel.scan import Scan, take, take_integers

Tree = Matrix
"""A row for each point: three coordinates, its number, and the axis that it splits. A span's middle is its root."""
_NUMBER, _AXIS, _LEAF, _DEEPEST = 3, 4, 8, 128
_MOST_LOOKED = 256
"""From far outside a heap all of it is about equally near, and the search would go through it all."""


@view
def new_tree(scan: Scan, first: Address, stride: int, count: int) -> Tree:
    """Of records that begin with three coordinates. Those that are not finite are left out."""
    tree, size = tree_at(take(scan, 5 * count), count), 0
    for number in range(count):
        ground = vector_at(first + number * stride, 3)
        if abs(ground[0]) + abs(ground[1]) + abs(ground[2]) < 1e75:
            tree[size, 0], tree[size, 1], tree[size, 2], tree[size, _NUMBER] = ground[0], ground[1], ground[2], number
            size += 1
    tree = tree_at(address_of(tree), size)
    arrange(tree)
    return tree


@view
def order_of(scan: Scan, tree: Tree, count: int) -> NDArray[np.int64]:
    """The numbers of all its records, neighbours together, so that going through them keeps to the cache."""
    order, is_placed = take_integers(scan, count, 0), take_integers(scan, count, 0)
    for row in range(len(tree)):
        order[row] = int(tree[row, _NUMBER])
        is_placed[order[row]] = 1
    row = len(tree)
    for number in range(count):
        if not is_placed[number]:
            order[row], row = number, row + 1
    return order


@view
def tree_at(address: Address, size: int) -> Tree:
    return matrix_at(address, size, 5)


@inline
def widest_axis(tree: Tree, low: int, high: int) -> int:
    best, widest = 0, -1.0
    for axis in range(3):
        least, most = math.inf, -math.inf
        for row in range(low, high):
            least, most = min(least, tree[row, axis]), max(most, tree[row, axis])
        if most - least > widest:
            best, widest = axis, most - least
    return best


@inline
def select(tree: Tree, low: int, high: int, wanted: int, axis: int) -> None:
    """Hoare's selection. Its pivots are scattered, so that no order of input is slow, and equal values split evenly."""
    high, scatter = high - 1, 12345
    while low < high:
        scatter = (scatter * 48271 + low + high) % 2147483647
        pivot, i, j = tree[low + scatter % (high - low + 1), axis], low, high
        while i <= j:
            while tree[i, axis] < pivot:
                i += 1
            while tree[j, axis] > pivot:
                j -= 1
            if i <= j:
                for k in range(_AXIS):
                    tree[i, k], tree[j, k] = tree[j, k], tree[i, k]
                i, j = i + 1, j - 1
        low, high = i if wanted > j else low, j if wanted < i else high


@kernel
def arrange(tree: Tree) -> None:
    spans, depth = integers(_DEEPEST), 2
    spans[0], spans[1] = 0, len(tree)
    while depth:
        depth -= 2
        low, high = spans[depth], spans[depth + 1]
        if high - low > _LEAF:
            middle, axis = (low + high) >> 1, widest_axis(tree, low, high)
            select(tree, low, high, middle, axis)
            tree[middle, _AXIS] = axis
            spans[depth], spans[depth + 1], spans[depth + 2], spans[depth + 3] = low, middle, middle + 1, high
            depth += 4


@kernel
def nearest(tree: Tree, ground: Vector, numbers: NDArray[np.int64], squares: Vector) -> int:
    """Fill in the nearest points and their squared distances, in order. Returns how many there are."""
    spans, bounds, depth, k = integers(3 * _DEEPEST), vector(_DEEPEST), 1, len(numbers)
    for i in range(k):
        numbers[i], squares[i] = -1, math.inf
    spans[0], spans[1], spans[2], bounds[0], looked = 0, len(tree), -1, 0.0, 0
    while depth and looked < _MOST_LOOKED:
        depth -= 1
        low, high, root, bound = spans[3 * depth], spans[3 * depth + 1], spans[3 * depth + 2], bounds[depth]
        if not bound < squares[k - 1]:
            continue
        while high - low > _LEAF:  # a root is no nearer than its far side, and waits with that
            middle = (low + high) >> 1
            axis = int(tree[middle, _AXIS])
            across = ground[axis] - tree[middle, axis]
            near, far = ((low, middle), (middle + 1, high)) if across < 0.0 else ((middle + 1, high), (low, middle))
            spans[3 * depth], spans[3 * depth + 1] = far
            spans[3 * depth + 2], bounds[depth] = middle, max(bound, across * across)
            depth, (low, high) = depth + 1, near
        for place in range(low, high + (root >= 0)):
            row = place if place < high else root
            squared = (
                (ground[0] - tree[row, 0]) ** 2 + (ground[1] - tree[row, 1]) ** 2 + (ground[2] - tree[row, 2]) ** 2
            )
            at, looked = k, looked + 1
            while at and squared < squares[at - 1]:
                at -= 1
                if at + 1 < k:
                    numbers[at + 1], squares[at + 1] = numbers[at], squares[at]
            if at < k:
                numbers[at], squares[at] = int(tree[row, _NUMBER]), squared
    return min(k, len(tree)) if numbers[0] >= 0 else 0
