"""Telling a stamp that lies too far ahead from one that is right, and has only arrived before older ones.

Either way the next measurements come in just before it. The third of those drops it, or the second if the gate has
rejected it, unless something speaks for it:

- its position lies further along the track than theirs;
- the track's measurements often arrive that much out of order;
- they come from other sensors, which trailed its sensor the last time too.
"""

import math

from kalmand.estimation.interface import MOST_COMPONENTS, call_moments, new_observation, noise, setup_at
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Vector, address_of, matrix, move_bytes, vector
from kalmand.tracking.kernel.layout import CHART_BYTES, Entry, Table, Track, chart_of, entry_of, estimate_of
from kalmand.tracking.kernel.ring.checkpoints import rewind, trial_copy
from kalmand.tracking.kernel.ring.observations import allow_for_prediction, observe

ENOUGH_TO_BELIEVE = 3
_RECENT = 16
_FURTHER = 3.0
"""In standard deviations."""


@inline
def bit_of(entry: Entry) -> int:
    return 1 << (entry.sensor & 15)


@inline
def note_superseded(table: Table, track: Track) -> None:
    """Before a later entry becomes the newest."""
    if track.leading and not track.overtaken:
        track.leading &= ~bit_of(entry_of(table, track, track.count - 1))
    track.overtaken = 0


@kernel
def compare(table: Table, track: Track, index: int, entry: Entry, ahead: float, y: Vector, variances: Vector) -> int:
    """A measurement's residual from the estimate after another, as if `ahead` lay between. Returns its length."""
    rewind(table, track, index)
    source, trial, n = entry_of(table, track, index), trial_copy(table, entry, 0), table.size
    x, P, observation = vector(n), matrix(n, n), new_observation()
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, source), x, P))
    for a in range(table.axes if ahead and n >= 2 * table.axes else 0):
        x[a] += ahead * x[table.axes + a]
        P[a, a] += ahead * (2.0 * P[a, table.axes + a] + ahead * P[table.axes + a, table.axes + a])
    move_bytes(address_of(chart_of(table, trial)), address_of(chart_of(table, source)), CHART_BYTES * table.geodetic)
    observe(table, trial, x[2] if table.geodetic else 0.0, observation)
    allow_for_prediction(table, trial, x, observation)
    H = matrix(observation.size, n)
    linearised_residual(observation, x, y, H)
    for k in range(observation.size):
        variances[k] = noise(observation)[k, k]
        for i in range(n):
            for j in range(n):
                variances[k] += H[k, i] * P[i, j] * H[k, j]
    return observation.size


@kernel
def lies_ahead(table: Table, track: Track) -> bool:
    """The newest position is clearly ahead of the track, in the direction that this has moved since it arrived."""
    newest, arrival = entry_of(table, track, track.count - 1), track.count - 2
    while arrival and entry_of(table, track, arrival).serial > newest.serial:
        arrival -= 1
    then, now, variances = vector(MOST_COMPONENTS), vector(MOST_COMPONENTS), vector(MOST_COMPONENTS)
    compare(table, track, arrival, newest, 0.0, then, variances)
    along = moved = 0.0
    for k in range(compare(table, track, track.count - 2, newest, 0.0, now, variances)):
        along += now[k] * (then[k] - now[k]) / variances[k]
        moved += (then[k] - now[k]) ** 2 / variances[k]
    return along > _FURTHER * math.sqrt(moved)


@kernel
def usual_delay(table: Table, track: Track) -> float:
    """The longest by which a recent entry was late, leaving the newest aside."""
    delay, end = 0.0, track.count - 1
    for index in range(max(end - _RECENT, 0), end):
        entry = entry_of(table, track, index)
        for later in range(index + 1, end):
            if entry_of(table, track, later).serial < entry.serial:
                delay = max(delay, entry_of(table, track, later).t - entry.t)
    return delay


@kernel
def newest_has_wrong_stamp(table: Table, track: Track, entry: Entry) -> bool:
    """For an entry that belongs just before the newest. With the gate off, every measurement is believed."""
    track.overtaken = min(track.overtaken + 1, ENOUGH_TO_BELIEVE)
    newest = entry_of(table, track, track.count - 1)
    if track.overtaken + (not newest.used) < ENOUGH_TO_BELIEVE or track.count < 2 or math.isinf(table.thresholds[1]):
        return False
    if entry.sensor != newest.sensor and track.leading & bit_of(newest):
        return False
    if newest.t - entry.t <= 2.0 * usual_delay(table, track) or lies_ahead(table, track):
        return False
    track.leading |= bit_of(newest) * (entry.sensor != newest.sensor)
    return True
