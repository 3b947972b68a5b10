"""An installation changes under live tracks: sensors come and go, and so do the history, the lag and the filter."""

import numpy as np
import pytest

from kalmand import Batch, Config, ConfigError, Engine
from kalmand.tracking.state import export_state, restore_state
from tests.support import wander
from tests.tracking.scenes import assert_same_results, busy_scene, columns_of
from tests.tracking.test_state import copy_of

EKF = {"filter": "ekf", "q": 0.05}
START, VELOCITY = np.random.default_rng(0).normal(0, [[[2000]], [[5]]], (2, 6, 2)) + np.array([[[0, 9000]], [[0, 0]]])
SIGMA = {"range": 8.0, "azimuth": 0.05, "range_rate": 0.3}
PLAIN, DOPPLER = ["range", "azimuth"], ["range", "azimuth", "range_rate"]


def harbour(frame, defaults, **radars):
    site = [50, 0, 0] if frame == "geo" else [0, 0]
    sensors = {
        name: {"profile": frame, "type": "radar", "site": site, "measures": own, "sigma": [SIGMA[key] for key in own]}
        for name, own in radars.items()
    }
    return Config.of({"defaults": defaults, "sensors": sensors})


def placed(frame, xy):
    east, north = xy.T
    return np.c_[50 + north / 111_229, east / 71_696 / (1 - north / 5.35e6)] if frame == "geo" else xy


def feed(engine, frame, times):
    """Six vessels that every radar sees. Two of them report their positions too."""
    gathered = []
    for t in times:
        rng, (x, y) = np.random.default_rng(t), (START + t * VELOCITY).T
        own = placed(frame, np.c_[x, y][:2] + rng.normal(0, 3, (2, 2)))
        place = {"lat": own[:, 0], "lon": own[:, 1], "alt": [0, 0]} if frame == "geo" else {"z": own}
        gathered.append(engine.process(Batch.of(id=["a", "b"], t=[t] * 2, sensor="ais", sigma=3, **place)))
        seen = {"range": np.hypot(x, y), "azimuth": np.degrees(np.arctan2(x, y))}
        seen["range_rate"] = (np.c_[x, y] * VELOCITY).sum(axis=1) / seen["range"]
        for name, sensor in engine.plans[frame].sensors.items():
            z = np.column_stack([seen[key] + rng.normal(0, SIGMA[key], 6) for key in sensor.measures])
            gathered.append(engine.process(Batch.of(t=t + 0.5, z=z, sensor=name)))
    return gathered


def metres_apart(frame, a, b):
    return np.abs((a["state"][:, :2] - b["state"][:, :2]) * ([111_229, 71_696] if frame == "geo" else 1)).max()


@pytest.mark.parametrize("frame", ["plane", "geo"])
@pytest.mark.parametrize("defaults", [EKF, {}], ids=["ekf", "auto"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"old": PLAIN, "other": PLAIN}, {"other": PLAIN}),
        ({"old": DOPPLER}, {"new": PLAIN}),
        ({"old": PLAIN}, {"old": DOPPLER}),
        ({"old": DOPPLER}, {"old": PLAIN}),
        ({"old": PLAIN}, {"old": PLAIN[::-1]}),
        ({"old": PLAIN}, {"old": PLAIN, "new": DOPPLER}),
        ({"old": ["azimuth"], "other": PLAIN}, {"other": PLAIN}),
    ],
    ids=["retired", "replaced", "gains Doppler", "loses Doppler", "reordered", "added", "bearings retired"],
)
def test_radars_change_and_every_track_goes_on(frame, defaults, before, after):
    engine = Engine(harbour(frame, defaults, **before))
    feed(engine, frame, range(40))
    engine.process(Batch.of(id="T1", t=40, attributes={"name": "ADA"}))
    was, times = engine.snapshot()[frame], engine.history("a")["t"]
    assert len(was["id"]) == 6
    engine.reconfigure(harbour(frame, defaults, **after))
    engine = copy_of(engine)
    now = engine.snapshot()[frame]
    assert (now["id"], now["attributes"], now["t"].tolist()) == (was["id"], was["attributes"], was["t"].tolist())
    assert engine.history("a")["t"].tolist() == times.tolist()
    truth = {"state": placed(frame, START + 39.5 * VELOCITY)}
    assert metres_apart(frame, now, truth) < metres_apart(frame, was, truth) + 10
    statuses = np.concatenate([results.gate["status"] for results in feed(engine, frame, range(40, 70))])
    assert engine.snapshot()[frame]["id"] == was["id"]
    assert np.mean(statuses == "accepted") > 0.97


@pytest.mark.parametrize("geodetic", [False, True])
@pytest.mark.parametrize("history", [8, 60])
@pytest.mark.parametrize("settings", [{"filter": "kalman", "sigma": 3}, {}], ids=["kalman", "auto"])
def test_another_history_keeps_the_estimates_bit_for_bit(settings, history, geodetic):
    scene, engine = busy_scene(2, geodetic=geodetic), Engine(**settings)
    engine.process(scene.take(slice(700)))
    engine.process(Batch.of(id="t1", t=1e7, **({"lat": 70, "lon": 0} if geodetic else {"z": [0, 0]})))
    (was,), stored = engine.snapshot().values(), engine.history("t2")
    engine.reconfigure(engine.config.changed(defaults={"history": history}))
    (now,) = engine.snapshot().values()
    assert_same_results(now, was)
    np.testing.assert_array_equal(engine.history("t2")["state"][-8:], stored["state"][-8:])
    engine.process(scene.take(slice(700, None)))
    longest = max(len(engine.history(name)["t"]) for name in now["id"])
    assert longest in ([8] if history == 8 else range(30, 61))


