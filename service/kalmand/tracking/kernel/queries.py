"""Compiled calls that read or end tracks, outside the flow of measurements."""

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import call_describe, setup_at
from kalmand.estimation.numerics.linalg import copy
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.memory import (
    STACK,
    Address,
    Matrix,
    Vector,
    address_of,
    array_type,
    matrix_at,
    vector,
    vector_at,
)
from kalmand.tracking.kernel.layout import (
    entry_of,
    estimate_of,
    table_at,
    track_in,
)
from kalmand.tracking.kernel.reporting import PIN_CHART, PIN_POINT, pin_of, present, refine_pin, report
from kalmand.tracking.kernel.ring.checkpoints import NEWEST as NEWEST
from kalmand.tracking.kernel.ring.checkpoints import foresee_entry
from kalmand.tracking.kernel.ring.history import end
from kalmand.tracking.kernel.tracker import address_of_row, has_room

Integers = NDArray[np.int64]
INTEGERS = array_type("i8", 1, read_only=True)
CARRIES_ON, COASTS, EXPIRES = range(3)
_INTERVALS_TO_COAST = 3.0


@entry_point(None, int, INTEGERS, INTEGERS, float, Vector, Matrix, STACK, Matrix)
def read_estimates(
    table_address: Address,
    slots: Integers,
    indices: Integers,
    at_time: float,
    times: Vector,
    states: Matrix,
    covariances: Matrix,
    columns: Matrix,
) -> None:
    """The estimates of some entries, each predicted to `at_time` if that is later."""
    table = table_at(table_address)
    for i in range(len(slots)):
        track, k = track_in(table, slots[i]), table.published
        entry = foresee_entry(table, track, indices[i], at_time)
        times[i] = entry.t
        report(
            table,
            track,
            entry,
            vector_at(address_of_row(states, i), k),
            matrix_at(address_of_row(covariances, i), k, k),
        )
        if table.describe:
            extra = vector_at(address_of_row(columns, i), columns.shape[1])
            call_describe(table.describe, (setup_at(table.setup), estimate_of(table, entry), extra))


@entry_point(int, int, INTEGERS, int)
def end_tracks(table_address: Address, slots: Integers, first: int) -> int:
    """Until an outbox is full. Returns the next place in `slots`."""
    table = table_at(table_address)
    for i in range(first, len(slots)):
        if not has_room(table):
            return i
        table.row = i
        end(table, track_in(table, slots[i]))
    return len(slots)


@entry_point(None, int, array_type("u1", 1))
def judge_silence(table_address: Address, fates: NDArray[np.uint8]) -> None:
    """By the Engine's clock, for every slot."""
    table = table_at(table_address)
    for slot in range(len(fates)):
        track, fates[slot] = track_in(table, slot), CARRIES_ON
        silence = table.clock - track.heard
        if track.live and silence > table.timeout:
            fates[slot] = EXPIRES
        elif track.live and silence > table.coast_after and not (track.coasting or track.scans):
            span = entry_of(table, track, track.count - 1).t - entry_of(table, track, 0).t
            if silence > (_INTERVALS_TO_COAST * span / (track.count - 1) if span else 0.1 * table.timeout):
                fates[slot] = COASTS


@entry_point(None, int, int, Vector, Matrix)
def read_pin(table_address: Address, slot: int, state: Vector, cov: Matrix) -> None:
    table = table_at(table_address)
    track, pin, n = track_in(table, slot), vector(table.pin_size), table.size
    copy(pin_of(table, track), pin)
    refine_pin(table, track, pin, track.count)
    point = address_of(pin) + 8 * PIN_POINT
    present(
        table, track, address_of(pin) + 8 * PIN_CHART, vector_at(point, n), matrix_at(point + 8 * n, n, n), state, cov
    )
