"""The newest state and the attributes of each geodetic track, and which of them are due to be sent. No I/O."""

import math
from collections import deque
from collections.abc import Iterable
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
    held_until: float = -math.inf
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
    def __init__(self, tell: Notify) -> None:
        self._tracks: dict[tuple[str, str], Track] = {}
        self._ended: list[Track] = []
        self._tell = tell
        self._skipped: set[str] = set()

    def placed(self) -> list[Track]:
        return [track for track in self._tracks.values() if not math.isnan(track.t)]

    def take_due(self, now: float, *, everything: bool = False) -> list[Track]:
        """Those that have ended come first."""
        due = [track for track in self.placed() if (everything or track.due <= now) and track.held_until <= now]
        for track in due:
            track.due = now + REFRESH
        ended, self._ended = self._ended, []
        return ended + due

    def apply(self, kind: str, profile: str, columns: Message, hold_until: float = -math.inf) -> None:
        """A new track is not due before `hold_until`, so that its attributes, which come apart, can join it."""
        if profile in self._skipped:
            return
        if kind == "estimate":
            self._estimate(profile, columns, hold_until)
        elif kind == "attributes":
            self._describe(profile, columns)
        elif kind == "event":
            # A track may end and start again within one message, whose estimates have come already.
            events = list(zip(columns["id"], columns["kind"], strict=True))
            last = {id: event for id, event in events if event in ("started", "ended")}
            self._end((profile, id) for id, event in last.items() if event == "ended")
            for id, event in events:
                if event == "coasting" and (track := self._tracks.get((profile, id))):
                    track.is_coasting, track.due = True, -math.inf

    def restore(self, snapshot: Message) -> None:
        profiles = snapshot["profiles"]
        self._end(self._tracks.keys() - {(name, id) for name, columns in profiles.items() for id in columns["id"]})
        for name, columns in profiles.items():
            self.apply("estimate", name, columns)
            if "attributes" in columns:
                self.apply("attributes", name, columns)

    def _track(self, profile: str, id: str) -> Track:
        if (track := self._tracks.get((profile, id))) is None:
            track = self._tracks[profile, id] = Track(profile, id)
        track.due = -math.inf
        return track

    def _estimate(self, profile: str, columns: Message, hold_until: float) -> None:
        if not columns["id"]:
            return
        if list(columns["names"][:6]) != _STATES:
            self._skipped.add(profile)
            self._tell(
                f"the profile {profile!r} is left out: these formats need a latitude, a longitude and a velocity"
            )
            return
        t, state, cov, coasting = (
            columns["t"],
            columns["state"][:, :6],
            columns["cov"][:, :6, :6],
            columns.get("coasting"),
        )
        is_finite = np.isfinite(state).all(1) & np.isfinite(cov).all((1, 2)) & np.isfinite(t)
        for id, row in {columns["id"][row]: row for row in np.flatnonzero(is_finite).tolist()}.items():
            track = self._track(profile, id)
            if math.isnan(track.t):
                track.held_until = hold_until
            track.t, track.state, track.cov = float(t[row]), state[row].copy(), cov[row].copy()
            track.is_coasting = coasting is not None and bool(coasting[row])

    def _describe(self, profile: str, columns: Message) -> None:
        for id, attributes in zip(columns["id"], columns["attributes"], strict=True):
            if attributes:
                track = self._track(profile, id)
                before, track.attributes = track.attributes.get(REFERENCE), track.attributes | attributes
                if before not in (None, track.attributes.get(REFERENCE)) and not math.isnan(track.t):
                    track.height_mixed_until = track.t + _SETTLING

    def _end(self, keys: Iterable[tuple[str, str]]) -> None:
        for key in keys:
            if (track := self._tracks.pop(key, None)) and not math.isnan(track.t):
                track.has_ended = True
                self._ended.append(track)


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
