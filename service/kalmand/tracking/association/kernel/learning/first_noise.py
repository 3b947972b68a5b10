"""A sensor's noise before its pool has settled, where none is given."""

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import kernel
from kalmand.tracking.association.kernel.scan import ENDS, Scan, learned_at, settings_at, track_of
from kalmand.tracking.association.kernel.views import view_of
from kalmand.tracking.kernel.layout import Table, sensor_in


@kernel
def guess_from_extent(table: Table, scan: Scan) -> None:
    """Detections scatter by at least their target's size."""
    sensor, extent = sensor_in(table, scan.sensor), settings_at(scan.settings).extent
    if extent and table.stamp and not (sensor.measure or scan.is_noise_given or sensor.noise.weight[0]):
        for i in range(sensor.size):
            sensor.noise.variance[i], sensor.noise.weight[i] = extent * extent, 1.0


@kernel
def withdraw_guess(table: Table, scan: Scan, fates: NDArray[np.int64]) -> None:
    """The first noise comes from the sensor's first tracks, and goes with them if all of them prove false."""
    learned, pool = learned_at(scan.learned), sensor_in(table, scan.sensor).noise
    if scan.is_noise_given or not 0.0 < learned.false_starts.chances <= learned.false_starts.events:
        return
    for index in range(scan.track_count):
        if fates[index] != ENDS and view_of(track_of(table, scan, index), scan.sensor) >= 0:
            return
    for i in range(len(pool.weight)):
        pool.variance[i] = pool.weight[i] = 0.0
        pool.waiting_weight[i] = pool.waiting_logs[i] = pool.waiting_squares[i] = 0.0
    learned.roughness.events = learned.roughness.chances = 0.0
    learned.is_rough = False
