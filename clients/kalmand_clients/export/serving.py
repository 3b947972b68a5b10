"""Follows the daemon's pictures, and sends the tracks that have news. A slow format skips pictures, not tracks."""

import math
import threading
import time
from collections.abc import Callable

from kalmand_clients.control import Control
from kalmand_clients.export.outlets import Outlet
from kalmand_clients.export.tracks import Track, Tracks
from kalmand_clients.notices import Notify
from kalmand_clients.subscriber import Result, Subscriber
from kalmand_protocols import KalmandError, Message

Encoder = Callable[[list[Track], Tracks, float], list[bytes]]
"""From the tracks that are due, all tracks and the Unix time, to messages."""

_POLL, _SILENCE = 0.1, 5.0
ANSWER_SECONDS = 2.0
"""How long to wait for a picture that was asked for. Nothing is sent meanwhile."""
_JITTER = 0.1
"""A picture that comes this share of the interval early is not passed over for that."""


def topics(profile: str | None) -> list[str]:
    """Statistics come every second, and so show a restart or a silence even with no measurements."""
    return ["stats/", f"picture/{profile}/" if profile else "picture/"]


class _Pictures:
    """Pages gathered into whole pictures, of which only each profile's newest waits."""

    def __init__(self) -> None:
        self.waiting: dict[str, list[Message]] = {}
        self._pages: dict[str, list[Message]] = {}
        self._from_before: set[str] = set()
        """The profiles that have had no picture since the daemon restarted. One that has lost its tracks gets none."""
        self.current: set[str] = set()
        """The profiles whose pictures are coming, so that a request for one is likely to be answered."""

    def take(self, result: Result) -> None:
        if result.restarted:
            self._from_before = set(self._pages)
        if result.kind == "stats":
            for name in [name for name in self._from_before if not result["profiles"].get(name, {}).get("tracks")]:
                self.waiting[name] = []
            return
        self._from_before.discard(name := result.profile)
        if result["page"] == 0 or result.missed or name not in self._pages:
            self._pages[name] = []
        if result["page"] == len(pages := self._pages[name]):
            pages.append(result.message)
            if result["last"]:
                self.waiting[name] = pages
                self.current.add(name)

    def ask(self, control: Control, names: set[str]) -> None:
        """Fresher ones than were published. After a failure, a profile waits for its next published picture."""
        for name in names & self.current:
            try:
                self.waiting[name] = list(control.request("picture", profile=name)["profiles"].values())
            except KalmandError:
                self.current.discard(name)

    def end_all(self) -> None:
        self.current.clear()
        self.waiting = {name: [] for name in self._pages}


def _rarer_than(interval: float, profiles: Message, profile: str | None) -> set[str]:
    """The exported profiles whose pictures are published too seldom for this interval."""
    if profile is not None and profile not in profiles:
        raise KalmandError(f"no profile {profile!r}; there are {', '.join(profiles)}")
    if any("picture_interval" not in settings for settings in profiles.values()):
        raise KalmandError("the daemon is of an earlier release, which publishes no pictures; upgrade it first")
    return {
        name
        for name, settings in profiles.items()
        if profile in (None, name) and settings["frame"] == "geo" and settings["picture_interval"] > interval
    }


def serve(
    results: Subscriber,
    control: Control,
    profiles: Message,
    outlet: Outlet,
    encode: Encoder,
    stop: threading.Event,
    tell: Notify,
    *,
    profile: str | None = None,
    interval: float = 1.0,
) -> None:
    """`profiles` is as `status` gives it. `control` should time out after `ANSWER_SECONDS`."""
    too_rare = _rarer_than(interval, profiles, profile)
    tracks, pictures = Tracks(tell), _Pictures()
    heard, send_at, is_away, has_newcomer = time.monotonic(), -math.inf, False, False
    while not stop.is_set():
        has_work = pictures.waiting or too_rare & pictures.current
        result = results.receive(min(max(send_at - time.monotonic(), 0), _POLL) if has_work else _POLL)
        if result:
            heard, is_away = time.monotonic(), False
            pictures.take(result)
        elif time.monotonic() - heard > _SILENCE and not is_away:
            tell(f"{results.silence()} Its tracks are ended until it is back.")
            pictures.end_all()
            is_away = True
        has_newcomer |= outlet.attend()
        if not result and has_work and (started := time.monotonic()) >= send_at:
            pictures.ask(control, too_rare)
            while pictures.waiting:
                tracks.show(*pictures.waiting.popitem())
            outlet.send(encode(tracks.take_due(started, everything=has_newcomer), tracks, time.time()))
            # Half of the time at least is left for reading.
            pause = interval if too_rare & pictures.current else (1 - _JITTER) * interval
            send_at, has_newcomer = started + max(pause, 2 * (time.monotonic() - started)), False
