"""Data blocks in, batches out. It does no I/O, so a live feed and a file give the same."""

import math
import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from kalmand_clients.feeds.asterix.blocks import has_its_length, is_early_adsb, parse, source_of
from kalmand_clients.feeds.asterix.radars import HEIGHT_SIGMA, located, measured
from kalmand_clients.feeds.asterix.records import READERS, Plot, Service, Squitter
from kalmand_clients.feeds.asterix.scans import Scan, ScanAssembler
from kalmand_clients.feeds.asterix.squitters import Squitters
from kalmand_clients.feeds.earth import Place, Radar
from kalmand_clients.feeds.heights import MSL, PRESSURE, REFERENCE, OneKindEach
from kalmand_clients.feeds.report import DAY, NAN, BadLine, LeftOut, attribute_columns, nearest, remember
from kalmand_clients.notices import Notify
from kalmand_protocols import NOT_GIVEN, Batch

_MOST_WAITING, _MOST_AIRCRAFT, _MOST_SOURCES, _HEIGHT_LIFE = 5000, 20_000, 256, 30.0
_ADSB = 21
_NO_NOISE = np.full((3, 3), NOT_GIVEN)


class _Row(NamedTuple):
    said: Plot | Squitter
    z: Sequence[float]
    noise: Any
    """A covariance; with a site, sigmas."""
    alt_reference: str | None
    velocity: tuple[float, float, float] = (NAN, NAN, NAN)
    site: Sequence[float] | None = None
    """Given if `z` is polar, and NaN outside a geodetic profile."""


