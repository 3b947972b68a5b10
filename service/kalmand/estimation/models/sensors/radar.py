"""Range, azimuth, elevation and range rate from a site. Azimuth is clockwise from north, which is +y."""

import math
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from kalmand.estimation.interface import Observation, noise
from kalmand.estimation.models.motion.kinematic import UNKNOWN_POSITION_SIGMA
from kalmand.estimation.numerics.linalg import add_congruent, copy, fill
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Request, SensorModel
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Block, Matrix, Vector, matrix, record_at, vector

Quantity = Literal["range", "azimuth", "elevation", "range_rate"]
QUANTITIES: tuple[Quantity, ...] = ("range", "azimuth", "elevation", "range_rate")
RANGE, AZIMUTH, ELEVATION, RANGE_RATE = range(4)
_DEFAULT_SIGMA = (30.0, 0.1, 0.1, 1.0)
_UNKNOWN_ELEVATION_SIGMA = 10.0
_DEGREES = 180.0 / math.pi
_NEAREST = 1e-9  # keeps a target right above the site finite


class RadarOptions(Options):
    site: list[float] = Field(default=[0.0, 0.0, 0.0], min_length=2, max_length=3)
    """x, y, z, or latitude, longitude and altitude for a geodetic profile."""
    measures: Annotated[list[Quantity], Field(min_length=1)] | None = None
    """The numbers in `z`, in order. By default range, azimuth and, in three dimensions, elevation."""


class Radar:
    axes: int
    quantity: Annotated[NDArray[np.int64], "4i8"]
    reach: float
    """The range at which a track starts when none is measured."""


radar_at = record_at(Radar)


def build(request: Request) -> SensorModel:
    options = request.options(RadarOptions)
    measures = options.measures or list(QUANTITIES[: request.axes])
    if request.axes < 2 or (request.axes == 2 and "elevation" in measures):
        raise request.refuse("a radar needs a frame of two axes or more, and three for elevation")
    if len(set(measures)) < len(measures):
        raise request.refuse(f"measures = {measures}: each may stand once")
    quantities = [QUANTITIES.index(name) for name in measures]
    east, north, up = [*options.site, 0.0][:3]
    return SensorModel(
        len(quantities),
        measure,
        locate,
        Block(Radar, axes=request.axes, quantity=quantities, reach=UNKNOWN_POSITION_SIGMA),
        angles=tuple(index for index, quantity in enumerate(quantities) if quantity in (AZIMUTH, ELEVATION)),
        sigma=tuple(_DEFAULT_SIGMA[quantity] for quantity in quantities),
        site=(east, north, up),
        sees_altitude=ELEVATION in quantities,
    )


def lacks(model: SensorModel) -> set[int]:
    """Which of `RANGE` and `AZIMUTH` a radar or station does not measure. Other sensors lack nothing."""
    if model.locate is None or not isinstance(model.parameters, Block):
        return set()
    record = model.parameters.array[0]
    quantities = (record["radar"] if "radar" in record.dtype.names else record)["quantity"][: model.size]
    return {RANGE, AZIMUTH} - set(quantities.tolist())


@kernel
def look(p: Vector, v: Vector, values: Vector, by_position: Matrix) -> None:
    """All four quantities for a position and velocity in the site's east, north and up, and their gradients."""
    ground = max(math.sqrt(p[0] * p[0] + p[1] * p[1]), _NEAREST)
    distance = math.sqrt(ground * ground + p[2] * p[2])
    rate = (p[0] * v[0] + p[1] * v[1] + p[2] * v[2]) / distance
    values[RANGE], values[RANGE_RATE] = distance, rate
    values[AZIMUTH], values[ELEVATION] = _DEGREES * math.atan2(p[0], p[1]), _DEGREES * math.atan2(p[2], ground)
    if not len(by_position):
        return
    turn, tilt = _DEGREES / (ground * ground), _DEGREES / (distance * distance)
    for i in range(3):
        by_position[RANGE, i] = p[i] / distance
        by_position[RANGE_RATE, i] = (v[i] - rate * p[i] / distance) / distance
        by_position[ELEVATION, i] = -tilt * p[i] * p[2] / ground
    by_position[ELEVATION, 2] = tilt * ground
    by_position[AZIMUTH, 0], by_position[AZIMUTH, 1], by_position[AZIMUTH, 2] = turn * p[1], -turn * p[0], 0.0


