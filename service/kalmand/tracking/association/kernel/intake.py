"""The compiled call that opens a scan: its detections become points, and so do the tracks as its sensor sees them."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.models.motion.kinematic import UNKNOWN_POSITION_SIGMA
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
from kalmand.tracking.association.kernel.expecting import expect_tracks
from kalmand.tracking.association.kernel.scan import (
    DETECTION_BYTES,
    SCAN_BYTES,
    TARGET_BYTES,
    Detection,
    Scan,
    detection_in,
    learned_at,
    look_in,
    model_of,
    rate,
    scan_at,
    settings_at,
    take,
)
from kalmand.tracking.association.kernel.space.neighbours import new_tree
from kalmand.tracking.association.kernel.space.points import (
    ANGLE,
    FLAT,
    GEODETIC,
    SPACE,
    embed,
    is_sound,
    place,
    variance_of,
)
from kalmand.tracking.kernel.intake import Row, fault_of
from kalmand.tracking.kernel.layout import CLOCK_OFFSET, NOISE_GIVEN, Sensor, Table, measurement_of, sensor_in, table_at
from kalmand.tracking.kernel.queries import INTEGERS
from kalmand.tracking.kernel.sightings import locate, try_row
from kalmand.tracking.kernel.tracker import FAULT, MEASUREMENT_TYPES, address_of_row, new_row, point_at_row
from kalmand_protocols.vocabulary import NOT_GIVEN, Fault

Integers = NDArray[np.int64]
SCORE, LABEL, SIZE, TRAITS = 0, 1, 2, 5
"""The columns of what a detector says beside the positions. A score is NaN where there is none."""


@kernel
def keep_look(sensor: Sensor, row: Row, look: Vector) -> None:
    """As `look_dtype` has it."""
    m, sigma = (len(look) - 3) // 2, vector_at(row.sigma, row.sigma_size)
    cov = matrix_at(row.cov, row.cov_size, row.cov_size)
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
def read_detection(table: Table, scan: Scan, row: Row, found: Detection, position: Vector, noise: Matrix) -> int:
    """Returns its fault. `position` and `noise` are NaN until then, and stay so for a partial sensor."""
    sensor, point = sensor_in(table, scan.sensor), found.point
    fault = fault_of(table, sensor, row).value if row.z_size else Fault.SHAPE.value
    if fault:
        return fault
    trial = try_row(table, scan.sensor, row)
    stored = measurement_of(table, trial)
    if scan.is_partial:
        variances = matrix(2, 2)
        variances[0, 0], variances[0, 1], variances[1, 1] = (
            stored[table.components],
            0.0,
            stored[table.components + scan.has_height],
        )
        embed(scan.kind, 1, scan.has_height and not math.isnan(stored[1]), stored, variances, point)
    else:
        locate(table, trial, position, noise)
        has_height = scan.has_height and noise[2, 2] < UNKNOWN_POSITION_SIGMA**2
        embed(scan.kind, scan.level, has_height or scan.kind == SPACE, position, noise, point)
        if sensor.rate_at >= 0 and not math.isnan(stored[sensor.rate_at]):
            point.traits.rate, point.traits.rate_variance = (
                stored[sensor.rate_at],
                stored[table.components + sensor.rate_at],
            )
    if table.stamp and not (trial.kind & NOISE_GIVEN or sensor.measure or sensor.noise.weight[0]):
        point.xx = point.xy = point.yy = point.xz = point.yz = point.zz = 0.0  # a default says nothing of the scale
    point.t = row.t + sensor.alignment[CLOCK_OFFSET]
    return Fault.NONE.value if is_sound(point) else Fault.NOT_FINITE.value


@kernel
def read_traits(scan: Scan, found: Detection, said: Vector) -> None:
    """A score is taken for the probability of a target, against that of the sensor's usual detection of one."""
    usual = rate(learned_at(scan.learned).scores, model_of(scan).score)
    found.score, found.score_odds, found.point.traits.label = said[SCORE], 1.0, said[LABEL]
    if not math.isnan(said[SCORE]):
        found.score_odds = (said[SCORE] + 0.02) / (1.02 - said[SCORE]) * (1.02 - usual) / (usual + 0.02)
    for a in range(3):
        found.point.traits.size[a] = said[SIZE + a]


