"""NMEA 0183 from a GPS receiver, parsed by pynmea2."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, time
from typing import Any

import pynmea2

from kalmand_clients.feeds.heights import MSL, REFERENCE, SEPARATION
from kalmand_clients.feeds.report import (
    DAY,
    NAN,
    SIGMA_A_HDOP,
    VERTICAL_FACTOR,
    BadLine,
    Decoder,
    LeftOut,
    Report,
    checked_position,
    is_binary,
    nearest,
)
from kalmand_clients.units import KNOT

SENTENCE = re.compile(r"\$(?!P)[A-Z]{2}([A-Z]{3}),[^*$]*(\*[0-9A-Fa-f]{2})?")
_MODE_FIELDS = {"RMC": 11, "GLL": 6, "GNS": 5}
_STATUS_FIELDS = {"RMC": 1, "GLL": 5}
_MODE_OF_QUALITY = {"": "N", "0": "N", "2": "D", "4": "R", "5": "F", "6": "E", "7": "M", "8": "S"}
_UNMEASURED = {"E": "estimated by dead reckoning", "M": "entered by hand", "S": "simulated"}
_SIGMA_A_HDOP = {"D": 1.5, "F": 0.5, "R": 0.05}  # differential, and RTK with float or fixed ambiguities
_ERROR_LIFE = 10.0


class GpsDecoder(Decoder):
    """One report a fix, though a receiver spreads it over sentences: GGA has the altitude, RMC the date and velocity.

    A fix is complete when it has the sentences that the one before it had, so none waits for the next.
    """

    def __init__(self, track: str = "gps", reference: float | None = None, *, accuracy: bool = True) -> None:
        self.reference = reference
        """A recent Unix time. It dates the sentences that have only a time of day."""
        self.is_dated = False
        self._track = track
        self._accuracy = accuracy
        self._lead = 0.0
        """Of the feed's own date over the clock."""
        self._checksums = self._binary = False
        self._second = NAN
        self._fix: dict[str, float] = {}
        self._errors = NAN, NAN, NAN, NAN
        """The latest GST: its second, and σ east, north and up."""
        self._seen: set[str] = set()
        self._expected = {"GGA", "RMC"}
        self._sent = False

    def decode(self, line: str, now: float | None = None) -> list[Report]:
        found = list(SENTENCE.finditer(line))
        self._binary = self._binary or "\0" in line
        if not (found or self._binary or is_binary(line) or line.lstrip().startswith(("$P", "!", "\\", "#", "{"))):
            raise BadLine("not an NMEA sentence")
        whole = [each for each in found if each[2]] or found[-1:]
        return [report for each in whole for report in self._sentence(each, now)]

    def _sentence(self, found: re.Match[str], now: float | None) -> list[Report]:
        kind = found[1]
        if kind not in ("GGA", "RMC", "GLL", "GNS", "ZDA", "GST"):
            return []
        with reading(kind):
            # A checksum is optional, but where the receiver writes them a line without one was cut short.
            sentence = pynmea2.parse(found[0], check=self._checksums)
            self._checksums |= found[2] is not None
            if not sentence.timestamp:
                return []
            second = second_of_day(clock := sentence.timestamp)
            mode = _mode(kind, sentence.data)
            values = {} if mode in ("N", *_UNMEASURED) else _values(kind, mode, sentence)
            dated = all(sentence.data[1:4]) if kind == "ZDA" else kind == "RMC" and values and sentence.datestamp
            moment = datetime.combine(sentence.datestamp, clock, UTC).timestamp() if dated else None
            if kind == "GST" and (errors := _errors(sentence.data))[0] > 0 and errors[1] > 0:
                self._errors = second, *errors
        if mode in _UNMEASURED:
            if second == self._second:
                self._sent = True  # whatever its other sentences say
            raise LeftOut(f"the position is {_UNMEASURED[mode]}")
        reports = self._begin(second) if second != self._second and (values or kind == "GST") else []
        self._date(moment, now)
        if values or kind == "GST":
            self._fix = values | self._fix
            self._seen.add(kind)
        return reports + self.flush() if self._seen >= self._expected else reports

    def _date(self, moment: float | None, now: float | None) -> None:
        if moment is not None:
            self.reference, self.is_dated = moment, True
            self._lead = 0.0 if now is None else moment - now
        elif now is not None:
            self.reference = now + self._lead

    @property
    def latest(self) -> Report | None:
        """The newest fix, whole or not, timed by its second of the day."""
        values = {key: value for key, value in self._fix.items() if key not in ("sigma", SEPARATION)}
        return Report(self._track, self._second, **values) if values else None

    def _begin(self, second: float) -> list[Report]:
        reports = self.flush()
        self._expected = self._seen if self._fix else self._expected
        self._second, self._fix, self._seen, self._sent = second, {}, set(), False
        return reports

    def flush(self) -> list[Report]:
        if self._sent or not self._fix:
            return []
        self._sent = True
        self.reference = self._second if self.reference is None else nearest(self._second, DAY, self.reference)
        values = dict(self._fix)
        level, separation = values.pop("sigma", NAN), values.pop(SEPARATION, None)
        report, (then, east, north, up) = Report(self._track, self.reference, **values), self._errors
        if "alt" in values:
            report.implied = {REFERENCE: MSL} | ({} if separation is None else {SEPARATION: separation})
        if not self._accuracy:
            return [report]
        if abs(self._second - then) <= _ERROR_LIFE:
            return [report.within(east, north, up if up > 0 else VERTICAL_FACTOR * max(east, north))]
        return [report.within(level, level, VERTICAL_FACTOR * level)]


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Whatever a damaged sentence raises becomes a `BadLine`."""
    try:
        yield
    except BadLine:
        raise
    except pynmea2.ChecksumError:
        raise BadLine("wrong or missing checksum") from None
    except ValueError, TypeError, AttributeError, OverflowError, IndexError:
        raise BadLine(f"a field of the {kind} sentence cannot be read") from None


def second_of_day(clock: time) -> float:
    return clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6


def _mode(kind: str, fields: list[str]) -> str:
    """How the position was found, as NMEA 2.3's letter. N is no fix.

    The navigation status that NMEA 4.1 adds is not asked: its usual value, V, only means that none is provided.
    """
    if kind == "GGA":
        return _MODE_OF_QUALITY.get(fields[5].strip(), "A")
    if kind not in _MODE_FIELDS:
        return "N"
    letters = "".join(fields[_MODE_FIELDS[kind] :][:1]).strip()
    if kind == "GNS":  # a letter for each constellation
        return min(letters or "N", key=lambda letter: "RFPDAEMSN".find(letter) % 10)
    if letters not in _UNMEASURED and fields[_STATUS_FIELDS[kind] :][:1] not in ([], ["A"], ["D"]):
        return "N"
    return letters or "A"


def _errors(fields: list[str]) -> tuple[float, float, float]:
    north, east, up = (sigma if (sigma := float(field or "nan")) < 1e9 else NAN for field in [*fields, ""][5:8])
    return east, north, up


def _values(kind: str, mode: str, sentence: Any) -> dict[str, float]:
    """What a sentence says of the fix."""
    if not sentence.lat or not sentence.lon:
        return {}
    if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
        raise BadLine("the position has no hemisphere")
    values = {}
    if kind in ("GGA", "GNS"):
        if sentence.altitude not in (None, ""):
            values["alt"] = float(sentence.altitude)
            if separation := "".join(sentence.data[10:11] if kind == "GGA" else sentence.data[9:10]).strip():
                values[SEPARATION] = float(separation)
        if 0 < (hdop := float("".join(sentence.data[7:8]) or 0)) < 1e6:
            values["sigma"] = hdop * _SIGMA_A_HDOP.get(mode, SIGMA_A_HDOP)
    if kind == "RMC" and sentence.spd_over_grnd is not None and sentence.true_course is not None:
        values |= {"speed": float(sentence.spd_over_grnd) * KNOT, "course": float(sentence.true_course)}
    if not all(map(math.isfinite, values.values())):
        raise BadLine("a number is not finite")
    lat, lon = checked_position(sentence.latitude, sentence.longitude)
    return values | {"lat": lat, "lon": lon}
