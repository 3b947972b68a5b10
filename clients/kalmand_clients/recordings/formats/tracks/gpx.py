"""GPX track points. Each `trk` is a target."""

from collections.abc import Iterator
from typing import Any

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.tracks.markup import Points, read_points
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_COLUMNS = {"time": "time", "lat": "lat", "lon": "lon", "ele": "ele (m)", "speed": "speed (m/s)", "course": "course"}
_COLUMNS |= {"hdop": "hdop", "accuracy": "accuracy (m)"}
_POINTS = ("trkpt", "rtept", "wpt")
_EXTENSIONS = {"hAcc": "accuracy", "accuracy_horizontal": "accuracy", "bearing": "course"}


class _Gpx(Points):
    columns = ("id", *_COLUMNS.values())

    def __init__(self, wants_waypoints: bool) -> None:
        super().__init__()
        self._wants_waypoints = wants_waypoints
        self._point: dict[str, str] | None = None
        self._tracks = 0
        self._name = ""

    def opened(self, tag: str, attributes: Any) -> None:
        if tag in ("trk", "rte"):
            self._tracks += 1
            self._name = f"track{self._tracks}"
        elif tag in _POINTS:
            self._point = {"lat": attributes.get("lat", ""), "lon": attributes.get("lon", "")}

    def closed(self, tag: str, text: str) -> None:
        if self._point is None:
            if tag == "name" and text and self.path[-1:] in (["trk"], ["rte"]):
                self._name = self.distinct(text)
        elif tag in _POINTS:
            point, self._point = self._point, None
            if point.get("fix") == "none":
                self.left_out += 1
            elif tag != "trkpt" and "time" not in point:  # a route is mostly a plan
                self.others["waypoints and points of routes are left out, having no time"] += 1
            elif (tag == "wpt") == self._wants_waypoints:
                self.add("waypoints" if tag == "wpt" else self._name, *map(point.get, _COLUMNS))
            elif tag == "wpt":
                self.others["waypoints are left out; --records waypoints reads them"] += 1
        elif (tag := _EXTENSIONS.get(tag, tag)) in _COLUMNS or tag == "fix":
            self._point.setdefault(tag, text)


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    return read_points(source, _Gpx(options.records == "waypoints"), complaints)
