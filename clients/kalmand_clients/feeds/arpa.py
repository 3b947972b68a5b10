"""The targets of a marine radar: NMEA's TLL, and TTM with the ship's own position and heading."""

import math
import re
from typing import Any

import pynmea2

from kalmand_clients.feeds.earth import Place, offset, sighted
from kalmand_clients.feeds.gps import SENTENCE, GpsDecoder, reading, second_of_day
from kalmand_clients.feeds.report import (
    DAY,
    DOMAIN,
    NAN,
    NOTHING,
    BadLine,
    Decoder,
    LeftOut,
    Report,
    checked_position,
    nearest,
    remember,
)
from kalmand_clients.units import MILE, NAUTICAL_MILE

_KINDS = re.compile(r"(TTM|TLL|HDT|THS),")
_STATUS_FIELDS = {"TTM": 11, "TLL": 7}
_DISTANCE_UNITS = {"N": NAUTICAL_MILE, "K": 1000.0, "S": MILE}
_LEAST_SIGMA, _BEARING_SIGMA = 30.0, math.radians(0.5)
_FIX_LIFE, _SAME_SCAN, _FARTHEST, _MOST_TARGETS = 10.0, 0.5, 1e6, 10_000


class THS(pynmea2.TalkerSentence):  # type: ignore[misc]
    """pynmea2 lacks this sentence, and learns of it by this definition."""

    fields = (("True heading", "heading"), ("Mode", "mode"))


class ArpaDecoder(Decoder):
    """Reads a GPS receiver's sentences too. A target's velocity is only a fit to its positions, and is left out."""

    def __init__(self, gps: GpsDecoder, site: Place | None = None, prefix: str = "", *, accuracy: bool = True) -> None:
        self._gps, self._site, self._prefix, self._accuracy = gps, site, prefix, accuracy
        self._fix: Report | None = None
        self._heading = NAN
        self._checksums = False
        self._targets: dict[str, tuple[int, float]] = {}
        """By number: how many targets have had it, and the time of the last report, or NaN once it is lost."""

    def decode(self, line: str, now: float | None = None) -> list[Report]:
        reports = self._gps.decode(line, now)
        self._fix = self._gps.latest or self._fix
        for found in SENTENCE.finditer(line) if _KINDS.search(line) else ():
            if not _KINDS.match(f"{found[1]},"):
                continue
            with reading(found[1]):
                sentence = pynmea2.parse(found[0], check=self._checksums)
                self._checksums |= found[2] is not None
                if found[1] in _STATUS_FIELDS:
                    reports += self._target(found[1], sentence, now)
                else:
                    self._heading = NAN if sentence.data[1] in ("V", "S") else float(sentence.data[0] or "nan")
        return reports

    def flush(self) -> list[Report]:
        return self._gps.flush()

    def _target(self, kind: str, sentence: Any, now: float | None) -> list[Report]:
        number, at = f"{self._prefix or sentence.talker}-{int(sentence.data[0][:9]):02}", _STATUS_FIELDS[kind]
        count, last = self._targets.get(number, (0, NAN))
        if sentence.data[at] == "L":
            remember(self._targets, number, (count, NAN), _MOST_TARGETS)
            return []
        t = self._time(sentence, now)
        if abs(t - last) < _SAME_SCAN:  # a radar may send both sentences
            return []
        own = self._own_place(t)
        if kind == "TTM":
            place = self._measured(sentence, own)
        elif sentence.lat_dir in ("N", "S") and sentence.lon_dir in ("E", "W") and sentence.lat and sentence.lon:
            place = Place(*checked_position(sentence.latitude, sentence.longitude))
        else:
            raise BadLine("the target has no whole position")
        count += math.isnan(last)
        remember(self._targets, number, (count, t), _MOST_TARGETS)
        sigma = max(_LEAST_SIGMA, _BEARING_SIGMA * math.hypot(*offset(own, place)) if own else 0.0)
        name = sentence.data[10 if kind == "TTM" else 5].strip()
        report = Report(number if count == 1 else f"{number}/{count}", t, place.lat, place.lon)
        report.implied = {DOMAIN: "sea"}
        return [(report.within(sigma, sigma) if self._accuracy else report).having({"name": name} if name else NOTHING)]

    def _time(self, sentence: Any, now: float | None) -> float:
        reference = self._gps.reference if self._gps.reference is not None else now
        if sentence.timestamp:
            second = second_of_day(sentence.timestamp)
        elif now is not None:
            return now
        elif self._fix:
            second = self._fix.t
        else:
            raise LeftOut("the radar's target has no time, and no GPS fix gives one")
        t = second if reference is None else nearest(second, DAY, reference)
        if self._fix is None:
            self._gps.reference = t  # so that a log of targets alone runs on past midnight
        return t

    def _own_place(self, t: float) -> Place | None:
        if self._site or not (fix := self._fix) or math.isnan(fix.lat):
            return self._site
        if abs(age := math.remainder(t - fix.t, DAY)) > _FIX_LIFE:
            return None
        place, run = Place(fix.lat, fix.lon), fix.speed * age
        return sighted(place, abs(run), fix.course + 180 * (run < 0), 0.0)[0] if abs(run) < _FARTHEST else place

    def _measured(self, sentence: Any, own: Place | None) -> Place:
        _, distance, bearing, reference, *_ = fields = sentence.data
        metres, azimuth = float(distance) * _DISTANCE_UNITS.get(fields[9] or "N", NAN), float(bearing)
        if not (0 <= metres < _FARTHEST and abs(azimuth) <= 360 and reference in ("T", "R")):
            raise BadLine("the target's distance or bearing cannot be read")
        if own is None:
            raise LeftOut(
                "TTM needs the radar's own position: a recent GPS fix among the sentences, or --radar-site LAT,LON"
            )
        if reference == "R" and not abs(self._heading) <= 360:
            raise LeftOut("a relative bearing needs the ship's heading, from HDT or THS")
        return sighted(Place(own.lat, own.lon), metres, azimuth + (self._heading if reference == "R" else 0), 0.0)[0]
