"""Crowds at any scale, and what detectors say beside a position."""

import numpy as np
import pytest

from kalmand import Batch, Engine
from tests.tracking.test_association import scan

SEEDS = pytest.mark.parametrize("seed", range(3))


def purity(ids):
    """The share of each target's detections that have its commonest id. `ids` has a column for each target."""
    return np.mean([np.unique(own, return_counts=True)[1].max() / len(own) for own in np.transpose(ids)])


def ids_of(engine, paths, rng, **columns):
    ids = []
    for t, z in enumerate(paths):
        order = rng.permutation(len(z))
        said = {name: np.asarray(column)[order] for name, column in columns.items() if name != "labels"}
        if "labels" in columns:
            said["attributes"] = {"class": [columns["labels"][row] for row in order]}
        ids.append(np.array(scan(engine, t, z[order], **said).gate["id"])[np.argsort(order)])
    return np.array(ids)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_a_crowd_in_pairs_keeps_its_ids_with_no_settings(scale):
    rng = np.random.default_rng(0)
    velocity = np.cumsum(rng.normal(0, 0.1, (60, 20, 2)), axis=0) + rng.normal(0, 0.7, (20, 2))
    paths = np.cumsum(velocity, axis=0) + rng.uniform(0, 60, (20, 2))
    paths = np.concatenate([paths, paths + rng.choice([-0.3, 0.3], (20, 2))], axis=1)
    assert purity(ids_of(Engine(), scale * rng.normal(paths, 0.02), rng)[3:]) > 0.95


@SEEDS
def test_targets_one_above_another_are_told_apart(seed):
    rng, t = np.random.default_rng(seed), np.arange(40.0)[:, None, None]
    paths = t * [1.0, 0.5, 0] + [[0, 0, 0], [0, 0, 10], [0, 0, 20]]
    assert purity(ids_of(Engine(), rng.normal(paths, 0.3), rng)[4:]) == 1


@pytest.mark.parametrize("said", [{"size": [[1, 2], [4, 8]]}, {"labels": ["cyclist", "van"]}], ids=["size", "class"])
def test_size_and_class_part_two_that_meet_and_turn_back(said):
    x = np.logaddexp(np.abs(np.arange(61.0) - 30) - 10, 0) / 2
    paths = np.stack([np.c_[x, 0 * x], np.c_[-x, 0 * x]], axis=1)

    def run(seed, **columns):
        rng = np.random.default_rng(seed)
        return purity(ids_of(Engine(sigma=0.5), rng.normal(paths, 0.5), rng, **columns)[np.r_[3:12, -9:0]])

    assert np.mean([run(seed, **said) for seed in range(12)]) > 0.95
    assert np.mean(list(map(run, range(12)))) < 0.85


def test_a_size_is_filtered_and_published():
    rng, engine = np.random.default_rng(0), Engine()
    sizes = [scan(engine, t, [[t, 0.0]], size=[rng.normal([2, 5], 0.2)]).estimate["size"] for t in range(60)]
    assert np.abs(np.concatenate(sizes[20:]) - [2, 5]).std() < 0.1


def test_a_sure_detection_confirms_sooner_and_a_weak_one_only_carries_on():
    def confirmed(scores):
        engine = Engine(sigma=0.1)
        return [bool(scan(engine, t, [[t, 0.0]], score=[each]).gate["confirmed"][0]) for t, each in enumerate(scores)]

    assert confirmed([0.98] * 6).index(True) < confirmed([0.6] * 6).index(True)
    assert not any(confirmed([0.1] * 20))
    assert all(confirmed([0.9] * 10 + [0.1] * 10)[5:])


def test_tracks_at_an_existence_of_about_eighty_percent_are_real_about_that_often():
    """Targets end at random, and are missed at random. A track is real while its target lasts."""
    rng, engine, real, claimed = np.random.default_rng(1), Engine(sigma=1), [], []
    start, velocity, first = rng.uniform(0, 2e4, (900, 2)), rng.normal(0, 3, (900, 2)), rng.integers(0, 300, 900)
    last, owners = first + rng.geometric(1 / 40, 900), {}
    for t in range(300):
        seen = np.flatnonzero((first <= t) & (t < last) & (rng.random(900) < 0.85))
        z = rng.normal(start[seen] + (t - first[seen, None]) * velocity[seen], 1)
        owners.update(zip(scan(engine, t, np.r_[z, rng.uniform(0, 2e4, (10, 2))]).gate["id"], seen, strict=False))
        if t > 80:
            tracks = engine.snapshot()["plane"]
            claimed += tracks["existence"].tolist()
            real += [name in owners and t < last[owners[name]] for name in tracks["id"]]
    chosen = np.abs(np.array(claimed) - 0.8) < 0.15
    assert chosen.sum() > 300 and np.mean(np.compress(chosen, real)) == pytest.approx(
        np.mean(np.compress(chosen, claimed)), abs=0.1
    )