class AsterixDecoder:
    """Call `decode` for each block, and `take` for the batches so far.

    `tell` hears once of each radar that has no site. Its latest plots wait for one. `sensor` replaces every SAC-SIC.
    """

    def __init__(
        self,
        radars: Mapping[str, Radar],
        tell: Notify,
        *,
        sensor: str | None = None,
        velocity: bool = True,
        accuracy: bool = True,
        receipt_time: bool = False,
        alt_reference: bool = True,
    ) -> None:
        self.records = self.damaged = 0
        self.left_out: Counter[str] = Counter()
        self.sites: dict[str, Place] = {}
        """As CAT034 gave them."""
        self._radars, self._tell, self._sensor = radars, tell, sensor
        self._velocity, self._accuracy, self._receipt_time = velocity, accuracy, receipt_time
        self._tells_reference = alt_reference
        self._assemblers: dict[str, ScanAssembler] = defaultdict(ScanAssembler)
        self._squitters, self._kinds = Squitters(), OneKindEach()
        self._unfit: set[str] = set()
        self._height_finders: set[str] = set()
        self._early_sources: set[bytes] = set()
        self._waiting: dict[str, deque[Plot | Service]] = {}
        self._heights: dict[str, tuple[float, float]] = {}
        self._recent: deque[float] = deque(maxlen=9)
        self._rows: list[_Row] = []
        self._batches: list[Batch] = []

    def decode(self, block: bytes, now: float | None = None) -> str | None:
        """`now` dates the times of day; without it they count from the first midnight. Returns what was damaged."""
        if block[0] not in READERS and has_its_length(block):
            self.left_out[f"blocks of CAT{block[0]:03}, which is not read"] += 1
            return None
        records, is_whole = parse(block) if block[0] in READERS else ([], False)
        if block[0] == _ADSB and self._is_early_edition(block, is_whole):
            self.left_out["blocks of CAT021 that are not edition 2 but 0.2x; set the station to edition 2"] += 1
            return None
        problem = None if is_whole else "a record is damaged or cut short"
        self.damaged += not is_whole
        for record in records:
            self.records += 1
            try:
                if (said := READERS[block[0]](record)) is not None and self._is_fit(said):
                    self._accept(said._replace(sensor=self._sensor or said.sensor, t=self._dated(said.t, now)))
            except LeftOut as reason:
                self.left_out[str(reason)] += 1
            except BadLine as error:
                self.damaged, problem = self.damaged + 1, str(error)
        return problem

    def _is_early_edition(self, block: bytes, parses_as_current: bool) -> bool:
        """A few such blocks fit edition 2 by chance, so a source that has sent one stays under suspicion."""
        source = source_of(block)
        if parses_as_current and source not in self._early_sources:
            return False
        is_early = is_early_adsb(block)
        (self._early_sources.add if is_early else self._early_sources.discard)(source)
        return is_early

    def _is_fit(self, said: Plot | Service | Squitter) -> bool:
        """A radar that declares NOGO says nothing of targets, nor of their absence, until it withdraws that."""
        if isinstance(said, Service) and said.is_operational is not None:
            (self._unfit.discard if said.is_operational else self._unfit.add)(said.sensor)
        if said.sensor not in self._unfit:
            return True
        if assembler := self._assemblers.get(sensor := self._sensor or said.sensor):
            self._add_scans(sensor, assembler.flush())
        if isinstance(said, Plot):
            raise LeftOut(f"plots of radar {said.sensor}, which declares itself unfit for use (NOGO)")
        if isinstance(said, Service) and said.site:
            self.sites[sensor] = said.site
        return False

    def take(self) -> list[Batch]:
        self._end_rows()
        batches, self._batches = self._batches, []
        return batches

    def flush(self) -> list[Batch]:
        """At the end, or in a long silence: with the sectors that are not over."""
        for sensor, assembler in self._assemblers.items():
            self._add_scans(sensor, assembler.flush())
        for sensor, waiting in self._waiting.items():
            while waiting:
                self._give_up(sensor, waiting.pop())
        return self.take()

    def _dated(self, second: float, now: float | None) -> float:
        if now is not None and (self._receipt_time or math.isnan(second)):
            return now
        if math.isnan(second):
            raise LeftOut("records with no time")
        # The recent times choose the day: by their median, so that a wild one moves no other, and near the clock.
        reference = statistics.median_low(self._recent or [second if now is None else now])
        if now is not None:
            reference = min(max(reference, now - DAY / 4), now + DAY / 4)
        self._recent.append(t := nearest(second, DAY, reference))
        return t

    def _site(self, sensor: str) -> Place | None:
        return self._radars.get(sensor, Radar()).site or self.sites.get(sensor) or self._radars.get("", Radar()).site

    def _accept(self, said: Plot | Service | Squitter) -> None:
        if isinstance(said, Squitter):
            if (whole := self._squitters.completed(said)) and whole.place:
                noise = np.diag([whole.sigma, whole.sigma, HEIGHT_SIGMA]) ** 2 if whole.sigma > 0 else _NO_NOISE
                height, kind = self._kinds.height(whole.address, whole.t, whole.heights)
                self._rows.append(_Row(whole, (*whole.place, height), noise, kind, whole.velocity))
            return
        if said.sensor not in self._assemblers and len(self._assemblers) >= _MOST_SOURCES:
            raise LeftOut(f"records of radars beyond the first {_MOST_SOURCES}")
        assembler = self._assemblers[sensor := said.sensor]
        if isinstance(said, Service) and said.site:
            self.sites[sensor] = said.site
        if self._site(sensor) is None and (isinstance(said, Plot) or sensor in self._waiting):
            self._wait(said)
            return
        for each in (*self._waiting.pop(sensor, ()), said):
            scans = assembler.service(each) if isinstance(each, Service) else assembler.plot(each)
            if scans is None:
                self.left_out["plots that came after their sector had gone"] += 1
            self._add_scans(sensor, scans or [])
            if isinstance(each, Plot) and each.address:
                self._rows.append(self._row(each))

    def _wait(self, said: Plot | Service) -> None:
        if (sensor := said.sensor) not in self._waiting:
            self._waiting[sensor] = deque()
            self._tell(f"radar {sensor} has no site yet, so its plots wait for CAT034 to give one; {_advice(sensor)}")
        self._waiting[sensor].append(said)
        if len(self._waiting[sensor]) > _MOST_WAITING:
            self._give_up(sensor, self._waiting[sensor].popleft())

    def _give_up(self, sensor: str, said: Plot | Service) -> None:
        if isinstance(said, Plot):
            self.left_out[f"plots of radar {sensor}, which has no site in CAT034; {_advice(sensor)}"] += 1

    def _height(self, plot: Plot) -> tuple[float, str | None]:
        if plot.address:
            return self._kinds.height(plot.address, plot.t, plot.heights)
        # These may join any track, so a radar keeps to one kind: its own measurement, if it makes one.
        if math.isfinite(plot.heights[MSL]):
            self._height_finders.add(plot.sensor)
        kind = MSL if plot.sensor in self._height_finders else PRESSURE
        return plot.heights[kind], kind if math.isfinite(plot.heights[kind]) else None

    def _row(self, plot: Plot) -> _Row:
        radar, site = self._radars.get(plot.sensor, Radar()), self._site(plot.sensor)
        assert site is not None
        height, kind = self._height(plot)
        # Any kind serves to turn a slant range into a distance over the ground.
        rough = next(filter(math.isfinite, (height, *plot.heights.values())), NAN)
        if radar.measures:
            return _Row(plot, *measured(plot, site, radar, height), kind, site=(NAN, NAN, NAN) if radar.axes else site)
        if plot.address and math.isfinite(rough):
            remember(self._heights, plot.address, (plot.t, rough), _MOST_AIRCRAFT)
        elif plot.address in self._heights and abs(plot.t - self._heights[plot.address][0]) <= _HEIGHT_LIFE:
            rough = self._heights[plot.address][1]
        place, noise = located(plot, site, rough)
        return _Row(plot, place if kind else place._replace(alt=NAN), noise, kind)

    def _end_rows(self) -> None:
        for _, run in groupby(self._rows, lambda row: (row.site is None, len(row.z))):
            rows = list(run)
            sensors, t, ids = (list(column) for column in zip(*(row.said[:3] for row in rows), strict=True))
            self._batches.append(self._filled(Batch(ids, np.array(t), None, sensor=sensors), rows))
        self._rows = []

    def _add_scans(self, sensor: str, scans: Iterable[Scan]) -> None:
        radar = self._radars.get(sensor, Radar())
        for t, sector, plots in scans:
            self._end_rows()
            times, width = np.array([plot.t for plot in plots]), len(radar.measures)
            scan = Batch(
                None, times, np.empty((0, width or 3)), not width, sensor, scan_time=t, sector=np.array(sector)
            )
            scan.sector_site = None if radar.axes else np.array(self._site(sensor))
            self._batches.append(self._filled(scan, [self._row(plot) for plot in plots]) if plots else scan)

    def _filled(self, batch: Batch, rows: list[_Row]) -> Batch:
        batch.z, noise = np.array([row.z for row in rows]), np.array([row.noise for row in rows])
        batch.geodetic = rows[0].site is None
        if batch.geodetic:
            velocity = np.array([row.velocity for row in rows])
            batch.cov = noise if self._accuracy and (noise > 0).any() else None
            batch.velocity = velocity if self._velocity and np.isfinite(velocity).any() else None
        else:
            sites = np.array([row.site for row in rows])
            batch.sigma = noise if self._accuracy and (noise > 0).any() else None
            batch.site = sites if np.isfinite(sites).any() else None
        said = ({"callsign": row.said.callsign, REFERENCE: self._tells_reference and row.alt_reference} for row in rows)
        batch.attributes = attribute_columns([{key: value for key, value in each.items() if value} for each in said])
        return batch


def _advice(sensor: str) -> str:
    return f"give --radar-site {sensor}=LAT,LON,ALT, or --config with its `site`"
