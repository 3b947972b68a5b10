"""The χ² gate on the normalised innovation squared."""

from kalmand.estimation.compiled import inline

# Of the residuals that the model itself puts outside a gate, under 2% lie further out than this.
_MODEL_TAIL = 10.0


@inline
def widening(nis: float, threshold: float, size: int) -> float:
    """How many times K S Kᵀ to add to the covariance after a rejection.

    A near miss is most likely a good measurement of a state that is further off than P says. Ignoring that makes
    one rejection breed the next, so the gate rejects more than its share. A wild point says nothing of the state.
    """
    return max(nis / size - 1.0, 0.0) if nis < threshold + _MODEL_TAIL else 0.0
