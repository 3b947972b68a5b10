"""Settles a file's layout on its first rows. The names propose a reading, and its consequences decide."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.notices import Notify, flag
from kalmand_clients.recordings.cells.numbers import decimal_mark, is_text, parse_numbers
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.judging import clocks
from kalmand_clients.recordings.judging.caveats import tell_caveats
from kalmand_clients.recordings.judging.identities import judge_id
from kalmand_clients.recordings.judging.velocities import judge_velocity, typical_speed
from kalmand_clients.recordings.meaning import values
from kalmand_clients.recordings.meaning.accuracy import is_ais_flag
from kalmand_clients.recordings.meaning.layout import Layout, NoLayout, choose_layout
from kalmand_clients.recordings.meaning.paths import Paths, Places, median, places_of, share
from kalmand_clients.recordings.meaning.roles import GEODETIC, POLAR, Column
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.units import PACKED, UNITS
from kalmand_protocols import KalmandError

UNNAMED = "empty, so one track"
_HEMISPHERES = {"lat": ("N", "S", "NORTH", "SOUTH"), "lon": ("E", "W", "EAST", "WEST")}


def judge_layout(first: Block, options: ReadOptions, tell: Notify) -> tuple[Layout, Block]:
    """The layout, and the rows that it was judged on: those with a position."""
    layout = _proposed(first, options)
    columns = layout.columns
    # A column that is used only if it proves itself cannot raise a question.
    voters = [
        role for role in ("time", *values.numeric_roles(layout)) if options.velocity or role not in layout.velocity
    ]
    cells = [values.cells_of(first, columns[role]) for role in voters]
    layout.decimal = options.decimal or decimal_mark(cells, first.semicolons)
    if layout.geodetic and "latlon" not in columns:
        _settle_angles(first, layout, options)
    elif layout.geodetic and share(np.abs(values.numbers(first, layout, [])["lat"]) > 360) > 0.9:
        raise KalmandError(f"{columns['latlon'].name} is not in degrees; name its map, as in --crs EPSG:3857")
    _settle_sensor(layout, options)
    if "accuracy" in columns and "mmsi" in layout.keys and is_ais_flag(values.cells_of(first, columns["accuracy"])):
        columns["accuracy"] = columns["accuracy"]._replace(unit="flag")
    places = _places(first, layout)
    usable = np.isfinite(places)
    usable[list(first.damaged)] = False
    if not usable.any() or layout.mixed:
        usable[:] = True
    sample = first.take(np.flatnonzero(usable))
    _settle_fraction(sample, layout, options)
    _settle_day(sample, layout, options)
    if _are_radians(sample, layout, places[usable], options):
        for role in ("lat", "lon"):
            columns[role] = columns[role]._replace(unit="rad", reason="the reported speed agrees")
        places = _places(first, layout)
        if "course" in columns and columns["course"].unit is None:
            turns = np.abs(np.nan_to_num(values.numbers(sample, layout, ["course"])["course"])).max() / math.tau
            columns["course"] = columns["course"]._replace(unit="rad" if turns <= 1 else None)
    paths = _settle_id_and_time(sample, layout, places[usable], options, tell)
    if "speed" in layout.velocity or (layout.velocity and layout.geodetic):
        judge_velocity(sample, layout, paths, bool(options.velocity), tell)
    tell_caveats(first, layout, paths, options, tell)
    return layout, sample


def _settle_fraction(sample: Block, layout: Layout, options: ReadOptions) -> None:
    """The rest of a second is less than one, and goes with a time that has none of its own."""
    columns = layout.columns
    if (fraction := columns.get("time_fraction")) is None:
        return
    if fraction.unit is None:
        raise KalmandError(f"{fraction.name} needs its unit, as in --unit time_fraction=ms")
    if "time_fraction" not in options.columns:
        layout.drop("time_fraction")
        cells = values.cells_of(sample, fraction)
        if not pa.types.is_temporal(cells.type):
            parts = parse_numbers(cells, layout.decimal, "time", UNITS["time"][fraction.unit])
            whole = clocks.read_clock(sample, columns["time"], layout, options).t
            if share((parts >= 0) & (parts < 1)) > 0.9 and share(np.nan_to_num(whole, posinf=0, neginf=0) % 1) == 0:
                columns["time_fraction"] = fraction


def _settle_day(sample: Block, layout: Layout, options: ReadOptions) -> None:
    """Numbers count from each day's start if they begin again whenever the day changes."""
    columns = layout.columns
    if "day" in options.columns or not (day := columns.pop("day", None) or columns.get("date")):
        return
    clock = clocks.read_clock(sample, columns["time"], layout, options)
    if clock.question or clock.date or clock.column.unit in PACKED["time"] or not (clock.t[clock.t > 0] < 86_401).all():
        return
    with suppress(KalmandError), np.errstate(invalid="ignore"):
        next_days = np.diff(values.day_starts(sample, day, options)) > 0
        if share(np.diff(clock.t)[next_days] <= 0) > 0.5:
            columns["day"] = day


