"""Tracks as a marine radar's targets: TLL, and TTM where it is known whence to measure."""

import heapq
import math
import re

import pynmea2
from anyascii import anyascii

from kalmand_clients.export.tracks import Numbers, Track, Tracks
from kalmand_clients.feeds.earth import Place, offset
from kalmand_clients.feeds.report import DAY
from kalmand_clients.notices import Complaints, Notify
from kalmand_clients.units import KNOT, NAUTICAL_MILE

_LONGEST_SENTENCE, _LONGEST_NAME = 80, 20
_UNWRITABLE = re.compile(r"[^ -}]|[$!*,\\^]")
_LONGEST_TCPA = 999 * 60.0
_KEPT_NEARER = 0.9
"""A target that has a number counts as this much nearer, so that two at the limit do not take turns."""


class Nmea:
    """With more tracks than numbers, the nearest are sent; or, with no origin, the oldest.

    A plotter measures TTM from its own ship, wherever that is, and shows whichever sentence came last. So TLL, which
    has the position itself, follows it.
    """

    def __init__(self, origin: Place | None, own: str | None, most: int, tell: Notify, *, ttm: bool = True) -> None:
        self._origin, self._own, self._most = origin, own, most
        self._numbers = Numbers(range(most))
        self._too_many, self._caveat = Complaints(tell, 1), Complaints(tell, 1)
        self._ttm = ttm

    def __call__(self, due: list[Track], tracks: Tracks, now: float) -> list[bytes]:
        placed = tracks.placed()
        own = next((track for track in placed if track.id == self._own), None)
        targets = [track for track in placed if track is not own]
        origin = own.place if own else self._origin
        chosen = set(self._chosen(targets, origin))
        if self._ttm and targets:
            self._caveat.add(self._caveat_on_ttm(origin))
        sentences = []
        for track in [track for track in self._numbers.held if track not in chosen]:
            sentences += self._sentences(track, self._numbers.release(track), "L", own)
        for track in dict.fromkeys([*due, *(track for track in targets if track not in self._numbers.held)]):
            if track in chosen:
                sentences += self._sentences(track, self._numbers.of(track), "T", own)
        return sentences

    def _caveat_on_ttm(self, origin: Place | None) -> str:
        if origin:
            return "a chart plotter measures TTM from its own ship; if that is elsewhere, --no-ttm sends only TLL"
        if self._own:
            return f"no track is {self._own!r} yet, so only TLL is sent"
        return "only TLL is sent, which is right on any plotter; TTM needs the plotter's place, in --origin or --own"

    def _chosen(self, targets: list[Track], origin: Place | None) -> list[Track]:
        if len(targets) <= self._most:
            return targets
        self._too_many.add(f"there are more than {self._most} tracks, so some are left out; --max-targets allows more")
        if origin is None:
            return targets[: self._most]
        squeeze = math.cos(math.radians(origin.lat))

        def distance(track: Track) -> float:
            lat, lon, _ = track.place
            apart = math.hypot(lat - origin.lat, squeeze * math.remainder(lon - origin.lon, 360))
            return apart * (_KEPT_NEARER if track in self._numbers.held else 1)

        return heapq.nsmallest(self._most, targets, distance)

    def _sentences(self, track: Track, number: int | None, status: str, own: Track | None) -> list[bytes]:
        hundredths = round(track.t % DAY * 100) % round(DAY * 100)
        clock = f"{hundredths // 360_000:02}{hundredths // 6000 % 60:02}{hundredths % 6000 / 100:05.2f}"
        name = _UNWRITABLE.sub("", anyascii(track.label("name", "callsign")))
        place = [*_angle(track.place.lat, 2, "NS"), *_angle(track.place.lon, 3, "EW")]
        sentences = [_sentence("TLL", [f"{number:02}", *place], name, [clock, status, ""])]
        if self._ttm and (origin := own.place if own else self._origin):
            motion = _relative_motion(track, origin, own)
            sentences.insert(0, _sentence("TTM", [f"{number:02}", *motion, "N"], name, [status, "", clock, "A"]))
        return sentences


def _angle(degrees: float, digits: int, sides: str) -> tuple[str, str]:
    whole, rest = divmod(round(abs(degrees) * 600_000), 600_000)
    return f"{whole:0{digits}}{rest / 10_000:07.4f}", sides[degrees < 0]


def _bearing(degrees: float) -> str:
    return f"{round(degrees, 1) % 360:.1f}"


def _relative_motion(track: Track, origin: Place, own: Track | None) -> list[str]:
    """Distance, bearing, speed and course; and the closest point of approach, which is past if its time is negative."""
    apart, velocity = complex(*offset(origin, track.place)[:2]), complex(*track.state[3:5])
    if own:
        apart -= complex(*own.state[3:5]) * (track.t - own.t)
        velocity -= complex(*own.state[3:5])
    # Without relative motion, the target is as close now as it will ever be.
    seconds = -(apart / velocity).real if abs(velocity) > 1e-3 else 0.0
    seconds = min(max(seconds, -_LONGEST_TCPA), _LONGEST_TCPA)
    closest = [f"{abs(apart + velocity * seconds) / NAUTICAL_MILE:.2f}", f"{seconds / 60:z.1f}"]
    where = f"{abs(apart) / NAUTICAL_MILE:.3f}", _bearing(math.degrees(math.atan2(apart.real, apart.imag)))
    return [*where, "T", f"{track.speed / KNOT:.1f}", _bearing(track.course), "T", *closest]


def _sentence(kind: str, before: list[str], name: str, after: list[str]) -> bytes:
    """The name gets the room that is left."""
    room = _LONGEST_SENTENCE - len(",".join(["$RATTM", *before, "", *after]) + "*00")
    fields = [*before, name[: min(max(room, 0), _LONGEST_NAME)].strip(), *after]
    return f"{getattr(pynmea2, kind)('RA', kind, fields)}\r\n".encode()
