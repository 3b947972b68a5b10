"""Compiled calls that filter whole rings again: after a sensor's alignment has changed, or the tracks' layout."""

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import Observation, new_innovation, new_observation
from kalmand.estimation.numerics.geodesy import east_at, normal_at, touch
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import STACK, Address, Matrix, Vector, address_of, array_type, matrix_at, vector_at
from kalmand.tracking.kernel.layout import (
    Entry,
    Table,
    chart_of,
    entry_at,
    entry_of,
    is_located,
    table_at,
    take_up,
    track_in,
)
from kalmand.tracking.kernel.restarting import carry_on
from kalmand.tracking.kernel.ring.checkpoints import copy_entry, keep, rewind
from kalmand.tracking.kernel.ring.filter_steps import begin, start_from
from kalmand.tracking.kernel.ring.history import drop_oldest, filter_entry, make_room, replay
from kalmand.tracking.kernel.ring.observations import observe

Integers = NDArray[np.int64]
_INTEGERS = array_type("i8", 1, read_only=True)
AS_STORED, AFRESH, SEEDED = range(3)
"""Where a track's first estimate comes from: it is in place already, from its measurement, or from a given state."""


@kernel
def seed(table: Table, entry: Entry, observation: Observation, x: Vector, P: Matrix) -> None:
    """Start an entry from a state in the form that is published."""
    if table.geodetic:
        normal = normal_at(x[0], x[1])
        touch(chart_of(table, entry), normal, east_at(normal), 0.0, 0.0)
        x[0] = x[1] = 0.0
    observe(table, entry, x[2] if table.geodetic else 0.0, observation)
    start_from(table, entry, observation, x, P, True)


@entry_point(None, int, _INTEGERS, _INTEGERS, _INTEGERS, int, Matrix, STACK)
def rebuild_tracks(
    table_address: Address,
    slots: Integers,
    counts: Integers,
    starts: Integers,
    entries: Address,
    states: Matrix,
    covariances: Matrix,
) -> None:
    """Fill empty rings from `counts` entries each, which lie end to end. There is a state for each `SEEDED` track."""
    table, observation, innovation = table_at(table_address), new_observation(), new_innovation()
    n, x, P = table.size, address_of(states), address_of(covariances)
    for i in range(len(slots)):
        track = track_in(table, slots[i])
        take_up(table, track)
        track.count = track.behind = 0
        for channel in range(len(track.residuals.count)):
            track.residuals.count[channel] = 0
        for k in range(counts[i]):
            entry = entry_of(table, track, track.count)
            copy_entry(table, entry_at(entries), entry)
            entries, entry.channels = entries + table.entry_bytes, 0
            if track.jumped and k == counts[i] - 1:
                begin(table, entry, observation)
                break
            track.count += 1
            if k:
                filter_entry(table, track, track.count - 1, observation, innovation)
                make_room(table, track)
                continue
            if starts[i] == AFRESH:
                begin(table, entry, observation)
            elif starts[i] == SEEDED:
                seed(table, entry, observation, vector_at(x, n), matrix_at(P, n, n))
                x, P = x + 8 * n, P + 8 * n * n
            keep(table, track, 0)


@entry_point(None, int, _INTEGERS)
def refilter_tracks(table_address: Address, slots: Integers) -> None:
    """From the oldest measurement that says where the target is."""
    table, observation, innovation = table_at(table_address), new_observation(), new_innovation()
    for slot in slots:
        track = track_in(table, slot)
        take_up(table, track)
        while track.count > 1 and not (entry_of(table, track, 0).used and is_located(table, entry_of(table, track, 0))):
            drop_oldest(table, track, 1)
        track.behind = 0
        if not carry_on(table, track, 0, entry_of(table, track, 0), 1.0, observation):
            begin(table, entry_of(table, track, 0), observation)
        keep(table, track, 0)
        rewind(table, track, 0)
        replay(table, track, 1, observation, innovation)
        if track.jumped:
            begin(table, entry_of(table, track, track.count), observation)
