"""Whether a row is a measurement at all, for every filter alike.

A sensor that has lost its target often goes on sending something: its last position, an old one that it falls back
to, an altitude of 0. But a target at rest can repeat its position too, if that is rounded or held. So a repeat is set
aside only where it cannot be a fresh fix.
"""

import math

from kalmand.estimation.interface import call_moments, setup_at
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import matrix, vector
from kalmand.tracking.kernel.layout import (
    HAS_POSITION,
    Entry,
    Table,
    Track,
    entry_of,
    estimate_of,
    measurement_of,
    sensor_in,
)

_BRAKING, _TOO_FAST_TO_STOP = 4.0, 30.0  # m/s², m/s
_SURELY_MOVING = 9.0
"""The squared speed over its variance."""
_LONGEST_FREEZE = 30
"""In rows, where there are no units to say that the target cannot have stopped."""
_HIGH_GROUND, _COARSEST = 100.0, 2.5e-3  # m, degrees


@kernel
def repeats(table: Table, entry: Entry, other: Entry) -> bool:
    if entry.sensor != other.sensor or (entry.kind ^ other.kind) & HAS_POSITION:
        return False
    sensor, a, b = sensor_in(table, entry.sensor), measurement_of(table, entry), measurement_of(table, other)
    # A feed repeats a stale position beside a newer altitude or speed.
    for i in range(sensor.required if entry.kind & HAS_POSITION else table.components):
        if a[i] != b[i] and not (math.isnan(a[i]) and math.isnan(b[i])):
            return False
    return True


@inline
def digest_of(table: Table, entry: Entry) -> float:
    z = measurement_of(table, entry)
    return float(z[0] + (math.pi * z[1] if sensor_in(table, entry.sensor).size > 1 else 0.0))


@kernel
def cannot_have_stopped(table: Table, newest: Entry, entry: Entry, is_rounded: bool) -> bool:
    """By its speed in metres a second, unless it reports that it has, or may still be within one step of rounding."""
    x, P, reported = vector(table.size), matrix(table.size, table.size), measurement_of(table, entry)
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, newest), x, P))
    speed = math.hypot(x[3], x[4])
    is_moving = speed * speed > _SURELY_MOVING * min(P[3, 3], P[4, 4]) and math.hypot(reported[3], reported[4]) != 0.0
    dt = entry.t - newest.t
    has_left = not is_rounded or (speed * dt) ** 2 > _SURELY_MOVING * (P[0, 0] + P[1, 1])
    return is_moving and has_left and speed > min(_BRAKING * dt, _TOO_FAST_TO_STOP)


@kernel
def was_in_full_stride(table: Table, track: Track) -> bool:
    """Its last steps were alike, yet had the noise that makes an exact repeat all but impossible."""
    newest, is_whole = entry_of(table, track, track.count - 1), True
    for back in range(1, 3):
        if track.count < back + 3 or entry_of(table, track, track.count - back - 2).sensor != newest.sensor:
            return False
        a, b = (
            measurement_of(table, entry_of(table, track, track.count - back)),
            measurement_of(table, entry_of(table, track, track.count - back - 1)),
        )
        c, step, change = measurement_of(table, entry_of(table, track, track.count - back - 2)), 0.0, 0.0
        for i in range(sensor_in(table, newest.sensor).required):
            step, change = step + (b[i] - c[i]) ** 2, change + (a[i] - 2.0 * b[i] + c[i]) ** 2
            is_whole = is_whole and 2.0 * a[i] == math.floor(2.0 * a[i])
        if not 1e-6 * step < change < 0.5 * step:
            return False
    return not is_whole


@kernel
def is_stale(table: Table, track: Track, entry: Entry) -> bool:
    """For an entry after the newest. With the gate off every position is believed."""
    newest = entry_of(table, track, track.count - 1)
    entry.repeats = entry.kind & HAS_POSITION != 0 and repeats(table, entry, newest)
    if not entry.kind & HAS_POSITION or sensor_in(table, entry.sensor).measure or math.isinf(table.thresholds[1]):
        return False
    if track.fallback and digest_of(table, entry) == track.fallback:
        is_frozen = track.has_fallen_back = True
    elif not entry.repeats:
        is_frozen = False
    elif table.geodetic:
        is_frozen = track.frozen > 0 or cannot_have_stopped(table, newest, entry, track.is_rounded)
    else:
        is_frozen = not track.is_rounded and (track.frozen > 0 or was_in_full_stride(table, track))
    is_frozen = is_frozen and (track.frozen < _LONGEST_FREEZE or (table.geodetic and newest.used))
    track.frozen = min(track.frozen + 1, _LONGEST_FREEZE) if is_frozen else 0
    if entry.repeats and not is_frozen:
        track.is_rounded, track.fallback, track.has_fallen_back = True, 0.0, False
    return is_frozen


@inline
def is_far(table: Table, track: Track, entry: Entry) -> bool:
    """From the fix before it, by more than a position is ever rounded."""
    a, b = measurement_of(table, entry), measurement_of(table, entry_of(table, track, track.count - 2))
    return bool(abs(a[0] - b[0]) + abs(a[1] - b[1]) > _COARSEST)


@kernel
def note_surprise(table: Table, track: Track, entry: Entry) -> None:
    """Should just this position come again, it is one that the sensor falls back to.

    That takes its having come before, or a rejection where physics has a say. Without units it may be the new level
    of a number that has no noise.
    """
    has_come = False
    for index in range(0 if entry.repeats else track.count - 2):
        has_come = has_come or repeats(table, entry, entry_of(table, track, index))
    is_suspect = has_come or (table.geodetic and not (entry.used or track.has_fallen_back))
    is_rounded = track.is_rounded and not (table.geodetic and has_come and is_far(table, track, entry))
    if is_suspect and entry.kind & HAS_POSITION and not is_rounded:
        track.fallback, track.has_fallen_back = digest_of(table, entry), has_come


@kernel
def drop_false_altitude(table: Table, track: Track, entry: Entry) -> None:
    """An altitude of exactly 0 means "unknown", when the last one was far from that."""
    for index in range(track.count - 1, -1, -1):
        earlier = entry_of(table, track, index)
        altitude = measurement_of(table, earlier)[2]
        if not (math.isnan(altitude) or sensor_in(table, earlier.sensor).measure):
            measurement_of(table, entry)[2] = math.nan if abs(altitude) > _HIGH_GROUND else 0.0
            return
