"""Which of a track's sensors has drifted away from the others.

A filter follows a drift halfway, and both sensors' residuals then look equally bad. But it had to change its
velocity to do so. The suspect is the sensor that lies in the direction of that change: the other one says that the
target simply went on as it was. An offset that was always there is no drift. Only x and y are compared.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import Observation, Setup, call_moments
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Vector, matrix, vector

_COMPARED = 3
# Memories, and the least experience of a sensor, in measurements.
_RECENT, _VELOCITY_RECENT, _LASTING, _SETTLED = 8.0, 20.0, 200.0, 30.0
_FURTHEST = 3.0
"""In standard deviations: a wild point counts as no more."""
_APART, _TOGETHER = 2.0, 0.4
"""The squared distance between two sensors' drifts, over the sum of their residuals' variances."""
_PLAIN = 25.0

Pair = Annotated[NDArray[np.float32], "2f4"]
BySensor = Annotated[NDArray[np.float32], f"{_COMPARED}f4"]
PairBySensor = Annotated[NDArray[np.float32], f"({_COMPARED},2)f4"]


class Agreement:
    """One for each track. Starts as zeros."""

    suspect: Annotated[int, "i2"]
    """A sensor's index plus one, as in `sensor`; 0 for none."""
    sensor: Annotated[NDArray[np.int16], f"{_COMPARED}i2"]
    count: BySensor
    variance: BySensor
    offset: PairBySensor
    """The lasting mean of measured less estimated position."""
    drift: PairBySensor
    """The recent mean, less that."""
    recent_velocity: Pair
    lasting_velocity: Pair


@inline
def place_of(state: Agreement, sensor: int) -> int:
    """A new sensor takes the place that knows least."""
    weakest = 0
    for place in range(_COMPARED):
        if state.sensor[place] == sensor + 1:
            return place
        if state.count[place] < state.count[weakest]:
            weakest = place
    state.sensor[weakest], state.count[weakest] = sensor + 1, 1.0
    return weakest


@inline
def note(state: Agreement, own: int, observation: Observation, x: Vector, axes: int) -> None:
    count, n = min(state.count[own] + 1.0, _LASTING), min(axes, 2)
    away, squares, seen = vector(2), 0.0, count
    for axis in range(n):
        away[axis] = observation.z[axis] - x[axis] - state.offset[own, axis]
        squares += away[axis] ** 2
    for place in range(_COMPARED):
        seen += state.count[place] * (place != own)
    scale = 1.0
    if count > _RECENT and squares > _FURTHEST**2 * state.variance[own] > 0.0:
        scale = _FURTHEST * math.sqrt(state.variance[own] / squares)
    share = 0.0 if state.suspect else 1.0 / min(max(0.5 * count, 1.0), _LASTING)
    state.count[own] = count
    state.variance[own] += share * (scale * scale * squares / n - state.variance[own])
    for axis in range(n):
        state.drift[own, axis] += (scale * away[axis] - state.drift[own, axis]) / _RECENT
        state.offset[own, axis] += share * scale * away[axis]
        velocity = x[axes + axis]
        state.recent_velocity[axis] += (velocity - state.recent_velocity[axis]) / min(
            max(0.1 * seen, 1.0), _VELOCITY_RECENT
        )
        state.lasting_velocity[axis] += (velocity - state.lasting_velocity[axis]) / max(0.25 * seen, 1.0)


@inline
def compare(state: Agreement, own: int) -> None:
    furthest, drift = 0.0, state.drift
    for other in range(_COMPARED):
        if other == own or min(state.count[own], state.count[other]) < _SETTLED:
            continue
        dx, dy = drift[own, 0] - drift[other, 0], drift[own, 1] - drift[other, 1]
        distance = (dx * dx + dy * dy) / (state.variance[own] + state.variance[other])
        furthest = max(furthest, distance)
        if distance > _APART and not state.suspect:
            pulls, resists = drift[own, 0] ** 2 + drift[own, 1] ** 2, drift[other, 0] ** 2 + drift[other, 1] ** 2
            is_own = pulls > resists
            # Unless the track has hardly left one of them, and the other is plain to see.
            if max(pulls, resists) < _PLAIN * min(pulls, resists):
                change = (
                    state.recent_velocity[0] - state.lasting_velocity[0],
                    state.recent_velocity[1] - state.lasting_velocity[1],
                )
                is_own = dx * change[0] + dy * change[1] > 0.0
            state.suspect = state.sensor[own if is_own else other]
    if state.suspect == state.sensor[own] and furthest < _TOGETHER:
        state.suspect = 0


@kernel
def check_agreement(state: Agreement, setup: Setup, estimate: Vector, observation: Observation) -> None:
    """After the update. It costs nothing while a track has one sensor."""
    if observation.measure or observation.component[0]:
        return
    own = place_of(state, observation.sensor)
    if state.sensor[1]:
        x = vector(setup.size)
        call_moments(setup.moments, (setup, estimate, x, matrix(setup.size, setup.size)))
        note(state, own, observation, x, setup.axes)
        compare(state, own)
