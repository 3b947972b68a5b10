"""Running the filter for one entry: from nothing, or from the entry before it."""

import numpy as np

from kalmand.estimation.interface import (
    Innovation,
    Observation,
    call_locate,
    call_moments,
    call_predict,
    call_start,
    call_update,
    drive,
    new_innovation,
    noise,
    setup_at,
)
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.geodesy import east_at, normal_at, roll, touch
from kalmand.estimation.numerics.linalg import copy
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, matrix_at, move_bytes, vector, vector_at
from kalmand.tracking.kernel.layout import (
    CHART_BYTES,
    CLOCK_OFFSET,
    ENTRY_BYTES,
    Entry,
    Table,
    chart_of,
    estimate_of,
    inputs_of,
    measurement_of,
    sensor_in,
    site_of,
)
from kalmand.tracking.kernel.ring.observations import allow_for_prediction, observe

_ROLLS_TO_FIX = 3
_LEAST_WIDENING = 100.0


@kernel
def follow(table: Table, entry: Entry, x: Vector) -> None:
    """Read an entry's mean, and roll its chart there."""
    side = 0 if table.spacing else table.size
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, entry), x, matrix(side, side)))
    if table.geodetic:
        roll(chart_of(table, entry), x[0], x[1])


@kernel
def observe_at_prediction(table: Table, entry: Entry, observation: Observation) -> None:
    sensor, x = sensor_in(table, entry.sensor), vector(max(table.size, 3))
    is_shifted, x[2] = table.period != 0.0 or sensor.alignment[CLOCK_OFFSET] != 0.0, 0.0
    # A plain position needs neither the altitude nor the chart under the prediction.
    if is_shifted or (table.geodetic and (sensor.measure or not np.isnan(measurement_of(table, entry)[3]))):
        follow(table, entry, vector_at(address_of(x), table.size))
    observe(table, entry, x[2], observation)
    if is_shifted:
        allow_for_prediction(table, entry, x, observation)


@kernel
def predict(table: Table, previous: Entry, entry: Entry) -> None:
    boost, dt = table.maneuver.boost if entry.boosted else 1.0, entry.t - previous.t
    before, after = estimate_of(table, previous), estimate_of(table, entry)
    if table.input_count:
        inputs, held = inputs_of(table, entry), inputs_of(table, previous)
        for i in range(table.input_count):
            inputs[0, i] = held[0, i] if np.isnan(inputs[1, i]) else inputs[1, i]
        drive(setup_at(table.setup), address_of(entry) + ENTRY_BYTES)
    call_predict(table.predict, (setup_at(table.setup), before, previous.t, dt, boost, after))
    if table.geodetic:
        offset = table.chart_offset
        move_bytes(address_of(entry) + offset, address_of(previous) + offset, CHART_BYTES)


@kernel
def advance(table: Table, previous: Entry, entry: Entry, observation: Observation, innovation: Innovation) -> None:
    predict(table, previous, entry)
    observe_at_prediction(table, entry, observation)
    innovation.maneuver = innovation.noise_weight = 0.0
    innovation.findings.restart_with = 0
    call_update(table.update, (setup_at(table.setup), estimate_of(table, entry), observation, innovation))
    entry.used, entry.nis = innovation.used, innovation.nis
    if table.geodetic:
        follow(table, entry, vector(table.size))


@kernel
def take_as_state(observation: Observation, x: Vector, P: Matrix) -> None:
    for i in range(observation.size):
        a = observation.component[i]
        x[a] = observation.z[i]
        for j in range(len(x)):
            P[a, j] = P[j, a] = 0.0
        for j in range(i + 1):
            P[a, observation.component[j]] = P[observation.component[j], a] = noise(observation)[i, j]


