import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from kalmand import Batch, Engine
from kalmand.tracking.association import assignment
from tests.tracking.scenes import columns_of
from tests.tracking.test_sensors import polar

SETTINGS = {"filter": "maneuver", "q": 0.5, "sigma": 5.0}


def scan(engine, t, z, **columns):
    return engine.process(Batch.of(t=t, z=z, scan=True, **columns))


@pytest.mark.parametrize("largest_dense", [2000, 10])
def test_the_assignment_is_the_global_optimum(largest_dense, monkeypatch):
    monkeypatch.setattr(assignment, "_LARGEST_DENSE", largest_dense)
    rng = np.random.default_rng(0)
    positions, cov = rng.uniform(0, 100, (600, 2)), np.tile(np.eye(2) / 2, (600, 1, 1))
    seen = positions + rng.normal(size=(600, 2))
    pairs = assignment.candidates(
        assignment.Points(positions, cov), assignment.Points(seen, cov), False, np.full(600, 16.0)
    )
    taken = assignment.assign(pairs)
    distance = ((positions[:, None] - seen) ** 2).sum(axis=2)
    assert len(pairs.track) == (distance <= 16).sum() > 1000
    assert len(set(taken.track)) == len(set(taken.detection)) == len(taken.track)
    table = np.where(distance <= 16, distance - 17, 0)
    assert (taken.distance - 17).sum() == pytest.approx(table[linear_sum_assignment(table)].sum(), rel=2e-3)


def test_confirmation_coasting_and_deletion():
    engine = Engine(**SETTINGS)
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
