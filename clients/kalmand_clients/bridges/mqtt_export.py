"""Publishes the daemon's results on an MQTT broker, as JSON."""

import math
import re
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from typing import Any

from kalmand_clients.bridges.mqtt_broker import EXPORT_PREFIX, Broker, Connection
from kalmand_clients.bridges.tracks import flat_tracks, to_json
from kalmand_clients.connection import Unreachable
from kalmand_clients.control import Control, Refused
from kalmand_clients.notices import Notify
from kalmand_clients.subscriber import Result, Subscriber
from kalmand_protocols import KalmandError, Message

Publication = tuple[str, bytes, bool]
"""A topic, its payload, and whether the broker is to retain it."""

MOST_BYTES = 64 * 10**6
_OVERHEAD, _MOST_IN_FLIGHT, _MOST_A_MESSAGE = 200, 500, 500
_POLL, _COMPLAINT_INTERVAL, _SNAPSHOT_INTERVAL, _FAREWELL = 0.05, 10.0, 5.0, 5.0
_STATES = ("estimate", "smoothed", "picture")
_RESERVED = re.compile(
    r"[/+#%$\x00-\x1f\x7f-\x9f\ufdd0-\ufdef]|["
    + "".join(f"{chr(plane + 0xFFFE)}{chr(plane + 0xFFFF)}" for plane in range(0, 0x110000, 0x10000))
    + "]"
)
"""What has a meaning in a topic, and what makes a broker close the connection."""


@lru_cache(1 << 16)
def _level(text: str) -> str:
    return _RESERVED.sub(lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), text)


class Publications:
    """Results in, publications out. It keeps each track's attributes, to send them with its states. No I/O."""

    def __init__(self, topic: str, kinds: Sequence[str], *, retain: bool = False) -> None:
        if re.search(r"[+#{}]", re.sub(r"\{(kind|profile|id)\}", "", topic)):
            raise KalmandError("a topic to publish on has no wildcards; it may have {kind}, {profile} and {id}")
        self._topic = topic if "{" in topic else f"{topic.rstrip('/') or EXPORT_PREFIX}/{{kind}}/{{profile}}/{{id}}"
        if retain and "{id}" not in self._topic:
            raise KalmandError("--retain needs {id} in the topic, since a broker retains one message for each")
        self._kinds, self._retain = kinds, retain
        self._tracks: dict[tuple[str, str], Message] = {}

    def topics(self, profile: str | None) -> list[str]:
        """To subscribe to. Statistics come every second, and so show a restart even with no measurements."""
        kinds = {*self._kinds, "event", "attributes"} - {"stats"}
        return ["stats/", *(f"{kind}/" + (f"{profile}/" if profile else "") for kind in sorted(kinds))]

    def restore(self, snapshot: Message) -> Iterator[Publication]:
        profiles, before = snapshot["profiles"], list(self._tracks)
        self._tracks = {
            (profile, id): attributes or {}
            for profile, columns in profiles.items()
            for id, attributes in zip(columns["id"], columns.get("attributes", ()), strict=False)
        }
        for key in before:
            yield from self._end(*key) if key not in self._tracks else ()
        for profile, columns in profiles.items() if "estimate" in self._kinds else ():
            yield from self._publish("estimate", profile, flat_tracks(profile, columns))

    def of(self, result: Result) -> Iterator[Publication]:
        kind, profile, columns = result.kind, result.profile, result.message
        if kind in self._kinds and kind in _STATES:
            rows = flat_tracks(profile, columns)
            for row in rows if kind != "picture" else ():
                key = profile, row["id"]
                row["attributes"] = (
                    self._tracks.setdefault(key, {}) if kind == "estimate" else self._tracks.get(key, {})
                )
            yield from self._publish(kind, profile, rows)
        elif kind == "stats" and kind in self._kinds:
            yield self._topic.format(kind=kind, profile="", id="").rstrip("/"), to_json(columns), False
        elif kind in self._kinds:
            yield from self._publish(kind, profile, [{"profile": profile} | row for row in result.rows()])
        if kind == "attributes":
            self._tracks |= {(profile, id): each or {} for id, each in zip(columns["id"], columns[kind], strict=True)}
        elif kind == "event":
            events = zip(columns["id"], columns["kind"], strict=True)
            for id, event in {id: event for id, event in events if event in ("started", "ended")}.items():
                yield from self._end(profile, id) if event == "ended" else ()

    def _publish(self, kind: str, profile: str, rows: list[Message]) -> Iterator[Publication]:
        topic = self._topic.format(kind=kind, profile=_level(profile), id="\0")
        if "\0" not in topic:
            starts = range(0, len(rows), _MOST_A_MESSAGE)
            return ((topic, to_json(rows[first : first + _MOST_A_MESSAGE]), False) for first in starts)
        is_retained = self._retain and kind in ("estimate", "picture")
        return ((topic.replace("\0", _level(row["id"])), to_json(row), is_retained) for row in rows)

    def _end(self, profile: str, id: str) -> Iterator[Publication]:
        """An empty message takes back the one that is retained."""
        self._tracks.pop((profile, id), None)
        for kind in {"estimate", "picture"}.intersection(self._kinds) if self._retain else ():
            yield self._topic.format(kind=kind, profile=_level(profile), id=_level(id)), b"", True


