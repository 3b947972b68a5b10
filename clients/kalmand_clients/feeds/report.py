"""What every line decoder gives."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

NAN = math.nan


class BadLine(ValueError):
    """A line that is damaged, as against one that just holds no position."""


class Report(NamedTuple):
    """One position, in SI units and degrees. NaN is a value not reported."""

    id: str
    t: float
    lat: float
    lon: float
    alt: float = NAN
    speed: float = NAN
    course: float = NAN
    climb: float = NAN


class Decoder(ABC):
    @abstractmethod
    def decode(self, line: str, now: float | None = None) -> list[Report]:
        """The reports that this line completes. `now` is the time of receipt, which a log does not have."""

    def flush(self) -> list[Report]:
        """Reports that were waiting for more lines."""
        return []


def nearest(phase: float, period: float, reference: float) -> float:
    """The time closest to `reference` that is `phase` past a whole `period`."""
    return phase + period * round((reference - phase) / period)


def check_position(lat: float, lon: float) -> None:
    if not (abs(lat) <= 90 and abs(lon) <= 180):
        raise BadLine(f"latitude {lat} and longitude {lon} are not a place")
