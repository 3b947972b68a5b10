import numpy as np
import pytest

from kalmand import Batch, Engine
from tests.tracking.scenes import columns_of
from tests.tracking.test_sensors import polar

SETTINGS = {"filter": "maneuver", "q": 0.5, "sigma": 5.0}


def scan(engine, t, z, **columns):
    return engine.process(Batch.of(t=t, z=z, scan=True, **columns))


def test_counts_that_are_set_confirm_and_end_a_track():
    engine = Engine(**SETTINGS, association={"confirm_hits": 3, "confirm_scans": 4, "delete_misses": 4})
    seen = [True, True, False, True, True, False, False, False, False]
    gathered = [scan(engine, t, [[10.0 * t, 0]] if hit else []) for t, hit in enumerate(seen)]
    assert [results.event["kind"] for results in gathered] == [
        [],
        [],
        [],
        ["started", "confirmed"],
        [],
        ["coasting"],
        [],
        [],
        ["ended"],
    ]
    assert [results.gate["id"] for results in gathered[:5]] == [["T1"], ["T1"], [], ["T1"], ["T1"]]
    assert [len(results.estimate["id"]) for results in gathered[:5]] == [0, 0, 0, 1, 1]
    assert len(engine) == 0


def test_clutter_is_forgotten_without_a_word():
    engine = Engine(**SETTINGS)
    gathered = [scan(engine, 0, [[0, 0]]), scan(engine, 1, []), scan(engine, 2, [])]
    assert not any(results.event["kind"] or results.estimate["id"] for results in gathered)
    assert len(engine) == 0


@pytest.mark.parametrize("filter", ["maneuver", "default"])
@pytest.mark.parametrize("kind", ["plane", "geo", "radar"])
def test_ids_are_stable_through_turns_misses_and_clutter(kind, filter):
    rng, targets = np.random.default_rng(1), 20
    position = np.c_[rng.uniform(-2e4, 2e4, (targets, 2)), np.full(targets, 3000)]
    heading, turn = rng.uniform(0, 6.3, targets), rng.choice([-0.05, 0.05], targets)
    config = {"sensors": {"radar": {"profile": "space", "type": "radar", "sigma": [5, 0.02, 0.02]}}}
    engine, owners, gathered = Engine(config, lag=3, **(SETTINGS if filter == "maneuver" else {})), [], []
    for t in range(120):
        heading += turn * (50 <= t < 70)
        position[:, :2] += 100 * np.c_[np.sin(heading), np.cos(heading)]
        seen = rng.permutation(np.flatnonzero(rng.random(targets) < 0.95))
        z = np.r_[position[seen], np.c_[rng.uniform(-3e4, 3e4, (10, 2)), np.full(10, 3000)]]
        noisy = z + rng.normal(0, 5, z.shape)
        columns = {
            "plane": {"z": noisy[:, :2]},
            "geo": {"lat": noisy[:, 1] / 110574, "lon": (noisy[:, 0] / 111319) % 360 - 180},
            "radar": {"z": polar(z, 0)[:, :3] + rng.normal(size=z.shape) * [5, 0.02, 0.02], "sensor": "radar"},
        }[kind]
        gathered.append(engine.process(Batch.of(t=t, **columns)))
        owners += zip(seen.tolist(), gathered[-1].gate["id"], strict=False) if t >= 15 else []
    names = [[name for target, name in owners if target == number] for number in range(targets)]
    assert np.mean([max(map(own.count, own)) / len(own) for own in names]) > 0.97
    results = columns_of(gathered)
    assert list(results["event"]["kind"]).count("confirmed") <= targets + 2
    assert "maneuver_start" in results["event"]["kind"]
    assert set(results["smoothed"]["id"]) | set(results["whiteness"]["id"]) <= set(results["estimate"]["id"])
    assert len(results["whiteness"]["id"]) > 5 * targets


def test_heavy_clutter_confirms_few_tracks_though_the_noise_is_unknown():
    rng, engine = np.random.default_rng(2), Engine()
    events = columns_of([scan(engine, t, rng.uniform(0, 6e4, (300, 2))) for t in range(30)])["event"]
    assert list(events.get("kind", [])).count("confirmed") < 30


def test_a_scan_can_feed_a_track_that_has_a_name():
    engine = Engine(**SETTINGS)
    engine.process(Batch.of(id=["ferry"] * 3, t=[0, 1, 2], z=[[0, 0], [5, 0], [10, 0]], sensor="ais"))
    assert scan(engine, 3, [[9000, 0], [15, 1], [np.nan, 0]], sensor="camera").gate["id"] == ["T1", "ferry", ""]
    for t in range(4, 12):
        scan(engine, t, [], sensor="camera")
    assert engine.snapshot()["plane"]["id"] == ["ferry"]


def test_a_scan_over_the_limit_is_refused():
    engine = Engine({"limits": {"scan_detections": 2}}, **SETTINGS)
    assert scan(engine, 0, np.zeros((3, 2))).gate["status"] == ["refused"] * 3


