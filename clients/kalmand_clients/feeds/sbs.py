"""ADS-B in BaseStation's text format, as served on port 30003."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from kalmand_clients.feeds.heights import ELLIPSOID, PRESSURE, REFERENCE, OneKindEach
from kalmand_clients.feeds.report import NAN, BadLine, Decoder, Report, checked_position, remember, running_on
from kalmand_clients.notices import Notify
from kalmand_clients.units import FOOT, KNOT

_ADDRESS = re.compile(r"[~@]?[0-9A-Fa-f]{6}")  # the marks are for addresses that are not ICAO's, and Mode A/C
_CALLSIGN = re.compile(r"[A-Za-z0-9 -]{1,10}")
_OTHER_KINDS = ("SEL", "ID", "AIR", "STA", "CLK")
_VELOCITY_LIFE = 2.0
_MOST_AIRCRAFT = 20_000
_ALERT, _EMERGENCY, _MLAT_ERROR = 18, 19, 24
MLAT_SIGMA = 200.0
"""Of a multilaterated position that states no error."""


@dataclass(slots=True)
class _Aircraft:
    velocity: tuple[float, float, float, float] = (NAN, NAN, NAN, NAN)
    """When it was reported; speed, course and climb."""
    callsign: str = ""
    """If one was heard since the last position."""


class SbsDecoder(Decoder):
    """Velocities and callsigns come on lines of their own; each goes out once, with its aircraft's next position."""

    def __init__(self, zone: tzinfo = UTC, tell: Notify | None = None) -> None:
        self._zone = zone
        self._tell = tell
        self._aircraft: dict[str, _Aircraft] = {}
        self._heights = OneKindEach()
        self._last = NAN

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
            error = _multilateration_error(fields)
        except ValueError, OverflowError:
            raise BadLine("a number or the time cannot be read") from None
        aircraft = self._aircraft.get(address) or _Aircraft()
        remember(self._aircraft, address, aircraft, _MOST_AIRCRAFT)
        if _CALLSIGN.fullmatch(callsign := fields[10].rstrip("@_ ")):
            aircraft.callsign = callsign
        if math.isnan(error) and not math.isnan(speed + course):  # MLAT's velocity is only a fit to its positions
            aircraft.velocity = t, speed * KNOT, course, climb * FOOT / 60
        if math.isnan(lat) and math.isnan(lon):
            return []
        place = checked_position(lat, lon)
        (then, *velocity), aircraft.velocity = aircraft.velocity, (NAN, NAN, NAN, NAN)
        height, kind = self._heights.height(address, t, {ELLIPSOID if "H" in fields[11] else PRESSURE: alt * FOOT})
        is_measured = abs(t - then) <= _VELOCITY_LIFE and math.isnan(error)
        report = Report(address, t, *place, height, *(velocity if is_measured else ()))
        if aircraft.callsign:
            report.attributes, aircraft.callsign = {"callsign": aircraft.callsign}, ""
        return [report.within(error, error).implying({REFERENCE: kind} if kind else {})]

    def _time(self, date: str, time: str, now: float | None) -> float:
        if not date and not time and now is not None:
            return now
        carry = time.endswith(".1000")  # mlat-client rounds its milliseconds up to a thousand
        wall = datetime.fromisoformat(f"{date.replace('/', '-')}T{time.removesuffix('.1000')}")
        first, second = (wall.replace(tzinfo=self._zone, fold=fold).timestamp() + carry for fold in (0, 1))
        self._last = (
            running_on(first, second, now - 600 if now and math.isnan(self._last) else self._last)
            if first < second
            else first
        )
        if self._tell and now is not None:
            self._check_zone(self._tell, self._last - now)
        return self._last

    def _check_zone(self, tell: Notify, ahead: float) -> None:
        self._tell = None
        if 1700 < abs(ahead) < 15 * 3600 and abs(math.remainder(ahead, 900)) < 60:
            tell(
                f"warning: in {self._zone}, the feed's times are {round(ahead / 900) / 4:+g} h from this machine's; "
                "--timezone names the receiver's zone, and --receipt-time does without"
            )


def _multilateration_error(fields: list[str]) -> float:
    """NaN for a position that the aircraft reported itself.

    mlat-server and readsb write theirs as MSG, with the number of receivers and the error in place of two flags.
    """
    receivers, error = (
        float(text) if (text := "".join(fields[at : at + 1])).replace(".", "", 1).isdecimal() else 0.0
        for at in (_ALERT, _EMERGENCY)
    )
    if fields[0] == "MLAT" and (stated := _number("".join(fields[_MLAT_ERROR : _MLAT_ERROR + 1]))) > 0:
        return stated if stated < 1e9 else MLAT_SIGMA
    if 1 < error < 1e9:
        return error
    return MLAT_SIGMA if fields[0] == "MLAT" or receivers > 1 else NAN


def _number(field: str) -> float:
    if not field:
        return NAN
    value = float(field.removesuffix("H"))  # dump1090 marks a GNSS altitude with H
    if not math.isfinite(value):
        raise ValueError(field)
    return value
