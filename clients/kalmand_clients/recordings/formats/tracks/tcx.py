"""Garmin's Training Center XML. Each activity or course is a target."""

from collections.abc import Iterator
from typing import Any

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.tracks.markup import Points, read_points
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_COLUMNS = {"Time": "time", "LatitudeDegrees": "lat", "LongitudeDegrees": "lon", "AltitudeMeters": "alt (m)"}


class _Tcx(Points):
    columns = ("id", *_COLUMNS.values())

    def __init__(self) -> None:
        super().__init__()
        self._point: dict[str, str] = {}
        self._name = "track"

    def opened(self, tag: str, attributes: Any) -> None:
        if tag == "Trackpoint":
            self._point = {}

    def closed(self, tag: str, text: str) -> None:
        if tag in _COLUMNS:
            self._point[tag] = text
        elif tag in ("Id", "Name") and self.path[-1:] in (["Activity"], ["Course"]):
            self._name = self.distinct(text or "track")
        elif tag == "Trackpoint" and "LatitudeDegrees" in self._point:
            self.add(self._name, *map(self._point.get, _COLUMNS))
        elif tag == "Trackpoint":  # a heart rate alone
            self.left_out += 1


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    return read_points(source, _Tcx(), complaints)