@pytest.mark.parametrize("name", ["auto", "kalman", "alpha-beta", "imm", "ukf"])
@pytest.mark.parametrize("old", ["auto", "kalman"])
def test_another_filter_takes_the_stored_measurements(old, name):
    t, x, z = wander(1, 80)
    z[52] += 1e4
    batch, engine = Batch.of(id=["a"] * 80, t=t, z=z, attributes={"name": ["ADA"] * 80}), Engine(filter=old, sigma=1)
    engine.process(batch.take(slice(60)))
    changed = Config.of({"defaults": {"filter": name, "sigma": 1}})
    restored = copy_of(engine, changed)
    engine.reconfigure(changed)
    assert_same_results(restored.snapshot(), engine.snapshot())
    history = engine.history("a")
    np.testing.assert_array_equal(history["z"], z[45:60])
    assert history["used"].tolist() == (np.arange(45, 60) != 52).tolist()
    assert engine.snapshot()["plane"]["attributes"] == [{"name": "ADA"}]
    assert np.abs(history["state"][-1, :2] - x[59, :2]).max() < 4
    assert set(engine.process(batch.take(slice(60, 80))).gate["status"]) == {"accepted"}


def test_the_new_filter_gives_what_it_would_from_those_measurements_alone():
    t, _, z = wander(2, 40)
    batch, engine = Batch.of(id=["a"] * 40, t=t, z=z), Engine(filter="alpha-beta", sigma=1)
    engine.process(batch)
    fresh = Engine(filter="kalman", model="singer", sigma=1)
    fresh.process(batch.take(slice(25, 40)))
    engine.reconfigure(fresh.config)
    for column in ("state", "cov"):
        np.testing.assert_array_equal(engine.history("a")[column], fresh.history("a")[column])


@pytest.mark.parametrize("settings", [{"filter": "kalman", "sigma": 1}, {}], ids=["kalman", "auto"])
@pytest.mark.parametrize(("before", "after", "first"), [(0, 4, 40), (2, 20, 38), (6, 2, 38)])
def test_after_a_change_of_lag_each_state_is_smoothed_once_and_in_order(settings, before, after, first):
    t, x, z = wander(3, 80)
    batch, engine = Batch.of(id=["a"] * 80, t=t, z=z), Engine(**settings, lag=before)
    engine.process(batch.take(slice(40)))
    engine.reconfigure(engine.config.changed(defaults={"lag": after}))
    smoothed = columns_of([engine.process(batch.take(slice(40, 80))), *engine.flush()])["smoothed"]
    assert smoothed["t"].tolist() == t[first:].tolist()
    assert np.abs(smoothed["state"][:, :2] - x[first:, :2]).max() < 4


def test_estimates_of_a_filter_that_no_longer_exists_are_never_read():
    engine = Engine()
    engine.process(busy_scene(1))
    records = list(export_state(engine))
    for record in records:
        if record["kind"] == "profile":
            record["learned"] |= {"bygone": np.ones(1), "noise.variance": np.ones((1, 77))}
        if record["kind"] == "tracks":
            record["estimates"] = {"bygone": np.full((len(record["id"]), 3, 9), np.nan)}
            record["track"]["bygone"] = record["entries"]["entry.bygone"] = np.ones(3)
    restored = Engine()
    restore_state(restored, records)
    was, now = engine.snapshot()["plane"], restored.snapshot()["plane"]
    assert (now["id"], now["t"].tolist()) == (was["id"], was["t"].tolist())
    assert metres_apart("plane", now, was) < 10


@pytest.mark.parametrize("frame", ["plane", "geo"])
@pytest.mark.parametrize("change", [{"defaults": {"filter": "ukf", "q": 0.05}}, {"sensors": {}}], ids=str)
def test_a_track_that_has_only_bearings_left_keeps_its_range(frame, change):
    engine = Engine(harbour(frame, EKF, radar=PLAIN, finder=["azimuth"]))
    for t in range(50):
        x, y = START[0] + t * VELOCITY[0]
        z = [np.hypot(x, y), np.degrees(np.arctan2(x, y))]
        engine.process(Batch.of(id="a", t=t, z=z[t >= 30 :], sensor="finder" if t >= 30 else "radar"))
    was = engine.snapshot()[frame]
    engine.reconfigure(Config.of(engine.config.tables() | change))
    assert metres_apart(frame, engine.snapshot()[frame], was) < 10


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"profiles": {"own": {"frame": "space"}}, "sensors": {"s": {"profile": "own"}}}, "frame = 'plane', which"),
        ({}, "no longer configured"),
    ],
)
def test_settings_that_would_lose_the_tracks_are_refused_by_name(change, named):
    engine = Engine({"profiles": {"own": {"frame": "plane"}}, "sensors": {"s": {"profile": "own"}}}, filter="kalman")
    engine.process(Batch.of(id="a", t=0, z=[0, 0], sensor="s"))
    for attempt in (engine.reconfigure, lambda config: copy_of(engine, config)):
        with pytest.raises(ConfigError, match=named):
            attempt(Config.of(change))
    assert engine.process(Batch.of(id="a", t=1, z=[0, 0], sensor="s")).gate["status"] == ["accepted"]
    engine.flush()
    engine.reconfigure(Config.of(change))
