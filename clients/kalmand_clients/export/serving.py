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

    def end_all(self) -> None:
        self.waiting = {name: [] for name in self._pages}


def _check_rate(profiles: Message, profile: str | None, interval: float, tell: Notify) -> None:
    if profile is not None and profile not in profiles:
        raise KalmandError(f"no profile {profile!r}; there are {', '.join(profiles)}")
    for name, settings in profiles.items():
        if "picture_interval" not in settings:
            raise KalmandError("the daemon is of an earlier release, which publishes no pictures; upgrade it first")
        if profile in (None, name) and settings["frame"] == "geo" and settings["picture_interval"] > interval:
            tell(f"the tracks of {name!r} go out every {settings['picture_interval']:g} s, its picture_interval")


def serve(
    results: Subscriber,
    control: Control,
    outlet: Outlet,
    encode: Encoder,
    stop: threading.Event,
    tell: Notify,
    *,
    profile: str | None = None,
    interval: float = 1.0,
) -> None:
    _check_rate(control.status()["profiles"], profile, interval, tell)
    tracks, pictures = Tracks(tell), _Pictures()
    heard, send_at, is_away, has_newcomer = time.monotonic(), -math.inf, False, False
    while not stop.is_set():
        result = results.receive(0 if pictures.waiting and time.monotonic() >= send_at else _POLL)
        if result:
            heard, is_away = time.monotonic(), False
            pictures.take(result)
        elif time.monotonic() - heard > _SILENCE and not is_away:
            tell(f"{results.silence()} Its tracks are ended until it is back.")
            pictures.end_all()
            is_away = True
        has_newcomer |= outlet.attend()
        if not result and pictures.waiting and (started := time.monotonic()) >= send_at:
            while pictures.waiting:
                tracks.show(*pictures.waiting.popitem())
            outlet.send(encode(tracks.take_due(started, everything=has_newcomer), tracks, time.time()))
            # Half of the time at least is left for reading.
            send_at, has_newcomer = started + max((1 - _JITTER) * interval, 2 * (time.monotonic() - started)), False
