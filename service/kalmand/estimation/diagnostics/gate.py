"""The χ² gate on the normalised innovation squared."""

import math
from functools import cache

from kalmand.estimation.interface import MOST_COMPONENTS
from kalmand.jit.decorators import inline

# Of the residuals that the model itself puts outside a gate, under 2% lie further out than this.
_MODEL_TAIL = 10.0


@inline
def widening(nis: float, threshold: float, size: int) -> float:
    """How many times K S Kᵀ to add to the covariance after a rejection.

    A near miss is most likely a good measurement of a state that is further off than P says. Ignoring that makes
    one rejection breed the next, so the gate rejects more than its share. A wild point says nothing of the state.
    """
    return max(nis / size - 1.0, 0.0) if nis < threshold + _MODEL_TAIL else 0.0


@cache
def chi_square_limits(probability: float) -> tuple[float, ...]:
    """By degrees of freedom, from 0. Importing SciPy for these few numbers would slow every start by a sixth."""
    limits = [math.inf]
    for freedom in range(1, MOST_COMPONENTS + 1):
        low, high = 0.0, 200.0
        while low < (middle := 0.5 * (low + high)) < high:
            low, high = (middle, high) if _tail(middle, freedom) > 1.0 - probability else (low, middle)
        limits.append(high if probability < 1.0 else math.inf)
    return tuple(limits)


def _tail(x: float, freedom: int) -> float:
    half, odd = 0.5 * x, freedom % 2
    series = sum(half ** (k + odd / 2) / math.gamma(k + odd / 2 + 1) for k in range(freedom // 2))
    return float(odd * math.erfc(math.sqrt(half)) + math.exp(-half) * series)
