"""The sensors of one profile, as their verdicts show them."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from kalmand_protocols import Message
from kalmand_protocols.columns import Floats

_MOST_SENSORS = 256
_MEMORY = 200
"""Measurements over which a sensor's share of rejections is averaged."""
_RATE_SECONDS = 10
_LEAST_SILENCE = 10
_USUAL_GAPS = 5
_UNUSABLE = ("invalid", "refused")
_UNUSED = ("rejected", "too_late")


@dataclass
class Sensor:
    number: int
    count: int = 0
    rate: float = math.nan
    rejected: float = math.nan
    """Of its recent measurements that had a track, the share that was rejected or unusable."""
    silence: int = 0
    _judged: int = 0
    _counted: int = 0
    _seconds: int = 0
    _longest_gap: float = 0.0

    def judge(self, good: int, bad: int) -> None:
        if count := good + bad:
            earlier, self._judged = self.rejected if self._judged else 0.0, self._judged + count
            weight = max(count / self._judged, 1 - (1 - 1 / _MEMORY) ** count)
            self.rejected = (1 - weight) * earlier + weight * bad / count

    def tick(self) -> None:
        fresh, self._counted = self.count - self._counted, self.count
        self._seconds += 1
        weight = 1 / min(self._seconds, _RATE_SECONDS)
        self.rate = (1 - weight) * (self.rate if self._seconds > 1 else 0.0) + weight * fresh
        if fresh:
            self._longest_gap = max(0.9 * self._longest_gap, self.silence + 1)
        self.silence = 0 if fresh else self.silence + 1

    def describe(self) -> Message:
        is_silent = self.silence > max(_LEAST_SILENCE, _USUAL_GAPS * self._longest_gap)
        shown = {key: getattr(self, key) for key in ("number", "rate", "rejected")}
        return shown | ({"silence": self.silence, "rate": 0} if is_silent else {"silence": 0})


class Sensors:
    def __init__(self) -> None:
        self.by_name: dict[str, Sensor] = {}

    def named(self, name: str) -> Sensor:
        """Past the limit, one that is not kept."""
        if name not in self.by_name and len(self.by_name) < _MOST_SENSORS:
            self.by_name[name] = Sensor(len(self.by_name))
        return self.by_name.get(name) or Sensor(_MOST_SENSORS)

    def count(self, names: str | list[str], verdicts: list[str], ids: list[str]) -> Floats:
        """Returns the number of each row's sensor."""
        column = [names] * len(ids) if isinstance(names, str) else names
        good, bad = Counter[str](), Counter[str]()
        for (name, verdict, has_track), rows in Counter(zip(column, verdicts, map(bool, ids), strict=True)).items():
            self.named(name).count += rows
            if has_track or verdict in _UNUSABLE:  # a detection that no track took is clutter, and no fault
                (bad if verdict in _UNUSABLE + _UNUSED else good)[name] += rows
        for name in good.keys() | bad.keys():
            self.named(name).judge(good[name], bad[name])
        if isinstance(names, str):
            return np.full(len(ids), float(self.named(names).number))
        return np.array([self.named(name).number for name in names], float)

    def tick(self) -> None:
        """A second has passed."""
        for sensor in self.by_name.values():
            sensor.tick()
