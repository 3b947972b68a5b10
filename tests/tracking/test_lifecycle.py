import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kalmand import BadMessage, Batch, Engine, KalmandError
from kalmand.tracking.storage.id_cache import IdCache
from tests.support import track, wander

KALMAN = {"filter": "kalman", "q": 1, "sigma": 1}


def kinds(gathered):
    return [
        (id, kind) for results in gathered for id, kind in zip(results.event["id"], results.event["kind"], strict=True)
    ]


def test_a_track_starts_coasts_and_ends_by_the_engines_clock():
    engine = Engine(**KALMAN, timeout=60, lag=3)
    assert kinds([engine.process(Batch.of(id=["a"] * 5, t=range_of(5), z=range_of(5)))]) == [("a", "started")]
    assert kinds(engine.advance(2.5)) == []
    assert kinds(engine.advance(1)) == [("a", "coasting")]
    assert engine.snapshot()["line"]["coasting"].tolist() == [True]
    engine.process(Batch.of(id="a", t=5, z=5))
    assert engine.snapshot()["line"]["coasting"].tolist() == [False]
    assert kinds(engine.advance(59)) == [("a", "coasting")]
    ended = engine.advance(2)
    assert kinds(ended) == [("a", "ended")]
    assert ended[0].smoothed["t"].tolist() == [3, 4, 5]
    assert len(engine) == 0


def range_of(count):
    return np.arange(float(count))


def test_memory_is_reused_and_carries_nothing_over():
    t, _, z = wander(1, 40)
    engine, expected = Engine(**KALMAN, lag=2), track(t, z, **KALMAN, lag=2)
    for generation in range(5):
        ids = [f"{generation}-{number}" for number in range(300)]
        results = engine.process(Batch.of(id=np.repeat(ids, 40), t=np.tile(t, 300), z=np.tile(z, (300, 1))))
        np.testing.assert_array_equal(results.estimate["cov"][-40:], expected.estimate["cov"])
        np.testing.assert_array_equal(results.whiteness["p_value"][-2:], expected.whiteness["p_value"])
        assert len(results.smoothed["id"]) == 300 * 38
        assert len(kinds(engine.advance(601))) == 300
    assert len(engine.profile("plane").storage.ids) == 300


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        ({"z": [np.nan, 0]}, "not_finite"),
        ({"t": np.inf}, "not_finite"),
        ({"z": [1e200, 0]}, "out_of_range"),
        ({"z": [1.0]}, "shape"),
        ({"id": None}, "bad_id"),
        ({"cov": [[1, 2], [2, 1]]}, "bad_covariance"),
        ({"cov": [[1, 0.5], [0, 1]]}, "bad_covariance"),
        ({"cov": [[0, 0], [0, 1]]}, "bad_covariance"),
        ({"id": "new", "z": [np.nan, 0]}, "not_finite"),
    ],
)
def test_a_bad_row_harms_no_track_and_no_other_row(bad, reason):
    from kalmand.serving.monitoring.metrics import fault_counts

    t, _, z = wander(2, 20)
    rows = [{"id": "a", "t": t[k], "z": z[k].tolist(), "cov": [[1, 0], [0, 1]]} for k in range(20)]
    rows.insert(10, rows[10] | bad)
    engine = Engine(**KALMAN)
    results = engine.process(Batch.of(**{key: [row[key] for row in rows] for key in rows[0]}))
    assert results.gate["status"][9:12] == ["accepted", "invalid", "accepted"]
    np.testing.assert_array_equal(results.estimate["state"], track(t, z, **KALMAN).estimate["state"])
    assert {name: count for name, count in fault_counts(engine.profiles.values()).items() if count} == {reason: 1}
    assert len(engine) == 1


@pytest.mark.parametrize(
    "columns", [{"sigma": 0}, {"sigma": -1}, {"sigma": np.nan}, {"lat": 91}, {"lon": 400}, {"alt": np.inf}]
)
def test_impossible_values_are_invalid(columns):
    assert Engine(**KALMAN).process(Batch.of(**{"id": "a", "t": 0, "lat": 0, "lon": 0} | columns)).gate["status"] == [
        "invalid"
    ]


