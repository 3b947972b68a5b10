"""An aircraft's trace, as readsb and tar1090 write it: a start time, and a list for each position."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from kalmand_clients.feeds.heights import PRESSURE
from kalmand_clients.feeds.sbs import MLAT_SIGMA
from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block, blocks_of
from kalmand_clients.recordings.formats.json.reading import load_document
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_COLUMNS = ("id", "time (s)", "lat", "lon", "alt (ft)", "speed (kt)", "course", "climb (ft/min)")
_SIGMAS = ("sigma_east", "sigma_north")
_GEOMETRIC_ALTITUDE = 8


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    document = load_document(source)
    try:
        name, start, trace = document.get("icao", "track"), float(document["timestamp"]), list(document["trace"])
    except AttributeError, KeyError, TypeError, ValueError:
        raise source.error("a readsb trace has a `timestamp` and a `trace`") from None
    callsigns: Iterator[str | None] = accumulate(map(_callsign, trace), lambda last, new: new or last)
    rows = ((*_row(name, start, point), callsign) for point, callsign in zip(trace, callsigns, strict=True))
    return blocks_of(_COLUMNS + _SIGMAS, enumerate(rows, 1), "point", {"callsign": "string"}, PRESSURE)


def _callsign(point: Any) -> str | None:
    """Every few points have the aircraft's details."""
    try:
        return str(point[8]["flight"].strip("@ ")) or None
    except TypeError, LookupError, AttributeError:
        return None


def _row(name: str, start: float, point: Any) -> tuple[Any, ...]:
    try:
        fields: list[Any] = [*point, *[None] * 10]
        offset, lat, lon, alt, speed, course, flags, climb, _, kind = fields[:10]
        alt = None if int(flags or 0) & _GEOMETRIC_ALTITUDE else alt  # it would be a step among barometric ones
        sigma = MLAT_SIGMA if kind == "mlat" else None
        return name, start + float(offset), lat, lon, alt, None if sigma else speed, course, climb, sigma, sigma
    except TypeError, ValueError:
        return name, *[None] * 9