@kernel
def begin(table: Table, scan: Scan, sector: Vector, heading: float) -> None:
    """What follows from the sensor."""
    sensor, learned, model, n = (
        sensor_in(table, scan.sensor),
        learned_at(scan.learned),
        model_of(scan),
        scan.detection_count,
    )
    scan.is_partial, scan.level = sensor.is_partial, min(table.axes, 2)
    scan.has_height = table.axes == 3 and sensor.sees_altitude
    scan.kind = GEODETIC if table.geodetic else SPACE if scan.has_height else FLAT
    if scan.is_partial:
        scan.kind, scan.level, scan.has_height = ANGLE if sensor.angles & 1 else FLAT, 1, sensor.size > 1
    learned_probability = min(rate(learned.detections, model.detection), model.surest_detection)
    scan.detection_probability = settings_at(scan.settings).detection_probability or learned_probability
    scan.births, scan.share, scan.first_azimuth = min(rate(learned.births, model.births), 0.9), 1.0, 0.0
    if len(sector) and (sector[1] - sector[0]) % 360.0:
        scan.share, scan.first_azimuth = (sector[1] - sector[0]) % 360.0 / 360.0, sector[0] + heading
    scan.look_size = 2 * table.correlated + 3
    scan.new_looks, scan.detections = take(scan, n * scan.look_size), take(scan, n * DETECTION_BYTES // 8)
    scan.targets = take(scan, scan.target_count * TARGET_BYTES // 8)


@kernel
def survey(scan: Scan) -> None:
    """The usual noise of the detections, and how widely their range rates are spread."""
    tree = new_tree(scan, scan.detections, DETECTION_BYTES, scan.detection_count)
    scan.detection_tree, scan.sound_count, scan.noise, squares = address_of(tree), len(tree), 0.0, 0.0
    for j in range(scan.detection_count):
        point = detection_in(scan, j).point
        if is_sound(point):
            scan.noise += variance_of(scan.level, point) / len(tree)
            squares += (point.traits.rate**2 + 9.0 * point.traits.rate_variance) / len(tree)
    scan.rate_room = math.sqrt(2.0 * math.pi * squares)


@entry_point(
    None,
    int,
    int,
    Vector,
    float,
    INTEGERS,
    int,
    *MEASUREMENT_TYPES,
    Matrix,
    Vector,
    array_type("u1", 2),
    Matrix,
    Matrix,
    STACK,
)
def read_scan(
    table_address: Address,
    settings: Address,
    scratch: Vector,
    at_time: float,
    slots: Integers,
    seed_count: int,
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
    traits: Matrix,
    sector: Vector,
    codes: NDArray[np.uint8],
    positions: Matrix,
    states: Matrix,
    covariances: Matrix,
) -> None:
    """Puts the `Scan` at the head of `scratch`. A row gets its fault, or its position, which is also a seed's state."""
    table, scan, row = table_at(table_address), scan_at(address_of(scratch)), new_row()
    sensor, axes, has_own_times = sensor_in(table, sensors[0]), table.axes, False
    scan.t, scan.sensor, scan.free = (
        at_time + sensor.alignment[CLOCK_OFFSET],
        sensors[0],
        address_of(scratch) + SCAN_BYTES,
    )
    scan.settings, scan.learned, scan.slots = settings, settings_at(settings).learned, address_of(slots)
    scan.detection_count, scan.track_count, scan.target_count = len(t), len(slots), len(slots) + seed_count
    scan.z, scan.width = address_of(z), z.shape[1]
    begin(table, scan, sector, heading[0] if len(heading) and math.isfinite(heading[0]) else 0.0)
    noise, where, nothing, row.is_detection = matrix(axes, axes), vector(3), vector(TRAITS), False
    fill(nothing, 0.0)
    fill(positions, math.nan)
    fill(states, math.nan)
    fill(matrix_at(address_of(covariances), len(t), table.published**2), math.nan)
    nothing[SCORE] = math.nan
    for j in range(len(t)):
        point_at_row(row, j, geodetic, t, z, sigma, cov, velocity, velocity_sigma, site, heading, u)
        fill(noise, math.nan)
        position, found = vector_at(address_of_row(positions, j), axes), detection_in(scan, j)
        codes[FAULT, j] = codes[FAULT, j] or read_detection(table, scan, row, found, position, noise)
        if codes[FAULT, j]:
            found.point.ground[0] = math.nan
        else:
            keep_look(sensor, row, look_in(scan, scan.new_looks, j))
        read_traits(scan, found, vector_at(address_of_row(traits, j), TRAITS) if len(traits) else nothing)
        has_own_times = has_own_times or t[j] != at_time
        for a in range(axes):
            states[j, a] = position[a]
            for b in range(axes):
                covariances[j, a, b] = noise[a, b]
    copy(vector_at(address_of(sensor.site), 3), where)
    for i in range(2, min(len(sector), 5)):  # after a sector's two azimuths may come its site
        where[i - 2] = sector[i] if math.isfinite(sector[i]) else where[i - 2]
    for i in range(site.shape[1] if len(t) else 0):
        where[i] = site[0, i] if math.isfinite(site[0, i]) else where[i]
    place(GEODETIC if table.geodetic else FLAT, where[0], where[1], where[2], scan.site)
    survey(scan)
    expect_tracks(table, scan, where, has_own_times)
