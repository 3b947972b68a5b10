import numpy as np
import pytest

from kalmand.jit.decorators import entry, kernel
from kalmand.jit.lanes import LANES, exp, lanes_at, log, total
from kalmand.jit.memory import Vector, address_of, vector


@entry(float, Vector, Vector, Vector)
def functions_of(x, exponentials, logarithms):
    lanes = lanes_at(address_of(x))[0]
    lanes_at(address_of(exponentials))[0], lanes_at(address_of(logarithms))[0] = exp(lanes), log(lanes * lanes)
    return total(lanes)


def test_the_series_agree_with_numpy():
    rng, (exponentials, logarithms) = np.random.default_rng(0), np.empty((2, LANES))
    for size in (1e-100, 1e-3, 1, 600):
        x = rng.uniform(-size, size, LANES)
        assert functions_of()(x, exponentials, logarithms) == pytest.approx(x.sum())
        np.testing.assert_allclose(exponentials, np.exp(x), rtol=1e-10)
        np.testing.assert_allclose(logarithms, np.log(x * x), atol=1e-9)


@kernel
def weighted(room, a, b, c, d, e):
    own = vector(len(room))  # which keeps it from being inlined
    own[0] = room[0]
    return own[len(room) - int(room[0])] * total(a * b + c * d + e)


@entry(float, Vector, int)
def beyond_the_registers(x, size):
    room, lanes = vector(size), lanes_at(address_of(x))
    room[0] = size
    a, b, c, d, e = lanes[0], lanes[1], lanes[2], lanes[3], lanes[4]
    return weighted(room, a, b, c, d, e) + weighted(room, e, d, c, b, a)


@pytest.mark.parametrize("size", range(1, 9))
def test_lanes_are_passed_on_a_stack_that_scratch_has_moved(size):
    a, b, c, d, e = x = np.random.default_rng(size).normal(size=(5, LANES))
    expected = size * (a * b + c * d + e + e * d + c * b + a).sum()
    assert beyond_the_registers()(x.ravel(), size) == pytest.approx(expected)
