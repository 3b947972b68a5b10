"""Gathers one radar's plots without an address into sectors of its antenna's turn.

North and sector messages say where the antenna points; without them the plots do. Plots trail those messages by a
second or two, so a sector stays open for a while after its end. Angles here count on from turn to turn: a plot's
azimuth gives its sector, and its time gives the turn.
"""

import math
from collections import defaultdict, deque
from typing import NamedTuple

from kalmand_clients.feeds.asterix.records import Plot, Service
from kalmand_clients.feeds.report import NAN

LONGEST_TURN, _SHORTEST_TURN, _USUAL_TURN = 20.0, 0.5, 4.8
_SECTOR = 45.0
_JITTER, _DISORDER, _TRAILING = 10.0, 0.5, 3.0
"""Degrees by which azimuths disagree with times; seconds by which plots pass each other, and trail the antenna."""
_MOST_PLOTS, _MARKS = 20_000, 16


class Scan(NamedTuple):
    t: float
    """Of its latest plot or, if it has none, of its end."""
    sector: tuple[float, float]
    plots: list[Plot]


class Antenna:
    """Where it points, as a line through its latest bearing."""

    def __init__(self) -> None:
        self.t = self.angle = self.rate = NAN
        """`rate` is in degrees a second, and NaN until it has been stated or seen."""
        self._marks: deque[tuple[float, float]] = deque(maxlen=_MARKS)

    def point(self, t: float, azimuth: float) -> None:
        if math.isnan(self.t):
            self.t, self.angle = t, azimuth
            self._marks.append((t, azimuth))
        if t <= self.t:
            return
        expected, advance = self.rate * (t - self.t), (azimuth - self.angle + _JITTER) % 360 - _JITTER
        if not math.isnan(expected):
            advance += 360 * round((expected - advance) / 360)
            if expected < 180 and abs(advance - expected) > _SECTOR:
                return  # a wild azimuth
        while advance < 360 * (t - self.t) / LONGEST_TURN - _JITTER:  # less than the slowest antenna would gain
            advance += 360
        self.t, self.angle = t, self.angle + advance
        if self.angle - self._marks[-1][1] >= _SECTOR:
            then, before = self._marks[0]
            self.rate = min(max((self.angle - before) / (t - then), 360 / LONGEST_TURN), 360 / _SHORTEST_TURN)
            self._marks.append((t, self.angle))

    def angle_at(self, t: float) -> float:
        return self.angle + self.rate * (t - self.t)

    def time_at(self, angle: float) -> float:
        return self.t + (angle - self.angle) / self.rate

    def sector_of(self, plot: Plot) -> int:
        turns = round((self.angle_at(plot.t) - plot.azimuth) / 360)
        return math.floor((plot.azimuth + 360 * turns) / _SECTOR)


class ScanAssembler:
    def __init__(self) -> None:
        self._plots: dict[tuple[float, ...], Plot] = {}
        self._antenna = Antenna()
        self._open: int | None = None
        """The first sector that has not been sent."""
        self._served = NAN
        """When a message last gave the antenna's bearing."""
        self._is_scanning = False

    def service(self, message: Service) -> list[Scan]:
        scans = [] if math.isnan(message.azimuth) else self._turn(message.t, message.azimuth)
        if math.isnan(self._antenna.rate) and _SHORTEST_TURN <= message.period <= LONGEST_TURN:
            self._antenna.rate = 360 / message.period
        if math.isnan(message.azimuth):
            return []
        self._served = message.t
        return scans + self._close(message.t - _TRAILING)

    def plot(self, plot: Plot) -> list[Scan] | None:
        """The scans that are now complete; None if this plot's own has gone already."""
        is_served = abs(plot.t - self._served) < LONGEST_TURN
        if not is_served and plot.address and not math.isnan(self._served):
            return []  # one wild time does not end the turn
        scans = [] if is_served else self._turn(plot.t, plot.azimuth)
        self._served = self._served if is_served else NAN
        if not plot.address:
            if self._open is not None and self._antenna.sector_of(plot) < self._open:
                return None
            self._plots[plot.t, plot.range, plot.azimuth] = plot  # once, though it may come over two networks
            self._is_scanning = True
        if len(self._plots) >= _MOST_PLOTS:
            return scans + self.flush()
        return scans + self._close(plot.t - _DISORDER)

    def flush(self) -> list[Scan]:
        antenna, scans = self._antenna, []
        if not math.isnan(antenna.t):
            antenna.rate = 360 / _USUAL_TURN if math.isnan(antenna.rate) else antenna.rate
            ends = (antenna.sector_of(plot) + 1 for plot in self._plots.values())
            scans = self._send(max([math.floor(antenna.angle / _SECTOR), *ends]))
        self._antenna, self._open, self._served = Antenna(), None, NAN
        return scans

    def _turn(self, t: float, azimuth: float) -> list[Scan]:
        scans = self.flush() if abs(t - self._antenna.t) > LONGEST_TURN else []
        self._antenna.point(t, azimuth)
        return scans

    def _close(self, until: float) -> list[Scan]:
        """The sectors that the antenna had left by then. It is not taken on trust for more than a turn."""
        angle = self._antenna.angle_at(until)
        if math.isnan(angle):
            return []
        end = math.floor(min(angle, self._antenna.angle + 360) / _SECTOR)
        return self._send(end) if self._open is None or end > self._open else []

    def _send(self, end: int) -> list[Scan]:
        """The open sectors short of `end`. An empty one counts too, as a miss."""
        sectors: dict[int, list[Plot]] = defaultdict(list)
        for key in sorted(self._plots):
            number = self._antenna.sector_of(self._plots[key])
            number = number if self._open is None else max(number, self._open)
            if number < end:
                sectors[number].append(self._plots.pop(key))
        first, self._open = min(sectors, default=end) if self._open is None else self._open, end
        return [self._scan(number, sectors[number]) for number in range(first, end) if self._is_scanning]

    def _scan(self, number: int, plots: list[Plot]) -> Scan:
        start = number * _SECTOR
        t = plots[-1].t if plots else self._antenna.time_at(start + _SECTOR)
        return Scan(t, (start % 360, start % 360 + _SECTOR), plots)
