"""One view of each sensor, from those of the partitions. Each partition sees only its share of a sensor's rows."""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from kalmand.cluster.gateway.queries import Queries
from kalmand.serving.control.situation import pause_after
from kalmand_protocols import KalmandError, Message

_UNTOLD: Message = {"rows": {}, "silence": None, "mean_nis": None, "measured_sigma": []}
"""A worker of an earlier release says none of these."""


class SensorPoll:
    """Keeps the joined list at hand for `stats/` and the metrics, which cannot wait for the workers."""

    def __init__(self) -> None:
        self.sensors: list[Message] = []

    async def run(self, queries: Queries) -> None:
        while True:
            with suppress(KalmandError):  # a worker of an earlier release does not know the question
                replies, begun = await queries.ask_the_live({"op": "sensors"}, 1.0), time.thread_time()
                self.sensors = join_sensors(sensor for reply in replies for sensor in reply["sensors"])
                await asyncio.sleep(pause_after(time.thread_time() - begun))
            await asyncio.sleep(1.0)


def join_sensors(sensors: Iterable[Message]) -> list[Message]:
    views = defaultdict(list)
    for sensor in sensors:
        health = "failed" if sensor["failed"] else "healthy"
        views[sensor["profile"], sensor["name"]].append({**_UNTOLD, "health": health, **sensor})
    return list(map(_joined, views.values()))


def _joined(views: list[Message]) -> Message:
    """A sensor is silent only if no partition hears it. It has any other fault that one of those that do finds."""
    heard = [view for view in views if view["health"] != "silent"] or views
    weights = [max(sum(view["rows"].values()), 1) for view in heard]
    faults, rows = Counter[str](), Counter[str]()
    for view, weight in zip(heard, weights, strict=True):
        faults[view["health"]] += weight
    del faults["healthy"]
    for view in views:
        rows.update(view["rows"])
    figures = ("sigma", "offsets", "mean_nis", "measured_sigma")
    return {
        **heard[0],
        **{name: _mean([view[name] for view in heard], weights) for name in figures},
        "health": max(faults, key=faults.__getitem__, default="healthy"),
        "failed": any(view["failed"] for view in heard),
        "rows": dict(rows),
        "silence": min((view["silence"] for view in views if view["silence"] is not None), default=None),
    }


def _mean(figures: list[Any], weights: list[int]) -> Any:
    """Of numbers, or part by part of lists or maps of them, leaving out those that are not known."""
    known = [(figure, weight) for figure, weight in zip(figures, weights, strict=True) if _is_known(figure)]
    if not known:
        return figures[0]
    figures, weights = [figure for figure, _ in known], [weight for _, weight in known]
    if isinstance(figures[0], dict):
        return {name: _mean([figure.get(name) for figure in figures], weights) for name in figures[0]}
    if isinstance(figures[0], list):
        return [_mean(list(parts), weights) for parts in zip(*figures, strict=False)]
    return math.fsum(figure * weight for figure, weight in known) / sum(weights)


def _is_known(figure: Any) -> bool:
    return math.isfinite(figure) if isinstance(figure, int | float) else bool(figure)
