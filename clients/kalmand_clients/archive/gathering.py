"""Results that wait for the next write, with what they do not say themselves: names, places and gaps. No I/O."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from kalmand_clients.archive.tables import TABLE_OF, rows_of
from kalmand_clients.picture.attributes import name_in
from kalmand_clients.picture.tracks import frame_of
from kalmand_clients.subscriber import Result
from kalmand_protocols import Message

_NOWHERE = (math.nan, math.nan)
_MESSAGE_ROWS = 5
"""A message takes about as much memory as this many rows."""


@dataclass
class _Profile:
    is_geodetic: bool = False
    t: float = math.nan
    """Of its last row."""
    interruption: str | None = None
    """Why results may be missing before its next row."""
    names: dict[str, str] = field(default_factory=dict)
    places: dict[str, list[float]] = field(default_factory=dict)
    ended: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Waiting:
    """The messages of one table and profile."""

    table: str
    profile: str
    messages: list[Message]
    names: dict[str, str]
    is_geodetic: bool

    def tables(self) -> Iterator[Any]:
        """More than one if a reload changed the states."""
        for _, alike in groupby(self.messages, lambda message: message.get("names")):
            yield rows_of(self.table, list(alike), self.names, self.is_geodetic)


class Gathering:
    def __init__(self, archived: Collection[str]) -> None:
        """`archived` are the profiles that have rows from an earlier run."""
        self.rows = 0
        self._messages: dict[tuple[str, str], list[Message]] = defaultdict(list)
        self._profiles = defaultdict(_Profile, {name: _Profile(interruption="export stopped") for name in archived})

    def describe(self, status: Message, snapshot: Message, received: float) -> None:
        """The daemon's tracks, whose attributes may have been published while nobody was listening."""
        for name, settings in status["profiles"].items():
            self._profiles[name].is_geodetic = frame_of(settings["names"]) == "geo"
        for name, profile in self._profiles.items():
            columns = snapshot["profiles"].get(name, {"id": []})
            profile.ended |= (profile.places.keys() | profile.names.keys()) - set(columns["id"])
            if columns["id"]:
                self._note_places(profile, columns)
            if rows := [row for row, values in enumerate(columns.get("attributes", ())) if values]:
                described = {key: [columns[key][row] for row in rows] for key in ("id", "attributes")}
                self._add("attributes", name, described | {"t": columns["t"][rows]}, received)

    def take(self, result: Result, received: float) -> None:
        for profile in self._profiles.values() if result.restarted else ():
            if not math.isnan(profile.t):
                profile.interruption = "daemon restarted"
        if result.kind not in TABLE_OF or not result["id"]:
            return
        profile = self._profiles[result.profile]
        for reason in filter(None, (profile.interruption, result.missed and "messages missed")):
            gap: Message = {"id": [""], "t": result["t"][:1], "since": np.array([profile.t]), "reason": [reason]}
            is_missed = reason != profile.interruption
            gap |= {"topic": [result.topic if is_missed else None], "missed": [result.missed if is_missed else None]}
            self._add("gaps", result.profile, gap, received)
        profile.interruption, profile.t = None, float(result["t"][-1])
        self._add(TABLE_OF[result.kind], result.profile, result.message, received)

    def hand_over(self) -> list[Waiting]:
        """Names are looked up only now, as a track's attributes come just after its first estimate."""
        waiting = []
        for (table, name), messages in self._messages.items():
            profile = self._profiles[name]
            waiting.append(Waiting(table, name, messages, dict(profile.names), profile.is_geodetic))
        for profile in self._profiles.values():
            for identity in profile.ended:
                profile.names.pop(identity, None)
                profile.places.pop(identity, None)
            profile.ended = set()
        self._messages, self.rows = defaultdict(list), 0
        return waiting

    def _add(self, table: str, name: str, message: Message, received: float) -> None:
        profile, ids = self._profiles[name], message["id"]
        message = message | {"received": received}
        if table == "estimates":
            self._note_places(profile, message)
        elif table != "smoothed":
            message["place"] = np.array([profile.places.get(identity, _NOWHERE) for identity in ids])
        if table == "events":
            for identity, kind in zip(ids, message["kind"], strict=True):
                if kind in ("started", "ended"):
                    (profile.ended.add if kind == "ended" else profile.ended.discard)(identity)
        elif table == "attributes":
            for identity, values in zip(ids, message["attributes"], strict=True):
                profile.names.pop(identity, None)
                if own := name_in(values):
                    profile.names[identity] = own
        self._messages[table, name].append(message)
        self.rows += len(ids) + _MESSAGE_ROWS

    @staticmethod
    def _note_places(profile: _Profile, columns: Message) -> None:
        names, frame = list(columns["names"]), frame_of(columns["names"])
        profile.is_geodetic = frame == "geo"
        if (axes := ("lon", "lat") if frame == "geo" else ("x", "y"))[0] in names and frame != "line":
            places = columns["state"][:, [names.index(axis) for axis in axes]]
            profile.places.update(zip(columns["id"], places.tolist(), strict=True))