def test_limits_refuse_rows():
    engine = Engine({"limits": {"tracks": 2, "id_length": 3, "sensors": 2}}, **KALMAN)
    batch = Batch.of(id=["long", "a", "b", "c", "a", "a"], t=range_of(6), z=range_of(6), sensor=list("sssstu"))
    assert engine.process(batch).gate["status"] == ["refused", "started", "started", "refused", "accepted", "refused"]
    engine.drop("b")
    assert engine.process(Batch.of(id="c", t=9, z=0, sensor="s")).gate["status"] == ["started"]


def test_a_track_whose_numbers_overflow_is_restarted_alone():
    engine = Engine(filter="kalman", model="constant-acceleration", q=1e60, sigma=1e30, gate="off", timeout=1e16)
    engine.process(Batch.of(id=["a", "b"], t=0, z=[0, 0]))
    rows = engine.profile("line").storage.rows()
    rows["entries"]["estimate"]["covariance"][0] = 1e308
    results = engine.process(Batch.of(id=["a", "b"], t=1e3, z=[1, 1]))
    assert results.gate["status"] == ["started", "accepted"]
    assert kinds([results]) == [("a", "restarted")]
    assert np.isfinite(results.estimate["cov"]).all()


def test_measurements_go_to_profiles_by_shape_or_by_sensor():
    engine = Engine({"profiles": {"boats": {"frame": "plane"}}, "sensors": {"buoy": {"profile": "boats"}}}, **KALMAN)
    positions = [{"z": [1]}, {"z": [1, 2]}, {"z": [1, 2, 3]}, {"lat": 1, "lon": 2}, {"z": [1, 2], "sensor": "buoy"}]
    assert [engine.process(Batch.of(id="a", t=0, **each)).profile for each in positions] == [
        "line",
        "plane",
        "space",
        "geo",
        "boats",
    ]
    assert engine.process(Batch.of(id="a", t=1, z=[1, 2, 3], sensor="buoy")).gate["status"] == ["invalid"]
    with pytest.raises(BadMessage, match="may send 1, 2 or 3"):
        engine.process(Batch.of(id="a", t=0, z=[1, 2, 3, 4]))
    with pytest.raises(KalmandError, match="name a profile"):
        engine.history("a")


def test_columns_of_the_wrong_length_never_reach_a_kernel():
    with pytest.raises(BadMessage, match="'z' has the shape"):
        Engine(**KALMAN).process(Batch(["a", "b"], np.zeros(2), np.zeros((1, 2))))


@given(
    st.lists(
        st.text(st.sampled_from("ab\0é\U0001f600"), min_size=1, max_size=45), min_size=40, max_size=60, unique=True
    ),
    st.randoms(),
)
def test_every_id_keeps_its_own_track_however_long_or_odd(names, random):
    names += [f"{'x' * length}{end}" for length in (7, 8, 38, 39, 40, 47) for end in "12"]
    engine, homes = Engine(**KALMAN), {name: 1e3 * number for number, name in enumerate(names)}
    for t in range(6):
        ids = [name for name in random.sample(names, len(names)) if t % 2 or "\0" not in name] * 2
        engine.drop(ids[0])
        results = engine.process(Batch.of(id=ids, t=t, z=[homes[name] for name in ids]))
        assert results.verdicts.state[:, 0].tolist() == [homes[name] for name in ids]


def test_the_id_cache_answers_for_ids_that_it_has_learned():
    cache, ids = IdCache(), [f"track-{number}" for number in range(5000)]
    cache.learn(cache.find(ids)[1], np.arange(5000))
    cache.forget(7)
    slots = cache.find(ids)[0]
    assert slots[7] == -1
    assert (slots == np.arange(5000)).mean() > 0.99
