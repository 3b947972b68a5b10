"""The topic `picture/PROFILE/`: every confirmed track at a fixed rate, for as long as someone subscribes."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from typing import Protocol

from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.transport.publishing import Publisher
from kalmand.tracking.operator.picture import Latest
from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Columns
from kalmand_protocols import KalmandError

PAGE_ROWS = 4096
_TICK = 1.0
"""How often the Engine's clock moves, and so how well it knows a silence."""


class Source(Protocol):
    received_at: float
    """When measurements last came, by the monotonic clock."""

    @property
    def plans(self) -> Mapping[str, Plan]: ...

    async def latest(self, profile: str) -> Latest | None: ...

    def picture_pages(self, profile: str, t: float) -> AsyncIterator[tuple[Columns, bool]]:
        """At least one, each with whether it is the last."""


@dataclass
class _Present:
    """The data's time runs on from its newest stamp, at the rate of this machine's clock."""

    stamp: float = math.nan
    came_at: float = math.nan
    t: float = math.nan

    def move(self, latest: Latest | None, received_at: float) -> None:
        clock = time.monotonic()
        if latest and latest.t != self.stamp:
            silence = min(max(clock - received_at, latest.silence - _TICK), latest.silence + _TICK)
            self.stamp, self.came_at = latest.t, clock - silence
        t = self.stamp + clock - self.came_at
        if not 0 < self.t - t < _TICK:  # a message that was a little slow must not make tracks step back
            self.t = t


class Pictures:
    def __init__(self, source: Source, publisher: Publisher, complaints: Complaints) -> None:
        self._source, self._publisher, self._complaints = source, publisher, complaints
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._presents: defaultdict[str, _Present] = defaultdict(_Present)

    def attend(self) -> None:
        """Call often: it starts a profile's pictures when they are subscribed to, and stops them when they are not."""
        wanted = {name for name in self._source.plans if self._publisher.wants_by_name(f"picture/{name}/")}
        for name in self._tasks.keys() - wanted:
            self._tasks.pop(name).cancel()
        for name in wanted - self._tasks.keys():
            self._tasks[name] = asyncio.create_task(self._run(name))

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def now(self, profile: str) -> float:
        """NaN until the profile has had a track, as there is no time to go by."""
        latest, present = await self._source.latest(profile), self._presents[profile]
        present.move(latest, self._source.received_at)
        return present.t

    async def _run(self, profile: str) -> None:
        due = time.monotonic()
        while True:
            begun, interval = time.monotonic(), 1.0
            try:
                interval = self._source.plans[profile].settings.picture_interval
                await self._publish(profile)
            except Exception as error:
                is_expected = isinstance(error, KalmandError)
                self._complaints.add("picture", f"no picture of {profile} for now: {error}", trace=not is_expected)
            ended = time.monotonic()
            due = max(due + interval, ended + min(ended - begun, interval))  # measurements must get their share
            await asyncio.sleep(due - ended)

    async def _publish(self, profile: str) -> None:
        if math.isnan(t := await self.now(profile)):
            return
        page = 0
        async for columns, is_last in self._source.picture_pages(profile, t):
            self._publisher.publish(f"picture/{profile}/", {**columns, "page": page, "last": is_last})
            self._publisher.read_subscriptions()
            page += 1
            await asyncio.sleep(0)
