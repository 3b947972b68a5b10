"""The sensors of one profile, as their verdicts show them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmand_protocols import Message, Status
from kalmand_protocols.columns import Floats

_MOST_SENSORS = 256
_MEMORY = 200
"""Measurements over which a sensor's share of rejections is averaged."""
_RATE_SECONDS = 10
_LEAST_SILENCE = 10
_USUAL_GAPS = 5


@dataclass
class Sensor:
    number: int
    count: int = 0
    rate: float = math.nan
    rejected: float = math.nan
    """Of its recent measurements that had a track, the share that was rejected or unusable."""
    silence: int = 0
    failed: bool = False
    misaligned: bool = False
    _judged: int = 0
    _counted: int = 0
    _seconds: int = 0
    _longest_gap: float = 0.0

    def judge(self, bad: NDArray[np.bool_]) -> None:
        if len(bad):
            self._judged += len(bad)
            weight = max(len(bad) / self._judged, 1 - (1 - 1 / _MEMORY) ** len(bad))
            self.rejected = (1 - weight) * np.nan_to_num(self.rejected).item() + weight * float(bad.mean())

    def tick(self) -> None:
        fresh, self._counted = self.count - self._counted, self.count
        self._seconds += 1
        weight = 1 / min(self._seconds, _RATE_SECONDS)
        self.rate = (1 - weight) * np.nan_to_num(self.rate).item() + weight * fresh
        if fresh:
            self._longest_gap = max(0.9 * self._longest_gap, self.silence + 1)
        self.silence = 0 if fresh else self.silence + 1

    def describe(self) -> Message:
        is_silent = self.silence > max(_LEAST_SILENCE, _USUAL_GAPS * self._longest_gap)
        shown = {key: getattr(self, key) for key in ("number", "rate", "rejected", "failed", "misaligned")}
        return shown | ({"silence": self.silence, "rate": 0} if is_silent else {"silence": 0})


class Sensors:
    def __init__(self) -> None:
        self.by_name: dict[str, Sensor] = {}

    def named(self, name: str) -> Sensor:
        """Past the limit, one that is not kept."""
        if name not in self.by_name and len(self.by_name) < _MOST_SENSORS:
            self.by_name[name] = Sensor(len(self.by_name))
        return self.by_name.get(name) or Sensor(_MOST_SENSORS)

    def count(self, names: str | list[str], status: NDArray[np.int64], has_track: NDArray[np.bool_]) -> Floats:
        """Take in verdicts, and return the number of each row's sensor."""
        if isinstance(names, str):
            numbers = np.full(len(status), float(self.named(names).number))
        else:
            known = {name: self.named(name).number for name in dict.fromkeys(names)}
            numbers = np.array([known[name] for name in names], float)
        # A detection that no track took is clutter, and no fault of the sensor.
        bad = (status >= Status.INVALID) | (has_track & np.isin(status, (Status.REJECTED, Status.TOO_LATE)))
        for name in [names] if isinstance(names, str) else known:
            sensor = self.named(name)
            own = numbers == sensor.number
            sensor.count += int(own.sum())
            sensor.judge(bad[own & (has_track | bad)])
        return numbers

    def event(self, kind: str, name: str) -> None:
        if kind == "sensor_misaligned":
            self.named(name).misaligned = True
        elif kind in ("sensor_failed", "sensor_recovered"):
            self.named(name).failed = kind == "sensor_failed"

    def tick(self) -> None:
        """A second has passed."""
        for sensor in self.by_name.values():
            sensor.tick()
