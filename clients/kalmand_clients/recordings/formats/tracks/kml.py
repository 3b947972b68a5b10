"""KML: each placemark with a `gx:Track` is a target. In a file with none, each folder of timed points is."""

import re
from collections import deque
from collections.abc import Iterator
from typing import Any

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.tracks.markup import Points, read_points
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source
from kalmand_protocols import KalmandError

_MOST_WAITING = 2_000_000


def _place(text: str, mode: str) -> list[str | None]:
    """A height counts only if it is absolute. Many writers name no mode, and then give 0 for none."""
    lon, lat, alt = [*re.split(r"[\s,]+", text), None, None][:3]
    return [lon, lat, alt if mode == "absolute" or (not mode and (alt or "").strip("0.")) else None]


class _Tracks(Points):
    """A track lists its times and its coordinates apart, in either order or by turns."""

    columns = ("id", "time", "lon", "lat", "alt (m)")

    def __init__(self) -> None:
        super().__init__()
        self._waiting: dict[str, deque[str]] = {"when": deque(), "coord": deque()}
        self._name = self._id = self._mode = ""

    def opened(self, tag: str, attributes: Any) -> None:
        if tag == "Placemark":
            self._name = self._id = self._mode = ""
        elif tag == "Track":
            self._id = self._id or self.distinct(self._name or "track")
            self._waiting = {"when": deque(), "coord": deque()}

    def closed(self, tag: str, text: str) -> None:
        if tag == "name" and self.path[-1:] == ["Placemark"]:
            self._name = text
        elif tag == "altitudeMode":
            self._mode = text
        elif tag == "TimeStamp" and self.path[-1:] == ["Placemark"]:
            self.others["timed points beside the tracks are left out; --records points reads them"] += 1
        elif tag == "Track" and any(self._waiting.values()):
            self.others["times or coordinates of a track have no partner"] += sum(map(len, self._waiting.values()))
        elif tag in self._waiting and self.path[-1:] == ["Track"]:
            self._waiting[tag].append(text[:80])
            if len(self._waiting[tag]) > _MOST_WAITING:
                raise KalmandError(f"a track has more than {_MOST_WAITING:,} points; export it as GPX or CSV")
            if all(self._waiting.values()):
                when, coord = (texts.popleft() for texts in self._waiting.values())
                if coord:
                    self.add(self._id, when, *_place(coord, self._mode))
                self.left_out += not coord


class _Placemarks(Points):
    """A point's own name is mostly its time, but is offered too, in case the folder mixes targets."""

    columns = ("id", "name", "time", "lon", "lat", "alt (m)")

    def __init__(self) -> None:
        super().__init__()
        self._mark: dict[str, str] = {}
        self._folders = ["track"]

    def opened(self, tag: str, attributes: Any) -> None:
        if tag == "Placemark":
            self._mark = {}
        elif tag == "Folder":
            self._folders.append(self._folders[-1])

    def closed(self, tag: str, text: str) -> None:
        parent, mark = "".join(self.path[-1:]), self._mark
        if tag == "Folder":
            self._folders.pop()
        elif (parent, tag) == ("Folder", "name") and text:
            self._folders[-1] = self.distinct(text)
        elif (parent, tag) in (("Placemark", "name"), ("Point", "coordinates"), ("Point", "altitudeMode")):
            mark[tag] = text
        elif (parent, tag) in (("TimeStamp", "when"), ("TimeSpan", "begin")):
            mark["time"] = text
        elif tag == "Placemark" and "time" in mark and "coordinates" in mark:
            place = _place(mark["coordinates"], mark.get("altitudeMode", ""))
            self.add(self._folders[-1], mark.get("name"), mark["time"], *place)
        elif tag == "Placemark" and "coordinates" in mark:
            self.others["points are left out, having no time"] += 1


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    has_tracks = options.records != "points" and any(re.search(r"<(\w+:)?Track[\s>]", text) for text in source.blocks())
    block = None
    for block in read_points(source, _Tracks() if has_tracks else _Placemarks(), complaints):
        yield block
    if block is None:
        raise source.error("the KML has no points with times, as a gx:Track or a TimeStamp gives them; a path has none")
