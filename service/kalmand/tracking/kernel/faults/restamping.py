"""When a fix was made, if its stamp does not say: for every filter alike.

A sensor makes fixes at a steady rate. Stamps that are rounded to whole seconds, or given on receipt to a burst, put
several fixes at almost one time. That shows when a fix that comes close behind another has moved a whole step all the
same, and such fixes are then spread out at the sensor's rate. A clock that steps back shows likewise: the stamp goes
back, and the target goes on.
"""

import math

from kalmand.estimation.interface import MOST_COMPONENTS
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import vector
from kalmand.tracking.kernel.faults.wrong_stamps import compare
from kalmand.tracking.kernel.layout import HAS_POSITION, Entry, Table, Track, entry_of, measurement_of, sensor_in
from kalmand.tracking.kernel.reporting import finalise

_CLOSE_BEHIND, _ANOTHER_PACE = 0.1, 100.0
_KEPT, _STEP_MEMORY, _IS_BUNCHED = 0.9, 4.0, 0.35
_FOUND, _DECISIVE = 16.0, 25.0
"""In squared standard deviations."""


@inline
def follows_own(table: Table, track: Track, entry: Entry) -> bool:
    newest = entry_of(table, track, track.count - 1)
    is_direct = not sensor_in(table, entry.sensor).measure
    return is_direct and newest.sensor == entry.sensor and newest.kind & entry.kind & HAS_POSITION != 0


@kernel
def spread_out(table: Table, track: Track, entry: Entry) -> None:
    """For an entry that follows one of its own sensor. Its time changes only if that sensor's fixes come bunched."""
    rhythm, newest = track.rhythm, entry_of(table, track, track.count - 1)
    stamp, z, last = entry.t, measurement_of(table, entry), measurement_of(table, newest)
    dt, dx, dy = (
        stamp - (rhythm.stamp if rhythm.late else newest.t),
        z[0] - last[0],
        z[1] - last[1] if table.axes > 1 else 0.0,
    )
    if dt < 0.0 or not (dx or dy):
        if not (dx or dy or dt):
            entry.t = newest.t  # so that it is known for a duplicate
        return
    usual = rhythm.step[0] ** 2 + rhythm.step[1] ** 2
    steps = (dx * rhythm.step[0] + dy * rhythm.step[1]) / usual if usual else 0.0
    period = rhythm.seconds / rhythm.fixes if rhythm.fixes else dt
    if dt < _CLOSE_BEHIND * period:
        unexplained = min(max(steps - dt / max(rhythm.interval, 1e-30), -1.0), 1.5)
        rhythm.moved, rhythm.bunched = _KEPT * rhythm.moved + unexplained, _KEPT * rhythm.bunched + 1.0
        backlog = rhythm.late + dt - period
    else:
        if rhythm.open_fixes == 1.0:  # that fix came alone
            rhythm.moved, rhythm.bunched = _KEPT * rhythm.moved, _KEPT * rhythm.bunched
        rhythm.seconds = _KEPT * rhythm.seconds + rhythm.open_seconds
        rhythm.fixes, rhythm.open_seconds, rhythm.open_fixes = _KEPT * rhythm.fixes + rhythm.open_fixes, 0.0, 0.0
        if dt * rhythm.fixes >= _ANOTHER_PACE * rhythm.seconds:
            rhythm.seconds = rhythm.fixes = 0.0
        period = rhythm.seconds / rhythm.fixes if rhythm.fixes else dt
        # After a gap in which fixes were lost, not held up, the target is as far on as the stamp says.
        backlog = dt - period if steps * period < 0.5 * (dt + period) else 0.0
    rhythm.open_seconds, rhythm.open_fixes = rhythm.open_seconds + dt, rhythm.open_fixes + 1.0
    rhythm.interval += (dt - rhythm.interval) / _STEP_MEMORY
    rhythm.step[0] += (dx - rhythm.step[0]) / _STEP_MEMORY
    rhythm.step[1] += (dy - rhythm.step[1]) / _STEP_MEMORY
    if rhythm.moved > _IS_BUNCHED * rhythm.bunched + 2.0:
        if stamp == math.floor(stamp) and dt == math.floor(dt):  # rounded down, so the fix is from within that second
            entry.t = (
                stamp
                if dt
                else min(newest.t + period, 0.5 * (newest.t + stamp + max(rhythm.open_seconds, 1.0)) + 0.4 * period)
            )
        elif backlog > _CLOSE_BEHIND * period:
            entry.t = stamp - backlog
    entry.t = max(entry.t, newest.t)
    rhythm.stamp, rhythm.late = stamp, stamp - entry.t


@kernel
def misfit(table: Table, track: Track, index: int, entry: Entry, ahead: float) -> float:
    """The squared distance of a measurement from where the track is, so long after one of its entries."""
    y, variances, square = vector(MOST_COMPONENTS), vector(MOST_COMPONENTS), 0.0
    for k in range(min(compare(table, track, index, entry, ahead, y, variances), table.axes, 2)):
        square += y[k] * y[k] / variances[k]
    return square


@kernel
def clock_has_stepped(table: Table, track: Track, entry: Entry) -> bool:
    """For an entry not after the newest: it lies where the next fix is due, and not where its stamp says."""
    newest, oldest, index = entry_of(table, track, track.count - 1), entry_of(table, track, 0), track.count - 1
    if track.count < 4 or not follows_own(table, track, entry) or math.isinf(table.thresholds[1]):
        return False
    for earlier in range(track.count):
        other = entry_of(table, track, earlier)
        is_in_order = not earlier or entry_of(table, track, earlier - 1).serial < other.serial
        if other.sensor != entry.sensor or not is_in_order:  # then there is more than one clock, or fixes come late
            return False
    interval = (newest.t - oldest.t) / (track.count - 1)
    while index and entry_of(table, track, index).t > entry.t:
        index -= 1
    claimed = misfit(table, track, index, entry, entry.t - entry_of(table, track, index).t)
    due = misfit(table, track, track.count - 1, entry, interval)
    return newest.used and entry.t < newest.t - 0.5 * interval and due < _FOUND and claimed > due + _DECISIVE


@kernel
def shift_history(table: Table, track: Track, seconds: float) -> None:
    """Onto the sensor's new clock. What waits to be smoothed is published first, under the times that it came with."""
    for index in range(track.count):
        finalise(table, track, index, track.count)
    for index in range(-track.behind, track.count):
        entry_of(table, track, index).t += seconds


@kernel
def follow_clock(table: Table, track: Track, entry: Entry) -> None:
    """After a step back, make the entry the next in time. If the next stamp is on the old clock again, undo that."""
    newest, rhythm = entry_of(table, track, track.count - 1), track.rhythm
    interval = (newest.t - entry_of(table, track, 0).t) / max(track.count - 1, 1)
    if rhythm.stepped and abs(entry.t + rhythm.stepped - newest.t - interval) < 0.5 * abs(
        entry.t - newest.t - interval
    ):
        shift_history(table, track, -rhythm.stepped)
        rhythm.stepped = 0.0
    elif entry.t < newest.t and not rhythm.late and clock_has_stepped(table, track, entry):
        rhythm.stepped = entry.t - interval - newest.t
        shift_history(table, track, rhythm.stepped)
    else:
        rhythm.stepped = 0.0
