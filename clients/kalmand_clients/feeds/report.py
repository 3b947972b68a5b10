"""What every line decoder gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

Attributes = Mapping[str, Any]
NOTHING: Attributes = MappingProxyType({})
NAN = math.nan
DAY = 86400.0
SIGMA_A_HDOP = 3.0
"""Metres on each horizontal axis at a dilution of 1, for a receiver without corrections."""
VERTICAL_FACTOR = 2.0
AIS_SIGMA = (10.0, 4.0)
"""By the accuracy flag, which is set for a position within 10 m."""
DOMAIN = "domain"
"""The attribute that says where a target moves: `air`, `sea` or `ground`."""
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
    attributes = NOTHING
    implied = NOTHING
    """Attributes that follow from the format, such as the kind of height. Only the exports need them."""
    is_static = False
    """It has attributes, and no position."""

    def having(self, attributes: Attributes) -> Self:
        self.attributes = attributes
        return self

    def implying(self, attributes: Attributes) -> Self:
        self.implied = attributes
        return self

    def within(self, east: float, north: float, up: float = NAN) -> Self:
        self.sigma = east, north, up
        return self


def static_report(id: str, t: float, attributes: Attributes) -> Report:
    report = Report(id, t, NAN, NAN).having(attributes)
    report.is_static = True
    return report


def attribute_columns(rows: Sequence[Attributes]) -> dict[str, list[Any]] | None:
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys} or None


def remember(table: dict[Any, Any], key: object, value: object, most: int) -> None:
    """In a table that forgets what was heard longest ago."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]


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
