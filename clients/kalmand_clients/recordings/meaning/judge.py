"""Settles a file's layout on its first rows. The names propose a reading, and its consequences decide."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.notices import Notify
from kalmand_clients.recordings.cells.numbers import decimal_mark, is_text
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning import clocks, values
from kalmand_clients.recordings.meaning.accuracy import is_ais_flag
from kalmand_clients.recordings.meaning.identities import judge_id
from kalmand_clients.recordings.meaning.layout import Layout, NoLayout, choose_layout
from kalmand_clients.recordings.meaning.paths import Paths, Places, median, places_of, share
from kalmand_clients.recordings.meaning.roles import CARTESIAN, GEODETIC, POLAR, Column
from kalmand_clients.recordings.meaning.velocities import judge_velocity, typical_speed
from kalmand_clients.recordings.options import ReadOptions
from kalmand_protocols import KalmandError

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
    _settle_sensor(layout, options)
    if "accuracy" in columns and "mmsi" in layout.keys and is_ais_flag(values.cells_of(first, columns["accuracy"])):
        columns["accuracy"] = columns["accuracy"]._replace(unit="flag")
    places = _places(first, layout)
    usable = np.isfinite(places)
    usable[list(first.damaged)] = False
    if not usable.any() or layout.mixed:
        usable[:] = True
    sample = first.take(np.flatnonzero(usable))
    paths = _settle_id_and_time(sample, layout, places[usable], options, tell)
    if "speed" in layout.velocity:
        judge_velocity(sample, layout, paths, bool(options.velocity), tell)
    if layout.position[:2] == CARTESIAN[:2] and "x" not in options.columns and _look_like_degrees(paths):
        x, y = columns["x"].name, columns["y"].name
        tell(f"{x} and {y} are tracked as a plane, but look like degrees; if they are, say --lon {x} --lat {y}")
    return layout, sample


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
        raise KalmandError(
            f"no latitude is above 90; if they are swapped, say --lat {columns['lon'].name} --lon {columns['lat'].name}"
        )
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

    found = [clocks.read_clock(sample, column, layout, options) for column in (columns["time"], *layout.rivals["time"])]
    clock, named = clocks.usable_clock(found), columns.pop("id", None)
    chosen = named
    counts = named is not None and bool(
        pc.all(pc.utf8_is_digit(values.identifiers(values.cells_of(sample, named)))).as_py()
    )
    if not options.scans:
        for _ in range(2):  # a better clock may show a better id
            if "id" not in options.columns and (layout.rivals["id"] or not sample.fixed):
                chosen = judge_id(named, layout.rivals["id"], lambda column: read(column, clock), counts)  # noqa: B023
            before, clock = clock, clocks.judge_clock(clock, found, lambda other: read(chosen, other)[1])  # noqa: B023
            if clock is before:
                break
            found = []
        clock = clocks.judge_unit(clock, read(chosen, clock)[1], typical_speed(sample, layout))
    if named and not chosen:
        tell(
            f"{named.name} never repeats and the rows make one path, so they are one track; --id {named.name} overrides"
        )
    if (date := columns.pop("date", None)) and not clock.date and clock.column.unit == "hhmmss":
        tell(f"{date.name} is left out; to join it to the time, say for instance --time-format '%d%m%y %H%M%S'")
    columns |= {
        role: column for role, column in (("id", chosen), ("time", clock.column), ("date", clock.date)) if column
    }
    return read(chosen, clock)[1]


def _look_like_degrees(paths: Paths) -> bool:
    """Within their range, logged by the calendar, and far too slow for metres."""
    inside = (np.abs(paths.places.real) <= 180).all() and (np.abs(paths.places.imag) <= 90).all()
    return bool(inside and median(paths.t) > 1e8 and paths.step >= 0.1 and median(paths.speeds) < 0.004)
