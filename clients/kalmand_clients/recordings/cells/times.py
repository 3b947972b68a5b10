"""A time column as seconds: numbers in any epoch unit, ISO 8601, or dates as people write them."""

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.feeds.report import running_on
from kalmand_clients.recordings.cells.numbers import is_text, parse_numbers
from kalmand_clients.recordings.cells.zones import split_zone, zone_of_column
from kalmand_clients.recordings.options import ReadOptions, time_zone
from kalmand_clients.units import PACKED, UNITS
from kalmand_protocols import KalmandError
from kalmand_protocols.columns import Floats

_Moment = tuple[float, bool]
"""Seconds, and whether they are a wall clock's, with the zone still to be applied."""
_NO_MOMENT = math.nan, False
_DAY = 86400
_SERIAL_OF_1970 = 25569
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
_ZONE = r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?(?: utc)?"
_DATE = r"(?:[a-z]{3,9},? )??(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ])(?P<b>\d\d?|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
_MOMENT = re.compile(rf"{_DATE}(?:[t ,_/]+{_CLOCK}{_ZONE})?", re.ASCII)
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE, re.ASCII)
# Forms that are rewritten as ISO 8601 first: 20240315_080000, 2024:03:15 08:00:00, 2024-03-15-08.00.00, and C's ctime.
_PACKED_DATE = r"((?:19|20)\d\d)[-:_]?([01]\d)[-:_]?([0-3]\d)"
_COMPACT = re.compile(rf"{_PACKED_DATE}[t_ :-]?([0-2]\d)[-:._]?([0-5]\d)[-:._]?([0-6]\d)(?!\d)(.*)", re.ASCII)
_CTIME = re.compile(r"(?:[a-z]{3} )?([a-z]{3}) +(\d\d?) (\d\d?:[\d:.]+)( \S+)? (\d{4})", re.ASCII)


def holds_time_of_day(cells: Any) -> bool:
    return pa.types.is_time(cells.type) or (is_text(cells) and _mostly(_TIME_OF_DAY, _sample(cells)))


def as_time_of_day(cells: Any, packed: bool) -> Any:
    """As text. `packed` cells are numbers such as 80059.5, for 08:00:59.5."""
    if not packed:
        return cells.cast(pa.string())
    cells = pc.replace_substring_regex(cells.cast(pa.string()), r"^(\d{1,6})([.,]\d+)?$", r"00000\1\2")
    return pc.replace_substring_regex(cells, r"^0*(\d\d)(\d\d)(\d\d(?:[.,]\d+)?)$", r"\1:\2:\3")


