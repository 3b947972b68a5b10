"""Detections without ids: real aircraft seen by a simulated radar, against Stone Soup's GNN tracker."""

import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.angle import Bearing
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater

from benchmarks.harness import SEEDED, TIME, Figure, Trial, report, speedup, timed
from kalmand import Batch, Config, Engine
from kalmand_clients.recordings import ReadOptions, read_all
from tests.support import DATA

Picture = dict[object, np.ndarray]
"""Positions by name, at one scan."""

_PERIOD, _SCANS, _CLUTTER, _REACH = 5.0, 120, 10, 450e3
_RANGE_SIGMA, _AZIMUTH_SIGMA, _CUT_OFF = 50.0, 0.05, 2000.0


def radar_scene() -> tuple[list[Picture], list[np.ndarray]]:
    """The truth in a plane around a radar in the Midlands, and its scans of range and azimuth."""
    batch = read_all(DATA / "opensky_uk.csv", ReadOptions(notify=lambda text: None)).batch
    flat = np.radians(batch.z[:, 1::-1] - [-1.5, 52.5]) * 6.371e6 * [np.cos(np.radians(52.5)), 1]
    times, random = np.median(batch.t) + _PERIOD * (np.arange(_SCANS) - _SCANS // 2), np.random.default_rng(0)
    truths: list[Picture] = [{} for _ in times]
    for name in sorted(set(batch.id)):
        own = np.flatnonzero((np.array(batch.id) == name) & np.isfinite(flat).all(axis=1))
        t, first = np.unique(batch.t[own], return_index=True)
        if len(t) > 3:
            for truth, position in zip(
                truths, PchipInterpolator(t, flat[own[first]], extrapolate=False)(times), strict=True
            ):
                if np.hypot(*position) < _REACH:
                    truth[name] = position
    scans = []
    for truth in truths:
        seen = np.array([position for position in truth.values() if random.random() < 0.9])
        polar = np.c_[np.hypot(*seen.T), np.degrees(np.arctan2(*seen.T))] + random.normal(size=seen.shape) * [
            _RANGE_SIGMA,
            _AZIMUTH_SIGMA,
        ]
        clutter = random.random((random.poisson(_CLUTTER), 2)) ** [0.5, 1] * [_REACH, 360]
        scans.append(random.permutation(np.r_[polar, clutter]))
    return truths, scans


def by_kalmand(scans: list[np.ndarray]) -> tuple[list[Picture], float]:
    """With default settings, apart from the radar's own noise."""
    engine = Engine(
        {"sensors": {"radar": {"profile": "plane", "type": "radar", "sigma": [_RANGE_SIGMA, _AZIMUTH_SIGMA]}}}
    )
    engine.profile("plane")
    pictures, begun = [], time.perf_counter()
    for number, z in enumerate(scans):
        engine.process(Batch.of(t=number * _PERIOD, z=z, sensor="radar"))
        tracks = engine.predict(number * _PERIOD).get("plane")
        pictures.append(dict(zip(tracks["id"], tracks["state"][:, :2], strict=True)) if tracks else {})
    return pictures, time.perf_counter() - begun


def by_stone_soup(scans: list[np.ndarray], q: float) -> tuple[list[Picture], float]:
    """With the same prior. Three hits confirm a track, and four misses end it."""
    model = CartesianToBearingRange(4, (0, 2), np.diag([np.radians(_AZIMUTH_SIGMA) ** 2, _RANGE_SIGMA**2]))
    predictor, updater = (
        ExtendedKalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(q)] * 2)),
        ExtendedKalmanUpdater(model),
    )
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4.3))
    prior = GaussianState(np.zeros(4), np.diag([0, 300.0**2] * 2))
    initiator = MultiMeasurementInitiator(
        prior, UpdateTimeStepsDeleter(2), associator, updater, measurement_model=model, min_points=3
    )
    times = [datetime(2021, 1, 1) + timedelta(seconds=number * _PERIOD) for number in range(len(scans))]
    detections = [
        (
            when,
            {
                Detection([Bearing(np.radians(90 - azimuth)), distance], when, measurement_model=model)
                for distance, azimuth in z
            },
        )
        for when, z in zip(times, scans, strict=True)
    ]
    begun = time.perf_counter()
    tracker = MultiTargetTracker(initiator, UpdateTimeStepsDeleter(4), detections, associator, updater)
    pictures = [{track.id: np.array(track.state_vector[[0, 2], 0], float) for track in tracks} for _, tracks in tracker]
    return pictures, time.perf_counter() - begun


