"""Checking one row of a batch, and writing it into an entry."""

import math

import numpy as np

from kalmand.estimation.adaptation.sensor_noise import SensorNoise, call_stamp
from kalmand.estimation.numerics.linalg import cholesky
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import (
    Address,
    Matrix,
    address_of,
    dtype_of,
    matrix,
    matrix_at,
    move_bytes,
    on_stack,
    vector_at,
)
from kalmand.tracking.kernel.layout import (
    CORRELATED,
    HAS_POSITION,
    HAS_SITE,
    NOISE_GIVEN,
    NOISE_POOLED,
    Entry,
    Sensor,
    Table,
    inputs_of,
    measurement_of,
)
from kalmand_protocols.vocabulary import NOT_GIVEN, Fault

# Far beyond any measurement, and small enough that squares and products stay finite.
LARGEST = 1e30
LATEST = 1e15
_ASYMMETRY = 1e-6

_POOL_BYTES = dtype_of(SensorNoise).itemsize
new_pool = on_stack(SensorNoise)


class Row:
    """One row of a batch: addresses of its numbers, and how many there are of each (0 where the column is absent)."""

    t: float
    geodetic: bool
    is_detection: bool
    """Association has chosen its track, and may be sure of that."""
    is_sure: bool
    z: Address
    z_size: int
    sigma: Address
    sigma_size: int
    cov: Address
    cov_size: int
    velocity: Address
    velocity_size: int
    velocity_sigma: Address
    velocity_sigma_size: int
    site: Address
    site_size: int
    heading: float
    u: Address
    u_size: int


@kernel
def is_covariance(R: Matrix) -> bool:
    for i in range(len(R)):
        if not LARGEST**-2 <= R[i, i] <= LARGEST**2:
            return False
        for j in range(i):
            if not abs(R[i, j] - R[j, i]) <= _ASYMMETRY * math.sqrt(R[i, i] * R[j, j]):
                return False
    return cholesky(R, matrix(len(R), len(R)))


@inline
def fault_of_numbers(address: Address, size: int, required: int) -> Fault:
    values = vector_at(address, size)
    for i in range(size):
        if not abs(values[i]) <= LARGEST and (i < required or not math.isnan(values[i])):
            return Fault.OUT_OF_RANGE if math.isfinite(values[i]) else Fault.NOT_FINITE
    return Fault.NONE


@inline
def are_sigmas(address: Address, size: int) -> bool:
    values, good = vector_at(address, size), True
    for i in range(size):
        good = good and (1.0 / LARGEST <= values[i] <= LARGEST or values[i] == NOT_GIVEN)
    return good


@inline
def fits(table: Table, sensor: Sensor, row: Row) -> bool:
    direct = not sensor.measure
    if row.z_size and (row.geodetic != (table.geodetic and direct) or not sensor.required <= row.z_size <= sensor.size):
        return False
    if row.geodetic and row.z_size and row.z_size != 3:
        return False
    least = 2 if row.geodetic else row.z_size
    if row.sigma_size > 1 and not least <= row.sigma_size <= row.z_size:
        return False
    if row.cov_size and not least <= row.cov_size <= row.z_size:
        return False
    if direct and row.velocity_size:
        return min(table.axes, 2) <= row.velocity_size <= table.axes and table.components >= 2 * table.axes
    return row.z_size > 0


@kernel
def fault_of(table: Table, sensor: Sensor, row: Row) -> Fault:
    if not fits(table, sensor, row):
        return Fault.SHAPE
    if not abs(row.t) <= LATEST:
        return Fault.OUT_OF_RANGE if math.isfinite(row.t) else Fault.NOT_FINITE
    fault = fault_of_numbers(row.z, row.z_size, sensor.required)
    if fault == Fault.NONE:
        fault = fault_of_numbers(row.velocity, row.velocity_size, 0 if row.z_size else min(table.axes, 2))
    if fault == Fault.NONE:
        fault = fault_of_numbers(row.u, row.u_size, 0)
    if fault != Fault.NONE:
        return fault
    fault = fault_of_numbers(row.site, row.site_size, 0)
    if fault != Fault.NONE or abs(row.heading) > LARGEST:
        return Fault.NOT_FINITE if fault == Fault.NONE else fault
    if table.geodetic and row.site_size and abs(vector_at(row.site, 1)[0]) > 90.0:
        return Fault.OUT_OF_RANGE
    z = vector_at(row.z, row.z_size)
    if row.geodetic and row.z_size and (abs(z[0]) > 90.0 or not -180.0 <= z[1] <= 360.0):
        return Fault.OUT_OF_RANGE
    if not (are_sigmas(row.sigma, row.sigma_size) and are_sigmas(row.velocity_sigma, row.velocity_sigma_size)):
        return Fault.BAD_COVARIANCE
    if row.cov_size and not is_covariance(matrix_at(row.cov, row.cov_size, row.cov_size)):
        return Fault.BAD_COVARIANCE
    return Fault.NONE