def _are_radians(sample: Block, layout: Layout, places: Places, options: ReadOptions) -> bool:
    """As degrees, they would give a sixtieth of the reported speed."""
    lat = layout.columns.get("lat")
    if lat is None or lat.unit or (np.abs(places.imag) > math.pi / 2).any() or (np.abs(places.real) > math.tau).any():
        return False
    named = layout.columns.get("id")
    tracks = values.codes_of(values.cells_of(sample, named)) if named else np.zeros(len(places), np.int64)
    t = clocks.read_clock(sample, layout.columns["time"], layout, options).t
    speed, reported = median(Paths(tracks, t, places * (180 / math.pi), True).speeds), typical_speed(sample, layout)
    return 0.25 * reported < speed < 3 * reported  # loosely, since the reported speed may be in knots or km/h


def _proposed(first: Block, options: ReadOptions) -> Layout:
    names = list(first.cells)
    try:
        layout = choose_layout(names, options)
    except NoLayout:
        stamps = [name for name, cells in first.cells.items() if pa.types.is_timestamp(cells.type)]
        if len(stamps) != 1 or "time" in options.columns:
            raise
        layout = choose_layout(names, options := replace(options, columns={**options.columns, "time": stamps[0]}))
    paired = layout.columns.get("latlon")
    if paired and values.pair(values.cells_of(first, paired))["lat"].null_count == len(first.lines):
        layout = choose_layout(names, options := replace(options, columns={**options.columns, "latlon": "none"}))
    while (named := layout.columns.get("id")) and "id" not in options.columns and _is_blank(first, named):
        others = [column for column in layout.alternatives["id"] if not _is_blank(first, column)]
        if not others:
            layout.columns["id"] = named._replace(reason=UNNAMED)
            break
        names.remove(named.name)
        layout = choose_layout(names, options)
    if "sensor" in layout.columns:
        lead = layout.columns.get(layout.position[0]) or layout.columns["latlon"]
        sensors = values.identifiers(values.cells_of(first, layout.columns["sensor"]))
        present = set(sensors.unique().to_pylist())
        placed = set(sensors.filter(pa.array(~values.is_empty(values.cells_of(first, lead)))).unique().to_pylist())
        radars = {name for name, roles in (options.sensors or {}).items() if set(roles) & set(POLAR)}
        if radars & present or (radars and not layout.geodetic):
            return choose_layout(names, options, mixed=True)
        if present - placed:
            wider = choose_layout(names, options, mixed=True)
            return wider if (set(wider.columns) - set(layout.columns)) & {"x", *POLAR} else layout
    return layout


def _is_blank(block: Block, column: Column) -> bool:
    return bool(values.is_empty(values.cells_of(block, column)).all())


def _settle_sensor(layout: Layout, options: ReadOptions) -> None:
    """A configuration's only sensor made the rows, if they are of the kind that it measures."""
    if layout.sensor is not None or "sensor" in layout.columns:
        return
    if len(options.sensors or ()) == 1:
        ((name, roles),) = (options.sensors or {}).items()
        bearings = layout.polar and roles and roles[0] in POLAR
        if tuple(roles) == layout.position or bearings or not (roles or layout.geodetic):
            layout.sensor = name
            return
    if layout.polar:
        raise KalmandError("range and azimuth need their radar: name a configured sensor with --sensor")


