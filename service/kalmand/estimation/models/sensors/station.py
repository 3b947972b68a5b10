"""A radar on the turning Earth that sees a state in Earth-centred inertial axes."""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from kalmand.estimation.interface import Observation
from kalmand.estimation.models.sensors import radar
from kalmand.estimation.models.sensors.radar import Radar, RadarOptions
from kalmand.estimation.numerics.geodesy import FLATTENING, SEMI_MAJOR_AXIS
from kalmand.estimation.numerics.linalg import copy
from kalmand.estimation.options import Positive
from kalmand.estimation.parts import Request, SensorModel
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Block, Matrix, Vector, record_at, vector

# The Earth rotation angle is linear in UT1, for which UTC stands here: 0.004° at worst.
_TURNS_A_DAY, _TURNS_AT_J2000, _J2000 = 1.00273781191135448, 0.7790572732640, 946_728_000.0
_RATE = math.tau * _TURNS_A_DAY / 86400
_LOW_ORBIT_RANGE = 2e6


class StationOptions(RadarOptions):
    site: list[float] = Field(min_length=2, max_length=3)
    """Latitude, longitude and altitude."""
    sidereal_time: float | None = None
    """Of longitude 0 at t = 0, in degrees. Without it, t is Unix time."""
    earth_radius: Positive | None = None
    """Of a spherical Earth, in place of WGS-84."""


class Station:
    radar: Radar
    """First, so that the radar's kernels can read this record too."""
    latitude: float
    angle: float
    """The local sidereal time at `epoch`, in radians."""
    epoch: float
    site: Annotated[NDArray[np.float64], "2f8"]
    """The distances from the Earth's axis and from the equator's plane."""


station_at = record_at(Station)


def build(request: Request) -> SensorModel:
    options = request.options(StationOptions)
    if request.axes != 3:
        raise request.refuse("a station needs a model with three axes, such as orbit")
    latitude, longitude, altitude = [*options.site, 0.0][:3]
    if abs(latitude) > 90 or not -180 <= longitude <= 360:
        raise request.refuse(f"site = {options.site}: should be a latitude and longitude in degrees, and an altitude")
    model = radar.build(replace(request, values={"measures": options.measures}))
    assert isinstance(model.parameters, Block)
    up, level = math.sin(math.radians(latitude)), math.cos(math.radians(latitude))
    squash = 1.0 if options.earth_radius else (1 - FLATTENING) ** 2
    radius = (options.earth_radius or SEMI_MAJOR_AXIS) / math.sqrt(1 - (1 - squash) * up**2)
    greenwich = 360 * _TURNS_AT_J2000 if options.sidereal_time is None else options.sidereal_time
    station = Block(
        Station,
        latitude=math.radians(latitude),
        angle=math.radians(greenwich + longitude),
        epoch=_J2000 if options.sidereal_time is None else 0.0,
        site=[(radius + altitude) * level, (radius * squash + altitude) * up],
    )
    model.parameters.set(reach=_LOW_ORBIT_RANGE)
    station.array["radar"] = model.parameters.array
    return replace(model, measure=measure, locate=locate, parameters=station)


@kernel
def turn_with_earth(observation: Observation) -> tuple[float, float]:
    """Aim the observation from where the site is at its time. Returns the site's velocity."""
    station, axes = station_at(observation.parameters), observation.rotation
    angle = station.angle + _RATE * (observation.t - station.epoch)
    c, s, up, level = math.cos(angle), math.sin(angle), math.sin(station.latitude), math.cos(station.latitude)
    axes[0, 0], axes[0, 1], axes[0, 2] = -s, c, 0.0
    axes[1, 0], axes[1, 1], axes[1, 2] = -up * c, -up * s, level
    axes[2, 0], axes[2, 1], axes[2, 2] = level * c, level * s, up
    for i in range(3):
        observation.offset[i] = -station.site[0] * (axes[i, 0] * c + axes[i, 1] * s) - station.site[1] * axes[i, 2]
    return -_RATE * station.site[0] * s, _RATE * station.site[0] * c


@kernel
def measure(observation: Observation, x: Vector, z: Vector, H: Matrix) -> None:
    relative = vector(len(x))
    copy(x, relative)
    vx, vy = turn_with_earth(observation)
    relative[3], relative[4] = x[3] - vx, x[4] - vy
    radar.measure(observation, relative, z, H)


@kernel
def locate(observation: Observation, x: Vector, P: Matrix) -> bool:
    turn_with_earth(observation)
    return radar.locate(observation, x, P)
