"""Which column is the time, and in what unit: one that advances, agrees with the others and gives possible speeds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.notices import flag
from kalmand_clients.recordings.cells.times import TimeParser, holds_time_of_day
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.layout import Layout
from kalmand_clients.recordings.meaning.paths import FASTEST, Paths, median, share
from kalmand_clients.recordings.meaning.roles import ROLES, Column, key_of
from kalmand_clients.recordings.meaning.values import cells_of, time_cells, time_offsets
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.units import PACKED
from kalmand_protocols import KalmandError
from kalmand_protocols.columns import Floats

_FRACTIONS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_FIRST_EPOCH, _LAST_EPOCH = 6e8, 4.2e9  # 1989 to 2103
_CRAWL = 0.05


@dataclass
class Clock:
    column: Column
    date: Column | None
    t: Floats
    bare: bool
    """Numbers that were taken for seconds for want of anything better."""
    question: KalmandError | None = None

    @property
    def known(self) -> float:
        return share(np.isfinite(self.t))

    @property
    def dated(self) -> bool:
        return _FIRST_EPOCH < median(self.t[np.isfinite(self.t)]) < _LAST_EPOCH

    def in_unit(self, unit: str, reason: str) -> Clock:
        return Clock(self.column._replace(unit=unit, reason=reason), None, self.t * _FRACTIONS[unit], False)


def read_clock(block: Block, column: Column, layout: Layout, options: ReadOptions) -> Clock:
    date = layout.columns.get("date") or next(iter(_dates(layout, column)), None)
    if date and column.unit is None and not options.time_format and _is_hhmm(block, column, date):
        column = column._replace(unit="hhmm", reason="it stands beside a date")
    if not (column.unit in PACKED["time"] or options.time_format or holds_time_of_day(cells_of(block, column))):
        date = None
    try:
        for joined in dict.fromkeys([date, None]):  # without the date if that cannot be read
            parser = TimeParser("time", column.name, column.unit, layout.decimal, options)
            clock = Clock(column, joined, parser.parse(time_cells(block, column, joined)), parser.is_bare)
            if clock.known:
                break
    except KalmandError as question:
        return Clock(column, None, np.full(len(block.lines), np.nan), False, question)
    if clock.bare and _is_hhmmss(clock.t):
        return read_clock(block, column._replace(unit="hhmmss", reason="it skips from 59 to 00"), layout, options)
    if column.name == layout.columns["time"].name:
        clock.t += time_offsets(block, layout, options)
    return clock


def _is_hhmm(block: Block, column: Column, date: Column) -> bool:
    """Possible hours and minutes, which keep their leading zeros or start again on the next day."""
    cells = cells_of(block, column).cast(pa.string())
    if not pc.all(pc.match_substring_regex(cells, r"^(([01]?\d|2[0-3])?[0-5])?\d$")).as_py():
        return False
    has_zeros = pc.any(pc.match_substring_regex(cells, r"^0\d{3}$")).as_py()
    days = cells_of(block, date)
    return bool(has_zeros or (len(days.unique()) > 1 and pc.max(cells.cast(pa.int64())).as_py() >= 100))


def _dates(layout: Layout, time: Column) -> list[Column]:
    columns = (layout.columns["time"], *layout.alternatives["time"])
    return [column for column in columns if column.name != time.name and "date" in key_of(column.name)]


def _is_hhmmss(t: Floats) -> bool:
    values = t[np.isfinite(t)]
    if len(values) < 3 or values.min() < 0 or not 10_000 <= values.max() < 240_000:
        return False
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    if (minutes >= 60).any() or (seconds >= 60).any():
        return False
    if len(np.unique(values // 100)) > 3 and len(np.unique(seconds // 1)) >= 20:
        return True  # a count of seconds would have ended in 60 to 99 by now

    def unevenness(steps: Floats) -> float:
        steps = np.abs(steps[np.abs(steps) > 1e-6])
        return float(np.abs(np.log(steps / np.median(steps))).sum()) if len(steps) else 0.0

    steps = (np.diff(3600 * hours + 60 * minutes + seconds) + 43_200) % 86_400 - 43_200
    return unevenness(steps) + 1 < unevenness(np.diff(values)) / 2


def _pace(clock: Clock, reference: Clock) -> float:
    """The reference's seconds for each of the clock's, if the two run together; else NaN."""
    both = (np.abs(clock.t) < 1e30) & (np.abs(reference.t) < 1e30) & (reference.t > 0)
    ours, theirs = clock.t[both], reference.t[both]
    if len(ours) < 2 or not np.ptp(ours) > 1e-9 or not np.ptp(theirs) > 1e-9 or np.corrcoef(ours, theirs)[0, 1] < 0.8:
        return math.nan
    return float(theirs.std() / ours.std())


def unit_near(pace: float) -> str | None:
    return next((unit for unit, size in _FRACTIONS.items() if 0.5 < pace / size < 2), None)


def usable_clock(clocks: list[Clock]) -> Clock:
    """The one that the names propose, unless it cannot be read and another can."""
    first = next((clock for clock in clocks if clock.date == clocks[0].column and clock.known > 0.5), clocks[0])
    others = [clock for clock in clocks[1:] if clock.known > 0.5 and (clock.dated or not first.question)]
    if first.known < 0.5 and (others := [clock for clock in others if clock.known > 2 * first.known]):
        others[0].column = others[0].column._replace(reason=f"{first.column.name} cannot be read")
        return others[0]
    if first.question:
        raise first.question
    return first


def judge_clock(first: Clock, clocks: list[Clock], paths: Callable[[Clock], Paths]) -> Clock:
    others = [clock for clock in clocks if clock is not first and clock.known >= 0.9 * first.known]
    if not others:
        return first
    ties = paths(first).ties
    for other in others:
        if first.bare and not other.bare and abs(math.log(pace := _pace(first, other))) > math.log(2):
            if other.dated and paths(other).ties <= ties + 0.05 and share(other.t <= 0) == 0:
                return _instead(other, f"{first.column.name} is not in seconds")
            if unit := unit_near(pace):
                return first.in_unit(unit, f"it keeps pace with {other.column.name}")
        if ties > 0.3 and paths(other).ties < ties / 3:
            pace = _pace(other, first)
            if other.bare and (unit := unit_near(pace)):
                other = other.in_unit(unit, "")
            elif not (0.5 < pace < 2 or (math.isnan(pace) and (other.dated or not other.bare))):
                continue
            return _instead(other, f"{first.column.name} stands still")
    if key_of(first.column.name) not in ROLES["time"][1].split() and first.column in (c.column for c in clocks[:1]):
        _ask_if_two_remain(first, others, paths)
    return first


def _instead(clock: Clock, reason: str) -> Clock:
    clock.column = clock.column._replace(reason=reason)
    return clock


def _ask_if_two_remain(first: Clock, others: list[Clock], paths: Callable[[Clock], Paths]) -> None:
    """No name decides here, so two calendars that both advance must also agree on the speeds."""
    for other in others:
        if first.dated and other.dated and paths(other).ties <= 0.3 and paths(other).impossible <= 0.1:
            ratio = median(paths(first).speeds) / median(paths(other).speeds)
            if ratio > 2 or ratio < 0.5:
                names = f"{first.column.name!r} or {other.column.name!r}"
                flags = ", or ".join(flag("time", clock.column.name) for clock in (first, other))
                raise KalmandError(f"the time may be {names}, which give different speeds; say {flags}")


def judge_unit(clock: Clock, paths: Paths, reported_speed: float) -> Clock:
    """Bare whole numbers may count from a start in ms, µs or ns. Under seconds, a traveller then barely moves."""
    speed = median(paths.speeds)
    if not (clock.bare and paths.geodetic and paths.straightness > 0.9 and paths.step >= 10 and speed > 0):
        return clock
    if reported_speed > 0.5:
        # Loosely, since the reported speed may be in knots or km/h.
        if unit := next((unit for unit, size in _FRACTIONS.items() if 0.1 < speed / reported_speed / size < 4), None):
            return clock.in_unit(unit, "the reported speed agrees")
        return clock
    by_the_minute = paths.step % 60 == 0 and paths.step % 1000 != 0
    if clock.dated or by_the_minute or speed > _CRAWL or (paths.t % 1).any():
        return clock
    units = [unit for unit, size in _FRACTIONS.items() if 2 * _CRAWL < speed / size < FASTEST]
    if len(units) > 1:
        speeds = " or ".join(f"{unit} ({speed / _FRACTIONS[unit]:.3g} m/s)" for unit in units)
        raise KalmandError(f"{clock.column.name} may count {speeds}; say --unit time={units[0]}, or --unit time=s")
    return clock.in_unit(units[0], f"seconds would mean {speed:.2g} m/s; --unit time=s overrides") if units else clock
