"""A stored measurement as a filter sees it: in the track's plane, and without absent components."""

import math

from kalmand.estimation.interface import Observation, noise
from kalmand.estimation.numerics.geodesy import (
    Chart,
    carried_axis,
    cross,
    dot,
    east_at,
    east_in_plane,
    normal_at,
    plus,
    stretch,
    surface_point,
    to_plane,
    triple,
)
from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, address_of, vector_at
from kalmand.tracking.kernel.layout import (
    AZIMUTH_OFFSET,
    CLOCK_OFFSET,
    CORRELATED,
    ENTRY_BYTES,
    HAS_POSITION,
    NOISE_GIVEN,
    NOISE_POOLED,
    RANGE_OFFSET,
    SUSPECTED,
    UNGATED,
    X_OFFSET,
    Y_OFFSET,
    Entry,
    Sensor,
    Table,
    chart_of,
    measurement_of,
    sensor_in,
    site_of,
)


@kernel
def turn_pair(x: Vector, P: Matrix, first: int, c: float, s: float) -> None:
    """Rotate two neighbouring elements of x, and those rows and columns of P."""
    a, b = first, first + 1
    x[a], x[b] = c * x[a] - s * x[b], s * x[a] + c * x[b]
    aa, ab, bb = P[a, a], P[a, b], P[b, b]
    for j in range(len(P)):
        P[a, j], P[b, j] = c * P[a, j] - s * P[b, j], s * P[a, j] + c * P[b, j]
        P[j, a], P[j, b] = P[a, j], P[b, j]
    # In this form a circle stays exactly a circle, and independent axes stay independent.
    shift = s * (s * (bb - aa) - 2.0 * c * ab)
    P[a, a], P[b, b] = aa + shift, bb - shift
    P[a, b] = P[b, a] = c * s * (aa - bb) + (c * c - s * s) * ab


@kernel
def map_to_plane(chart: Chart, has_position: bool, altitude: float, observation: Observation) -> None:
    z, R = observation.z, noise(observation)
    values = vector_at(address_of(z), observation.size)
    normal = normal_at(z[0], z[1]) if has_position else triple(chart.normal)
    if observation.component[observation.size - 1] >= 3 or not observation.diagonal or R[0, 0] != R[1, 1]:
        c, s = east_in_plane(normal, carried_axis(chart, normal))
        for i in range(observation.size):
            if observation.component[i] % 3 == 0:
                turn_pair(values, R, i, c, s)
            if 3 <= observation.component[i] < 5:
                z[i] /= stretch(altitude)
        observation.diagonal = observation.diagonal and R[0, 1] == 0.0
    if has_position:
        z[0], z[1] = to_plane(chart, normal)


@kernel
def aim_from_site(table: Table, site: Vector, chart: Chart, altitude: float, observation: Observation) -> None:
    """Set the map from the filter's positions to the site's east, north and up. Exact above the chart's contact."""
    if not table.geodetic:
        for i in range(3):
            observation.offset[i] = -site[i]
            for j in range(3):
                observation.rotation[i, j] = 1.0 if i == j else 0.0
        return
    site_up, up, axis = normal_at(site[0], site[1]), triple(chart.normal), triple(chart.axis)
    site_axes = (east_at(site_up), cross(site_up, east_at(site_up)), site_up)
    contact = plus(surface_point(up), -1.0, plus(surface_point(site_up), site[2], site_up))
    for i in range(3):
        along_x, along_y = (
            stretch(altitude) * dot(site_axes[i], axis),
            stretch(altitude) * dot(site_axes[i], cross(up, axis)),
        )
        observation.rotation[i, 0], observation.rotation[i, 1], observation.rotation[i, 2] = (
            along_x,
            along_y,
            dot(site_axes[i], up),
        )
        observation.offset[i] = dot(site_axes[i], contact) - along_x * chart.x - along_y * chart.y


