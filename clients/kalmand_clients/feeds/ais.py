"""AIVDM and AIVDO sentences, decoded by pyais."""

import math
import re
import statistics
from collections import deque
from datetime import UTC, datetime, tzinfo
from functools import reduce
from operator import xor
from typing import Any, NamedTuple

from pyais.exceptions import AISBaseException
from pyais.messages import AISSentence

from kalmand_clients.feeds.heights import MSL, PRESSURE, REFERENCE
from kalmand_clients.feeds.report import (
    AIS_SIGMA,
    DOMAIN,
    NAN,
    NOTHING,
    Attributes,
    BadLine,
    Decoder,
    LeftOut,
    Report,
    checked_position,
    nearest,
    remember,
    static_report,
)
from kalmand_clients.units import KNOT

_SENTENCE = re.compile(r"![A-Z]{2}VD[MO],[^*]*\*[0-9A-Fa-f]{2}")
_TAG_BLOCK = re.compile(r"\\([^\\*]*)\*([0-9A-Fa-f]{2})\\")
_TAG_TIME = re.compile(r"(?:^|,)c:(\d{1,16}(?:\.\d+)?)(?:,|$)", re.ASCII)
_LOGGED_EPOCH = re.compile(r"(?<![\d.])(\d{13}|\d{10}(?:\.\d+)?)(?![\d.])", re.ASCII)
_LOGGED_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)?", re.ASCII)

# Position reports by message type: the bits up to the last field read, and the speed that means "not available".
_POSITION_TYPES = {1: (143, 102.3), 2: (143, 102.3), 3: (143, 102.3), 9: (134, 1023)}
_POSITION_TYPES |= {18: (139, 102.3), 19: (139, 102.3), 27: (94, 63)}
_STATIC_TYPES = {5: 270, 24: 160}
_CLASSES = {30: "fishing", 31: "towing", 32: "towing", 33: "dredger", 34: "diving", 35: "military", 36: "sailing"}
_CLASSES |= {37: "pleasure craft", 50: "pilot", 51: "search and rescue", 52: "tug", 53: "port tender"}
_CLASSES |= {54: "anti-pollution", 55: "law enforcement", 58: "medical"}
_CLASS_GROUPS = {2: "wing in ground", 4: "high-speed craft", 6: "passenger", 7: "cargo", 8: "tanker", 9: "other"}
_AIRCRAFT, _EXTENDED = 9, 19
_NO_ALTITUDE, _BAROMETRIC = 4095, 0x80
_MOST_UNFINISHED, _MOST_SHIPS = 256, 200_000
_NO_SECOND, _INOPERATIVE = 60, 63
_LONG_RANGE, _LONG_RANGE_SIGMA = 27, 100.0  # its positions are cut to 185 m
_RECKONED_SIGMA = 100.0
_USUAL_DELAY = 15.0
"""A report's second is looked for from 45 s before its receipt to 15 s after, since clocks differ too."""
_REPEAT_WINDOW = 5.0


class _Heard(NamedTuple):
    second: int
    place: tuple[float, float]
    t: float
    stuck: bool


