"""The picture at the data's present time, and an operator's acts."""

import numpy as np
import pytest

from kalmand import Batch, Engine, KalmandError
from kalmand.tracking.state import export_state, restore_state
from kalmand_protocols import decode, encode
from tests.tracking.alerts.encounters import rows_of
from tests.tracking.alerts.test_approaches import HEAD_ON, RULE, SHARP, straight
from tests.tracking.alerts.test_zones import box, collection


def fed(batches, **settings):
    engine = Engine(**SHARP | settings)
    for batch in batches:
        engine.process(batch)
    return engine


def restored(engine):
    fresh = Engine(engine.config)
    restore_state(fresh, [decode(encode(record)) for record in export_state(engine)])
    fresh.reconfigure(engine.config)
    return fresh


def attributes(engine):
    snapshot = engine.snapshot()["plane"]
    return dict(zip(snapshot["id"], snapshot["attributes"], strict=True))


def test_the_picture_has_every_track_at_one_time_which_runs_on_in_silence():
    engine = fed([*straight(HEAD_ON, 20), Batch.of(id="b", t=25, z=[-875, 0])])
    engine.advance(2.0)
    picture = engine.picture()["plane"]
    assert picture.keys() == engine.snapshot()["plane"].keys() | {"age"}
    assert (picture["id"], picture["t"].tolist(), picture["age"].tolist()) == (["b", "a"], [27, 27], [2, 8])
    assert picture["state"][:, 0] == pytest.approx([-865, 865], abs=0.01)


@pytest.mark.parametrize("error", [-1e6, -300, 300, 86_400])
@pytest.mark.parametrize("count", [2, 40])
def test_one_wrong_stamp_does_not_move_the_present(error, count):
    batches = straight({f"{n}": ([0, 900 * n], [1, 0]) for n in range(count)}, 20)
    batches[-1].t[-1] += error
    assert fed(batches).picture()["plane"]["t"][0] == 19


def test_the_present_follows_a_slow_sensor_and_a_second_replay():
    assert fed([Batch.of(id="a", t=180 * n, z=[0, 0]) for n in range(20)]).picture()["plane"]["t"][0] == 3420
    first = [Batch.of(id="gone", t=199, z=[0, 0]), *straight(HEAD_ON, 200)]
    picture = fed(first + straight(HEAD_ON, 12)).picture()["plane"]
    assert picture["t"][0] == 11 and picture["age"].tolist() == [-188, 0, 0]


def test_a_merged_id_gives_its_attributes_and_its_later_reports_until_the_track_ends():
    engine = fed(straight({"a": ([0, 0], [5, 0]), "b": ([0, 0], [5, 0]), "c": ([0, 0], [5, 0])}, 5))
    engine.process(Batch.of(id=["a", "b"], t=4, attributes={"name": ["ADA", None], "class": [None, "tug"]}))
    events = rows_of(engine.merge("a", "b") + engine.merge("b", "c"), "event")
    assert [(row["id"], row["kind"], row["other"]) for row in events[:2]] == [("a", "merged", "b"), ("a", "ended", "")]
    engine = restored(engine)
    gate = engine.process(Batch.of(id="a", t=5, z=[25, 0])).gate
    engine.process(Batch.of(id="a", t=5, attributes={"flag": "GB"}))
    assert (gate["id"], gate["status"]) == (["c"], ["accepted"])
    assert attributes(engine) == {"c": {"name": "ADA", "class": "tug", "flag": "GB"}}
    engine.drop("c")
    assert engine.process(Batch.of(id="a", t=6, z=[30, 0])).gate["id"] == ["a"]


def test_a_track_that_lost_its_target_goes_on_from_the_one_that_found_it():
    engine, rng = Engine(filter="kalman", q=0.1, sigma=2.0, lag=2), np.random.default_rng(0)

    def scans(times):
        return [engine.process(Batch.of(t=t, z=rng.normal([[10.0 * t, 3000]], 2), scan=True)) for t in times]

    for t in range(5):
        engine.process(Batch.of(id="ferry", t=t, z=[0, t]))
    scans(range(10, 20))
    assert list(attributes(engine)) == ["ferry", "T1"]
    assert [row["id"] for row in rows_of(engine.merge("T1", "ferry"), "event")] == ["T1", "T1"]
    assert [results.gate["id"] for results in scans(range(20, 30))] == [["ferry"]] * 10
    assert list(attributes(restored(engine))) == ["ferry"]


def test_an_annotation_outlasts_reports_a_restore_and_a_merge_until_it_is_removed():
    engine = fed(straight(HEAD_ON, 3))
    assert rows_of(engine.annotate("a", {"name": "PILOT", "watched": True}), "attributes") == [
        {"id": "a", "t": 2, "attributes": {"name": "PILOT", "watched": True}}
    ]
    engine = restored(engine)
    engine.process(Batch.of(id=["a", "b"], t=1e5, attributes={"name": ["X", "Y"]}))
    engine.merge("a", "b")
    engine.annotate("b", {"watched": False})
    assert attributes(engine) == {"b": {"name": "PILOT", "watched": False}}
    engine.annotate("b", {"name": None})
    engine.process(Batch.of(id="b", t=3, attributes={"name": "Z"}))
    assert attributes(engine) == {"b": {"name": "Z", "watched": False}}


def test_an_acknowledged_alert_sinks_until_it_clears():
    batches, zones = straight(HEAD_ON, 300), collection(("mid", box(-100, -5, 50, 5)))
    engine = fed(batches[:160], alerts=RULE | {"zones": zones})
    engine.acknowledge("b", "zone", "mid")
    active = restored(engine).active_alerts()["plane"]
    assert (active["kind"], active["acknowledged"].tolist()) == (["approach", "zone"], [False, True])
    engine.acknowledge("b", "approach", "a")
    for batch in batches[160:]:
        engine.process(batch)
        active = engine.active_alerts()["plane"]
        assert active["acknowledged"].all()
        assert not ((active["time_to"] == 0) & (active["probability"] == 0) & ~active["clearing"]).any()
    for batch in batches[:160]:
        engine.process(batch)
    assert engine.active_alerts()["plane"]["acknowledged"].tolist() == [False, False]


@pytest.mark.parametrize(
    ("act", "arguments", "text"),
    [
        ("merge", ("a", "a"), "into itself"),
        ("merge", ("a", "nobody"), "no track has the id 'nobody'"),
        ("merge", ("a", "gauge"), "'a' is in plane, and 'gauge' is in line"),
        ("annotate", ("a", {"name": "A", "list": [1]}), "attributes must be"),
        ("annotate", ("a", {"name": float("nan")}), "finite numbers"),
        ("annotate", ("a", dict.fromkeys(map(str, range(40)), 1)), r"at most 32 \(limits.attributes\)"),
        ("acknowledge", ("a", "approach", "b"), "no active approach alert with 'b'"),
    ],
)
def test_an_act_that_cannot_be_done_says_why_and_changes_nothing(act, arguments, text):
    engine = fed([*straight(HEAD_ON, 3), Batch.of(id="gauge", t=0, z=[1])], alerts=RULE)
    with pytest.raises(KalmandError, match=text):
        getattr(engine, act)(*arguments)
    assert attributes(engine) == {"a": {}, "b": {}}
