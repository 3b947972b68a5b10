"""ADS-B in BaseStation's text format, as served on port 30003."""

import math
import re
from datetime import UTC, datetime, tzinfo

from kalmand_clients.feeds.report import NAN, BadLine, Decoder, Report, check_position
from kalmand_clients.units import FOOT, KNOT

_ADDRESS = re.compile(r"~?[0-9A-Fa-f]{6}")
_OTHER_KINDS = ("SEL", "ID", "AIR", "STA", "CLK")
_VELOCITY_LIFE = 2.0
_MOST_AIRCRAFT = 20_000


class SbsDecoder(Decoder):
    """Velocity comes on lines of its own; each goes out once, with its aircraft's next position."""

    def __init__(self, zone: tzinfo = UTC) -> None:
        self._zone = zone
        self._velocities: dict[str, tuple[float, float, float, float]] = {}

    def decode(self, line: str, now: float | None = None) -> list[Report]:
        fields = [field.strip(' "') for field in line.strip().split(",")]
        if fields[0] in _OTHER_KINDS:
            return []
        if fields[0] not in ("MSG", "MLAT") or len(fields) < 17 or not _ADDRESS.fullmatch(fields[4]):
            raise BadLine("not a whole BaseStation message")
        address = fields[4].lower()
        try:
            alt, speed, course, lat, lon, climb = (_number(field) for field in fields[11:17])
            t = self._time(fields[6], fields[7], now)
        except (ValueError, OverflowError):
            raise BadLine("a number or the time cannot be read") from None
        if not math.isnan(speed + course):
            if len(self._velocities) >= _MOST_AIRCRAFT:
                del self._velocities[next(iter(self._velocities))]
            self._velocities[address] = t, speed * KNOT, course, climb * FOOT / 60
        if math.isnan(lat) and math.isnan(lon):
            return []
        check_position(lat, lon)
        then, *velocity = self._velocities.pop(address, (NAN, NAN, NAN, NAN))
        return [Report(address, t, lat, lon, alt * FOOT, *(velocity if abs(t - then) <= _VELOCITY_LIFE else ()))]

    def _time(self, date: str, time: str, now: float | None) -> float:
        if not date and not time and now is not None:
            return now
        return datetime.fromisoformat(f"{date.replace('/', '-')}T{time}").replace(tzinfo=self._zone).timestamp()


def _number(field: str) -> float:
    if not field:
        return NAN
    value = float(field.removesuffix("H"))  # dump1090 marks a GNSS altitude with H
    if not math.isfinite(value):
        raise ValueError(field)
    return value
