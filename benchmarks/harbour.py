"""A ferry's real radar and lidar, with two boats as the truth: kalmand with no settings, beside Stone Soup's JPDA."""

import csv
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDA
from stonesoup.deleter.error import CovarianceBasedDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from benchmarks.harness import SEEDED, Figure
from kalmand import Batch, Engine
from tests.support import DATA

Picture = dict[object, np.ndarray]
_SCORED_WITHIN, _CUT_OFF = 200.0, 20.0


class Scan(NamedTuple):
    t: float
    sensor: str
    site: np.ndarray
    z: np.ndarray
    truth: Picture


def read_run(path: Path) -> list[Scan]:
    truths: dict[str, Picture] = defaultdict(dict)
    for row in csv.DictReader(Path(str(path).replace("_detections", "_truth")).read_text().splitlines()):
        truths[row["t"]][row["id"]] = np.array([row["x"], row["y"]], float)
    scans = []
    for (t, sensor), group in groupby(csv.DictReader(path.read_text().splitlines()), lambda r: (r["t"], r["sensor"])):
        rows = list(group)
        if sensor in ("radar", "lidar"):
            z = np.array([[row["x"], row["y"]] for row in rows if row["x"]], float).reshape(-1, 2)
            scans.append(Scan(float(t), sensor, np.array([rows[0]["site_x"], rows[0]["site_y"]], float), z, truths[t]))
    return scans


def by_kalmand(scans: list[Scan]) -> tuple[list[Picture], float]:
    engine, pictures, spent = Engine(), [], 0.0
    engine.profile("plane")
    for scan in scans:
        batch, begun = Batch.of(t=scan.t, sensor=scan.sensor, z=scan.z, site=scan.site, scan=True), time.perf_counter()
        engine.process(batch)
        spent += time.perf_counter() - begun
        found = engine.predict(scan.t).get("plane")
        pictures.append(dict(zip(found["id"], found["state"][:, :2], strict=True)) if found else {})
    return pictures, spent


def by_stone_soup(scans: list[Scan]) -> tuple[list[Picture], float]:
    """q = 0.1, σ = 6 m, and five points to start a track. With a laxer deleter, one run takes it over ten minutes."""
    model = LinearGaussian(4, (0, 2), 36.0 * np.eye(2))
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1)] * 2))
    updater, deleter = KalmanUpdater(model), CovarianceBasedDeleter(100.0)
    nearest = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=3))
    prior = GaussianState(np.zeros(4), np.diag([0, 9.0] * 2))
    initiator = MultiMeasurementInitiator(prior, deleter, nearest, updater, measurement_model=model, min_points=5)
    joint = JPDA(PDAHypothesiser(predictor, updater, clutter_spatial_density=5e-5, prob_detect=0.7))
    times = [datetime(2021, 1, 1) + timedelta(seconds=scan.t) for scan in scans]
    detections = [
        (when, {Detection(z, when, measurement_model=model) for z in scan.z})
        for when, scan in zip(times, scans, strict=True)
    ]
    tracker, begun = MultiTargetMixtureTracker(initiator, deleter, detections, joint, updater), time.perf_counter()
    pictures = [{track.id: np.array(track.state_vector[[0, 2], 0], float) for track in tracks} for _, tracks in tracker]
    return pictures, time.perf_counter() - begun


def score(scans: list[Scan], pictures: list[Picture]) -> tuple[float, int]:
    """GOSPA (p = 2) near the ferry, and how often a boat changed track."""
    squares, switches, last = 0.0, 0, {}
    for scan, picture in zip(scans, pictures, strict=True):
        boats, tracks = (
            {name: x for name, x in side.items() if np.linalg.norm(x - scan.site) < _SCORED_WITHIN}
            for side in (scan.truth, picture)
        )
        gaps = np.minimum(cdist(*(np.reshape(list(side.values()), (-1, 2)) for side in (boats, tracks))), _CUT_OFF)
        rows, columns = linear_sum_assignment(gaps**2)
        squares += np.sum(gaps[rows, columns] ** 2) + _CUT_OFF**2 / 2 * abs(len(boats) - len(tracks))
        for row, column in zip(rows, columns, strict=True):
            if gaps[row, column] < _CUT_OFF:
                boat, track = list(boats)[row], list(tracks)[column]
                switches, last[boat] = switches + (last.get(boat, track) != track), track
    return (squares / len(scans)) ** 0.5, switches


def figures() -> Iterator[Figure]:
    runs = [read_run(path) for path in sorted((DATA / "harbour").glob("*_detections.csv"))]
    if not runs:
        print("this needs the harbour runs in ../shared/data")
        return
    by_kalmand(runs[0])
    found = []
    for scans in runs:
        tracked = [track(scans) for track in (by_kalmand, by_stone_soup)]
        found.append([(*score(scans, pictures), 1e3 * seconds / len(scans)) for pictures, seconds in tracked])
    ours, theirs = np.mean(found, axis=0)
    yield Figure("GOSPA in the harbour", ours[0], "m", noise=SEEDED, detail=f"Stone Soup's JPDA has {theirs[0]:.1f}")
    yield Figure("identity switches a run", ours[1], "", noise=SEEDED, detail=f"it has {theirs[1]:.1f}")
    detail = f"{ours[2]:.2f} ms against {theirs[2]:.1f} ms a scan"
    yield Figure("speed against Stone Soup's JPDA", theirs[2] / ours[2], more_is_better=True, detail=detail)