def follow(engine, scans, **columns):
    return columns_of([scan(engine, t, z, **columns) for t, z in enumerate(scans)])


def test_existence_falls_in_an_occlusion_and_ends_a_track_that_is_gone():
    rng, engine, existence = np.random.default_rng(0), Engine(), []
    for t in range(160):
        scan(engine, t, [rng.normal([8.0 * t, 0], 2)] if t < 60 or 70 <= t < 100 else [])
        found = engine.predict(t).get("plane")
        existence.append(dict(zip(found["id"], found["existence"], strict=True)) if found else {})
    (name,) = existence[59]
    assert existence[59][name] > 0.99 and 0.3 < existence[69][name] < 0.9
    assert list(existence[99]) == [name] and existence[99][name] > 0.99 and not existence[-1]


def test_four_abreast_keep_their_places():
    rng, abreast = np.random.default_rng(1), np.array([[0.0, 45 * place] for place in range(4)])
    gate = follow(Engine(), [rng.normal([120 * t, 0], 4, (4, 2)) + abreast for t in range(60)])["gate"]
    ids = gate["id"].reshape(60, 4)[15:]
    assert (ids == ids[0]).all() and len(set(ids[0])) == 4


@pytest.mark.parametrize("config", [{}, {"sensors": {"default": {"profile": "plane", "extent": 4}}}])
def test_a_target_with_several_detections_is_one_track(config):
    rng, engine = np.random.default_rng(2), Engine(config)
    follow(engine, [rng.normal([5.0 * t, 0], 4, (rng.integers(1, 5), 2)) for t in range(100)])
    assert len(engine) == 1


def test_clutter_that_keeps_to_one_place_starts_few_tracks():
    rng = np.random.default_rng(3)
    scans = [np.r_[[rng.normal([20.0 * t, 3000], 10)], rng.normal(0, 300, (8, 2))] for t in range(150)]
    found = follow(Engine(sigma=10), scans)
    assert list(found["event"]["kind"]).count("confirmed") <= 3
    assert len(set(found["gate"]["id"].reshape(150, 9)[10:, 0])) == 1


def test_every_detection_of_a_heap_gets_one_verdict():
    engine = Engine(sigma=5)
    for t in range(4):
        assert len(scan(engine, t, np.zeros((5000, 2))).gate["status"]) == 5000
    assert len(engine) <= 1


def test_a_radar_on_a_ship_that_turns():
    rng, target = np.random.default_rng(4), np.array([2000.0, 1500.0])
    engine = Engine({"sensors": {"own": {"profile": "plane", "type": "radar", "sigma": [5, 0.2]}}})
    for t in range(60):
        site, heading = np.array([8.0 * t, 0]), 3.0 * t
        z = rng.normal([np.hypot(*(target - site)), np.degrees(np.arctan2(*(target - site))) - heading], [5, 0.2])
        scan(engine, t, [z], sensor="own", site=site, site_heading=heading)
    (state,) = engine.predict(59)["plane"]["state"]
    assert np.abs(state - [*target, 0, 0]).max() < 8


@pytest.mark.parametrize(("measure", "sigma"), [("azimuth", 0.1), ("azimuth", None), ("range", 2.0)])
def test_bearings_or_ranges_alone_sharpen_a_track(measure, sigma):
    partial = {"profile": "plane", "type": "radar", "measures": [measure], "sigma": sigma, "align": False}
    errors = []
    for is_used in (False, True):
        rng, engine, own = np.random.default_rng(5), Engine({"sensors": {"partial": partial}}, sigma=30), []
        for t in range(200):
            x = np.array([3.0 * t - 300, 1000 + 40 * np.sin(t / 15)])
            scan(engine, t, [x + rng.normal(0, 30, 2)])
            reading = np.degrees(np.arctan2(*x)) if measure == "azimuth" else np.hypot(*x)
            z = [[reading + rng.normal(0, sigma or 0.1)], [rng.uniform(100, 300)]]
            if is_used:
                scan(engine, t + 0.01, z, sensor="partial")
            if t > 120:
                (state,) = engine.predict(t + 0.01)["plane"]["state"]
                own.append((state[:2] - x) @ ([x[1], -x[0]] if measure == "azimuth" else x) / np.hypot(*x))
        errors.append(np.sqrt(np.mean(np.square(own))))
    assert errors[1] < 0.5 * errors[0]


def test_a_fast_ferry_among_moored_boats_keeps_its_track():
    rng = np.random.default_rng(6)
    moored, engine, ids = rng.uniform(-4000, 4000, (20, 2)), Engine(sigma=10), []
    for t in range(200):
        z = np.r_[[[45.0 * t - 4500, 5000]], moored, rng.uniform(-6000, 6000, (10, 2))]
        is_seen = rng.random(len(z)) < 0.85
        gate = scan(engine, 2.5 * t, rng.normal(z, 10)[is_seen]).gate
        ids += gate["id"][:1] if is_seen[0] and t > 30 else []
    assert max(map(ids.count, ids)) > 0.97 * len(ids)