class Outbox:
    """Holds publications until the broker has acknowledged them. When it is full, the oldest are dropped."""

    def __init__(self, broker: Broker, tell: Notify) -> None:
        self.sent = self.dropped = self._bytes = self._in_flight = 0
        self._connection, self._tell = Connection(broker, tell), tell
        self._connection.client.on_publish = self._acknowledged
        self._waiting: deque[Publication] = deque()
        self._complained_at = -math.inf

    @property
    def unsent(self) -> int:
        return len(self._waiting) + self._in_flight

    @property
    def is_busy(self) -> bool:
        return self._connection.is_connected and self.unsent > 0

    def add(self, publications: Iterator[Publication]) -> None:
        before = self.dropped
        for publication in publications:
            self._waiting.append(publication)
            self._bytes += len(publication[1]) + _OVERHEAD
            while self._bytes > MOST_BYTES:
                self._take()
                self.dropped += 1
        if self.dropped > before and time.monotonic() - self._complained_at >= _COMPLAINT_INTERVAL:
            self._complained_at = time.monotonic()
            self._tell(f"the broker is away or slow, so the oldest messages are dropped ({self.dropped:,} so far)")

    def attend(self, timeout: float) -> None:
        while self._connection.is_connected and self._waiting and self._in_flight < _MOST_IN_FLIGHT:
            topic, payload, is_retained = self._take()
            self._in_flight += 1
            self._connection.client.publish(topic, payload, 1, is_retained)
        self._connection.attend(timeout)

    def close(self) -> None:
        deadline = time.monotonic() + _FAREWELL
        while self.is_busy and time.monotonic() < deadline:
            self.attend(_POLL)
        self._connection.close()

    def _take(self) -> Publication:
        self._bytes -= len((oldest := self._waiting.popleft())[1]) + _OVERHEAD
        return oldest

    def _acknowledged(self, *details: Any) -> None:
        self.sent, self._in_flight = self.sent + 1, self._in_flight - 1


def export(
    results: Subscriber,
    control: Control,
    broker: Broker,
    publications: Publications,
    stop: threading.Event,
    tell: Notify,
    profile: str | None = None,
) -> str:
    """Until `stop`. Returns a summary."""
    with closing(Outbox(broker, tell)) as outbox:
        outbox.add(publications.restore(control.snapshot(profile)))
        is_stale, snapshot_at = False, -math.inf
        while not stop.is_set():
            outbox.attend(_POLL / 10 if outbox.is_busy else 0)
            timeout, deadline = 0 if outbox.is_busy else _POLL, time.monotonic() + _POLL
            while time.monotonic() < deadline and (result := results.receive(timeout)):
                is_stale, timeout = is_stale or result.restarted or result.missed > 0, 0
                outbox.add(publications.of(result))
            if is_stale and time.monotonic() >= snapshot_at:
                with suppress(Unreachable, Refused):
                    outbox.add(publications.restore(control.snapshot(profile)))
                    is_stale = False
                snapshot_at = time.monotonic() + _SNAPSHOT_INTERVAL
    missed = f"; missed {results.missed:,} of the daemon's" * bool(results.missed)
    lost = outbox.dropped + outbox.unsent
    return f"published {outbox.sent:,} messages" + f"; dropped {lost:,}" * bool(lost) + missed
