"""Attributes: from a message to a track, and on through merges and restores."""

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.tracking.state import export_state, restore_state
from kalmand_protocols import EventKind, Fault, decode, encode
from tests.tracking.alerts.encounters import rows_of


def new_engine(**limits):
    return Engine({"limits": limits}, filter="kalman")


def shown(engine, profile="plane"):
    columns = engine.snapshot()[profile]
    return dict(zip(columns["id"], columns["attributes"], strict=True))


def fix(t, identity="a", **attributes):
    return Batch.of(id=identity, t=t, z=[0, 0], attributes=attributes or None)


def restored(engine):
    fresh = Engine(engine.config)
    restore_state(fresh, [decode(encode(record)) for record in export_state(engine)])
    return fresh


def test_the_latest_of_each_key_is_kept_and_only_changes_are_published():
    engine = new_engine()
    sent = fix(0, name="007", crew=1), fix(1, name="007"), fix(5, crew=True), fix(3, crew=9, size=2.5), fix(6)
    rows = rows_of([engine.process(batch) for batch in sent], "attributes")
    assert [row["t"] for row in rows] == [0, 5, 3]
    assert (
        encode(shown(engine)["a"])
        == encode(rows[-1]["attributes"])
        == encode({"crew": True, "name": "007", "size": 2.5})
    )


def test_a_wrong_stamp_freezes_no_key():
    engine = new_engine()
    for batch in (fix(0, mode="a"), fix(1e9, mode="b"), fix(2, mode="c")):
        engine.process(batch)
    assert shown(engine) == {"a": {"mode": "c"}}


@pytest.mark.parametrize(
    "given",
    [
        {"kind": "tug", "n": np.array([1, 2]), "name": ["x", None]},
        {"kind": np.array(["tug", "tug"]), "n": [np.int64(1), 2], "name": ("x", np.nan)},
        [{"kind": "tug", "n": 1, "name": "x"}, {"kind": "tug", "n": 2}],
    ],
)
def test_the_forms_of_a_batch(given):
    message = {"id": ["a", "b"], "t": 0, "z": [[0, 0], [1, 1]], "attributes": given}
    for batch in (Batch.from_message(message), Batch.from_message(decode(encode(Batch.of(**message).to_message())))):
        (engine := new_engine()).process(batch)
        assert shown(engine) == {"a": {"kind": "tug", "n": 1, "name": "x"}, "b": {"kind": "tug", "n": 2}}


@pytest.mark.parametrize(
    "bad",
    [
        {"x": [1, 2]},
        {"x": {"y": 1}},
        {"x": b"raw"},
        {"x": np.inf},
        {"x": 2**70},
        {"x": "\ud800"},
        {b"x": 1},
        {"": 1},
        {"x": "y" * 9},
        {"x" * 9: 1},
        {"zz": 1, "ok": 1},
    ],
)
def test_a_bad_attribute_is_counted_and_costs_nothing_else(bad):
    engine = new_engine(attribute_length=8, attributes=2)
    assert engine.process(Batch.of(id="a", t=0, z=[0, 0], attributes={"name": "n"} | bad)).gate["status"] == ["started"]
    assert shown(restored(engine))["a"] == {"name": "n"} | ({"ok": 1} if "ok" in bad else {})
    assert engine.profile("plane").table["fault_counts"][Fault.ATTRIBUTES] == 1


@pytest.mark.parametrize("given", [5, "text", {"note": "x" * 10**6}, {f"{n}": 1 for n in range(10**5)}], ids=type)
def test_attributes_of_no_form_or_that_would_swell_are_left_out(given):
    batch = Batch.of(id=list(range(100)), t=0, z=np.zeros((100, 2)), attributes=given)
    assert len(encode(batch.to_message())) < 5000
    assert new_engine().process(batch).gate["status"] == ["started"] * 100


@pytest.mark.parametrize("geodetic", [True, None])
def test_attributes_alone_wait_for_the_first_position(geodetic):
    engine = new_engine()
    assert engine.process(Batch.of(id=7, t=0, attributes={"name": "ADA"}, geodetic=geodetic)).gate["id"] == []
    engine = restored(engine)
    assert engine.process(Batch.of(id=7, t=5, lat=50, lon=0)).attributes["attributes"] == [{"name": "ADA"}]
    results = engine.process(Batch.of(id=7, t=6, attributes={"size": 9}, geodetic=geodetic))
    assert (results.profile, results.attributes["attributes"]) == ("geo", [{"name": "ADA", "size": 9}])


def test_attributes_that_show_no_profile_reach_each_that_has_the_id():
    engine = new_engine()
    for z in ([0], [0, 0, 0]):
        engine.process(Batch.of(id="a", t=0, z=z))
    results = engine.process(Batch.of(id="a", t=1, attributes={"name": "x"}))
    assert [each.profile for each in (results, *results.others)] == ["line", "space"]


def test_waiting_is_bounded_and_an_ended_track_leaves_nothing():
    engine = new_engine(waiting_attributes=2)
    engine.process(Batch.of(id=["a", "b", "c"], t=0, attributes={"name": "x"}))
    engine.process(fix(1, "a")), engine.process(fix(1, "b"))
    assert shown(engine) == {"a": {}, "b": {"name": "x"}}
    engine.advance(601)
    engine.process(fix(700, "b")), engine.process(fix(700, "c"))
    assert shown(engine) == {"b": {}, "c": {}}


def test_a_detection_gives_its_attributes_to_the_track_that_took_it():
    engine, rng = Engine(filter="kalman", sigma=2.0), np.random.default_rng(0)
    for t in range(12):
        order = rng.permutation(2)
        z = (np.array([[5.0 * t, 0], [900, -5.0 * t]]) + rng.normal(0, 2, (2, 2)))[order]
        said = {"class": np.array(["boat", "buoy"])[order]} if t == 0 else {"score": t + order}
        engine.process(Batch.of(t=t, z=z, attributes=said))
        engine = restored(engine)
    columns = engine.snapshot()["plane"]
    by_place = [columns["attributes"][row] for row in np.argsort(columns["state"][:, 0])]
    assert by_place == [{"class": "boat", "score": 11}, {"class": "buoy", "score": 12}]


def test_a_merge_hands_on_the_later_of_each_key():
    engine = new_engine()
    for batch in (fix(0, "T1", kind="boat", score=0.9), fix(1, "ship", kind="tug", name="ADA")):
        engine.process(batch)
    profile, results = engine.profile("plane"), engine.profile("plane").new_results()
    profile.mention(np.array([0]), EventKind.MERGED, results, others=np.array([1]))
    profile.end(np.array([0]), results)
    assert shown(engine) == {"ship": {"kind": "tug", "name": "ADA", "score": 0.9}}
    assert results.attributes["id"] == ["ship"]


def test_batching_changes_nothing_even_at_the_limit():
    rng = np.random.default_rng(2)
    said = [{key: int(rng.integers(2)) for key in rng.permutation(list("abcdef"))[:2].tolist()} for _ in range(200)]
    ids, t = rng.integers(9, size=200).tolist(), (np.arange(200) + rng.normal(0, 9, 200)).tolist()
    whole = [new_engine(attributes=3).process(Batch.of(id=ids, t=t, z=np.zeros((200, 2)), attributes=said))]
    engine = new_engine(attributes=3)
    singly = [engine.process(fix(*row[:2], **row[2])) for row in zip(t, ids, said, strict=True)]
    assert rows_of(whole, "attributes") == rows_of(singly, "attributes") != []
