"""Sensors that give a bearing or a range alone. Their scans are paired in that one reading, and start no track."""

import math

from kalmand.estimation.interface import call_moments, new_observation, setup_at
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.geodesy import triple
from kalmand.estimation.numerics.linalg import add_congruent, copy, fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, matrix, vector
from kalmand.tracking.association.kernel.scan import (
    MEMORY,
    NEAREST,
    Scan,
    count,
    learned_at,
    pairs_of,
    settings_at,
    track_of,
)
from kalmand.tracking.association.kernel.space.points import offset, point_in
from kalmand.tracking.kernel.layout import (
    AZIMUTH_OFFSET,
    HAS_POSITION,
    HAS_SITE,
    RANGE_OFFSET,
    Sensor,
    Table,
    Track,
    estimate_of,
    measurement_of,
    newest_of,
    sensor_in,
    site_of,
)
from kalmand.tracking.kernel.ring.checkpoints import trial_copy, work_on_spare
from kalmand.tracking.kernel.ring.filter_steps import observe_at_prediction, predict

# Where the noise is not given: the first guess as a multiple of the default, what that counts for, and how many
# readings are only listened to.
_FIRST_NOISE, _FIRST_WORTH, _LISTENED_TO = 30.0, 5.0, 30.0
# A fine sensor's readings are all used. A coarse one's errors are seldom independent, so it only guides an established
# track that the other sensors have lost. Both are multiples of the default σ.
_FINE, _COARSE, _ESTABLISHED = 10.0, 30.0, 30


@kernel
def expect_reading(table: Table, scan: Scan, track: Track, site: Vector, reading: Vector, variance: Matrix) -> None:
    """The first component of what the sensor would report of a track, and its variance without the noise."""
    x, P, H, observation = vector(table.size), matrix(table.size, table.size), matrix(1, table.size), new_observation()
    work_on_spare(table, track)
    previous = newest_of(table, track)
    trial = trial_copy(table, previous, 0)
    trial.t, trial.sensor, trial.kind, trial.boosted = (
        max(scan.t, previous.t),
        scan.sensor,
        HAS_POSITION | HAS_SITE,
        False,
    )
    fill(measurement_of(table, trial), math.nan)
    measurement_of(table, trial)[0] = 0.0
    copy(site, site_of(table, trial))
    predict(table, previous, trial)
    observe_at_prediction(table, trial, observation)
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, trial), x, P))
    linearised_residual(observation, x, reading, H)
    reading[0], variance[0, 0] = -reading[0], 0.0
    add_congruent(H, P, variance)


@inline
def scatters_under(multiple: float, scan: Scan, sensor: Sensor) -> bool:
    """Whether its readings have been seen to gather at the tracks, and not just to lie among them."""
    learned = learned_at(scan.learned)
    readings = learned.residual.chances
    return bool(readings >= _LISTENED_TO and learned.squares < readings * multiple**2 * sensor.variance[0])


@kernel
def settle_partial(scan: Scan, sensor: Sensor) -> None:
    """Its offset and its noise, from its residuals so far."""
    learned = learned_at(scan.learned)
    readings, has_offset = learned.residual.chances, sensor.range_at == 0 or sensor.azimuth_at == 0
    if has_offset and settings_at(scan.settings).aligns and scatters_under(_COARSE, scan, sensor):
        shift = learned.residual.events / readings
        sensor.alignment[RANGE_OFFSET if sensor.range_at == 0 else AZIMUTH_OFFSET] += shift
        learned.residual.events, learned.squares = 0.0, learned.squares - readings * shift**2
    if not scan.is_noise_given:
        squares = max(learned.squares - learned.expected_squares, 0.3 * learned.squares)
        first = _FIRST_NOISE**2 * sensor.variance[0] / (1.0 + readings / _LISTENED_TO)
        sensor.noise.variance[0] = (squares + _FIRST_WORTH * first) / (readings + _FIRST_WORTH)


@kernel
def learn_partial(scan: Scan, index: int) -> None:
    (paired, weights), point, learned = pairs_of(scan, index), point_in(scan.tracks, index), learned_at(scan.learned)
    for k in range(NEAREST):
        if weights[k]:
            miss, _ = offset(point_in(scan.detections, paired[k]), triple(point.ground))
            kept = MEMORY / (MEMORY + weights[k])
            count(learned.residual, weights[k] * miss, weights[k], MEMORY)
            learned.squares = kept * (learned.squares + weights[k] * miss * miss)
            learned.expected_squares = kept * (learned.expected_squares + weights[k] * min(point.xx, 4.0 * miss * miss))


@kernel
def would_help(table: Table, scan: Scan, index: int, j: int) -> bool:
    """Whether a track's filter should get the reading that it took."""
    sensor, track = sensor_in(table, scan.sensor), track_of(table, scan, index)
    if scan.is_noise_given or scatters_under(_FINE, scan, sensor):
        return True
    is_sharper = point_in(scan.detections, j).xx <= point_in(scan.tracks, index).xx
    return track.misses > 1 and track.hits > _ESTABLISHED and is_sharper and scatters_under(_COARSE, scan, sensor)