def _settle_angles(first: Block, layout: Layout, options: ReadOptions) -> None:
    columns, names = layout.columns, list(first.cells)
    for role, letters in _HEMISPHERES.items():
        if (hemisphere := f"{role}_hemisphere") in options.columns:
            continue
        named = [columns.pop(hemisphere).name] if hemisphere in columns else []
        after = names[names.index((columns[role].parts or (columns[role].name,))[-1]) + 1 :][:1]
        for name in (name for name in named + after if is_text(first.cells[name])):
            cells = pc.utf8_upper(values.trimmed(first.cells[name])).drop_null()
            if share(pc.is_in(cells, pa.array(letters)).to_numpy(zero_copy_only=False)) > 0.8:
                columns.setdefault(hemisphere, Column(name))
    if {"lat", "lon"} & set(options.units):
        return
    found = values.numbers(first, layout, ["lat", "lon"])
    known = np.isfinite(found["lat"]) & np.isfinite(found["lon"]) & (found["lat"] != 0)
    lat, lon = np.abs(found["lat"][known]), np.abs(found["lon"][known])
    if share((lat > 90) | (lon > 360)) < 0.9:
        return
    if share((lat <= 180) & (lon <= 90)) > 0.9:
        flags = f"{flag('lat', columns['lon'].name)} {flag('lon', columns['lat'].name)}"
        raise KalmandError(f"latitudes end at 90, and these do not; if the columns are swapped, say {flags}")
    if share((lat <= 9000) & (lon <= 18000) & (lat % 100 < 60) & (lon % 100 < 60)) > 0.98:
        units = dict.fromkeys(("lat", "lon"), "ddmm")
    elif (lat % 1).any() or median(np.maximum(lat, lon)) < 1e5:
        return
    elif "positionlat" in layout.keys:  # FIT
        units = dict.fromkeys(("lat", "lon"), "semicircles")
    elif {"eph", "epv"} <= layout.keys:  # MAVLink and PX4
        units = {"lat": "e7", "lon": "e7"} | ({"alt": "mm"} if columns.get("alt", Column("")).assumed else {})
    else:
        raise KalmandError(
            f"the latitude {lat[0]:.0f} is not in degrees; say --unit lat=e7 --unit lon=e7, or e6, e5 or semicircles"
        )
    columns |= {role: columns[role]._replace(unit=unit, assumed=True) for role, unit in units.items()}


def _places(block: Block, layout: Layout) -> Places:
    found = values.numbers(block, layout, list(layout.position[:2]))
    if layout.position == GEODETIC:
        lat, lon = found["lat"], found["lon"]
        return places_of(
            np.where((np.abs(lat) <= 90) & (np.abs(lon) <= 360) & ((lat != 0) | (lon != 0)), lon, np.nan), lat
        )
    return places_of(found[layout.position[0]], found[layout.position[1]] if len(layout.position) > 1 else None)


def _settle_id_and_time(sample: Block, layout: Layout, places: Places, options: ReadOptions, tell: Notify) -> Paths:
    columns = layout.columns
    alike = np.zeros(len(places), np.int64)
    sensors = values.codes_of(values.cells_of(sample, columns["sensor"])) if "sensor" in columns else alike

    def read(column: Column | None, clock: clocks.Clock) -> tuple[Any, Paths]:
        codes = values.codes_of(values.cells_of(sample, column)) if column else alike
        return codes, Paths(codes * (sensors.max() + 1) + sensors, clock.t, places, layout.geodetic)

    found = [
        clocks.read_clock(sample, column, layout, options) for column in (columns["time"], *layout.alternatives["time"])
    ]
    clock, named = clocks.usable_clock(found), columns.pop("id", None)
    chosen = named
    counts = named is not None and bool(
        pc.all(pc.utf8_is_digit(values.identifiers(values.cells_of(sample, named)))).as_py()
    )
    if not options.scans:
        for _ in range(2):  # a better clock may show a better id
            if "id" not in options.columns and (layout.alternatives["id"] or not sample.fixed):
                chosen = judge_id(named, layout.alternatives["id"], lambda column: read(column, clock), counts)  # noqa: B023
            before, clock = clock, clocks.judge_clock(clock, found, lambda other: read(chosen, other)[1])  # noqa: B023
            if clock is before:
                break
            found = []
        clock = clocks.judge_unit(clock, read(chosen, clock)[1], typical_speed(sample, layout))
    if named and not chosen:
        overriding = flag("id", named.name)
        tell(f"{named.name} never repeats and the rows make one path, so they are one track; {overriding} overrides")
    if clock.column.name != columns["time"].name:
        layout.drop("time_fraction", "gps_week", "day")
    if (date := columns.pop("date", None)) and not clock.date and clock.column.unit in PACKED["time"]:
        tell(f"{date.name} is left out; to join it to the time, say for instance --time-format '%d%m%y %H%M%S'")
    columns |= {
        role: column for role, column in (("id", chosen), ("time", clock.column), ("date", clock.date)) if column
    }
    return read(chosen, clock)[1]