@kernel
def measure(observation: Observation, x: Vector, z: Vector, H: Matrix) -> None:
    radar = radar_at(observation.parameters)
    axes, p, v = radar.axes, vector(3), vector(3)
    for i in range(3):
        p[i], v[i] = observation.offset[i], 0.0
        for j in range(axes):
            p[i] += observation.rotation[i, j] * x[j]
            v[i] += observation.rotation[i, j] * x[axes + j]
    values, by_position = vector(4), matrix(4 if len(H) else 0, 3)
    look(p, v, values, by_position)
    for row in range(len(z)):
        z[row] = values[radar.quantity[row]]
    for row in range(len(H)):
        for j in range(axes):
            for i in range(3):
                H[row, j] += by_position[radar.quantity[row], i] * observation.rotation[i, j]
                if radar.quantity[row] == RANGE_RATE:
                    H[row, axes + j] += by_position[RANGE, i] * observation.rotation[i, j]


@kernel
def guess_the_rest(observation: Observation, x: Vector, P: Matrix, polar: Vector, spread: Matrix) -> bool:
    """Stand in for a missing range or azimuth, with a wide spread. False if the prior says where to look instead."""
    radar, p, variance, is_centred = radar_at(observation.parameters), vector(3), 0.0, True
    copy(observation.offset, p)
    for j in range(radar.axes):
        variance, is_centred = variance + P[j, j], is_centred and x[j] == 0.0
        for i in range(3):
            p[i] += observation.rotation[i, j] * x[j]
    covers_site = p[0] * p[0] + p[1] * p[1] + p[2] * p[2] <= 1.1 * variance
    if not (variance > 0.0 and (covers_site or (is_centred and variance >= UNKNOWN_POSITION_SIGMA**2))):
        return False
    if math.isnan(polar[RANGE]):
        polar[RANGE] = min(math.sqrt(variance), radar.reach)
        spread[RANGE, RANGE] = polar[RANGE] ** 2
    if math.isnan(polar[AZIMUTH]):  # the mean squares of a ring about one of its points
        polar[AZIMUTH], spread[AZIMUTH, AZIMUTH] = _DEGREES * math.atan2(p[0], p[1]), 0.5 * _DEGREES**2
        spread[RANGE, RANGE] += 1.5 * polar[RANGE] ** 2
    return True


@kernel
def locate(observation: Observation, x: Vector, P: Matrix) -> bool:
    """The position and its covariance from one look."""
    radar = radar_at(observation.parameters)
    polar, spread = vector(3), matrix(3, 3)
    polar[RANGE], polar[AZIMUTH], polar[ELEVATION] = np.nan, np.nan, 0.0
    fill(spread, 0.0)
    spread[ELEVATION, ELEVATION] = _UNKNOWN_ELEVATION_SIGMA**2
    for i in range(observation.size):
        a = radar.quantity[observation.component[i]]
        for j in range(observation.size):
            b = radar.quantity[observation.component[j]]
            if a != RANGE_RATE and b != RANGE_RATE:
                polar[a], spread[a, b] = observation.z[i], noise(observation)[i, j]
    if math.isnan(polar[RANGE] + polar[AZIMUTH]) and not guess_the_rest(observation, x, P, polar, spread):
        return False
    distance, azimuth, elevation = polar[RANGE], polar[AZIMUTH] / _DEGREES, polar[ELEVATION] / _DEGREES
    east, north, level, up = math.sin(azimuth), math.cos(azimuth), math.cos(elevation), math.sin(elevation)
    # At the site itself the angles say nothing, and the range error is all there is.
    arc = max(abs(distance), math.sqrt(spread[RANGE, RANGE])) / _DEGREES
    sight = (level * east, level * north, up)
    sideways = (arc * level * north, -arc * level * east, 0.0)
    upwards = (-arc * up * east, -arc * up * north, arc * level)
    J, block = matrix(radar.axes, 3), matrix(radar.axes, radar.axes)
    fill(J, 0.0)
    fill(block, 0.0)
    for j in range(radar.axes):
        # The columns of the rotation are orthogonal, but stretch with altitude.
        stretch = observation.rotation[0, j] ** 2 + observation.rotation[1, j] ** 2 + observation.rotation[2, j] ** 2
        x[j] = 0.0
        for i in range(3):
            back = observation.rotation[i, j] / stretch
            x[j] += back * (distance * sight[i] - observation.offset[i])
            J[j, RANGE] += back * sight[i]
            J[j, AZIMUTH] += back * sideways[i]
            J[j, ELEVATION] += back * upwards[i]
    add_congruent(J, spread, block)
    for i in range(radar.axes):
        for j in range(len(x)):
            P[i, j] = P[j, i] = block[i, j] if j < radar.axes else 0.0
    return True