@inline
def gather(table: Table, entry: Entry, observation: Observation) -> None:
    stored, width, size = measurement_of(table, entry), table.components, 0
    for component in range(width):
        if not math.isnan(stored[component]):
            observation.component[size], observation.z[size] = component, stored[component]
            size += 1
    observation.size, observation.diagonal = size, not entry.kind & CORRELATED
    R = noise(observation)
    fill(R, 0.0)
    for i in range(size):
        a = observation.component[i]
        R[i, i] = stored[width + a]
        if not observation.diagonal and a < table.correlated:
            for j in range(i):
                R[i, j] = R[j, i] = stored[2 * width + a * (a - 1) // 2 + observation.component[j]]


@kernel
def observe(table: Table, entry: Entry, altitude: float, observation: Observation) -> None:
    """`altitude` is the track's, and matters only to a geodetic profile."""
    sensor = sensor_in(table, entry.sensor)
    gather(table, entry, observation)
    observation.t, observation.sensor, observation.noise_given = entry.t, entry.sensor, entry.kind & NOISE_GIVEN != 0
    observation.noise_pooled, observation.suspected = entry.kind & NOISE_POOLED != 0, entry.kind & SUSPECTED != 0
    observation.threshold = math.inf if entry.kind & UNGATED else table.thresholds[observation.size]
    observation.repeats = entry.repeats
    own = address_of(entry) + ENTRY_BYTES if table.keeps_traces else 0
    observation.trace = max(table.trace_at, 0) if table.trace_at else own
    observation.measure, observation.parameters = sensor.measure, sensor.parameters
    observation.full_size, observation.angles = sensor.size, sensor.angles
    if sensor.measure:
        aim_from_site(table, site_of(table, entry), chart_of(table, entry), altitude, observation)
    elif table.geodetic:
        map_to_plane(chart_of(table, entry), entry.kind & HAS_POSITION != 0, altitude, observation)
    if (
        sensor.alignment[X_OFFSET]
        or sensor.alignment[Y_OFFSET]
        or sensor.alignment[RANGE_OFFSET]
        or sensor.alignment[AZIMUTH_OFFSET]
    ):
        align(table, sensor, entry, observation)


@kernel
def align(table: Table, sensor: Sensor, entry: Entry, observation: Observation) -> None:
    """Entries keep what was sent, so filtering them again puts a track where the latest alignment has it."""
    east, north = sensor.alignment[X_OFFSET], sensor.alignment[Y_OFFSET]
    for i in range(observation.size):
        if observation.component[i] == sensor.range_at:
            observation.z[i] -= sensor.alignment[RANGE_OFFSET]
        elif observation.component[i] == sensor.azimuth_at:
            observation.z[i] -= sensor.alignment[AZIMUTH_OFFSET]
    if sensor.measure:
        observation.offset[0], observation.offset[1] = observation.offset[0] + east, observation.offset[1] + north
    elif entry.kind & HAS_POSITION:
        chart = chart_of(table, entry)
        c, s = east_in_plane(triple(chart.normal), triple(chart.axis)) if table.geodetic else (1.0, 0.0)
        observation.z[0] -= c * east - s * north
        if table.axes > 1:
            observation.z[1] -= s * east + c * north


@kernel
def allow_for_prediction(table: Table, entry: Entry, x: Vector, observation: Observation) -> None:
    """Take a value that wraps round the way nearest to x, and take off how far x moves in its sensor's clock error."""
    clock = sensor_in(table, entry.sensor).alignment[CLOCK_OFFSET]
    if not entry.kind & HAS_POSITION:
        return
    for axis in range(min(table.axes, 2) if clock else 0):
        if observation.measure:
            for i in range(3):
                observation.offset[i] += observation.rotation[i, axis] * clock * x[table.axes + axis]
        else:
            observation.z[axis] -= clock * x[table.axes + axis]
    if table.period and not observation.measure:
        observation.z[0] -= table.period * math.floor((observation.z[0] - x[0]) / table.period + 0.5)
