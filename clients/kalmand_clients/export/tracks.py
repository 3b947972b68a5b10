"""The geodetic tracks of the daemon's pictures, and which of them are due to be sent. No I/O."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kalmand_clients.feeds.earth import Place
from kalmand_clients.feeds.heights import ELLIPSOID, MSL, REFERENCE, SEPARATION
from kalmand_clients.notices import Notify
from kalmand_protocols import Message
from kalmand_protocols.columns import Floats

REFRESH = 10.0
"""A track with no news is sent again this often, since displays drop what is silent."""
_NEWSWORTHY_METRES = 1.0
_STATES = ["lat", "lon", "alt", "v_east", "v_north", "v_up"]
_UNKNOWN_ALTITUDE = 5000.0**2
_SETTLING = 60.0
"""For this long after its kind has changed, a filtered height is a blend of two kinds."""


@dataclass(slots=True, weakref_slot=True, eq=False)
class Track:
    profile: str
    id: str
    t: float = math.nan
    state: Floats = field(default_factory=lambda: np.zeros(6))
    cov: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    """In metres east, north and up, and their rates."""
    attributes: dict[str, Any] = field(default_factory=dict)
    is_coasting: bool = False
    has_ended: bool = False
    due: float = -math.inf
    sent_t: float = -math.inf
    updates: int = -1
    height_mixed_until: float = -math.inf

    @property
    def place(self) -> Place:
        """At sea level."""
        return Place(*self.state[:2].tolist())

    @property
    def has_altitude(self) -> bool:
        return bool(self.cov[2, 2] < _UNKNOWN_ALTITUDE) and self.t >= self.height_mixed_until

    def height(self, kind: str) -> float | None:
        """None unless it has this kind, or one that can be converted to it."""
        own, separation = self.attributes.get(REFERENCE, ELLIPSOID), self.attributes.get(SEPARATION)
        if (own, kind) == (MSL, ELLIPSOID) and isinstance(separation, int | float) and abs(separation) < 200:
            return float(self.state[2] + separation) if self.has_altitude else None
        return float(self.state[2]) if self.has_altitude and own == kind else None

    def sigma(self, *states: str) -> float:
        """The root of the sum of these states' variances."""
        return math.sqrt(max(sum(self.cov[at, at] for at in map(_STATES.index, states)), 0.0))

    @property
    def speed(self) -> float:
        return math.hypot(*self.state[3:5])

    @property
    def course(self) -> float:
        return math.degrees(math.atan2(*self.state[3:5])) % 360

    def label(self, *keys: str) -> str:
        """The first of these attributes that it has, or else its id."""
        return next((str(self.attributes[key]) for key in keys if self.attributes.get(key)), self.id)


class Tracks:
    """Each picture replaces the last. All that outlasts one is which track is which, and when it was sent."""

    def __init__(self, tell: Notify) -> None:
        self._profiles: dict[str, dict[str, Track]] = {}
        self._ended: list[Track] = []
        self._tell = tell
        self._skipped: set[str] = set()

    def placed(self) -> list[Track]:
        return [track for tracks in self._profiles.values() for track in tracks.values()]

    def take_due(self, now: float, *, everything: bool = False) -> list[Track]:
        """Those that have ended come first."""
        due = [track for track in self.placed() if everything or track.due <= now]
        for track in due:
            track.due, track.sent_t = now + REFRESH, track.t
        ended, self._ended = self._ended, []
        return ended + due

    def show(self, profile: str, pages: Sequence[Message]) -> None:
        """A whole picture. The tracks that it lacks have ended."""
        if pages and list(pages[0]["names"][:6]) != _STATES:
            if profile not in self._skipped:
                self._tell(
                    f"the profile {profile!r} is left out: these formats need a latitude, a longitude and a velocity"
                )
            self._skipped.add(profile)
            pages = ()
        before = self._profiles.get(profile, {})
        shown = self._profiles[profile] = {}
        for page in pages:
            state, cov = page["state"][:, :6], page["cov"][:, :6, :6]
            for row in np.flatnonzero(np.isfinite(state).all(1) & np.isfinite(cov).all((1, 2))).tolist():
                id = page["id"][row]
                track = shown[id] = before.pop(id) if id in before else Track(profile, id)
                track.t, track.state, track.cov = float(page["t"][row]), state[row], cov[row]
                _take_news(track, int(page["updates"][row]), bool(page["coasting"][row]), page["attributes"][row])
        for track in before.values():
            track.has_ended = True
            self._ended.append(track)


def _take_news(track: Track, updates: int, is_coasting: bool, attributes: dict[str, Any]) -> None:
    if track.attributes.get(REFERENCE) not in (None, attributes.get(REFERENCE)):
        track.height_mixed_until = track.t + _SETTLING
    has_moved = track.speed * abs(track.t - track.sent_t) >= _NEWSWORTHY_METRES
    if has_moved or (updates, is_coasting, attributes) != (track.updates, track.is_coasting, track.attributes):
        track.updates, track.is_coasting, track.attributes, track.due = updates, is_coasting, attributes, -math.inf


class Numbers:
    """A format's few track numbers. One that is given back is the last to be used again."""

    def __init__(self, numbers: range) -> None:
        self.held: dict[Track, int] = {}
        self._free = deque(numbers)

    def of(self, track: Track) -> int | None:
        """None if all are taken, or if the track ends without ever having had one."""
        if track.has_ended:
            return self.release(track)
        if track not in self.held and self._free:
            self.held[track] = self._free.popleft()
        return self.held.get(track)

    def release(self, track: Track) -> int | None:
        if (number := self.held.pop(track, None)) is not None:
            self._free.append(number)
        return number
