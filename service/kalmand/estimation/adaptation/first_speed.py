"""Lets a track's first two positions set its velocity, where the default prior on speed would overrule them.

That prior is in units that the data may not have. It gives way when the noise, itself a guess, hides all that it lets
the target move; and when a position that must be believed contradicts it.
"""

import math
from collections.abc import Mapping
from typing import Any

from kalmand.estimation.interface import Observation, noise
from kalmand.estimation.models.motion.kinematic import KINEMATIC
from kalmand.estimation.parts import Motion, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, vector

_LOOSE, _CONTRADICTED = 3.0**2, 4.0**2


def guessed_speed(problem: Problem, motion: Motion, *tables: Mapping[str, Any]) -> float:
    """The prior variance of a velocity if it is only a default; else 0."""
    is_meant = problem.geodetic or any("initial_speed" in table for table in (problem.model, *tables))
    return 0.0 if is_meant or motion.name not in KINEMATIC else float(motion.prior_cov[motion.axes, motion.axes])


@kernel
def loosen_speed(guess: float, axes: int, observation: Observation, x: Vector, P: Matrix) -> None:
    """On a prediction, just before its update."""
    column = vector(len(x))
    for i in range(observation.size if guess and not observation.measure else 0):
        a = observation.component[i]
        v = axes + a
        if a >= axes or x[v] != 0.0 or not P[a, v] > 0.0 or not 0.99 * guess <= P[v, v] <= 2.0 * guess:
            continue  # the velocity has been measured
        r, miss, allowed = noise(observation)[i, i], (observation.z[i] - x[a]) ** 2, P[a, v] ** 2 / P[v, v]
        wanted = 0.0 if observation.noise_given or observation.noise_pooled else _LOOSE * r
        if math.isinf(observation.threshold) and miss > _CONTRADICTED * (P[a, a] + r):
            wanted = _LOOSE * miss
        if wanted > allowed:
            for j in range(len(x)):
                column[j] = P[j, v] / P[a, v]
            for j in range(len(x)):
                for k in range(len(x)):
                    P[j, k] += (wanted - allowed) * (column[j] * column[k])