@kernel
def store(table: Table, sensor: Sensor, row: Row, entry: Entry, counts: bool) -> None:
    """The noise is settled here, once, so that a replay sees the measurement as it first was.

    A measurement that is only being looked at, and does not count, leaves the sensor's pooled noise as it is.
    """
    stored, width = measurement_of(table, entry), table.components
    z = vector_at(row.z, row.z_size)
    for i in range(width):
        stored[i] = z[i] if i < row.z_size else np.nan
        stored[width + i] = sensor.variance[i]
    kind = HAS_POSITION if row.z_size else 0
    site = vector_at(row.site, row.site_size if sensor.measure else 0)
    if len(site) and not math.isnan(site[0] + site[1]):
        kind, own = kind | HAS_SITE, vector_at(address_of(entry) + table.site_offset, 3)
        own[0], own[1], own[2] = site[0], site[1], sensor.site[2] if len(site) < 3 or math.isnan(site[2]) else site[2]
    if sensor.azimuth_at >= 0 and not math.isnan(row.heading):
        stored[sensor.azimuth_at] += row.heading
    sigma, cov = vector_at(row.sigma, row.sigma_size), matrix_at(row.cov, row.cov_size, row.cov_size)
    if sensor.noise_given or row.cov_size or (row.sigma_size and sigma[0] != NOT_GIVEN):
        kind |= NOISE_GIVEN | (NOISE_POOLED if row.is_detection else 0)
    elif table.stamp:
        pool = sensor.noise if counts else new_pool()
        if not counts:
            move_bytes(address_of(pool), address_of(sensor.noise), _POOL_BYTES)
        if call_stamp(table.stamp, (pool, row.t, vector_at(address_of(stored) + 8 * width, sensor.size))):
            kind |= NOISE_POOLED
    for i in range(row.z_size if row.sigma_size == 1 else row.sigma_size):
        if sigma[min(i, row.sigma_size - 1)] != NOT_GIVEN:
            stored[width + i] = sigma[min(i, row.sigma_size - 1)] ** 2
    if row.cov_size:
        at = 2 * width
        for i in range(table.correlated):
            if i < row.cov_size:
                stored[width + i] = cov[i, i]
            for j in range(i):
                stored[at] = cov[i, j] if i < row.cov_size else 0.0
                if stored[at]:
                    kind |= CORRELATED
                at += 1
    velocity = vector_at(row.velocity, 0 if sensor.measure else row.velocity_size)
    given = vector_at(row.velocity_sigma, 1)[0] if row.velocity_sigma_size else NOT_GIVEN
    for i in range(len(velocity)):
        stored[table.axes + i] = velocity[i]
        stored[width + table.axes + i] = sensor.velocity_variance if given == NOT_GIVEN else given**2
    if table.geodetic and len(velocity) and math.isnan(velocity[0] + velocity[1]):
        stored[3] = stored[4] = np.nan  # the chart mixes east and north, so neither serves alone
    inputs, u = inputs_of(table, entry), vector_at(row.u, row.u_size)
    for i in range(table.input_count):
        inputs[1, i] = u[i] if len(u) else np.nan
        inputs[0, i] = 0.0 if math.isnan(inputs[1, i]) else inputs[1, i]
    entry.t, entry.serial, entry.nis, entry.kind, entry.channels = row.t, table.serial, np.nan, kind, 0
    entry.used = entry.boosted = entry.final = entry.repeats = False