class AisDecoder(Decoder):
    """A report has its own UTC second. The minute is its tag block's, or a logger's stamp's, or that of receipt.

    In a log with none of these, counting the minutes as those
    wrap gives times from the log's first minute, as long as it is never silent for half a minute.
    """

    def __init__(self, zone: tzinfo = UTC, *, accuracy: bool = True) -> None:
        self._accuracy = accuracy
        self._heard: dict[int, _Heard] = {}
        self._news: dict[int, Attributes] = {}
        """What static reports said since each ship's last position. It may have had no track then."""
        self.rebuilt_times = False
        self._zone = zone
        self._parts: dict[tuple[int | None, str], tuple[float | None, list[AISSentence]]] = {}
        self._recent: deque[float] = deque(maxlen=9)

    def decode(self, line: str, now: float | None = None) -> list[Report]:
        found = _SENTENCE.search(line)
        if found is None:
            if "VDM" in line or "VDO" in line or not line.lstrip().startswith(("$", "!", "\\", "#")):
                raise BadLine("not a whole AIS sentence")
            return []
        try:
            sentence = AISSentence(found[0].encode("ascii"))
            if not sentence.is_valid:
                raise BadLine("wrong checksum")
            whole = self._assemble(sentence, self._stamp(line[: found.start()], line[found.end() :]))
            if whole is None or not whole[1].payload:
                return []
            stamp, sentence = whole
            if sentence.ais_id in _STATIC_TYPES:
                return self._static(sentence, now if stamp is None else stamp)
            if sentence.ais_id not in _POSITION_TYPES:
                return []
            if 6 * len(sentence.payload) < _POSITION_TYPES[sentence.ais_id][0]:
                raise BadLine("the position report is cut short")
            return self._report(sentence.decode(), now if stamp is None else stamp)
        except BadLine:
            raise
        except (AISBaseException, ValueError, OverflowError) as error:
            raise BadLine(f"not valid AIS ({type(error).__name__})") from None

    def _stamp(self, before: str, after: str) -> float | None:
        tags = _TAG_BLOCK.findall(before)
        if any(reduce(xor, text.encode(), 0) != int(checksum, 16) for text, checksum in tags):
            raise BadLine("wrong checksum in the tag block")
        if "\\" in (before := _TAG_BLOCK.sub(" ", before)) and not tags:
            raise BadLine("damaged tag block")
        around = f"{before} {after}"
        if epoch := _TAG_TIME.search(",".join(text for text, _ in tags)) or _LOGGED_EPOCH.search(around):
            value = float(epoch[1])
            return value / 1000 if value > 1e11 else value
        if date := _LOGGED_DATE.search(around):
            moment = datetime.fromisoformat(date[0])
            return moment.replace(tzinfo=moment.tzinfo or self._zone).timestamp()
        return None

    def _assemble(self, part: AISSentence, stamp: float | None) -> tuple[float | None, AISSentence] | None:
        if part.frag_cnt == 1:
            return stamp, part
        key = (part.seq_id, part.channel)
        first_stamp, parts = self._parts.pop(key, (None, []))
        if part.frag_num == 1:
            first_stamp, parts = stamp, []
            if 6 * len(part.payload) >= _STATIC_TYPES.get(part.ais_id, math.inf):
                return stamp, part  # it has all that is read, and the second part is often lost
        if part.frag_num != len(parts) + 1:
            return None
        parts.append(part)
        if len(parts) == part.frag_cnt:
            return stamp if first_stamp is None else first_stamp, AISSentence.assemble_from_iterable(parts)
        if len(self._parts) >= _MOST_UNFINISHED:
            del self._parts[next(iter(self._parts))]
        self._parts[key] = first_stamp, parts
        return None

    def _static(self, sentence: AISSentence, received: float | None) -> list[Report]:
        if 6 * len(sentence.payload) < _STATIC_TYPES[sentence.ais_id]:
            raise BadLine("the static report is cut short")
        message = sentence.decode()
        if not message.mmsi or not (attributes := _described(message)):
            return []
        remember(self._news, message.mmsi, {**self._news.get(message.mmsi, {}), **attributes}, _MOST_SHIPS)
        t = self._rebuild_time(_NO_SECOND) if received is None else received
        return [static_report(str(message.mmsi), t, attributes)]

    def _report(self, message: Any, received: float | None) -> list[Report]:
        second = getattr(message, "second", _NO_SECOND)
        if received is None:
            t = self._rebuild_time(second)
        else:
            self._recent.append(t := received)
        if message.lat is None or message.lon is None or message.lat == 91 or message.lon == 181:
            return []
        if not message.mmsi:
            raise LeftOut("the MMSI is 0, which every transponder that was never set up shares")
        if second == _INOPERATIVE:
            raise LeftOut("the positioning system is inoperative (second 63)")
        place = checked_position(message.lat, message.lon)
        speed, course, alt = message.speed, message.course, getattr(message, "alt", _NO_ALTITUDE)
        report = Report(
            str(message.mmsi),
            t if received is None else self._own_time(message.mmsi, second, place, received),
            *place,
            NAN if alt >= _NO_ALTITUDE else float(alt),
            NAN if speed >= _POSITION_TYPES[message.msg_type][1] else speed * KNOT,
            NAN if course >= 360 else float(course),
        )
        sigma = AIS_SIGMA[bool(message.accuracy)] if self._accuracy else NAN
        sigma = (
            _LONG_RANGE_SIGMA if message.msg_type == _LONG_RANGE else _RECKONED_SIGMA if second > _NO_SECOND else sigma
        )
        attributes = self._news.pop(message.mmsi, NOTHING)
        if message.msg_type == _EXTENDED:
            attributes = {**attributes, **_described(message)}
        elif message.msg_type == _AIRCRAFT:
            kind = PRESSURE if (message.reserved_1 or 0) & _BAROMETRIC else MSL
            report.implied = {DOMAIN: "air"} | ({REFERENCE: kind} if alt < _NO_ALTITUDE else {})
        return [report.within(sigma, sigma).having(attributes)]

    def _own_time(self, mmsi: int, second: int, place: tuple[float, float], received: float) -> float:
        """A report that two receivers heard gets one time, and so is a duplicate."""
        last, stuck = self._heard.get(mmsi), False
        t = received if second >= _NO_SECOND else nearest(second, 60.0, received - _USUAL_DELAY)
        if last and last.second == second:
            # Two places at one second: this transponder always writes the same.
            stuck = second >= _NO_SECOND or last.stuck or (t == last.t and place != last.place)
            if stuck:
                t = last.t if place == last.place and abs(received - last.t) < _REPEAT_WINDOW else received
        remember(self._heard, mmsi, _Heard(second, place, t, stuck), _MOST_SHIPS)
        return t

    def _rebuild_time(self, second: int) -> float:
        self.rebuilt_times = True
        if second >= _NO_SECOND:
            return statistics.median_low(self._recent) if self._recent else 0.0
        # The median, so that one transponder with a wrong clock moves nobody else.
        t = nearest(second, 60.0, statistics.median_low(self._recent) if self._recent else second)
        self._recent.append(t)
        return t


def _described(message: Any) -> Attributes:
    """Each part of a type 24 has some of the fields. Zero and empty mean "not available", and @ ends a text."""
    name, callsign = ((getattr(message, key, "") or "").partition("@")[0].strip() for key in ("shipname", "callsign"))
    kind, bow, stern, port, starboard = (
        int(getattr(message, key, 0) or 0) for key in ("ship_type", "to_bow", "to_stern", "to_port", "to_starboard")
    )
    values = {"name": name, "callsign": callsign, "class": _CLASSES.get(kind) or _CLASS_GROUPS.get(kind // 10)}
    return {key: value for key, value in (values | {"length": bow + stern, "width": port + starboard}).items() if value}
