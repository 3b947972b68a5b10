"""The exact discrete form of a continuous linear model, by the kernel that the live model uses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmand.estimation.evaluation import transitions
from kalmand.estimation.models import build_motion
from kalmand.estimation.parts import Floats, Request


class Discrete(NamedTuple):
    F: Floats
    Q: Floats
    B: Floats
    """For an input that is held over the step."""


def discretise(A: ArrayLike, Q: ArrayLike, dt: float, B: ArrayLike | None = None) -> Discrete:
    """For ẋ = A x + B u + w, where w has the density Q."""
    if not 0 <= dt < np.inf:
        raise ValueError(f"dt = {dt}: should be 0 or more")
    n = len(np.atleast_2d(A))
    columns = np.zeros((0, n)) if B is None else np.reshape(B, (n, -1)).T

    def step(drive: Floats) -> list[Floats]:
        table = {"name": "linear", "A": A, "Q": Q, "B": drive, "u": 1.0, "H": np.eye(1, n)}
        dynamics = build_motion(Request(0, table, "discretise")).bind()
        return [found[0] for found in transitions(dynamics, np.zeros((1, n)), np.zeros(1), np.full(1, dt))]

    _, F, spread = step(np.zeros(n))
    return Discrete(F, spread, np.reshape([step(column)[0] for column in columns], (-1, n)).T)