@kernel
def first_fix(table: Table, entry: Entry, observation: Observation, x: Vector, P: Matrix) -> bool:
    """The prior, with what this measurement alone says. False if its sensor cannot say. Sets the entry's chart."""
    sensor, z, chart = sensor_in(table, entry.sensor), measurement_of(table, entry), chart_of(table, entry)
    copy(vector_at(table.prior_mean, table.size), x)
    copy(matrix_at(table.prior_cov, table.size, table.size), P)
    altitude, site = 0.0, site_of(table, entry)
    if table.geodetic:
        normal = normal_at(site[0], site[1]) if sensor.measure else normal_at(z[0], z[1])
        touch(chart, normal, east_at(normal), 0.0, 0.0)
        altitude = 0.0 if sensor.measure or np.isnan(z[2]) else z[2]
    for _ in range(_ROLLS_TO_FIX):
        observe(table, entry, altitude, observation)
        if not sensor.measure:
            take_as_state(observation, x, P)
            return True
        if not (sensor.locate and call_locate(sensor.locate, (observation, x, P))):
            return False
        if not table.geodetic:
            break
        roll(chart, x[0], x[1])
        altitude = x[2]
    return True


@kernel
def start_from(table: Table, entry: Entry, observation: Observation, x: Vector, P: Matrix, located: bool) -> None:
    """Unless `located`, x and P have yet to take in the measurement."""
    setup, estimate = setup_at(table.setup), estimate_of(table, entry)
    drive(setup, address_of(entry) + ENTRY_BYTES)
    call_start(table.start, (setup, observation, x, P, estimate))
    if not located:
        observation.threshold = np.inf
        call_update(table.update, (setup, estimate, observation, new_innovation()))
    entry.used, entry.nis, entry.boosted, entry.channels = True, np.nan, False, 0
    if table.geodetic:
        follow(table, entry, vector(table.size))


@kernel
def begin(table: Table, entry: Entry, observation: Observation) -> None:
    x, P = vector(table.size), matrix(table.size, table.size)
    start_from(table, entry, observation, x, P, first_fix(table, entry, observation, x, P))


@inline
def is_sound(state: Vector, cov: Matrix) -> bool:
    total, least = 0.0, 0.0
    for i in range(len(state)):
        total, least = total + abs(state[i]) + cov[i, i], min(least, cov[i, i])
    return total < 1e150 and least >= 0.0


@kernel
def widen(table: Table, y: Vector, H: Matrix, slack: float, P: Matrix) -> None:
    """The measured states until the residual is an ordinary one, and the others by `slack`.

    The correlations go, or a jump in one state would drag the others along.
    """
    n, factor = table.size, _LEAST_WIDENING
    for k in range(len(y)):
        spread = 0.0
        for i in range(n):
            spread += H[k, i] ** 2 * P[i, i]
        if spread > 0.0:
            factor = max(factor, y[k] ** 2 / spread)
    for i in range(n):
        is_seen = False
        for k in range(len(y)):
            is_seen = is_seen or H[k, i] != 0.0
        variance = (max(factor, slack) if is_seen else slack) * P[i, i]
        for j in range(n):
            P[i, j] = variance if i == j else 0.0


@kernel
def resume(table: Table, source: Entry, entry: Entry, slack: float, observation: Observation) -> bool:
    """Begin an entry from the widened estimate of `source`, which may be itself. False if that has blown up."""
    n = table.size
    x, P = vector(n), matrix(n, n)
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, source), x, P))
    if not is_sound(x, P):
        return False
    move_bytes(address_of(estimate_of(table, entry)), address_of(estimate_of(table, source)), 8 * table.estimate_size)
    move_bytes(address_of(chart_of(table, entry)), address_of(chart_of(table, source)), CHART_BYTES * table.geodetic)
    observe_at_prediction(table, entry, observation)
    y, H = vector(observation.size), matrix(observation.size, n)
    linearised_residual(observation, x, y, H)
    widen(table, y, H, slack, P)
    start_from(table, entry, observation, x, P, False)
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, entry), x, P))
    return is_sound(x, P)