def _tidied(text: str) -> str:
    if found := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}{}".format(*found.groups())
    if found := _CTIME.fullmatch(text):
        return f"{found[2]} {found[1]} {found[5]} {found[3]}{found[4] or ''}"
    return text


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

    def __init__(self, role: str, name: str, unit: str | None, decimal: str, options: ReadOptions) -> None:
        self.remarks: dict[str, None] = {}
        self._role = role
        self._unit = None if unit in PACKED["time"] else unit
        self._frame_rate = options.frame_rate if role == "time" else None
        self._pattern = options.time_format
        self._named_zone = options.timezone
        self.is_bare = False
        """The cells are numbers with no unit, and too small to tell theirs."""
        self._decimal = decimal
        self._zone = time_zone(options.timezone or zone_of_column(name))
        self._order = options.date_order
        self._form: str | None = None
        self._last_time_of_day = self._last_local = math.nan

    def settle(self, cells: Any) -> None:
        """On the cells of good rows, so that the others have no say."""
        self.parse(cells)
        self._last_time_of_day = self._last_local = math.nan

    def parse(self, cells: Any) -> Floats:
        if pa.types.is_temporal(cells.type):
            return self._typed(cells)
        if self._pattern:
            return self._each(cells.cast(pa.string()), lambda texts: list(map(self._by_pattern, texts)))
        if not is_text(cells):
            if (
                pa.types.is_integer(cells.type)
                and self._unit is None
                and _mostly(_COMPACT, _sample(cells.cast(pa.string())))
            ):
                return self._dates(cells.cast(pa.string()))
            return self._numbers(cells)
        if self._form is None and (sample := _sample(cells)):
            tidy = [split_zone(_tidied(cell), "UTC")[0] for cell in sample]
            dates = _mostly(_MOMENT, tidy) and not (self._unit and all(map(str.isdigit, sample)))
            self._form = "dates" if dates else "clock" if _mostly(_TIME_OF_DAY, sample) else "numbers"
        if self._form == "dates":
            return self._dates(cells)
        return self._times_of_day(cells) if self._form == "clock" else self._numbers(cells)

    def _typed(self, cells: Any) -> Floats:
        if pa.types.is_date(cells.type):
            cells = cells.cast(pa.timestamp("s"))
        ticks = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32()).cast(pa.int64())
        seconds = _divide(ticks, round(1 / UNITS["time"][cells.type.unit]))
        return self._from_local(seconds) if pa.types.is_timestamp(cells.type) and cells.type.tz is None else seconds

    def _from_local(self, wall: Floats) -> Floats:
        """Readings of a wall clock. In the hour that it shows twice, time runs on."""
        self.remarks["UTC assumed" if self._zone is UTC else str(self._zone)] = None
        if self._zone is UTC or not len(wall):
            return wall
        whole = np.floor(np.where(np.abs(wall) < 1e11, wall, 0)).astype(np.int64)
        stamps = pa.array(whole, pa.timestamp("s"))
        early, late = (
            wall
            + (
                pc.assume_timezone(stamps, str(self._zone), ambiguous=which, nonexistent="earliest")
                .cast(pa.int64())
                .to_numpy()
                - whole
            )
            for which in ("earliest", "latest")
        )
        for row in np.flatnonzero(early < late).tolist():
            early[row] = running_on(early[row], late[row], early[row - 1] if row else self._last_local)
        self._last_local = early[-1]
        return np.asarray(early)

    def _numbers(self, cells: Any) -> Floats:
        values = parse_numbers(cells, self._decimal, "time")
        if self._frame_rate:
            self.remarks[f"{self._frame_rate:g} frames a second"] = None
            return values / self._frame_rate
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
                f"say --unit {self._role}=s, or --unit {self._role}=days"
            )
        unit = "ns" if middle > 1e17 else "us" if middle > 1e14 else "ms" if middle > 1e11 else "s"
        self.remarks[unit] = None
        self.is_bare = unit == "s"
        return unit

    def _dates(self, cells: Any) -> Floats:
        for zone in ("UTC", None):
            try:
                return self._typed(pc.cast(cells, pa.timestamp("ns", zone)))
            except pa.ArrowInvalid:
                continue
        return self._each(cells, self._moments)

    def _each(self, cells: Any, read: Callable[[list[str]], list[_Moment]]) -> Floats:
        """Reads each distinct text once."""
        coded = cells.dictionary_encode()
        moments = np.array([*read(coded.dictionary.to_pylist()), _NO_MOMENT])
        seconds, local = moments[pc.fill_null(coded.indices, -1).to_numpy()].T.copy()
        if local.any():
            seconds[local > 0] = self._from_local(seconds[local > 0])
        return np.asarray(seconds)

    def _by_pattern(self, text: str) -> _Moment:
        pattern = self._pattern or ""
        bare, zone = split_zone(text, self._named_zone) if pattern.endswith("%Z") else (text, None)
        try:
            moment = datetime.strptime(bare, pattern.removesuffix("%Z").rstrip() if zone else pattern)
        except re.error:
            raise KalmandError(f"--time-format {pattern!r} names a field twice") from None
        except ValueError:
            return _NO_MOMENT
        if not re.search("%[YyGcx]", pattern):
            moment = moment.replace(year=1970)
        zone = moment.tzinfo or zone or (UTC if "%Z" in pattern else None)
        return moment.replace(tzinfo=zone or UTC).timestamp(), zone is None

    def _moments(self, texts: list[str]) -> list[_Moment]:
        split = [split_zone(_tidied(text.lower()), self._named_zone) for text in texts]
        matches = [_MOMENT.fullmatch(text) for text, _ in split]
        self._settle_order([match for match in matches if match and _needs_order(match)])
        return [self._moment(text, match, zone) for (text, zone), match in zip(split, matches, strict=True)]

    def _settle_order(self, dates: list[re.Match[str]]) -> None:
        if not dates:
            return
        if self._order is None:
            day_first = sum(int(date["a"]) > 12 or date["mark"] == "." for date in dates)
            month_first = sum(int(date["b"]) > 12 for date in dates)
            if day_first == month_first:
                if all(int(date["a"]) == int(date["b"]) for date in dates):
                    return
                day_first, month_first = _overnight(dates, "a", "b"), _overnight(dates, "b", "a")
            if day_first == month_first:
                raise KalmandError(
                    f"the date {dates[0].string!r} may have its day or its month first; "
                    "say --date-order dmy, or --date-order mdy"
                )
            self._order = "dmy" if day_first > month_first else "mdy"
        self.remarks["day first" if self._order == "dmy" else "month first"] = None

    def _moment(self, text: str, match: re.Match[str] | None, zone: tzinfo | None) -> _Moment:
        try:
            if match is None:
                moment = datetime.fromisoformat(text.upper())
                zone = moment.tzinfo or zone
                return moment.replace(tzinfo=zone or UTC).timestamp(), zone is None
            a, b, c = match["a"], match["b"], match["c"]
            if a.isdigit() and len(a) == 4:
                year, month, day = a, b, c
            else:
                month_first = a.isalpha() or (b.isdigit() and self._order == "mdy")
                year, month, day = (c, a, b) if month_first else (c, b, a)
            if match["utc"] or match["sign"]:
                offset = timedelta(hours=int(match["zh"] or 0), minutes=int(match["zm"] or 0))
                zone = timezone(-offset if match["sign"] == "-" else offset)
            century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            minutes, seconds = _clock(match)
            start = datetime(century + int(year), number, int(day), *divmod(minutes, 60), tzinfo=zone or UTC)
            return start.timestamp() + seconds, zone is None
        except ValueError, OverflowError:
            return _NO_MOMENT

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


def _overnight(dates: list[re.Match[str]], day: str, month: str) -> int:
    """How often the rows go on to the next day within hours. The other way round, each would skip a month."""
    hours = {(date["c"], int(date[month]), int(date[day]), _clock(date)[0] // 60) for date in dates if date["h"]}
    ordered = sorted(hours)
    return sum(a[:2] == b[:2] and b[2] - a[2] == 1 and b[3] < a[3] for a, b in pairwise(ordered))


def _clock(match: re.Match[str]) -> tuple[int, float]:
    """Minutes since midnight, and seconds."""
    hour, minute, seconds = int(match["h"] or 0), int(match["m"] or 0), float((match["s"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    return 60 * hour + minute, seconds if minute < 60 and seconds < 61 else math.nan
