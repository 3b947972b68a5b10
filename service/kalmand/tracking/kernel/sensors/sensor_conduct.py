"""Gathering the evidence on a sensor's health, which `tracking.health` judges.

A faulty sensor drags the tracks, and a sound one then fits them badly too. So noise is measured from a sensor's own
measurements alone, and other faults are laid on the sensor whose fit went bad first.
"""

import math

from kalmand.estimation.numerics.geodesy import metres_a_degree
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Vector, integers, vector
from kalmand.tracking.kernel.layout import (
    HAS_POSITION,
    NOISE_GIVEN,
    Sensor,
    Table,
    Track,
    entry_of,
    measurement_of,
    sensor_in,
)
from kalmand.tracking.sensor_records import Conduct

_CALM, _DISTURBED = 0.3, 0.6
_CAUSES, MENDS = 15.0, 40.0
"""Revisits after an onset: within which another sensor's is put down to it, and within which its offsets may change."""
_SAMPLED_TRACKS, _LOOKS, _LONG_MEMORY = 16, 3.0, 200.0
_LOG_OF_A_SQUARE = 1.2704
"""Minus the mean logarithm of the square of a standard normal number."""


@inline
def note_heard(conduct: Conduct, clock: float) -> None:
    """One outage at most doubles the silence that is taken for usual."""
    if clock > conduct.heard:
        silence, longest = clock - conduct.heard, conduct.longest_silence
        longest = max(0.98 * longest, min(silence, 2.0 * longest) if conduct.silences > 3 else silence)
        conduct.heard, conduct.longest_silence = clock, longest * (conduct.silences > 0)
        conduct.silences += 1


@inline
def note_look(conduct: Conduct, hits: int, share: float) -> None:
    """For a scan of that share of a look all round. While none finds a track, the usual number stays as it was."""
    conduct.empty_looks += share
    if hits:
        looks, conduct.empty_looks = conduct.empty_looks, 0.0
        conduct.usual_hits += (hits / looks - conduct.usual_hits) * min(looks / _LOOKS, 1.0)


@inline
def has_changed(sensor: Sensor, t: float) -> bool:
    return sensor.conduct.was_first and abs(t - sensor.conduct.onset) < MENDS * sensor.conduct.revisit


@kernel
def note_onset(table: Table, conduct: Conduct, t: float) -> None:
    conduct.was_first, conduct.calm = False, 0
    is_caused = False
    for index in range(table.sensor_count):
        other = sensor_in(table, index).conduct
        is_caused |= other.was_first and abs(t - other.onset) < _CAUSES * max(other.revisit, conduct.revisit)
    conduct.onset, conduct.was_first = t, not is_caused


@inline
def note_fit(table: Table, conduct: Conduct, t: float, is_misfit: bool) -> None:
    memory = min(max(table.live, 4), 20)
    conduct.misfit += (is_misfit - conduct.misfit) / memory
    conduct.calm += conduct.misfit < _CALM
    if conduct.misfit > _DISTURBED and conduct.calm > 5 * memory:
        note_onset(table, conduct, t)


@inline
def difference(t: Vector, z: Vector, first: int, end: int) -> float:
    """The divided difference of these, scaled to the variance of one of them."""
    total = squares = 0.0
    for k in range(first, end):
        weight = 1.0
        for j in range(first, end):
            weight /= t[k] - t[j] if j != k else 1.0
        total, squares = total + weight * z[k], squares + weight * weight
    return total / math.sqrt(squares)


