"""Tracks as Cursor-on-Target events, for TAK."""

import math
import re
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, SubElement, tostring

from kalmand_clients.export.tracks import REFRESH, Track, Tracks
from kalmand_clients.notices import printable

_UNKNOWN = "9999999.0"
_LONGEST_TEXT = 200
_DECLARATION = b'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>'


class CursorOnTarget:
    def __init__(self, kind: str | None, interval: float) -> None:
        self._kind = kind
        self._life = 3 * max(REFRESH, interval)

    def __call__(self, due: list[Track], tracks: Tracks, now: float) -> list[bytes]:
        return [_DECLARATION + tostring(self._event(track, now), "utf-8") + b"\n" for track in due]

    def _event(self, track: Track, now: float) -> Element:
        """It starts at the state's own time, and goes stale by the clock, so that a replay shows too."""
        event = Element("event", version="2.0", how="m-f", type=self._kind or _kind_of(track))
        event.set("uid", printable(f"kalmand.{track.profile}.{track.id}"))
        stale = now if track.has_ended else now + self._life
        event.attrib |= {"time": _stamp(now), "start": _stamp(min(max(track.t, 0), now)), "stale": _stamp(stale)}
        lat, lon, alt = track.state[:3].tolist()
        spread = math.sqrt(max(track.cov[0, 0] + track.cov[1, 1], 0))
        height, depth = (f"{alt:.1f}", f"{abs(track.cov[2, 2]) ** 0.5:.1f}") if track.has_altitude else (_UNKNOWN,) * 2
        SubElement(event, "point", lat=f"{lat:.7f}", lon=f"{lon:.7f}", hae=height, ce=f"{spread:.1f}", le=depth)
        detail = SubElement(event, "detail")
        SubElement(detail, "contact", callsign=printable(track.label("name", "callsign"), _LONGEST_TEXT))
        SubElement(detail, "track", course=f"{track.course:.1f}", speed=f"{track.speed:.2f}")
        return event


def _kind_of(track: Track) -> str:
    """Of unknown allegiance: in the air for a Mode S address, at sea for an MMSI, and otherwise on the ground."""
    if re.fullmatch(r"~?[0-9a-f]{6}", track.id):
        return "a-u-A"
    return "a-u-S" if re.fullmatch(r"[2-9][0-9]{8}", track.id) else "a-u-G"


def _stamp(t: float) -> str:
    return datetime.fromtimestamp(t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
