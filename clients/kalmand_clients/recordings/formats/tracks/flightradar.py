"""Flightradar24's JSON of one flight: a playback's `track`, or the `trail` of its details."""

from collections.abc import Iterator
from typing import Any

from kalmand_clients.feeds.heights import PRESSURE
from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block, blocks_of
from kalmand_clients.recordings.formats.json.reading import load_document
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

# Its "heading" is the track over the ground.
_COLUMNS = ("id", "time (s)", "lat", "lon", "alt (ft)", "speed (kt)", "course", "climb (ft/min)")
_FIELDS = {
    "track": ("timestamp", "latitude", "longitude", "altitude.feet", "speed.kts", "heading", "verticalSpeed.fpm"),
    "trail": ("ts", "lat", "lng", "alt", "spd", "hd", "vspd"),
}
_NAMES = ("identification.callsign", "identification.number.default", "identification.id")


def _at(value: Any, path: str) -> Any:
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    document = load_document(source)
    flight = (
        _at(document, "result.response.data.flight")
        or _at(document, "data.flight")
        or _at(document, "flight")
        or document
    )
    kind = next((key for key in _FIELDS if isinstance(_at(flight, key), list)), None)
    if kind is None:
        raise source.error("a Flightradar24 flight has a `track` or a `trail`; --format json reads other documents")
    name = next(filter(None, (_at(flight, path) for path in _NAMES)), "track")
    callsign = str(_at(flight, _NAMES[0]) or "") or None
    rows = [[name, *(_at(point, path) for path in _FIELDS[kind]), callsign] for point in flight[kind]]
    for row in rows:
        row[4] = None if row[4] == "0" else row[4]  # on the ground, however high that is
    return blocks_of(_COLUMNS, enumerate(rows, 1), "point", {"callsign": "string"}, PRESSURE)
