"""Gathers one radar's plots without an address into turns of its antenna.

North and sector messages say where the antenna points; without them the plots do. Plots trail those messages by a
second or two, so each is placed by its own time, and a turn stays open for a while after its end.
"""

import math

import numpy as np

from kalmand_clients.feeds.asterix.records import Plot, Service
from kalmand_clients.feeds.report import NAN

LONGEST_TURN = 20.0
_JITTER, _DISORDER, _TRAILING = 10.0, 0.5, 3.0
"""Degrees by which azimuths disagree with times; seconds by which plots pass each other, and trail the antenna."""
_MOST_PLOTS = 20_000

Scan = tuple[float, list[Plot]]


class ScanAssembler:
    def __init__(self) -> None:
        self._plots: dict[tuple[float, ...], Plot] = {}
        self._ends: list[float] = []
        """Of the turns that are over and still open."""
        self._start = self._period = self._served = NAN
        self._antenna = NAN, NAN
        """Its last time and azimuth."""
        self._is_scanning = False

    def service(self, message: Service) -> list[Scan]:
        if 0 < message.period <= LONGEST_TURN:
            self._period = message.period
        if math.isnan(message.azimuth):
            return []
        if math.isnan(self._served):  # these messages are ahead of the plots, and take over from them
            self._antenna = NAN, NAN
        scans = self._turn(message.t, message.azimuth)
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
            if plot.t < self._start and self._is_scanning:
                return None
            self._plots[plot.t, plot.range, plot.azimuth] = plot  # once, though it may come over two networks
            self._is_scanning = True
        if len(self._plots) >= _MOST_PLOTS:
            return scans + self.flush()
        return scans + self._close(plot.t - _DISORDER)

    def flush(self) -> list[Scan]:
        scans = self._close(math.inf)
        if self._plots:
            scans.append(self._scan(math.inf))
        self._start, self._antenna = NAN, (NAN, NAN)
        return scans

    def _turn(self, t: float, azimuth: float) -> list[Scan]:
        """North has passed if the azimuth has gained less than the slowest antenna would."""
        then, before = self._antenna
        scans = self.flush() if abs(t - then) > LONGEST_TURN else []
        if math.isnan(self._antenna[0]):
            self._ends += [t] * (azimuth == 0)
        elif t < then or (t == then and azimuth >= before):
            return []
        elif azimuth - before < 360 * (t - then) / LONGEST_TURN - _JITTER and not any(
            t - end < _DISORDER for end in self._ends[-1:]
        ):
            self._ends.append(t)
        self._antenna = t, azimuth
        return scans

    def _close(self, until: float) -> list[Scan]:
        scans = []
        while self._ends and self._ends[0] <= until:
            end = self._ends.pop(0)
            if not math.isnan(self._served) and 0 < end - self._start <= LONGEST_TURN:
                self._period = end - self._start
            # An empty scan counts too, as a miss.
            if math.isfinite((scan := self._scan(end))[0]) and self._is_scanning:
                scans.append(scan)
            self._start = end
        return scans

    def _scan(self, end: float) -> Scan:
        """Timed at the middle of the turn, so that a target's error is the same from one turn to the next."""
        plots = [self._plots.pop(key) for key in list(self._plots) if key[0] < end]
        middle = end - self._period / 2 if end < math.inf else self._start + self._period / 2
        if plots and math.isnan(middle + self._served):
            t, azimuths = np.array([(plot.t - plots[0].t, plot.azimuth) for plot in plots]).T
            south = np.polyval(np.polyfit(azimuths, t, 1), 180) if np.ptp(azimuths) > 90 else t.mean()
            middle = plots[0].t + float(south)
        return middle, plots