@pytest.mark.parametrize("sectors", [1, 12])
def test_a_turning_radar_with_a_time_for_each_plot(sectors):
    rng, engine = (
        np.random.default_rng(0),
        Engine({"sensors": {"r": {"profile": "plane", "type": "radar", "sigma": [20, 0.1]}}}),
    )
    start, velocity, turn = rng.uniform(-5e4, 5e4, (12, 2)), rng.normal(0, 120, (12, 2)), 6.0
    for number, part in np.ndindex(30, sectors):
        t = turn * (number + np.arctan2(*(start + turn * number * velocity).T) / (2 * np.pi) % 1)
        xy, here = start + t[:, None] * velocity, (t / turn % 1 * sectors).astype(int) == part
        z = rng.normal(np.c_[np.hypot(*xy.T), np.degrees(np.arctan2(*xy.T))], [20, 0.1])[here]
        sector = {"sector": (part + np.arange(2)) * 360 / sectors} if sectors > 1 else {}
        when = t[here] if here.any() else turn * (number + part / sectors)
        engine.process(Batch.of(sensor="r", t=when, z=z, scan=True, **sector))
    found = engine.predict(180)["plane"]["state"]
    assert (
        len(found) == 12 and np.linalg.norm(found[:, None, :2] - start - 180 * velocity, axis=2).min(axis=0).max() < 300
    )


def bearings(targets, sites, geodetic=False):
    def placed(xy):
        return [xy[1] / 110_574, xy[0] / 111_319, 0] if geodetic else xy

    own = {"profile": "geo" if geodetic else "plane", "type": "radar", "measures": ["azimuth"], "sigma": 0.2}
    rng, engine = (
        np.random.default_rng(0),
        Engine({"sensors": {f"s{k}": own | {"site": placed(at)} for k, at in enumerate(sites)}}),
    )
    for t, (k, at) in ((t, each) for t in range(40) for each in enumerate(sites)):
        azimuth = np.degrees(np.arctan2(*(np.add(targets, [5.0 * t, 0]) - at).T))
        engine.process(Batch.of(sensor=f"s{k}", t=t, z=rng.normal(azimuth, 0.2)[:, None], scan=True))
    state = next(iter(engine.snapshot().values()))["state"]
    return state[:, 1::-1] * [111_319, 110_574] if geodetic else state[:, :2]


@pytest.mark.parametrize("geodetic", [False, True])
def test_bearings_from_two_sites_start_a_track(geodetic):
    np.testing.assert_allclose(bearings([[500, 3000]], [[-2000, 0], [2000, 0]], geodetic), [[695, 3000]], atol=30)


def test_crossings_that_could_be_ghosts_wait_for_a_third_site():
    targets, sites = [[0, 3000], [300, 5000]], [[-2000, 0], [2000, 0], [5000, 4000]]
    assert not len(bearings(targets, sites[:2]))
    found = bearings(targets, sites)
    np.testing.assert_allclose(found[np.argsort(found[:, 1])], np.add(targets, [195, 0]), atol=40)


def test_a_vessel_that_says_it_is_moored_does_not_leave_with_its_neighbour():
    rng, engine, speeds = np.random.default_rng(0), Engine(sigma=15), []
    for t in range(400):
        if t % 60 == 0:
            engine.process(Batch.of(id="moored", t=3.0 * t, z=[0, 0], velocity=[0, 0], sigma=5, sensor="ais"))
        z = rng.normal([[0, 0], [20 + 9.0 * max(t - 190, 0), 0]], 15)
        estimate = scan(engine, 3.0 * t + 1, z[rng.random(2) < 0.85], sensor="radar").estimate
        speeds += [
            np.hypot(*x[2:]) for name, x in zip(estimate["id"], estimate["state"], strict=True) if name == "moored"
        ]
    assert len(speeds) > 200 and max(speeds) < 2.5 and len(engine) == 2


def test_a_radar_without_elevation_finds_an_aircraft_high_above_it():
    """Its slant range puts the plot 1.6 km beyond the place that the aircraft reports."""
    own = {"profile": "space", "type": "radar", "measures": ["range", "azimuth"], "sigma": [20, 0.1]}
    rng, engine, ids = np.random.default_rng(0), Engine({"sensors": {"r": own}}), []
    for t in range(60):
        place = np.array([200.0 * t - 6000, 30_000, 10_000])
        engine.process(Batch.of(id="flight", t=t, z=rng.normal(place, 10), sigma=10))
        z = rng.normal([np.linalg.norm(place), np.degrees(np.arctan2(*place[:2]))], [20, 0.1])
        ids += scan(engine, t + 0.001, [z], sensor="r").gate["id"]
    assert set(ids[5:]) == {"flight"} and len(engine) == 1
