"""Compiled calls that say where measurements put their targets."""

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import new_observation
from kalmand.estimation.numerics.linalg import copy
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import (
    STACK,
    Address,
    Matrix,
    Vector,
    address_of,
    matrix,
    matrix_at,
    vector,
    vector_at,
)
from kalmand.tracking.kernel.intake import Row, fault_of, store
from kalmand.tracking.kernel.layout import (
    VIEWS,
    Entry,
    Table,
    Track,
    chart_of,
    entry_of,
    is_located,
    sensor_in,
    site_of,
    table_at,
    track_in,
)
from kalmand.tracking.kernel.queries import INTEGERS
from kalmand.tracking.kernel.reporting import to_geodetic
from kalmand.tracking.kernel.ring.checkpoints import trial_copy, trial_in
from kalmand.tracking.kernel.ring.filter_steps import first_fix
from kalmand.tracking.kernel.tracker import MEASUREMENT_TYPES, address_of_row, new_row, point_at_row
from kalmand_protocols.vocabulary import Fault

Integers = NDArray[np.int64]
# The columns of a sighting, beside its position and covariance.
SENSOR, TIME, SITE, SIGHTING_WIDTH = 0, 1, 2, 5


@kernel
def try_row(table: Table, sensor: int, row: Row) -> Entry:
    """A valid row as a trial entry."""
    trial = trial_in(table, 0)
    trial.sensor = sensor
    store(table, sensor_in(table, sensor), row, trial, False)
    return trial


@kernel
def locate(table: Table, trial: Entry, position: Vector, spread: Matrix) -> None:
    x, P, axes = vector(table.size), matrix(table.size, table.size), table.axes
    if first_fix(table, trial, new_observation(), x, P):
        for i in range(axes):
            position[i] = x[i]
            for j in range(axes):
                spread[i, j] = P[i, j]
        if table.geodetic:
            to_geodetic(table, address_of(chart_of(table, trial)), True, position, spread)


@inline
def locate_into(table: Table, trial: Entry, row: int, positions: Matrix, covariances: Matrix) -> None:
    position = vector_at(address_of_row(positions, row), table.axes)
    locate(table, trial, position, matrix_at(address_of_row(covariances, row), table.axes, table.axes))


@entry_point(None, int, *MEASUREMENT_TYPES, Matrix, STACK)
def locate_rows(
    table_address: Address,
    sensors: Integers,
    geodetic: bool,
    t: Vector,
    z: Matrix,
    sigma: Matrix,
    cov: Matrix,
    velocity: Matrix,
    velocity_sigma: Vector,
    site: Matrix,
    heading: Vector,
    u: Matrix,
    positions: Matrix,
    covariances: Matrix,
) -> None:
    """Where each measurement alone puts its target. Rows that cannot say are left as they are."""
    table, row = table_at(table_address), new_row()
    row.is_detection = False
    for i in range(len(t)):
        point_at_row(row, i, geodetic, t, z, sigma, cov, velocity, velocity_sigma, site, heading, u)
        sensor = sensors[min(i, len(sensors) - 1)]
        is_whole = sensor >= 0 and row.z_size and not sensor_in(table, sensor).is_partial
        if is_whole and fault_of(table, sensor_in(table, sensor), row) == Fault.NONE:
            locate_into(table, try_row(table, sensor, row), i, positions, covariances)


@kernel
def is_always_rejected(table: Table, track: Track, sensor: int) -> bool:
    """Association has given the track detections of that sensor, and its filter took none: the mark of an offset."""
    rejected = 0
    for index in range(track.count if sensor_in(table, sensor).scans else 0):
        entry = entry_of(table, track, index)
        if entry.sensor == sensor and entry.used:
            return False
        rejected += entry.sensor == sensor
    return rejected > 1


@entry_point(None, int, INTEGERS, Matrix, Matrix, STACK)
def read_sightings(
    table_address: Address, slots: Integers, sightings: Matrix, positions: Matrix, covariances: Matrix
) -> None:
    """`VIEWS` rows a track: the newest measurement that counts from each sensor. Others are left as they are."""
    table = table_at(table_address)
    for i in range(len(slots)):
        track, row = track_in(table, slots[i]), VIEWS * i
        for index in range(track.count - 1, -1, -1):
            entry = entry_of(table, track, index)
            is_new = (
                (entry.used or is_always_rejected(table, track, entry.sensor))
                and is_located(table, entry)
                and row < VIEWS * (i + 1)
            )
            for earlier in range(VIEWS * i, row):
                is_new = is_new and sightings[earlier, SENSOR] != entry.sensor
            if is_new:
                sightings[row, SENSOR], sightings[row, TIME] = entry.sensor, entry.t
                copy(site_of(table, entry), vector_at(address_of_row(sightings, row) + 8 * SITE, 3))
                locate_into(table, trial_copy(table, entry, 0), row, positions, covariances)
                row += 1
