"""Compiled calls that say where measurements put their targets, and what tracks expect of a sensor."""

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import call_moments, new_observation, setup_at
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import add_congruent, copy, fill
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import (
    STACK,
    Address,
    Matrix,
    Vector,
    address_of,
    matrix,
    matrix_at,
    move_bytes,
    vector,
    vector_at,
)
from kalmand.tracking.kernel.intake import fault_of, store
from kalmand.tracking.kernel.layout import (
    HAS_POSITION,
    HAS_SITE,
    VIEWS,
    Entry,
    Table,
    chart_of,
    entry_of,
    estimate_of,
    is_located,
    measurement_of,
    newest_of,
    sensor_in,
    site_of,
    table_at,
    take_up,
    track_in,
)
from kalmand.tracking.kernel.queries import INTEGERS
from kalmand.tracking.kernel.reporting import to_geodetic
from kalmand.tracking.kernel.ring.checkpoints import trial_copy, trial_in
from kalmand.tracking.kernel.ring.filter_steps import first_fix, observe_at_prediction, predict
from kalmand.tracking.kernel.tracker import MEASUREMENT_TYPES, address_of_row, new_row, point_at_row
from kalmand_protocols.vocabulary import Fault

Integers = NDArray[np.int64]
# The columns of a sighting, beside its position and covariance.
SENSOR, TIME, SITE, SIGHTING_WIDTH = 0, 1, 2, 5


@kernel
def locate(table: Table, trial: Entry, row: int, positions: Matrix, covariances: Matrix) -> None:
    x, P, axes = vector(table.size), matrix(table.size, table.size), table.axes
    position, spread = (
        vector_at(address_of_row(positions, row), axes),
        matrix_at(address_of_row(covariances, row), axes, axes),
    )
    if first_fix(table, trial, new_observation(), x, P):
        for i in range(axes):
            position[i] = x[i]
            for j in range(axes):
                spread[i, j] = P[i, j]
        if table.geodetic:
            to_geodetic(table, address_of(chart_of(table, trial)), True, position, spread)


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
        sensor, trial = sensors[min(i, len(sensors) - 1)], trial_in(table, 0)
        if sensor >= 0 and row.z_size and fault_of(table, sensor_in(table, sensor), row) == Fault.NONE:
            trial.sensor = sensor
            store(table, sensor_in(table, sensor), row, trial, False)
            if not sensor_in(table, sensor).is_partial:
                locate(table, trial, i, positions, covariances)


@entry_point(None, int, INTEGERS, Matrix, Matrix, STACK)
def read_sightings(
    table_address: Address, slots: Integers, sightings: Matrix, positions: Matrix, covariances: Matrix
) -> None:
    """`VIEWS` rows a track: the newest measurement that it used from each sensor. Others are left as they are."""
    table = table_at(table_address)
    for i in range(len(slots)):
        track, row = track_in(table, slots[i]), VIEWS * i
        for index in range(track.count - 1, -1, -1):
            entry = entry_of(table, track, index)
            is_new = entry.used and is_located(table, entry) and row < VIEWS * (i + 1)
            for earlier in range(VIEWS * i, row):
                is_new = is_new and sightings[earlier, SENSOR] != entry.sensor
            if is_new:
                sightings[row, SENSOR], sightings[row, TIME] = entry.sensor, entry.t
                copy(site_of(table, entry), vector_at(address_of_row(sightings, row) + 8 * SITE, 3))
                locate(table, trial_copy(table, entry, 0), row, positions, covariances)
                row += 1


@entry_point(None, int, INTEGERS, int, float, Vector, Matrix, STACK)
def expect_readings(
    table_address: Address, slots: Integers, sensor: int, t: float, site: Vector, readings: Matrix, variances: Matrix
) -> None:
    """The first component of what an indirect sensor would report of each track, and its variance without the noise."""
    table, observation = table_at(table_address), new_observation()
    x, P, y, H = vector(table.size), matrix(table.size, table.size), vector(1), matrix(1, table.size)
    for i in range(len(slots)):
        track = track_in(table, slots[i])
        take_up(table, track)
        previous = newest_of(table, track)
        trial = trial_copy(table, previous, 0)
        if table.spacing:
            move_bytes(table.spare, table.working, 8 * table.estimate_size)
            table.working = table.spare
        trial.t, trial.sensor, trial.kind, trial.boosted = max(t, previous.t), sensor, HAS_POSITION | HAS_SITE, False
        fill(measurement_of(table, trial), np.nan)
        measurement_of(table, trial)[0] = 0.0
        copy(site, site_of(table, trial))
        predict(table, previous, trial)
        observe_at_prediction(table, trial, observation)
        call_moments(table.moments, (setup_at(table.setup), estimate_of(table, trial), x, P))
        linearised_residual(observation, x, y, H)
        variance = matrix_at(address_of_row(variances, i), 1, 1)
        readings[i, 0], variance[0, 0] = -y[0], 0.0
        add_congruent(H, P, variance)