@kernel
def measure_scatter(table: Table, track: Track, sensor: Sensor, own: int) -> None:
    """By the third difference of its last four measurements of a track, in which smooth motion all but cancels."""
    newest, conduct, found = entry_of(table, track, track.count - 1), sensor.conduct, 0
    indices, t, z = integers(4), vector(4), vector(4)
    for index in range(track.count - 1, -1, -1):
        entry = entry_of(table, track, index)
        if entry.sensor == own and entry.kind & HAS_POSITION and (not found or entry.t - newest.t < t[found - 1]):
            newest = newest if found else entry
            indices[found], t[found], found = index, entry.t - newest.t, found + 1
            if found == 4:
                break
    if found < 4:
        return
    conduct.samples += 1.0
    gain = 1.0 / min(conduct.samples, 24.0 + 4.0 * min(table.live, _SAMPLED_TRACKS))
    conduct.revisit += gain * (t[3] / -3.0 - conduct.revisit)
    latest, is_geodetic, components = (
        measurement_of(table, newest),
        table.geodetic and not sensor.measure,
        min(sensor.required, 3),
    )
    level = 0.0
    for i in range(min(sensor.size, 3)):
        column, unit = (1 - i, metres_a_degree(latest[0])[i]) if is_geodetic and i < 2 else (i, 1.0)
        turn = 360.0 if sensor.angles >> i & 1 or (is_geodetic and not i) else table.period
        for k in range(4):
            step = measurement_of(table, entry_of(table, track, indices[k]))[column] - latest[column]
            z[k] = unit * (step - turn * math.floor(step / turn + 0.5) if turn else step)
        square = difference(t, z, 0, 4) ** 2
        if 0.0 < square < math.inf:
            variance = math.log(square) + _LOG_OF_A_SQUARE
            conduct.log_recent[i] += (gain if conduct.log_recent[i] else 1.0) * (variance - conduct.log_recent[i])
            # Squares say more than their logarithms, but only near the answer.
            is_near = abs(conduct.log_recent[i] - conduct.log_scatter[i]) < 1.5 and conduct.samples > _SAMPLED_TRACKS
            step = min(square * math.exp(-conduct.log_scatter[i]) - 1.0, 9.0) * max(0.25 * gain, 1.0 / conduct.samples)
            conduct.log_scatter[i] = conduct.log_scatter[i] + step if is_near else conduct.log_recent[i]
            if i < components:
                turns = difference(t, z, 0, 3) * difference(t, z, 1, 4) < 0.0
                conduct.zigzag += (turns - conduct.zigzag) / min(conduct.samples * components, _LONG_MEMORY)
                stated = math.log(latest[table.components + i]) if newest.kind & NOISE_GIVEN else conduct.log_usual
                conduct.log_excess += gain / components * (variance - stated - conduct.log_excess)
        level += conduct.log_recent[i] / components * (i < components)
    if conduct.samples < _LONG_MEMORY / 4.0:
        conduct.log_usual, conduct.log_excess = level, conduct.log_excess * (newest.kind & NOISE_GIVEN != 0)
    elif conduct.log_excess < 1.0:
        conduct.log_usual += (level - conduct.log_usual) / _LONG_MEMORY


@inline
def note_measurement(table: Table, track: Track, index: int, t: float, nis: float, size: int) -> None:
    """Scatter is sampled, at about as many rows a round however many tracks there are."""
    sensor = sensor_in(table, index)
    conduct = sensor.conduct
    if nis < math.inf:
        conduct.judged = min(conduct.judged + 1.0, _LONG_MEMORY)
        conduct.mean_nis += (nis - conduct.mean_nis) / conduct.judged
        note_fit(table, conduct, t, nis > 3.0 * (size + 1))
    if (table.serial * 40503 & 0xFFFF) * (table.live + _SAMPLED_TRACKS) < _SAMPLED_TRACKS << 16:
        measure_scatter(table, track, sensor, index)


@inline
def note_overdue(table: Table, track: Track, conduct: Conduct, t: float) -> None:
    """Of a measurement that is older than all of a full history, which another sensor has filled."""
    oldest, newest = entry_of(table, track, 0).t, entry_of(table, track, track.count - 1).t
    if track.count >= table.capacity - 1 and newest > oldest and newest - t < table.timeout:
        needed = int(min(track.count * (newest - t) / (newest - oldest), 1e6))
        conduct.history_needed = needed if not conduct.overdue else min(conduct.history_needed, needed)
        conduct.overdue += 1.0
        table.has_overdue = True
