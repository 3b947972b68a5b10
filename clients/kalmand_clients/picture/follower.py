"""Keeps a picture true to the daemon: a snapshot, then updates, and another snapshot whenever some were missed."""

import asyncio
import math
import time
from typing import Self

from kalmand_clients.connection import Keys, Unreachable
from kalmand_clients.control import AsyncControl, Refused
from kalmand_clients.picture.picture import Picture
from kalmand_clients.subscriber import AsyncSubscriber, Result

_SILENCE = 4.0
"""Statistics come every second, so a daemon that says nothing for this long is away."""
_SNAPSHOT_INTERVAL = 5.0
_STATUS_INTERVAL = 0.5


class Follower:
    def __init__(self, picture: Picture, results: str, control: str, keys: Keys | None = None) -> None:
        kinds = ["estimate", "gate", "whiteness", "event", "attributes", "stats"]
        kinds += ["smoothed", "alert"] if picture.history else []
        self.picture, self.results, self.keys = picture, results, keys
        self.subscriber = AsyncSubscriber(results, [f"{kind}/" for kind in kinds], keys=keys, queue=1000)
        self.control = AsyncControl(control, keys=keys, timeout=3.0)
        self._stale = True
        self._snapshot_due = self._status_due = -math.inf

    @property
    def running(self) -> bool:
        """False after a failure, which the end of the `async with` block raises."""
        return not self._following.done()

    async def _follow(self) -> None:
        heard = time.monotonic()
        while True:
            result = await self.subscriber.receive(0.25)
            if result is not None:
                heard = time.monotonic()
                self._take(result)
                if self._stale and heard >= self._snapshot_due:
                    await self._catch_up()
                elif self.picture.history and result.kind == "stats" and heard >= self._status_due:
                    await self.refresh()
            elif not self.subscriber.connected or time.monotonic() - heard > _SILENCE:
                self.picture.connected = False
                self.picture.problem = str(self.subscriber.silence())
                self._stale, self._snapshot_due = True, -math.inf

    def _take(self, result: Result) -> None:
        picture = self.picture
        if not picture.connected:
            picture.connected, picture.problem = True, ""
        picture.apply(result)
        if result.restarted:
            self._snapshot_due = -math.inf
        self._stale |= result.restarted or result.missed > 0
        if result.kind == "stats":
            self._stale |= sum(len(profile.tracks) for profile in picture.profiles.values()) > result["tracks"]
            self._stale |= not picture.profiles.keys() <= picture.settings.get("profiles", {}).keys()
            self._stale |= picture.withheld > 0
            self._stale |= any(profile.tracks.are_fading for profile in picture.profiles.values())

    async def _catch_up(self) -> None:
        # Results queue up meanwhile. They are applied after the snapshot, and end at a state as new as it or newer.
        started = time.monotonic()
        try:
            self.picture.take_status(await self.control.status())
            self.picture.restore(await self.control.snapshot())
            self._stale, self.picture.problem = False, ""
            pause = max(_SNAPSHOT_INTERVAL, 20 * (time.monotonic() - started))
        except (Unreachable, Refused) as error:
            self.picture.problem = f"no snapshot, so tracks show only as they are updated: {error}"
            pause = 6 * _SNAPSHOT_INTERVAL
            self._status_due = time.monotonic() + pause
        self._snapshot_due = time.monotonic() + pause

    async def refresh(self) -> None:
        """No topic carries the zones, the alerts as they are now, or the sensors' noise and offsets."""
        started = time.monotonic()
        try:
            self.picture.take_status(await self.control.status())
            pause = max(_STATUS_INTERVAL, 20 * (time.monotonic() - started))
        except Unreachable, Refused:
            pause = 6 * _SNAPSHOT_INTERVAL
        self._status_due = time.monotonic() + pause

    async def __aenter__(self) -> Self:
        self._following = asyncio.create_task(self._follow())
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._following.cancel()
        await asyncio.wait([self._following])
        await self.subscriber.close()
        await self.control.close()
        if not self._following.cancelled():
            self._following.result()
