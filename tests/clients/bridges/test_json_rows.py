"""Live JSON as measurements."""

import json
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalmand_clients.bridges.json_rows import Arrived, JsonRows
from kalmand_clients.recordings import ReadOptions
from tests.clients.recordings.test_meaning import north
from tests.clients.recordings.test_shapes import ACROSS, DEEP, FIXES
from tests.clients.sentences import NOON


class Stream:
    """Reads each value as it comes, and keeps (id, t, *z) of every row."""

    def __init__(self, **options):
        self.rows, self.batches, self.problems, self.notes = [], [], [], []
        self._reader = JsonRows(ReadOptions(notify=self.notes.append, velocity=None, **options))

    def __call__(self, *values, flush=False, **way):
        texts = [value if isinstance(value, str) else json.dumps(value) for value in values]
        reading = self._reader.read(Arrived(text, at, NOON + 0.5, **way) for at, text in enumerate(texts))
        if flush:
            self._reader.flush(reading)
        self.problems += [why for _, why in reading.problems]
        for batch, _ in reading.rows:
            self.batches.append(batch)
            columns = batch.id or [None] * len(batch), batch.t.tolist(), batch.z.tolist()
            self.rows += [(id, t, *(x for x in z if x == x)) for id, t, z in zip(*columns, strict=True)]
        return self


def test_the_first_line_is_a_measurement_at_once():
    stream = Stream()({"vehicle": 7, "timestamp": "2024-06-10T12:00:00Z", "gps": {"latitude": 50, "longitude": -1}})
    assert stream.rows == [("7", NOON, 50, -1)] and "id=vehicle" in stream.notes[0]


@pytest.mark.parametrize("name", ["an ordered pair", "a geometry", "with places within", "after a stamp"])
def test_lines_give_what_a_file_of_them_does(name):
    stream = Stream()
    for value in json.loads(DEEP[name]) if isinstance(DEEP[name], str) else DEEP[name]:
        stream(value)
    assert_allclose([row[1:] for row in stream.rows], FIXES, rtol=1e-14)


@pytest.mark.parametrize("lines", [json.loads(ACROSS["objects"]), ACROSS["one target beside a list"].split("\n")])
def test_a_line_may_have_several_targets(lines):
    assert sorted(Stream()(lines[0]).rows) == [("arm", 0, 1, 2, 3), ("leg", 0, 4, 5, 6)]


def test_senders_may_differ_in_their_keys_and_their_clocks():
    values = [
        {"id": "a", "t": NOON, "lat": 1, "lon": 2},
        {"id": "b", "t": 1000 * NOON, "lat": 1, "lon": 2},
        {"id": "c", "t": "2024-06-10 14:00:00+02:00", "lat": 1, "lon": 2},
        {"name": "d", "time": NOON, "x": 3, "y": 4},
        {"id": "a", "t": NOON + 1, "lat": 1, "lon": 2, "alt_ft": 1000},
        {"id": "e", "lat": 1, "lon": 2},
    ]
    expected = [(id, NOON, 1, 2) for id in "abc"] + [("d", NOON, 3, 4), ("a", NOON + 1, 1, 2, 304.8)]
    together, apart = Stream()(*values), Stream()
    for value in values:
        apart(value)
    assert sorted(together.rows) == sorted(apart.rows) == sorted([*expected, ("e", NOON + 0.5, 1, 2)])


def test_a_fleets_first_reports_keep_their_ids():
    stream = Stream()(*({"id": n, "t": n, "lat": north(5 * n), "lon": 20} for n in range(30)))
    assert [row[0] for row in stream.rows] == list(map(str, range(30)))


def test_a_messages_own_number_yields_to_the_id_that_repeats():
    stream = Stream()
    for n in range(12):
        stream({"id": 500 + n, "device_id": 3, "t": n, "lat": north(5 * n), "lon": 20})
    assert stream.rows[-1][0] == "3" and "id does not repeat" in stream.notes[-1]


