"""Late data, duplicates, bad clocks and lock-out."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kalmand import Batch, Engine
from tests.support import track, wander
from tests.tracking.scenes import assert_same_results, busy_scene, columns_of

KALMAN = {"filter": "kalman", "q": 1, "sigma": 1}
FILTERS = pytest.mark.parametrize(
    "settings", [KALMAN, {**KALMAN, "filter": "maneuver"}, {}], ids=["kalman", "maneuver", "default"]
)


def used(results):
    return np.isin(results.gate["status"], ["started", "accepted", "late"])


@pytest.mark.parametrize("geodetic", [False, True])
@pytest.mark.parametrize("filter", ["kalman", "alpha-beta-gamma"])
def test_late_measurements_give_the_state_of_the_sorted_input(filter, geodetic):
    t, _, z = wander(1, 200, irregular=True)
    order = np.argsort(np.arange(200) + np.random.default_rng(2).uniform(0, 12, 200))
    order[[0, 2]] = order[[2, 0]]  # even the first is late
    finals = []
    for rows in (np.arange(200), order):
        engine = Engine(filter=filter, q=1, sigma=1, gate="off", lag=3, whiteness={"every": 200})
        position = {"lat": 60 + z[rows, 0] / 1e5, "lon": z[rows, 1] / 1e5} if geodetic else {"z": z[rows]}
        results = engine.process(Batch.of(id=["a"] * 200, t=t[rows], **position))
        finals.append((results.estimate["state"][-1], results.estimate["cov"][-1], results.whiteness["p_value"]))
    assert (np.array(results.gate["status"]) == "late").tolist() == (order < np.maximum.accumulate(order)).tolist()
    assert sorted([*results.smoothed["t"], *engine.flush()[0].smoothed["t"]]) == t.tolist()
    for in_order, shuffled in zip(*finals, strict=True):
        np.testing.assert_array_equal(shuffled, in_order)


def test_duplicates_and_too_late_ones_get_their_status_and_change_nothing():
    t, _, z = wander(3, 40)
    rows = np.r_[:40, 39, 30, 2]
    results = track(t[rows], z[rows], **KALMAN)
    assert results.gate["status"][-3:] == ["duplicate", "duplicate", "too_late"]
    assert (results.verdicts.state[-4:] == results.verdicts.state[-4]).all()
    assert len(results.estimate["id"]) == 40


@FILTERS
@pytest.mark.parametrize("error", [200.0, 1e4, 1e12, -1e9])
@pytest.mark.parametrize("place", [0, 40])
def test_one_bad_timestamp_neither_freezes_its_track_nor_ends_the_others(settings, error, place):
    t, x, z = wander(4, 80)
    stamps = t.copy()
    stamps[place] += error
    engine = Engine(**settings)
    engine.process(Batch.of(id="other", t=0, z=[0, 0]))
    results = engine.process(Batch.of(id=["a"] * 80, t=stamps, z=z))
    assert not engine.advance(1.0)
    assert results.gate["status"][place + 10 :] == ["accepted"] * (70 - place)
    assert results.estimate["t"][-1] == t[-1]
    assert np.abs(results.estimate["state"][-1] - x[-1]).max() < 4
    assert engine.snapshot()["plane"]["id"] == ["other", "a"]


def test_a_far_future_timestamp_leaves_no_trace():
    t, _, z = wander(5, 40)
    spoiled = track(np.insert(t, 20, 1e9), np.insert(z, 20, z[20], axis=0), **KALMAN).estimate["state"]
    np.testing.assert_array_equal(np.delete(spoiled, 20, axis=0), track(t, z, **KALMAN).estimate["state"])


def test_after_a_gap_longer_than_the_timeout_the_track_starts_afresh():
    t, _, z = wander(6, 40)
    t[20:] += 601
    results = track(t, z, **KALMAN, lag=5)
    assert results.gate["status"][20] == "started"
    np.testing.assert_array_equal(results.estimate["state"][20:], track(t[20:], z[20:], **KALMAN).estimate["state"])
    assert results.smoothed["t"].tolist() == t[:-5].tolist()


@FILTERS
@pytest.mark.parametrize("length", [60, 2000])
def test_a_file_that_starts_over_is_tracked_again(settings, length):
    t, x, z = wander(7, length)
    results = track(np.r_[t, t], np.r_[z, z], **settings)
    assert results.gate["status"][length : length + 3] == ["too_late", "too_late", "started"]
    assert used(results)[length + 3 :].mean() > 0.99
    assert np.abs(results.verdicts.state[length + 30] - x[30]).max() < 4


def test_a_slow_sensor_does_not_restart_the_track():
    t, _, z = wander(8, 60)
    engine = Engine(**KALMAN)
    engine.process(Batch.of(id=["a"] * 60, t=t, z=z, sensor="prompt"))
    assert engine.process(Batch.of(id=["a"] * 9, t=t[:9], z=z[:9], sensor="slow")).gate["status"] == ["too_late"] * 9


@FILTERS
def test_lock_out_ends_with_a_restart_from_rejected_measurements_that_agree(settings):
    t, x, z = wander(9, 80)
    z[40:] += 1e5
    results = track(t, z, **settings)
    assert results.gate["status"][40:44] == ["rejected", "rejected", "rejected", "started"]
    assert used(results)[44:].all()
    row = results.event["kind"].index("restarted")
    assert (results.event["since"][row], results.event["count"][row]) == (t[40], 4)
    assert np.abs(results.estimate["state"][-1, :2] - 1e5 - x[-1, :2]).max() < 4


@FILTERS
def test_wild_points_that_disagree_do_not_restart_the_track(settings):
    t, _, z = wander(10, 80)
    z[40:47] += np.random.default_rng(0).normal(0, 1e4, (7, 2))
    results = track(t, z, **settings)
    assert (~used(results)).nonzero()[0].tolist() == list(range(40, 47))
    assert "restarted" not in results.event["kind"]


@FILTERS
@pytest.mark.parametrize("size", [300.0, 1e7])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_wild_measurement_at_the_start_is_overcome(settings, size, place):
    t, x, z = wander(11, 60)
    z[place] += size
    results = track(t, z, **settings)
    assert used(results)[10:].all()
    assert np.abs(results.estimate["state"] - x)[10:].max() < 5


def test_a_target_far_faster_than_the_prior_is_caught():
    t = np.arange(30.0)
    assert used(track(t, 8000 * t + np.random.default_rng(0).normal(size=30), **KALMAN))[4:].all()


def test_rows_sorted_by_target_give_the_same_tracks():
    scene = busy_scene(1)
    by_target = np.argsort(scene.id, kind="stable")
    states = [
        Engine(**KALMAN | {"filter": "maneuver"}).process(batch).verdicts.state
        for batch in (scene, scene.take(by_target))
    ]
    np.testing.assert_array_equal(states[0][by_target], states[1])


@settings(max_examples=25)
@given(
    st.integers(0, 3),
    st.lists(st.integers(0, 900), max_size=30),
    st.sampled_from(["maneuver", "default"]),
    st.booleans(),
)
def test_any_cut_into_batches_gives_the_same_results(seed, cuts, filter, geodetic):
    scene = busy_scene(seed, geodetic=geodetic)
    config = {
        "defaults": {"lag": 4} | ({} if filter == "default" else {"filter": filter, "sigma": 3}),
        "limits": {"tracks": 9},
    }
    whole, pieces = Engine(config), Engine(config)
    edges = [0, *sorted(cuts), len(scene)]
    cut = [pieces.process(scene.take(slice(first, end))) for first, end in pairwise(edges)]
    expected = columns_of([whole.process(scene), *whole.flush()])
    assert_same_results(columns_of(cut + pieces.flush()), expected)
    assert len(set(expected["gate"]["status"])) == 8, "the scene has every status"
