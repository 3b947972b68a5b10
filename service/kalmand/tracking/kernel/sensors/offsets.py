"""The offsets, in position and in time, between sensors that report the same ids.

A fix of one sensor that lies between two of another shows the difference of their offsets, and no filter takes part to
be misled. Each sensor's record has a Kalman filter for its own. What all of them have in common cannot be found, so
the tracks lie among the sensors, or with the reference if there is one. Sensors that scan are aligned to these.
"""

import math

from kalmand.estimation.numerics.geodesy import metres_a_degree
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Vector, vector
from kalmand.tracking.kernel.layout import (
    CLOCK_OFFSET,
    HAS_POSITION,
    Entry,
    Sensor,
    Table,
    Track,
    entry_of,
    measurement_of,
    sensor_in,
)
from kalmand.tracking.kernel.sensors.sensor_conduct import has_changed

_USUAL_OFFSET, _USUAL_CLOCK = 3.0, 0.3
"""In standard deviations of the noise, and in intervals of at most a second."""
_DRIFT, _MEMORY, _RECENT, _BENDING = 0.002, 50.0, 6.0, 0.02
_ORDINARY, _CHANGED = 4.0, 1.2
"""Squared, in standard deviations: what counts in full, and the recent mean of such that shows a new offset."""
_LOOKED_BACK = 3
_EVEN_ODDS = 3.0
"""Of there being an offset: its square over its variance."""


@inline
def is_comparable(table: Table, entry: Entry) -> bool:
    sensor = sensor_in(table, entry.sensor)
    return entry.kind & HAS_POSITION != 0 and not (sensor.measure or sensor.scans)


@inline
def offset_at(sensor: Sensor, axis: int, speed: float) -> tuple[float, float]:
    """On one axis, at that speed along it, and the variance."""
    P = sensor.offsets.covariance
    variance = P[axis, axis] + speed * (2.0 * P[axis, CLOCK_OFFSET] + speed * P[CLOCK_OFFSET, CLOCK_OFFSET])
    return sensor.offsets.estimate[axis] + speed * sensor.offsets.estimate[CLOCK_OFFSET], max(variance, 0.0)


@kernel
def revise(sensor: Sensor, axis: int, speed: float, miss: float, variance: float) -> None:
    P, PH = sensor.offsets.covariance, vector(3)
    for k in range(3):
        PH[k] = P[k, axis] + P[k, CLOCK_OFFSET] * speed
    for k in range(3):
        sensor.offsets.estimate[k] += PH[k] * miss / variance
        for j in range(3):
            P[k, j] -= PH[k] * PH[j] / variance


@kernel
def loosen(sensor: Sensor, position: float, clock: float) -> None:
    if sensor.aligns:
        sensor.offsets.covariance[0, 0] += position
        sensor.offsets.covariance[1, 1] += position
        sensor.offsets.covariance[CLOCK_OFFSET, CLOCK_OFFSET] += clock


@kernel
def apply(sensor: Sensor, axes: int, velocity: Vector) -> None:
    """The estimate times the probability that there is any offset, so that a true sensor is left as it is."""
    offsets, square = sensor.offsets, 0.0
    for axis in range(axes):
        offset, variance = offset_at(sensor, axis, velocity[axis])
        square += offset * offset / (variance + 1e-300)
    offsets.evidence += (min(square, 4.0 * _EVEN_ODDS) - offsets.evidence) / min(offsets.comparisons, _MEMORY)
    for k in range(3):
        sensor.alignment[k] = offsets.estimate[k] / (1.0 + math.exp(2.0 * (_EVEN_ODDS - offsets.evidence)))


@kernel
def compare_offsets(
    own: Sensor, other: Sensor, axes: int, gap: Vector, velocity: Vector, span: float, noise: float
) -> None:
    """`gap` is the first sensor's position less the other's, and `noise` a first guess at its variance."""
    clock = (_USUAL_CLOCK * min(span, 1.0)) ** 2
    for sensor in (own, other):
        offsets = sensor.offsets
        if not offsets.comparisons:
            offsets.scatter = noise
            loosen(sensor, _USUAL_OFFSET**2 * noise, clock)
        offsets.comparisons = min(offsets.comparisons + 1.0, _MEMORY)
        loosen(sensor, _DRIFT**2 * offsets.scatter, _DRIFT**2 * clock * 1e-2)
    scatter, squares, recent = max(own.offsets.scatter, other.offsets.scatter), 0.0, own.offsets.recent
    for axis in range(axes):
        speed = velocity[axis]
        (ours, our_doubt), (theirs, their_doubt) = offset_at(own, axis, speed), offset_at(other, axis, speed)
        # Each fix serves in several comparisons.
        miss, variance = (
            gap[axis] - ours + theirs,
            2.0 * scatter + (_BENDING * speed * span) ** 2 + our_doubt + their_doubt,
        )
        kept = min(math.sqrt(_ORDINARY * variance) / (abs(miss) + 1e-300), 1.0)
        revise(own, axis, speed, kept * miss, 1.0001 * variance)
        revise(other, axis, speed, -kept * miss, 1.0001 * variance)
        recent[axis] += (kept * miss / math.sqrt(variance) - recent[axis]) / _RECENT
        squares += (kept * miss) ** 2 * 2.0 * scatter / variance / axes
        if recent[axis] ** 2 > _CHANGED:
            # A drift is left as it is, since the sensor that drifts cannot be told from here.
            is_new = min(own.offsets.comparisons, other.offsets.comparisons) < _MEMORY
            for sensor in (own, other):
                loosen(sensor, miss * miss * (0.5 if is_new else 1.0 * has_changed(sensor, own.clock.latest)), 0.0)
            recent[axis] = 0.0
    for sensor in (own, other):
        apply(sensor, axes, velocity)
        sensor.offsets.scatter += (squares + 1e-60 - sensor.offsets.scatter) / min(
            0.5 * sensor.offsets.comparisons + 1.0, _MEMORY
        )


@kernel
def learn_offsets(table: Table, track: Track, noise: float) -> None:
    """From the newest entry, whose white noise has that variance, and the others since its sensor's last."""
    entry, first, axes = entry_of(table, track, track.count - 1), track.count - 2, min(table.axes, 2)
    own = sensor_in(table, entry.sensor)
    while first >= max(track.count - 2 - _LOOKED_BACK, 0) and entry_of(table, track, first).sensor != entry.sensor:
        first -= 1
    earlier = entry_of(table, track, max(first, 0))
    span = entry.t - earlier.t
    if earlier.sensor != entry.sensor or not (
        span > 0.0 and is_comparable(table, entry) and is_comparable(table, earlier)
    ):
        return
    gap, velocity, now, then = vector(2), vector(2), measurement_of(table, entry), measurement_of(table, earlier)
    for index in range(max(first, 0) + 1, track.count - 1):
        between = entry_of(table, track, index)
        if is_comparable(table, between):
            for axis in range(axes):
                column = 1 - axis if table.geodetic else axis
                step, back = now[column] - then[column], now[column] - measurement_of(table, between)[column]
                if table.period or (table.geodetic and column):
                    turn = table.period or 360.0
                    step, back = (
                        step - turn * math.floor(step / turn + 0.5),
                        back - turn * math.floor(back / turn + 0.5),
                    )
                unit = metres_a_degree(now[0])[axis] if table.geodetic else 1.0
                velocity[axis] = unit * step / span
                gap[axis] = unit * back - velocity[axis] * (entry.t - between.t)
            compare_offsets(own, sensor_in(table, between.sensor), axes, gap, velocity, span, 1.5 * noise)
