"""What a track's filter is told: the mean of its target's detections, and how far that may be from the target."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.linalg import copy, fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, matrix_at
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.identity.extents import blur_of
from kalmand.tracking.association.kernel.learning.roughness import noise_multiple
from kalmand.tracking.association.kernel.scan import Scan, look_in, take_floats, track_of
from kalmand.tracking.kernel.layout import Sensor, Table, sensor_in
from kalmand_protocols.vocabulary import NOT_GIVEN

Integers = NDArray[np.int64]


@kernel
def centre_clouds(
    table: Table, scan: Scan, verdicts: Integers, owners: Integers, taken: Integers, z: Matrix, counts: Vector
) -> None:
    """Moves the detection that a cloud's track took to the mean of them all. Counts how many each row stands for."""
    sensor, sent = sensor_in(table, scan.sensor), matrix_at(scan.z, len(z), scan.width)
    copy(sent, z)
    for j in range(len(z)):
        if verdicts[j] == outcome.EXTRA and taken[owners[j]] >= 0 and blur_of(scan, track_of(table, scan, owners[j])):
            own = taken[owners[j]]
            counts[own] += 1.0
            for i in range(scan.width):
                step = sent[j, i] - z[own, i]
                if sensor.angles >> i & 1 or (table.geodetic and not sensor.measure and i == 1):
                    step -= 360.0 * math.floor(step / 360.0 + 0.5)
                z[own, i] += 0.0 if math.isnan(step) else step / counts[own]
            if table.geodetic and not sensor.measure and not -180.0 <= z[own, 1] <= 360.0:
                z[own, 1] -= math.copysign(360.0, z[own, 1])


@inline
def blur_in(sensor: Sensor, look: Vector, i: int, blur: float) -> float:
    """In the units of one component."""
    if i == sensor.azimuth_at and sensor.range_at >= 0:
        return math.degrees(1.0) ** 2 * blur / (float(look[sensor.range_at]) ** 2 + blur + 1e-300)
    return blur if i == sensor.range_at or not sensor.measure else 0.0


@kernel
def make_plots(
    table: Table, scan: Scan, verdicts: Integers, owners: Integers, taken: Integers, z: Matrix, sigma: Matrix
) -> bool:
    """Fills in `z` and `sigma`, in the shape of the scan's own `z`. Returns whether they say anything new."""
    sensor = sensor_in(table, scan.sensor)
    multiple = (0.0 if scan.is_noise_given else 1.0) if scan.is_partial else noise_multiple(table, scan)
    if 0.0 < (multiple or 1.0) * sensor.noise.variance[0] < scan.least_noise:
        multiple = scan.least_noise / sensor.noise.variance[0]
    counts, is_new = take_floats(scan, len(z), 1.0), multiple > 0.0
    centre_clouds(table, scan, verdicts, owners, taken, z, counts)
    fill(sigma, NOT_GIVEN)
    for j in range(len(z)):
        look, blur = look_in(scan, scan.new_looks, j), 0.0
        if verdicts[j] == outcome.TRACKED and not scan.is_partial:
            # Not over the count itself: the detections of a cloud are far from independent.
            blur = blur_of(scan, track_of(table, scan, owners[j])) / math.sqrt(counts[j])
        is_new = is_new or blur > 0.0
        for i in range(scan.width if verdicts[j] != outcome.UNUSED else 0):
            sigma[j, i] = look[table.correlated + i]
            if multiple or blur:
                usual = (multiple or 1.0) * (sensor.noise.variance[i] or sensor.variance[i])
                variance = usual if sigma[j, i] == NOT_GIVEN else sigma[j, i] ** 2
                sigma[j, i] = math.sqrt(variance + blur_in(sensor, look, i, blur))
    return is_new
