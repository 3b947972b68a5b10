"""NMEA 0183 from a GPS receiver, parsed by pynmea2."""

import math
import re
from datetime import UTC, datetime
from typing import Any

import pynmea2

from kalmand_clients.feeds.report import NAN, BadLine, Decoder, Report, check_position, nearest
from kalmand_clients.units import KNOT

_SENTENCE = re.compile(r"\$[A-Z]{2}([A-Z]{3}),[^*$]*(\*[0-9A-Fa-f]{2})?")
_DAY = 86400.0


class GpsDecoder(Decoder):
    """One report a fix, though a receiver spreads it over sentences: GGA has the altitude, RMC the date and velocity.

    A fix is complete when it has the sentences that the one before it had, so none waits for the next.
    """

    def __init__(self, track: str = "gps", reference: float | None = None) -> None:
        self.reference = reference
        """A recent Unix time. It dates the sentences that have only a time of day."""
        self._track = track
        self._checksums = False
        self._second = NAN
        self._fix: dict[str, float] = {}
        self._seen: set[str] = set()
        self._expected = {"GGA", "RMC"}
        self._sent = False

    def decode(self, line: str, now: float | None = None) -> list[Report]:
        found = _SENTENCE.search(line)
        if found is None:
            if line.lstrip().startswith(("$P", "!", "\\", "#", "{")):
                return []
            raise BadLine("not an NMEA sentence")
        kind = found[1]
        if kind not in ("GGA", "RMC", "GLL", "GNS", "ZDA"):
            return []
        try:
            # A checksum is optional, but where the receiver writes them a line without one was cut short.
            sentence = pynmea2.parse(found[0], check=self._checksums)
            self._checksums |= found[2] is not None
            if not sentence.timestamp:
                return []
            clock = sentence.timestamp
            second = clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6
            values = _values(kind, sentence)
            dated = kind == "ZDA" or (kind == "RMC" and values and sentence.datestamp)
            moment = datetime.combine(sentence.datestamp, clock, UTC).timestamp() if dated else None
        except BadLine:
            raise
        except pynmea2.ChecksumError:
            raise BadLine("wrong or missing checksum") from None
        except (ValueError, TypeError, AttributeError, OverflowError):
            raise BadLine(f"a field of the {kind} sentence cannot be read") from None
        self.reference = moment or self.reference or now
        return self._merge(kind, second, values) if values else []

    def _merge(self, kind: str, second: float, values: dict[str, float]) -> list[Report]:
        reports = []
        if second != self._second:
            reports = self.flush()
            self._expected = self._seen or self._expected
            self._second, self._fix, self._seen, self._sent = second, {}, set(), False
        self._fix = values | self._fix
        self._seen.add(kind)
        return reports + self.flush() if self._seen >= self._expected else reports

    def flush(self) -> list[Report]:
        if self._sent or not self._fix:
            return []
        self._sent = True
        self.reference = self._second if self.reference is None else nearest(self._second, _DAY, self.reference)
        return [Report(self._track, self.reference, **self._fix)]


def _values(kind: str, sentence: Any) -> dict[str, float]:
    """What a sentence says of the fix; nothing when the receiver has none."""
    if kind == "ZDA" or not sentence.lat or not sentence.lon:
        return {}
    if not (sentence.mode_indicator.strip("N") if kind == "GNS" else sentence.is_valid):
        return {}
    if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
        raise BadLine("the position has no hemisphere")
    values = {"lat": sentence.latitude, "lon": sentence.longitude}
    check_position(**values)
    if kind in ("GGA", "GNS") and sentence.altitude not in (None, ""):
        values["alt"] = float(sentence.altitude)
    if kind == "RMC" and sentence.spd_over_grnd is not None and sentence.true_course is not None:
        values |= {"speed": float(sentence.spd_over_grnd) * KNOT, "course": float(sentence.true_course)}
    if not all(map(math.isfinite, values.values())):
        raise BadLine("a number is not finite")
    return values
