"""FILE and the flags that say how to read it, for every command that takes a recording."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from kalmand.cli.client_flags import positive
from kalmand.cli.filter_flags import config_from_arguments
from kalmand.cli.radar_flags import add_radar_arguments, radars_from_arguments
from kalmand.cli.tables import finite
from kalmand_clients.feeds.heights import KINDS

if TYPE_CHECKING:
    from kalmand_clients.recordings import ReadOptions, Recording

_SHORT_ROLES = ("id", "time", "lat", "lon", "alt", "x", "y", "z")
FORMATS = "csv json jsonl parquet xlsx gpx kml tcx igc geolife readsb flightradar24 mot nmea sbs asterix"


def _assignment(text: str) -> tuple[str, str]:
    role, equals, value = text.partition("=")
    if not equals or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ROLE=VALUE")
    return role.strip().lower(), value


def _delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
        raise argparse.ArgumentTypeError("give one ASCII character, 'tab' or 'space'")
    return mark


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def add_column_arguments(add: Callable[..., object]) -> None:
    """What the columns mean, in a file or in live JSON."""
    for role in _SHORT_ROLES[1:]:
        add(f"--{role}", dest=f"{role}_column", metavar="COLUMN", help=f"the column that holds {role}, or 'none'")
    pairs = {"type": _assignment, "action": "append", "default": []}
    add("--column", metavar="ROLE=COLUMN", help="the column for any role, such as range=dist", **pairs)
    add("--unit", metavar="ROLE=UNIT", help="a column's unit, such as alt=ft, time=ms or lat=ddmm", **pairs)
    kept = "other columns, such as name,score, which travel with the track as attributes"
    add("--keep", type=_names, action="extend", default=[], metavar="COLUMNS", help=kept)
    add("--scans", action="store_true", help="rows are detections without ids; those of one time are a scan")
    add("--time-format", metavar="PATTERN", help="as for strptime, such as '%%d%%m%%y %%Hh%%M'")
    add("--date-order", choices=("dmy", "mdy"), help="whether 01/02/2024 has its day or its month first")
    add("--frame-rate", type=positive, metavar="HZ", help="frames a second, where the time counts frames or rows")
    add("--positions", type=_names, default=[], metavar="NAMES", help="those to read of several across a row, or 'all'")
    add("--records", metavar="NAME", help="the list to read, where there are several lists of positions")
    add("--crs", metavar="CRS", help="the reference system of x and y, such as EPSG:32633, or 'none'")
    add("--alt-reference", choices=KINDS, help="what heights are measured from, for the exports")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--header", metavar="NAMES", help="column names for rows that have none, such as id,t,x,y")


def column_options(args: argparse.Namespace) -> ReadOptions:
    from kalmand_clients.recordings import ReadOptions

    short = {role: name for role in _SHORT_ROLES if (name := getattr(args, f"{role}_column")) is not None}
    # Only a daemon's tracks are exported, and so need to carry their names and their kind of height.
    is_for_daemon = getattr(args, "command", "") in ("replay", "demo", "feed")
    return ReadOptions(
        decimal=args.decimal,
        header=[name.strip() for name in args.header.split(",")] if args.header else None,
        columns=short | dict(args.column),
        units=dict(args.unit),
        date_order=args.date_order,
        timezone=args.timezone,
        sensor=args.sensor,
        scans=args.scans,
        velocity=args.velocity,
        time_format=args.time_format,
        accuracy=args.accuracy is not False,
        keep=args.keep,
        frame_rate=args.frame_rate,
        crs=args.crs,
        positions=args.positions,
        records=args.records,
        alt_reference=args.alt_reference or ("auto" if is_for_daemon else None),
        keep_names=is_for_daemon,
    )


def add_recording_arguments(parser: argparse.ArgumentParser, *, optional: bool = False, config: bool = False) -> None:
    """`config` adds `--config`, for a command that has none of its own."""
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if optional else None,
        help="a recording in one of the formats below, or a capture; may be gzipped or zipped; - is standard input",
    )
    add = parser.add_argument_group("reading the file (found out from the file by default)").add_argument
    add("--id", dest="id_column", metavar="COLUMN", help="the column that holds id, or 'none'")
    add_column_arguments(add)
    add("--sensor", metavar="NAME", help="the sensor that made every row")
    switch = argparse.BooleanOptionalAction
    add("--velocity", action=switch, help="measure speed and course, or vx and vy (default: if `auto` can weigh them)")
    add("--accuracy", action=switch, help="take σ from the file's accuracy or HDOP (default: unless a sigma is set)")
    add("--timezone", metavar="ZONE", help="the zone of times that name none, such as Europe/Paris (default: UTC)")
    add("--order", choices=("auto", "file", "time"), default="auto", help="feed rows in the file's order, or by time")
    add("--format", choices=FORMATS.split(), dest="file_format")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first with a time and a position)")
    add(
        "--max-unpacked", type=finite, metavar="MB", help="what a packed file may grow to (default: 200 times its size)"
    )
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add("--delimiter", type=_delimiter, metavar="CHARACTER")
    add_radar_arguments(parser, config=config)


def open_from_arguments(args: argparse.Namespace, *, progress: bool | None = None) -> Recording:
    """By default a progress bar shows on a terminal, unless results are about to be printed there."""
    from kalmand_clients.recordings import open_recording

    if progress is None:
        progress = bool(getattr(args, "out", None)) or not sys.stdout.isatty()
    # With the filter flags, the command knows which filter the rows are for.
    config = config_from_arguments(args) if hasattr(args, "gate") else None
    options = replace(
        column_options(args),
        format=args.file_format,
        encoding=args.encoding,
        delimiter=args.delimiter,
        order=args.order,
        progress=progress and sys.stderr.isatty(),
        sheet=args.sheet,
        max_unpacked=args.max_unpacked,
        radars=radars_from_arguments(args, config),
    )
    if config is not None:
        from kalmand.recorded.settings import options_for

        # `compare`, `tune` and the other smoothers choose their own filters, and `tune` is there to find the noise.
        if args.velocity is None and (args.command in ("compare", "tune") or getattr(args, "method", "rts") != "rts"):
            options = replace(options, velocity=False)
        accuracy = bool(args.accuracy) if args.command == "tune" else args.accuracy
        options = options_for(config, options, accuracy)
    return open_recording(args.file, options)