def test_a_speed_is_used_once_the_positions_bear_it_out():
    stream = Stream()
    for n in range(12):
        stream({"t": n, "lat": north(10 * n), "lon": 20, "speed": 36, "course": 0})
    assert stream.batches[0].velocity is None and stream.batches[-1].velocity[0, :2] == pytest.approx([0, 10])


def test_a_bad_line_costs_no_other():
    good = {"id": "a", "t": 1, "lat": 1, "lon": 2}
    bad = [good | {"lat": None}, '{"id": "a", "t"', "[" * 100_000, 5, {"t": 1, "battery": 80}, good | {"lat": 95}]
    stream = Stream()
    for value in (*bad[:4], good, *bad[4:], good | {"t": 2}):
        stream(value)
    assert [row[1] for row in stream.rows] == [1, 2]
    causes = ["lat is empty", "not valid JSON", "nested too deeply", "not a JSON object", "--x battery", "latitude"]
    assert all(cause in problem for cause, problem in zip(causes, stream.problems, strict=True))


def test_mutated_lines_harm_nothing():
    chance, stream = random.Random(5), Stream(keep=["name"])
    good = json.dumps({"id": "a", "t": NOON, "pos": {"lat": 1.5, "lon": 2}, "seen": [{"xy": [1, 2]}], "name": "x"})
    for _ in range(20):
        lines = []
        for _ in range(20):
            at, piece = (
                chance.randrange(len(good)),
                chance.choice(["", '"', "[]", "null", "1e999", "\\ud800", "{}", "-"]),
            )
            lines.append(good[:at] + piece + good[at + chance.randint(0, 5) :])
        stream(*lines)
    assert stream.problems and all(np.isfinite(row[1:]).all() for row in stream.rows)
    assert stream(good).rows[-1] == ("a", NOON, 1.5, 2)


def test_a_scan_waits_for_its_last_detection():
    stream = Stream(scans=True)({"t": 1, "x": 1, "y": 1})({"t": 1, "x": 2, "y": 2})({"t": 2, "x": 3, "y": 3})
    assert [(scan.scan_time, len(scan)) for scan in stream.batches] == [(1, 2)]
    assert len(stream(flush=True).batches) == 2


def test_rows_without_a_time_count_frames_through_every_judgement():
    stream = Stream(frame_rate=10)
    for n in range(12):
        stream({"x": n, "y": 0})
    assert [row[1] for row in stream.rows] == [n / 10 for n in range(12)]


def test_attributes_travel_with_the_rows_that_have_them():
    fix = {"id": "a", "t": 1, "x": 1, "y": 2}
    stream = Stream(keep=["battery"])(fix)(fix | {"battery": 80, "attributes": {"name": "Zoë"}})
    assert [batch.attributes for batch in stream.batches] == [None, {"battery": [80], "name": ["Zoë"]}]


def test_the_way_that_a_message_came_may_name_its_target():
    fix, stream = {"t": 1, "x": 1, "y": 2}, Stream()
    stream(fix, sender="yard/7")(fix | {"id": "own"}, sender="yard/7")(fix | {"id": "own"}, id="7", sender="yard/7")
    stream({"x": 1, "y": 2}, sender="yard/7", is_old=True)
    assert [row[0] for row in stream.rows] == ["yard/7", "own", "7"] and "no time" in stream.problems[0]


def test_only_the_fixes_of_owntracks_and_gpsd_count():
    fix = {"_type": "location", "tid": "ne", "t": "u", "tst": NOON, "lat": 1, "lon": 2, "acc": 15, "vel": 36, "cog": 90}
    stream = Stream()(fix, fix | {"_type": "waypoint"}, {"_type": "lwt", "tst": 1}, sender="owntracks/ann/phone")
    tpv = {"class": "TPV", "device": "/dev/gps0", "mode": 3, "time": "2024-06-10T12:00:00.000Z", "lat": 3, "lon": 4}
    stream(tpv, tpv | {"class": "GST"})
    assert stream.rows == [("ann/phone", NOON, 1, 2), ("/dev/gps0", NOON, 3, 4)] and not stream.problems
    assert stream.batches[0].velocity[0, 0] == pytest.approx(10) and stream.batches[0].sigma[0, 0] > 5
