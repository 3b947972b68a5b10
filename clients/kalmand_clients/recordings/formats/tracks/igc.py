"""IGC flight logs, of gliders and paragliders. aerofiles decodes the records."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from aerofiles.igc.reader import LowLevelReader

from kalmand_clients.feeds.heights import ELLIPSOID, MSL, PRESSURE
from kalmand_clients.feeds.report import nearest
from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block, blocks_of
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_COLUMNS = ("time (s)", "lat", "lon", "alt (m)", "accuracy (m)")
_DATE = re.compile(r"H[FOP]DTE\D*(\d{6})")
_FIX = re.compile(r"B\d{13}[NS]\d{8}[EW][AV][-\d]\d{4}[-\d]\d{4}")
_GNSS_HEIGHT = re.compile(r"^B.{23}A.{5}(?!00000)", re.MULTILINE)


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    head = source.head_text()
    height, kind = ("gps_alt", ELLIPSOID) if _GNSS_HEIGHT.search(head) else ("pressure_alt", PRESSURE)
    kind = MSL if kind == ELLIPSOID and re.search(r"^H.ALG.*GEO", head, re.MULTILINE) else kind
    return blocks_of(_COLUMNS, _fixes(source, height, complaints), alt_reference=kind)


def _decimals(line: str, extensions: list[Any], kind: str) -> float:
    """The further digits that an extension gives a field, as a fraction of that field's last digit."""
    spans = (each["bytes"] for each in extensions if each["extension_type"] == kind)
    digits = next((line[first - 1 : last] for first, last in spans), "")
    return float(f"0.{digits}") if digits.isdecimal() else 0.0


def _fixes(source: Source, height: str, complaints: Complaints) -> Iterator[tuple[int, tuple[Any, ...]]]:
    midnight, t, extensions = 0.0, None, []
    for number, line in source.lines():
        try:
            if (date := _DATE.match(line)) and (day := LowLevelReader.decode_date(date[1])):
                midnight, t = datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp(), None
            elif line[0] == "I":
                extensions = LowLevelReader.decode_extension_record(line)
            elif line[0] == "B":
                if not _FIX.match(line):
                    raise ValueError
                fix = LowLevelReader.process_B_record(LowLevelReader.decode_B_record(line), extensions)
                second = 3600 * fix["time"].hour + 60 * fix["time"].minute + fix["time"].second
                t = midnight + second if t is None else nearest(second, 86400.0, t)
                alt = float(fix[height]) if fix["validity"] == "A" or height == "pressure_alt" else None
                lat, lon = (
                    fix[axis] + math.copysign(_decimals(line, extensions, kind) / 60_000, fix[axis])
                    for axis, kind in (("lat", "LAD"), ("lon", "LOD"))
                )
                yield number, (t + _decimals(line, extensions, "TDS"), lat, lon, alt, fix.get("FXA"))
        except ValueError, IndexError:
            complaints.add(f"{source.name}: line {number}: the {line[0]} record is damaged")
