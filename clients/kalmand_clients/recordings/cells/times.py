"""A time column as seconds: numbers in any epoch unit, ISO 8601, or dates as people write them."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.recordings.cells.numbers import as_floats, is_text, parse_numbers
from kalmand_clients.recordings.options import ReadOptions, time_zone
from kalmand_clients.units import UNITS
from kalmand_protocols import KalmandError
from kalmand_protocols.columns import Floats

_DAY = 86400
_SERIAL_OF_1970 = 25569
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
_ZONE = r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?(?: utc)?"
_DATE = r"(?:[a-z]{3,9},? )??(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ])(?P<b>\d\d?|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
_MOMENT = re.compile(rf"{_DATE}(?:[t ,_]+{_CLOCK}{_ZONE})?", re.ASCII)
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE, re.ASCII)
_COMPACT = re.compile(r"\d{8}t\d{6}.*|(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d", re.ASCII)


def holds_time_of_day(cells: Any) -> bool:
    return is_text(cells) and _mostly(_TIME_OF_DAY, _sample(cells))


def _sample(cells: Any) -> list[str]:
    return [cell.lower() for cell in cells[:: max(1, len(cells) // 200)].to_pylist() if cell]


def _mostly(pattern: re.Pattern[str], sample: list[str]) -> bool:
    return bool(sample) and 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) >= len(sample)


def _divide(ticks: Any, per_second: int) -> Floats:
    """Whole ticks as seconds. Nanoseconds since 1970 do not fit a float, so they are split first."""
    counts = pc.fill_null(ticks, 0).to_numpy()
    whole, part = np.divmod(counts, per_second)
    seconds = np.where(np.abs(counts) < 2**53, counts / per_second, whole + part / per_second)
    return np.where(ticks.is_null().to_numpy(zero_copy_only=False), np.nan, seconds)


class TimeParser:
    """Settles the column's form on the first cells that show it, and keeps to it."""

    def __init__(self, role: str, unit: str | None, decimal: str, options: ReadOptions) -> None:
        self.remarks: dict[str, None] = {}
        self._role = role
        self._unit = unit
        self._decimal = decimal
        self._zone = time_zone(options.timezone)
        self._order = options.date_order
        self._form: str | None = None
        self._last_time_of_day = math.nan

    def parse(self, cells: Any) -> Floats:
        if pa.types.is_temporal(cells.type):
            return self._typed(cells)
        if not is_text(cells):
            return self._numbers(cells)
        if self._form is None and (sample := _sample(cells)):
            dates = _mostly(_MOMENT, sample) or (self._unit is None and _mostly(_COMPACT, sample))
            self._form = "dates" if dates else "clock" if _mostly(_TIME_OF_DAY, sample) else "numbers"
        if self._form == "dates":
            return self._dates(cells)
        return self._times_of_day(cells) if self._form == "clock" else self._numbers(cells)

    def _typed(self, cells: Any) -> Floats:
        if pa.types.is_date(cells.type):
            cells = cells.cast(pa.timestamp("s"))
        if pa.types.is_timestamp(cells.type) and cells.type.tz is None:
            self._remark_on_zone()
            if self._zone is not UTC:
                cells = pc.assume_timezone(cells, str(self._zone), ambiguous="earliest", nonexistent="earliest")
        ticks = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32()).cast(pa.int64())
        return _divide(ticks, round(1 / UNITS["time"][cells.type.unit]))

    def _numbers(self, cells: Any) -> Floats:
        values = parse_numbers(cells, self._decimal, "time")
        if self._unit is None and (finite := values[np.isfinite(values)]).size:
            self._unit = self._unit_by_size(finite)
        size = UNITS["time"][self._unit or "s"]
        if size == _DAY:
            self.remarks["spreadsheet days"] = None
            return np.round((values - _SERIAL_OF_1970) * _DAY, 3)
        if size >= 1:
            return values * size
        try:
            return _divide(pc.cast(cells, pa.int64()), round(1 / size))
        except pa.ArrowInvalid:
            return values / round(1 / size)

    def _unit_by_size(self, values: Floats) -> str:
        middle = float(np.sort(np.abs(values))[(len(values) - 1) // 2])
        steps = np.diff(np.unique(values))
        serial = _SERIAL_OF_1970 < middle < 73050 and steps.size and np.median(steps) < 0.001
        if serial and np.abs(values - values.round(4)).max() > 1e-9:
            raise KalmandError(
                f"the time {middle} may be seconds or a spreadsheet's date; "
                f"say --unit {self._role}=s or --unit {self._role}=days"
            )
        unit = "ns" if middle > 1e17 else "us" if middle > 1e14 else "ms" if middle > 1e11 else "s"
        self.remarks[unit] = None
        return unit

    def _remark_on_zone(self) -> None:
        self.remarks["UTC assumed" if self._zone is UTC else str(self._zone)] = None

    def _dates(self, cells: Any) -> Floats:
        for zone in ("UTC", None):
            try:
                return self._typed(pc.cast(cells, pa.timestamp("ns", zone)))
            except pa.ArrowInvalid:
                continue
        coded = cells.dictionary_encode()
        texts = [text.lower() for text in coded.dictionary.to_pylist()]
        matches = [_MOMENT.fullmatch(text) for text in texts]
        self._settle_order([match for match in matches if match and _needs_order(match)])
        seconds = pa.array([self._moment(*pair) for pair in zip(texts, matches, strict=True)], pa.float64())
        return as_floats(seconds.take(coded.indices))

    def _settle_order(self, dates: list[re.Match[str]]) -> None:
        if not dates:
            return
        if self._order is None:
            day_first = sum(int(date["a"]) > 12 or date["mark"] == "." for date in dates)
            month_first = sum(int(date["b"]) > 12 for date in dates)
            if day_first == month_first:
                raise KalmandError(
                    f"the date {dates[0].string!r} may have its day or its month first; "
                    "say --date-order dmy or --date-order mdy"
                )
            self._order = "dmy" if day_first > month_first else "mdy"
        self.remarks["day first" if self._order == "dmy" else "month first"] = None

    def _moment(self, text: str, match: re.Match[str] | None) -> float:
        try:
            if match is None:
                moment = datetime.fromisoformat((f"{text[:8]}t{text[8:]}" if text.isdigit() else text).upper())
                return moment.replace(tzinfo=moment.tzinfo or self._zone).timestamp()
            a, b, c = match["a"], match["b"], match["c"]
            if a.isdigit() and len(a) == 4:
                year, month, day = a, b, c
            else:
                month_first = a.isalpha() or (b.isdigit() and self._order == "mdy")
                year, month, day = (c, a, b) if month_first else (c, b, a)
            zone = self._zone
            if match["utc"] or match["sign"]:
                offset = timedelta(hours=int(match["zh"] or 0), minutes=int(match["zm"] or 0))
                zone = timezone(-offset if match["sign"] == "-" else offset)
            else:
                self._remark_on_zone()
            century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            minutes, seconds = _clock(match)
            start = datetime(century + int(year), number, int(day), *divmod(minutes, 60), tzinfo=zone)
            return start.timestamp() + seconds
        except (ValueError, OverflowError):
            return math.nan

    def _times_of_day(self, cells: Any) -> Floats:
        self.remarks["hours:minutes:seconds from the first midnight"] = None
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells.to_pylist()):
            if cell and (match := _TIME_OF_DAY.fullmatch(cell.lower())) and int((match["s"] or "0")[:2]) <= 60:
                minutes, seconds = _clock(match)
                value = 60 * minutes + seconds
                if math.isfinite(self._last_time_of_day):
                    value += _DAY * round((self._last_time_of_day - value) / _DAY)
                values[row] = self._last_time_of_day = value
        return values


def _needs_order(date: re.Match[str]) -> bool:
    return date["a"].isdigit() and len(date["a"]) <= 2 and date["b"].isdigit()


def _clock(match: re.Match[str]) -> tuple[int, float]:
    """Minutes since midnight, and seconds."""
    hour, minute, seconds = int(match["h"] or 0), int(match["m"] or 0), float((match["s"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    return 60 * hour + minute, seconds if minute < 60 and seconds < 61 else math.nan
