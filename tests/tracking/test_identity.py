"""One track for each target, under one id: clouds of detections, the edge of the view, and targets that come back."""

import numpy as np
import pytest

from kalmand import Batch, Engine
from tests.tracking.scenes import columns_of
from tests.tracking.test_association import scan

SEEDS = pytest.mark.parametrize("seed", range(3))
RADAR = {"sensors": {"radar": {"profile": "plane", "type": "radar", "sigma": [1, 0.05]}}}


def cloud_in(kind, points):
    if kind == "radar":
        return {"z": np.c_[np.hypot(*points.T), np.degrees(np.arctan2(*points.T)) % 360], "sensor": "radar"}
    if kind == "date line":
        return {"lat": points[:, 1] / 110_574, "lon": points[:, 0] / 111_319 % 360 - 180, "sigma": 1.0}
    stated = {"sigma": {"sigma": 1.0}, "cov": {"cov": np.eye(2)}}
    return {"z": points, **stated.get(kind, {})}


@SEEDS
@pytest.mark.parametrize("kind", ["unstated", "extent", "sigma", "cov", "radar", "date line"])
def test_a_cloud_is_one_track_near_its_middle(kind, seed):
    """It crosses north, or the date line, and scatters by 4 m on each axis."""
    config = {"radar": RADAR, "extent": {"sensors": {"default": {"profile": "plane", "extent": 4}}}}.get(kind)
    rng, engine, errors, ids = np.random.default_rng(seed), Engine(config), [], set()
    for t in range(120):
        middle = np.array([2.0 * t - 170, 1000 + t])
        points = rng.normal(middle, 4, (5 if kind == "unstated" else 12, 2))
        engine.process(Batch.of(t=t, scan=True, **cloud_in(kind, points)))
        if t >= 70:
            (found,) = engine.predict(t).values()
            x, y = found["state"][0, :2]
            errors.append(middle - ([(y % 360 - 180) * 111_319, x * 110_574] if kind == "date line" else [x, y]))
            ids.update(found["id"])
    assert len(ids) == 1 and np.sqrt(np.mean(np.square(errors))) < 1.5


def test_a_bad_detection_in_a_cloud_keeps_its_own_fault():
    rng, engine = np.random.default_rng(0), Engine()
    for t in range(40):
        z, sigma = rng.normal([2.0 * t, 0], 4, (10, 2)), np.ones(10)
        z[0, 0], sigma[1] = np.nan, -5.0
        gate = scan(engine, t, z, sigma=sigma).gate
    assert gate["status"][:2] == ["invalid"] * 2 and gate["status"].count("accepted") == 1
    assert engine.profile("plane").table["fault_counts"].max() == 40


@SEEDS
@pytest.mark.parametrize("comes_back_to", ["a", "b"])
def test_a_target_that_comes_back_gets_its_id_again(comes_back_to, seed):
    rng, engine, gathered = np.random.default_rng(seed), Engine(sigma=2), []
    for t in range(120):
        for sensor in "ab":
            is_seen = t < 60 if sensor == "a" and t < 95 else t >= 95 and sensor == comes_back_to
            gathered.append(scan(engine, t, [rng.normal([8.0 * t, 0], 2)] * is_seen, sensor=sensor))
    events = columns_of(gathered)["event"]
    assert [kind for kind in events["kind"] if kind in ("started", "ended")] == ["started", "ended", "started"]
    assert set(events["id"]) == {"T1"}


def test_another_target_does_not_get_the_id_of_a_lost_one():
    rng, engine = np.random.default_rng(0), Engine(sigma=2)
    for t in range(120):
        scan(engine, t, [rng.normal([8.0 * t if t < 60 else 1560 - 8.0 * t, 0], 2)] * (not 60 <= t < 95))
    assert engine.snapshot()["plane"]["id"] == ["T2"]


@SEEDS
def test_targets_that_leave_the_view_end_at_once_and_those_hidden_within_it_do_not(seed):
    """A car enters every 3 s, crosses 120 m in 10 s, and is hidden for 0.6 s on the way."""
    rng, engine, outside, ids = np.random.default_rng(seed), Engine(sigma=0.3), [], {}
    for t in np.arange(0, 60, 0.1):
        x = 12.0 * (t - 3.0 * np.arange(20)) - 60
        seen = np.flatnonzero((np.abs(x) < 60) & (np.abs(x) > 3.6))
        gate = scan(engine, t, rng.normal(np.c_[x[seen], 4.0 * (seen % 2)], 0.3)).gate
        for car, name in zip(seen[x[seen] > -40].tolist(), np.array(gate["id"])[x[seen] > -40], strict=True):
            ids.setdefault(car, set()).add(name)
        outside += [engine.predict(t)["plane"]["state"][:, 0].max() - 60] if t > 30 else []
    assert max(outside) < 5 and all(len(names) == 1 for names in ids.values())


@SEEDS
def test_targets_that_spread_out_are_not_ended_by_a_miss(seed):
    rng, engine = np.random.default_rng(seed), Engine(sigma=20)
    start, velocity = rng.uniform(-8e3, 8e3, (8, 2)), rng.normal(0, 60, (8, 2))
    gathered = [scan(engine, t, rng.normal(start + t * velocity, 20)[rng.random(8) < 0.9]) for t in range(200)]
    assert "ended" not in columns_of(gathered[20:])["event"]["kind"] and len(engine) == 8


@pytest.mark.parametrize("side", [700, 1000, 1400])
def test_rain_as_dense_as_a_cloud_is_not_a_crowd_of_targets(side):
    rng, engine, counts = np.random.default_rng(1), Engine(sigma=10), []
    for t in range(60):
        scan(engine, t, rng.uniform(0, side, (400, 2)))
        counts.append(len(engine))
    assert np.mean(counts) < 3
