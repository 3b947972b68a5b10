"""The compiled k-d tree, against SciPy's."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from kalmand.jit.decorators import entry
from kalmand.jit.memory import Matrix, Vector, address_of, array_type
from kalmand.tracking.association.kernel.scan import SCAN_BYTES, scan_at
from kalmand.tracking.association.kernel.space.neighbours import nearest, new_tree, order_of


@entry(None, Vector, Matrix, Matrix, array_type("i8", 2), Matrix, array_type("i8", 1))
def search(scratch, points, places, numbers, squares, order):
    scan = scan_at(address_of(scratch))
    scan.free = address_of(scratch) + SCAN_BYTES
    tree = new_tree(scan, address_of(points), 24, len(points))
    for i in range(len(places)):
        nearest(tree, places[i], numbers[i], squares[i])
    found = order_of(scan, tree, len(points))
    for i in range(len(points)):
        order[i] = found[i]


@pytest.mark.parametrize("count", [3, 9, 10, 100, 5000])
def test_the_nearest_are_found_and_the_order_leaves_none_out(count):
    rng = np.random.default_rng(count)
    points, places = rng.random((count, 3)) * [1, 1, 0], rng.random((200, 3)) * [1, 1, 0]
    points[0, 0] = np.nan
    numbers, squares, order = np.empty((200, 6), np.int64), np.empty((200, 6)), np.empty(count, np.int64)
    search()(np.empty(SCAN_BYTES + 7 * count), points, places, numbers, squares, order)
    distances, expected = KDTree(points[1:]).query(places, 6)
    np.testing.assert_array_equal(numbers, np.where(np.isfinite(distances), expected + 1, -1))
    np.testing.assert_allclose(squares, distances**2)
    assert sorted(order) == list(range(count))
