"""The compiled call that opens a scan: its detections, and the tracks as its sensor would see them, become points."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import triple
from kalmand.estimation.numerics.linalg import copy, fill
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import (
    STACK,
    Address,
    Matrix,
    Vector,
    address_of,
    array_type,
    matrix,
    matrix_at,
    vector,
    vector_at,
)
from kalmand.tracking.association.kernel.learning.disagreement import least_noise
from kalmand.tracking.association.kernel.learning.first_noise import guess_from_extent
from kalmand.tracking.association.kernel.learning.partial import expect_reading, settle_partial
from kalmand.tracking.association.kernel.scan import (
    AHEAD,
    SCAN_BYTES,
    Scan,
    fetch_track,
    learned_at,
    look_in,
    rate,
    scan_at,
    settings_at,
    take,
    take_floats,
    track_of,
)
from kalmand.tracking.association.kernel.space.points import (
    ANGLE,
    CARTESIAN,
    GEODETIC,
    POINT_BYTES,
    embed,
    place,
    point_in,
    put,
)
from kalmand.tracking.kernel.intake import Row, fault_of
from kalmand.tracking.kernel.layout import CLOCK_OFFSET, Sensor, Table, measurement_of, sensor_in, table_at
from kalmand.tracking.kernel.queries import INTEGERS
from kalmand.tracking.kernel.reporting import report
from kalmand.tracking.kernel.ring.checkpoints import NEWEST, foresee_entry
from kalmand.tracking.kernel.sightings import locate, try_row
from kalmand.tracking.kernel.tracker import FAULT, MEASUREMENT_TYPES, address_of_row, new_row, point_at_row
from kalmand_protocols.vocabulary import NOT_GIVEN, Fault

Integers = NDArray[np.int64]
_FIRST_DETECTION, _MOST_DETECTION = 0.8, 0.98


@kernel
def keep_look(sensor: Sensor, row: Row, look: Vector) -> None:
    """As `look_dtype` has it."""
    m, sigma, cov = (
        (len(look) - 3) // 2,
        vector_at(row.sigma, row.sigma_size),
        matrix_at(row.cov, row.cov_size, row.cov_size),
    )
    for i in range(m):
        look[i], look[m + i] = vector_at(row.z, m)[i] if i < row.z_size else math.nan, NOT_GIVEN
        if i < len(cov):
            look[m + i] = math.sqrt(cov[i, i])
        elif not len(cov) and (i < len(sigma) or len(sigma) == 1):
            look[m + i] = sigma[min(i, len(sigma) - 1)]
    for i in range(3):
        look[2 * m + i] = vector_at(row.site, 3)[i] if i < row.site_size else math.nan
    if sensor.azimuth_at >= 0 and not math.isnan(row.heading):
        look[sensor.azimuth_at] += row.heading


@kernel
def read_detection(table: Table, scan: Scan, row: Row, j: int, position: Vector, noise: Matrix) -> int:
    """Returns its fault. `position` and `noise` are NaN until then, and stay so for a partial sensor."""
    sensor, point = sensor_in(table, scan.sensor), point_in(scan.detections, j)
    fault = fault_of(table, sensor, row).value if row.z_size else Fault.SHAPE.value
    if fault:
        return fault
    trial = try_row(table, scan.sensor, row)
    if scan.is_partial:
        stored = address_of(measurement_of(table, trial))
        variance = matrix_at(stored + 8 * table.components, 1, 1)
        variance[0, 0] = variance[0, 0] if scan.is_noise_given else sensor.noise.variance[0]
        embed(scan.kind, 1, vector_at(stored, 1), variance, 0.0, point)
    else:
        locate(table, trial, position, noise)
        embed(scan.kind, table.axes, position, noise, 0.0, point)
    keep_look(sensor, row, look_in(scan, scan.new_looks, j))
    point.xx += scan.roughness
    point.yy += scan.roughness * (scan.dimensions - 1)
    return Fault.NONE.value if scan.is_partial or math.isfinite(position[0]) else Fault.NOT_FINITE.value


@kernel
def read_tracks(table: Table, scan: Scan, site: Vector) -> None:
    k = 1 if scan.is_partial else table.published
    x, P, t = vector(k), matrix(k, k), scan.t + sensor_in(table, scan.sensor).alignment[CLOCK_OFFSET]
    for index in range(scan.track_count):
        fetch_track(table, scan, index + AHEAD)
        track, point = track_of(table, scan, index), point_in(scan.tracks, index)
        if scan.is_partial:
            expect_reading(table, scan, track, site, x, P)
            embed(scan.kind, 1, x, P, 0.0, point)
        else:
            entry = foresee_entry(table, track, NEWEST, scan.t)
            report(table, track, entry, x, P)
            embed(scan.kind, table.axes, x, P, t - entry.t, point)


@kernel
def survey(scan: Scan, site: Vector) -> None:
    """Where the sensor is, or else the middle of its first detections; and how far its heights are spread."""
    learned, low, high, sound = learned_at(scan.learned), math.inf, -math.inf, 0
    is_first = not (learned.centre[0] or learned.centre[1])
    for j in range(scan.detection_count):
        found = point_in(scan.detections, j)
        if found.is_sound:
            low, high, sound = min(low, found.height), max(high, found.height), sound + 1
            for k in range(3 if is_first else 0):
                learned.centre[k] += (found.ground[k] - learned.centre[k]) / sound
    scan.height_range = high - low if high > low else 0.0
    if not math.isnan(site[0] + site[1]):
        there = point_in(take(scan, POINT_BYTES // 8), 0)
        place(scan.kind, site[0], site[1], there)
        put(learned.centre, triple(there.ground))


@kernel
def begin(table: Table, scan: Scan, is_stated: bool) -> None:
    """What follows from the sensor, and from whether this scan states its own noise."""
    sensor, learned, n = sensor_in(table, scan.sensor), learned_at(scan.learned), scan.detection_count
    scan.is_partial, scan.is_noise_given = sensor.is_partial, sensor.noise_given or is_stated
    guess_from_extent(table, scan)
    scan.is_noise_known = scan.is_noise_given or scan.is_partial or not table.stamp or sensor.noise.weight[0] > 0.0
    scan.kind, scan.dimensions = GEODETIC if table.geodetic else CARTESIAN, min(table.axes, 2)
    if scan.is_partial:
        scan.kind, scan.dimensions = ANGLE if sensor.angles & 1 else CARTESIAN, 1
        settle_partial(scan, sensor)
    scan.detection_probability = settings_at(scan.settings).detection_probability or min(
        rate(learned.detections, _FIRST_DETECTION, 10.0), _MOST_DETECTION
    )
    scan.roughness = max(rate(learned.roughness, 0.0, 2.0), 0.0) if scan.is_noise_known else 0.0
    scan.least_noise = 0.0
    if scan.is_noise_known and table.stamp and not (scan.is_partial or scan.is_noise_given):
        scan.least_noise = least_noise(scan)
        scan.roughness = max(scan.roughness, scan.least_noise - sensor.noise.variance[0])
    scan.look_size = 2 * table.correlated + 3
    scan.new_looks = take(scan, n * scan.look_size)
    scan.detections, scan.tracks = take(scan, n * POINT_BYTES // 8), take(scan, scan.track_count * POINT_BYTES // 8)


@entry_point(None, int, int, Vector, float, INTEGERS, *MEASUREMENT_TYPES, array_type("u1", 2), Matrix, Matrix, STACK)
def read_scan(
    table_address: Address,
    settings: Address,
    scratch: Vector,
    at_time: float,
    slots: Integers,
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
    codes: NDArray[np.uint8],
    positions: Matrix,
    states: Matrix,
    covariances: Matrix,
) -> None:
    """Puts the `Scan` at the head of `scratch`. A row gets its fault, or its position, which is also a seed's state."""
    table, scan, row = table_at(table_address), scan_at(address_of(scratch)), new_row()
    scan.t, scan.sensor, scan.free = at_time, sensors[0], address_of(scratch) + SCAN_BYTES
    scan.settings, scan.learned, scan.slots = settings, settings_at(settings).learned, address_of(slots)
    scan.detection_count, scan.track_count = len(t), len(slots)
    scan.states, scan.covariances = address_of(states), address_of(covariances)
    scan.z, scan.width = address_of(z), z.shape[1]
    begin(table, scan, sigma.shape[1] + cov.shape[1] > 0)
    axes, noise, where = table.axes, matrix(table.axes, table.axes), take_floats(scan, 3, math.nan)
    fill(positions, math.nan)
    fill(matrix_at(scan.states, len(t), table.published), math.nan)
    fill(matrix_at(scan.covariances, len(t), table.published**2), math.nan)
    row.is_detection = False
    for j in range(len(t)):
        point_at_row(row, j, geodetic, t, z, sigma, cov, velocity, velocity_sigma, site, heading, u)
        fill(noise, math.nan)
        position = vector_at(address_of_row(positions, j), axes)
        codes[FAULT, j] = codes[FAULT, j] or read_detection(table, scan, row, j, position, noise)
        if codes[FAULT, j]:
            point_in(scan.detections, j).ground[0], point_in(scan.detections, j).is_sound = math.nan, False
        for a in range(axes):
            states[j, a] = position[a]
            for b in range(axes):
                covariances[j, a, b] = noise[a, b]
    if sensor_in(table, scan.sensor).measure:
        copy(vector_at(address_of(sensor_in(table, scan.sensor).site), 3), where)
    for i in range(site.shape[1] if len(t) else 0):
        where[i] = site[0, i] if math.isfinite(site[0, i]) else where[i]
    read_tracks(table, scan, where)
    survey(scan, where)
