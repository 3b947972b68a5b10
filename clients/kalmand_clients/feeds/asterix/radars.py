"""A radar's plots as measurements: positions with a covariance, or what a configured radar measures."""

import math

import numpy as np

from kalmand_clients.feeds.asterix.records import Plot
from kalmand_clients.feeds.earth import Place, Radar, offset, sighted
from kalmand_clients.feeds.report import NAN
from kalmand_protocols import NOT_GIVEN
from kalmand_protocols.columns import Floats

RANGE_SIGMA, AZIMUTH_SIGMA, HEIGHT_SIGMA = 30.0, math.radians(0.1), 30.0
_USUAL_HEIGHT, _USUAL_RISE = 3000.0, math.sin(math.radians(10))
"""How far above the radar a target of unknown height may well be, in metres and for each metre of range."""
_STEEPEST = 0.1


def located(plot: Plot, site: Place, height: float) -> tuple[Place, Floats]:
    """The position, and its covariance east, north and up. With no height, the slant range is taken as level."""
    is_known = abs(height - site.alt) <= plot.range + 3 * HEIGHT_SIGMA
    place, elevation = sighted(site, plot.range, plot.azimuth, height if is_known else site.alt)
    sin, cos = math.sin(math.radians(elevation)), max(math.cos(math.radians(elevation)), _STEEPEST)
    along = math.hypot(RANGE_SIGMA, HEIGHT_SIGMA * sin) / cos
    if not is_known:
        rise = min(_USUAL_HEIGHT, _USUAL_RISE * plot.range)
        along = math.hypot(along, plot.range - math.sqrt(plot.range**2 - rise**2))
    across = max(AZIMUTH_SIGMA * plot.range * cos, RANGE_SIGMA / 3)
    angle = math.atan2(*offset(place, site)[:2])  # north is not the same there as at the site
    east, north = math.sin(angle), math.cos(angle)
    axes = np.array([[east * along, north * across, 0], [north * along, -east * across, 0], [0, 0, HEIGHT_SIGMA]])
    return place._replace(alt=height if is_known else NAN), axes @ axes.T


def measured(plot: Plot, site: Place, radar: Radar, height: float) -> tuple[list[float], list[float]]:
    """`z` and `sigma`. The flight level becomes an elevation, and the rest of the noise is the sensor's own."""
    rise, distance, elevation, spread = height - site.alt, plot.range, NAN, NOT_GIVEN
    if abs(rise) < distance:
        level = math.sqrt(distance**2 - rise**2)
        spread = math.degrees(HEIGHT_SIGMA / max(level, HEIGHT_SIGMA))
        if radar.axes is None:
            elevation = sighted(site, distance, plot.azimuth, height)[1]
        else:
            elevation, distance = math.degrees(math.atan2(rise, level)), level if radar.axes == 2 else distance
    values = {"range": distance, "azimuth": plot.azimuth, "elevation": elevation}
    z = [values.get(name, NAN) for name in radar.measures]
    return z, [spread if name == "elevation" else NOT_GIVEN for name in radar.measures]
