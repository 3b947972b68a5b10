"""Random numbers whose whole state is one float, which lives in an estimate and so is rewound and restored with it."""

import math

import numpy as np

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Vector

_PERIOD = 2**53
_STRIDE = 0x13C6EF372FE94F  # odd, and near the golden share of the period
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inline
def uniform(state: Vector) -> float:
    """On (0, 1): a counter through the mixing function of SplitMix64."""
    counter = (int(state[0]) + _STRIDE) & (_PERIOD - 1)
    state[0] = counter
    bits = np.uint64(counter)
    bits = (bits ^ (bits >> np.uint64(30))) * _MIXERS[0]
    bits = (bits ^ (bits >> np.uint64(27))) * _MIXERS[1]
    return (np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * (2.0 / _PERIOD)


@kernel
def stir(state: Vector, value: float) -> None:
    """Make the sequence depend on a number."""
    state[0] = (int(uniform(state) * _PERIOD) + int(math.frexp(value)[0] * _PERIOD) + math.frexp(value)[1]) % _PERIOD


@kernel
def fill_normal(state: Vector, values: Vector) -> None:
    """By Marsaglia's polar method."""
    i = 0
    while i < len(values):
        a, b = 2.0 * uniform(state) - 1.0, 2.0 * uniform(state) - 1.0
        squared = a * a + b * b
        if squared < 1.0:
            scale = math.sqrt(-2.0 * math.log(squared) / squared)
            values[min(i + 1, len(values) - 1)], values[i] = b * scale, a * scale
            i += 2
