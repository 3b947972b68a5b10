"""What every line decoder gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

from kalmand_protocols import NOT_GIVEN

NAN = math.nan
SIGMA_A_HDOP = 3.0
"""Metres on each horizontal axis at a dilution of 1, for a receiver without corrections."""
VERTICAL_FACTOR = 2.0
AIS_SIGMA = (10.0, 4.0)
"""By the accuracy flag, which is set for a position within 10 m."""
_DISORDER = 300.0


class BadLine(ValueError):
    """A line that is damaged, as against one that just holds no position."""


class LeftOut(BadLine):
    """A whole line whose sender says that its position is no measurement."""


class _Values(NamedTuple):
    id: str
    t: float
    lat: float
    lon: float
    alt: float = NAN
    speed: float = NAN
    course: float = NAN
    climb: float = NAN


class Report(_Values):
    """One position, in SI units and degrees. NaN is a value not reported."""

    sigma = (NAN, NAN, NAN)
    """East, north and up, where the source says how good the position is."""

    def within(self, east: float, north: float, up: float = NAN) -> Self:
        self.sigma = east, north, up
        return self


def sigma_column(reports: Sequence[Report]) -> dict[str, list[list[float]]]:
    """The key of a measurement message, if any report has a σ."""
    rows = [[sigma if sigma > 0 else NOT_GIVEN for sigma in report.sigma] for report in reports]
    return {"sigma": rows} if any(max(row) > 0 for row in rows) else {}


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


def running_on(first: float, second: float, last: float) -> float:
    """Of the two moments at which a wall clock shows one time as summer ends, the one that follows `last`."""
    return second if first < last - _DISORDER else first


def checked_position(lat: float, lon: float) -> tuple[float, float]:
    """Exactly 0, 0 is what a receiver writes with no fix. It becomes NaN, which the tracker calls invalid."""
    if not (abs(lat) <= 90 and abs(lon) <= 180):
        raise BadLine(f"latitude {lat} and longitude {lon} are not a place")
    return (lat, lon) if lat or lon else (NAN, NAN)


def is_binary(line: str) -> bool:
    """A piece of the binary messages that receivers send between their sentences."""
    return "\0" in line or sum(not " " <= letter <= "~" for letter in line.strip()) > len(line) // 4
