"""What a track's filter is told of a target with several detections: their mean, and how far off that may be."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.linalg import copy, fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, matrix_at, vector_at
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.scan import Scan, look_in, take, target_in
from kalmand.tracking.kernel.layout import Sensor, Table, sensor_in
from kalmand_protocols.vocabulary import NOT_GIVEN

Integers = NDArray[np.int64]


@kernel
def centre_clouds(table: Table, scan: Scan, verdicts: Integers, owners: Integers, z: Matrix, counts: Vector) -> None:
    """Moves the detection that a cloud's track took to the mean of them all. Counts how many each row stands for."""
    sensor, sent = sensor_in(table, scan.sensor), matrix_at(scan.z, len(z), scan.width)
    copy(sent, z)
    for j in range(len(z)):
        if verdicts[j] == outcome.EXTRA and target_in(scan, owners[j]).taken >= 0:
            own = target_in(scan, owners[j]).taken
            counts[own] += 1.0
            for i in range(scan.width):
                step = sent[j, i] - z[own, i]
                if sensor.angles >> i & 1 or (table.geodetic and not sensor.measure and i == 1):
                    step -= 360.0 * math.floor(step / 360.0 + 0.5)
                z[own, i] += 0.0 if math.isnan(step) else step / counts[own]
            if table.geodetic and not sensor.measure and not -180.0 <= z[own, 1] <= 360.0:
                z[own, 1] -= math.copysign(360.0, z[own, 1])


@inline
def spread_in(sensor: Sensor, look: Vector, i: int, spread: float) -> float:
    """In the units of one component."""
    if i == sensor.azimuth_at and sensor.range_at >= 0:
        return math.degrees(1.0) ** 2 * spread / (float(look[sensor.range_at]) ** 2 + spread + 1e-300)
    return spread if i == sensor.range_at or not sensor.measure else 0.0


@kernel
def make_plots(table: Table, scan: Scan, verdicts: Integers, owners: Integers, z: Matrix, sigma: Matrix) -> bool:
    """Fills in `z` and `sigma`, in the shape of the scan's own `z`. Returns whether they say anything new.

    A noise that is not stated stays so: the filter finds it, with the extent's part in it.
    """
    sensor, counts, is_new = sensor_in(table, scan.sensor), vector_at(take(scan, len(z)), len(z)), False
    fill(counts, 1.0)
    centre_clouds(table, scan, verdicts, owners, z, counts)
    fill(sigma, NOT_GIVEN)
    for j in range(len(z)):
        look, spread = look_in(scan, scan.new_looks, j), 0.0
        if verdicts[j] == outcome.TRACKED and target_in(scan, owners[j]).spread > 0.25 * scan.noise:
            spread = target_in(scan, owners[j]).spread / counts[j]
        is_new = is_new or spread > 0.0 or counts[j] > 1.0
        for i in range(scan.width if verdicts[j] != outcome.UNUSED else 0):
            sigma[j, i] = look[table.correlated + i]
            if spread and (sigma[j, i] != NOT_GIVEN or sensor.noise_given or not table.stamp):
                variance = sensor.variance[i] if sigma[j, i] == NOT_GIVEN else sigma[j, i] ** 2
                sigma[j, i] = math.sqrt(variance + spread_in(sensor, look, i, spread))
    return is_new
