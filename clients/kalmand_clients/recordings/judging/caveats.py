"""What a settled layout leaves out or only guesses, told with the flags that would change it."""

import math

import numpy as np

from kalmand_clients.notices import Notify, flag
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.groups import position_groups
from kalmand_clients.recordings.meaning.layout import Layout
from kalmand_clients.recordings.meaning.paths import Paths, median
from kalmand_clients.recordings.meaning.roles import CARTESIAN, is_frame
from kalmand_clients.recordings.meaning.values import is_empty, trimmed
from kalmand_clients.recordings.options import ReadOptions

_FEWEST_ROWS, _MOST_LISTED = 6, 6


def tell_caveats(first: Block, layout: Layout, paths: Paths, options: ReadOptions, tell: Notify) -> None:
    columns, places = layout.columns, paths.places
    if not {"x", "lat", "latlon"} & set(options.columns):
        _tell_of_other_positions(first, layout, tell)
    if is_frame(name := columns["time"].name) and not options.frame_rate and "time" not in options.units:
        tell(f"each step of {name} counts as a second; for true speeds give the rate, as in --frame-rate 30")
    if paths.ties > 0.3 and not paths.straightness > 0.75 and "id" not in columns and not options.scans:
        tell("different positions share one time, and have no ids; if they are several targets, say --scans")
    if layout.position[:2] == CARTESIAN[:2] and "x" not in options.columns and not options.crs:
        x, y = columns["x"].name, columns["y"].name
        if _look_like_degrees(paths) and (columns["x"].assumed or not columns["x"].unit):
            orders = [(x, y)] * _fit_degrees(places) + [(y, x)] * _fit_degrees(1j * places.conjugate())
            flags = ", or ".join(f"{flag('lon', lon)} {flag('lat', lat)}" for lon, lat in orders)
            tell(f"{x} and {y} are tracked as a plane, but look like degrees; if they are, say {flags}")
        elif median(np.abs(places.imag)) > 1e6 and not first.crs:
            tell(f"{x} and {y} are tracked as metres on a plane; if they are a map's, name it, as in --crs EPSG:3857")
    is_unstated = "lat" in columns and not columns["lat"].unit and len(places) >= _FEWEST_ROWS
    # As degrees, these would all be in the sea off West Africa.
    if is_unstated and np.abs(places.imag).max() <= math.pi / 2 and np.abs(places.real).max() <= math.tau:
        tell("the positions are taken as degrees, but may be radians; if so, say --unit lat=rad --unit lon=rad")


def _tell_of_other_positions(first: Block, layout: Layout, tell: Notify) -> None:
    used = {name for column in layout.columns.values() for name in (column.name, *column.parts)}
    left = [
        group
        for group in position_groups(list(first.cells))
        if used.isdisjoint(names := list(group.axes.values())[:2])
        and not is_empty(trimmed(first.cells[names[0]])).all()
    ]
    if left:
        listed = "; ".join(", ".join(group.axes.values()) for group in left[:_MOST_LISTED])
        alike = any(group.geodetic == layout.geodetic for group in left) and "latlon" not in layout.columns
        every = ", and --positions all reads each position as a target" * alike
        tell(f"other positions are not read ({listed}); {left[0].flags} reads the first instead{every}")


def _fit_degrees(places: np.typing.NDArray[np.complex128]) -> bool:
    return bool((np.abs(places.real) <= 180).all() and (np.abs(places.imag) <= 90).all())


def _look_like_degrees(paths: Paths) -> bool:
    """Within their range, and far too slow for metres: logged by the calendar, or moving steadily."""
    inside = _fit_degrees(paths.places) or _fit_degrees(1j * paths.places.conjugate())
    is_travel = median(paths.t) > 1e8 or (paths.straightness > 0.9 and len(paths.t) >= _FEWEST_ROWS)
    return inside and is_travel and paths.step >= 0.1 and median(paths.speeds) < 0.004
