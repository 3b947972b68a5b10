"""What a detector gives beside positions, from the message to the Engine's results."""

import numpy as np
import pytest

from kalmand import Engine
from kalmand.cluster.refusals import refused_verdicts
from kalmand.serving.journal.inputs import batch_input, batch_of
from kalmand_clients.sending.checks import mistake_in
from kalmand_protocols import BadMessage, Batch, decode, encode

SCAN = {
    "scan": True,
    "t": [1.0, 1.5, 1.25],
    "z": [[0.0, 0.0], [50.0, 0.0], [0.0, 50.0]],
    "score": [0.0, 0.5, 1.0],
    "size": [[4.0, 2.0], [0.0, 0.0], [1.0, 3.0]],
    "sector": [350.0, 10.0],
}
WAYS = {
    "wire": lambda batch: Batch.from_message(decode(encode(batch.to_message()))),
    "journal": lambda batch: batch_of(decode(encode(batch_input(batch)))),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_scan_arrives_unchanged(way):
    batch = WAYS[way](Batch.of(**SCAN))
    assert {key: getattr(batch, key).tolist() for key in SCAN.keys() - {"scan"}} | {"scan": True} == SCAN
    assert batch.scan_time == 1.5
    empty = WAYS[way](Batch.of(scan=True, t=2, z=[], score=[], size=[], sector=[0, 45], site=[50, -1]))
    assert empty.sector_site.tolist() == [50, -1] and batch.sector_site is None
    assert (len(empty), empty.scan_time, empty.sector.tolist()) == (0, 2, [0, 45])


def test_a_part_of_a_scan_keeps_its_columns():
    first, rest = Batch.of(sensor=["a", "b", "b"], **SCAN).by_sensor()
    assert (first.scan_time, first.size.tolist(), first.sector.tolist()) == (1.0, [[4, 2]], [350, 10])
    assert (rest.scan_time, rest.score.tolist()) == (1.5, [0.5, 1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"t": [1.0, 2.0]}, "'t' has the shape .2., which does not fit 3"),
        ({"t": [1.0, None, 2.0]}, "needs a finite time"),
        ({"scan": None}, "several times 't' and no 'id'"),
        ({"score": [0.5]}, "'score' has the shape .1., which does not fit 3"),
        ({"score": [0.5, 87, 1]}, "from 0 to 1, not 87"),
        ({"score": [0.5, None, 1]}, "from 0 to 1, not nan"),
        ({"size": [[1, 1]] * 2}, "'size' has the shape .2, 2., which does not fit 3"),
        ({"size": [[1, -2]] * 3}, "not negative, but has -2"),
        ({"sector": [10]}, "two finite azimuths"),
    ],
)
def test_a_bad_column_is_named(change, cause):
    with pytest.raises(BadMessage, match=cause) as error:
        Batch.of(**SCAN | change)
    assert mistake_in(SCAN | change) == str(error.value)


def test_a_size_has_a_number_for_each_axis():
    with pytest.raises(BadMessage, match=r"3 row\(s\) of 2"):
        Engine().process(Batch.of(**SCAN | {"size": [[1, 1, 1]] * 3}))


def test_rows_with_ids_may_still_carry_keys_of_those_names():
    assert Batch.of(id="a", t=0, z=[1, 2], size="large", score=87, sector="north").size is None


def test_confirmed_marks_the_rows_that_have_estimates_and_size_follows_them():
    engine, seen, rng = Engine(sigma=1), [], np.random.default_rng(0)
    assert "size" not in engine.process(Batch.of(id="named", t=0, z=[900, 900], velocity=[0, 0])).estimate
    for t in range(10):
        results = engine.process(Batch.of(t=t, z=[[3.0 * t, 0], rng.uniform(-9000, 0, 2)], size=[[4, 2]] * 2))
        gate, estimate = results.gate, results.estimate
        assert np.compress(gate["confirmed"], gate["id"]).tolist() == estimate["id"]
        assert estimate["size"].shape == (len(estimate["id"]), 2)
        seen.append(gate["confirmed"].tolist())
    assert (seen[0], seen[-1]) == ([False, False], [True, False])
    snapshot = engine.snapshot()["plane"]
    assert np.isnan(snapshot["size"][snapshot["id"].index("named")]).all()


def test_a_cluster_s_refusal_has_the_columns_of_any_verdict():
    engine, scan = Engine(), Batch.of(**SCAN)
    refused = refused_verdicts(engine.plans["plane"], scan)
    assert list(refused) == list(engine.process(scan).gate)
    assert refused["status"] == ["refused"] * 3 and not refused["confirmed"].any() and np.isnan(refused["nis"]).all()
