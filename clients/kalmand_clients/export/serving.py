"""Follows the daemon, and sends the tracks that have news at each interval. A slow format skips states, not tracks."""

import math
import threading
import time
from collections.abc import Callable

from kalmand_clients.connection import Unreachable
from kalmand_clients.control import Control, Refused
from kalmand_clients.export.outlets import Outlet
from kalmand_clients.export.tracks import Track, Tracks
from kalmand_clients.notices import Notify
from kalmand_clients.subscriber import Subscriber

Encoder = Callable[[list[Track], Tracks, float], list[bytes]]
"""From the tracks that are due, all tracks and the Unix time, to messages."""

_POLL, _SNAPSHOT_INTERVAL, _SILENCE = 0.1, 5.0, 5.0
_ATTRIBUTES_DELAY = 0.1


def topics(profile: str | None) -> list[str]:
    """Statistics come every second, and so show a restart or a silence even with no measurements."""
    return [
        "stats/",
        *(f"{kind}/" + (f"{profile}/" if profile else "") for kind in ("estimate", "event", "attributes")),
    ]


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
    tracks = Tracks(tell)
    tracks.restore(control.snapshot(profile))
    heard, is_stale, is_away, has_newcomer = time.monotonic(), False, False, False
    send_at = snapshot_at = -math.inf
    while not stop.is_set():
        if result := results.receive(min(max(send_at - time.monotonic(), 0), _POLL)):
            heard, is_away = time.monotonic(), False
            is_stale |= result.restarted or result.missed > 0
            tracks.apply(result.kind, result.profile, result.message, heard + _ATTRIBUTES_DELAY)
        elif time.monotonic() - heard > _SILENCE and not is_away:
            tell(f"{results.silence()} Its tracks are ended until it is back.")
            tracks.restore({"profiles": {}})
            is_stale = is_away = True
        if is_stale and not is_away and time.monotonic() >= snapshot_at:
            try:
                tracks.restore(control.snapshot(profile))
                is_stale = False
            except (Unreachable, Refused) as error:
                tell(f"no snapshot, so tracks show only as they are updated: {error}")
            snapshot_at = time.monotonic() + _SNAPSHOT_INTERVAL
        has_newcomer |= outlet.attend()
        if (started := time.monotonic()) >= send_at:
            outlet.send(encode(tracks.take_due(started, everything=has_newcomer), tracks, time.time()))
            # Half of the time at least is left for reading.
            send_at, has_newcomer = started + max(interval, 2 * (time.monotonic() - started)), False
