"""Tracks as Cursor-on-Target events, for TAK."""

import re
from datetime import UTC, datetime
from weakref import WeakKeyDictionary
from xml.etree.ElementTree import Element, SubElement, tostring

from kalmand_clients.export.domains import domain_of
from kalmand_clients.export.tracks import REFRESH, Track, Tracks
from kalmand_clients.feeds.heights import ELLIPSOID
from kalmand_clients.notices import printable

_UNKNOWN = "9999999.0"
_LONGEST_TEXT = 200
_DECLARATION = b'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>'
_TYPES = {"air": "a-u-A", "sea": "a-u-S", "ground": "a-u-G", None: "a-u"}
_TYPE = re.compile(r"[a-z](-\w{1,8}){1,16}", re.ASCII)


class CursorOnTarget:
    """Every time is the clock's. TAK counts a marker's life from `start` to `stale`, whenever it hears of it."""

    def __init__(self, kind: str | None, interval: float) -> None:
        self._kind = kind
        self._life = 3 * max(REFRESH, interval)
        self._domains: WeakKeyDictionary[Track, str] = WeakKeyDictionary()

    def __call__(self, due: list[Track], tracks: Tracks, now: float) -> list[bytes]:
        events = []
        for track in due:
            events.append(marker := self._marker(track, now))
            if track.has_ended:  # TAK would only turn a stale marker grey
                events.append(self._deletion(marker, now))
        return [_DECLARATION + tostring(event, "utf-8") + b"\n" for event in events]

    def _type(self, track: Track) -> str:
        if _TYPE.fullmatch(own := str(track.attributes.get("cot_type", ""))):
            return own
        if domain := domain_of(track):  # what has flown stays an aircraft when it hovers
            self._domains[track] = domain
        return self._kind or _TYPES[self._domains.get(track)]

    def _marker(self, track: Track, now: float) -> Element:
        uid = printable(f"kalmand.{track.profile}.{track.id}")
        event = _event(uid, self._type(track), "m-f", now, 0.0 if track.has_ended else self._life)
        hae = track.height(ELLIPSOID)
        height, depth = (_UNKNOWN, _UNKNOWN) if hae is None else (f"{hae:.1f}", f"{track.sigma('alt'):.1f}")
        lat, lon = (f"{angle:.7f}" for angle in track.place[:2])
        SubElement(event, "point", lat=lat, lon=lon, hae=height, ce=f"{track.sigma('lat', 'lon'):.1f}", le=depth)
        detail = SubElement(event, "detail")
        SubElement(detail, "contact", callsign=printable(track.label("name", "callsign"), _LONGEST_TEXT))
        SubElement(detail, "track", course=f"{round(track.course, 1) % 360:.1f}", speed=f"{track.speed:.2f}")
        return event

    def _deletion(self, marker: Element, now: float) -> Element:
        event = _event(marker.attrib["uid"], "t-x-d-d", "m-g", now, self._life)
        event.extend(marker.findall("point"))
        detail = SubElement(event, "detail")
        SubElement(detail, "link", uid=marker.attrib["uid"], relation="none", type=marker.attrib["type"])
        SubElement(detail, "__forcedelete")
        return event


def _event(uid: str, kind: str, how: str, now: float, life: float) -> Element:
    times = {"time": _stamp(now), "start": _stamp(now), "stale": _stamp(now + life)}
    return Element("event", {"version": "2.0", "how": how, "type": kind, "uid": uid, **times})


def _stamp(t: float) -> str:
    return datetime.fromtimestamp(t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