def score(truths: list[Picture], pictures: list[Picture]) -> tuple[float, int]:
    """Mean GOSPA (p = 1, α = 2), and how often an aircraft changed track."""
    total, switches, last = 0.0, 0, {}
    for truth, picture in zip(truths, pictures, strict=True):
        aircraft, tracks = list(truth), list(picture)
        gaps = np.minimum(cdist(*(np.reshape(list(side.values()), (-1, 2)) for side in (truth, picture))), _CUT_OFF)
        rows, columns = linear_sum_assignment(gaps)
        total += gaps[rows, columns].sum() + _CUT_OFF / 2 * abs(len(aircraft) - len(tracks))
        for row, column in zip(rows, columns, strict=True):
            if gaps[row, column] < _CUT_OFF:
                switches += last.get(aircraft[row], tracks[column]) != tracks[column]
                last[aircraft[row]] = tracks[column]
    return total / len(truths), switches


def against_stone_soup() -> Iterator[Figure]:
    truths, scans = radar_scene()
    by_kalmand(scans[:5])
    runs = [(by_kalmand(scans), by_stone_soup(scans, q)) for q in (3.0, 30.0, 300.0)]
    ours, theirs = score(truths, runs[0][0][0]), np.array([score(truths, peer[0]) for _, peer in runs])
    gospa, switches = theirs[theirs[:, 0].argmin()]
    yield Figure(
        "GOSPA over that of Stone Soup's GNN with its best q",
        ours[0] / gospa,
        noise=SEEDED,
        detail=f"{ours[0]:.0f} m against {gospa:.0f} m",
    )
    yield Figure(
        "identity switches among the aircraft", ours[1], "", noise=SEEDED, detail=f"Stone Soup has {switches:.0f}"
    )
    own, peer = np.median([[run[1] for run in pair] for pair in runs], axis=0) / len(scans) * 1e3
    ratio = float(np.median([peer[1] / own[1] for own, peer in runs]))
    yield Figure(
        "speed against Stone Soup's GNN",
        ratio,
        more_is_better=True,
        detail=f"{own:.2f} ms against {peer:.0f} ms a scan",
    )


class Crowd:
    """Targets at a fixed density, with a tenth as much clutter."""

    def __init__(self, targets: int) -> None:
        self._random, self._side, self._t = np.random.default_rng(0), 2000 * np.sqrt(targets), 0
        self._start, self._velocity = (
            self._random.uniform(0, self._side, (targets, 2)),
            self._random.normal(0, 20, (targets, 2)),
        )
        self._engine = Engine(filter="maneuver", sigma=10.0)
        for _ in range(4):
            self.cost()

    def cost(self) -> float:
        return float(np.mean([self._scan() for _ in range(5)]))

    def _scan(self) -> float:
        random, self._t = self._random, self._t + 1
        seen = (self._start + self._t * self._velocity)[random.random(len(self._start)) < 0.9]
        z = np.r_[seen + random.normal(0, 10, seen.shape), random.uniform(0, self._side, (len(self._start) // 10, 2))]
        scan = Batch.of(t=self._t, z=random.permutation(z))
        return timed(lambda: self._engine.process(scan), 1)


def heap(detections: int, spread: float) -> Trial:
    """The slowest of the first scans, when all detections lie in one blob."""

    def cost() -> float:
        engine, random = Engine(sigma=10.0), np.random.default_rng(0)
        scans = [Batch.of(t=t, z=random.normal(0, spread, (detections, 2))) for t in range(5)]
        return max(timed(partial(engine.process, scan), 1) for scan in scans)

    return cost


def figures() -> Iterator[Figure]:
    growth = speedup("", Crowd(1000).cost, Crowd(10_000).cost)
    yield Figure("a scan of 10,000 targets over one of 1,000", growth.value, detail=growth.detail)
    for name, spread in (("in a 50 m blob", 50.0), ("at one point", 0.0)):
        growth = speedup("", heap(2000, spread), heap(20_000, spread))
        yield Figure(f"20,000 detections {name}, over 2,000", growth.value, detail=growth.detail)
    slowest = max(heap(Config().limits.scan_detections, spread)() for spread in (0.0, 50.0, 1e6))
    yield Figure("the slowest scan at the limit of detections", slowest, "s", noise=TIME)
    if DATA.is_dir():
        yield from against_stone_soup()
    else:
        print("the comparison with Stone Soup needs opensky_uk.csv in ../shared/data")


if __name__ == "__main__":
    report(figures())
