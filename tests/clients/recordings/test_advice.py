"""What is left out or guessed is told, and each flag that a message suggests works when it is pasted."""

import json
import re
import shlex

import numpy as np
import pytest

from kalmand.cli.main import build_parser
from kalmand.cli.recording_flags import open_from_arguments
from kalmand_protocols import KalmandError
from tests.clients.recordings.test_formats import KML, START, iso
from tests.clients.recordings.test_meaning import north, rows, travel
from tests.clients.recordings.test_shapes import ACROSS, DEEP, SYSTEMS

VALUE = r"""(?:(?:'[^']*'|"'")+|[^\s;\]]*[^\s;,\]]|[.,](?=\s|$))"""
FLAGS = re.compile(rf"(?:--velocity|--scans|--[a-z-]+[ =](?!and |or |overrides|names ){VALUE} ?)+")
POINTS = [{"t": n, "lat": north(n), "lon": 20} for n in range(3)]
GPX = f'<gpx><wpt lat="1" lon="2"><time>{iso(0)}</time></wpt><trk><trkpt lat="3" lon="4"><time>{iso(0)}</time></trkpt>'

# For each file: what some suggestion in its messages must lead to.
CASES = {
    "two receivers": (
        rows("t,gps a lat,gps a lon,it's lat,it's lon", lambda n: (n, 5, 6, 7, 8)),
        lambda b: len(b) == 60,
    ),
    "a second position": (
        rows("t,x,y,z,ball x,ball y", lambda n: (n, n, 2, 3, 7, 8)),
        lambda b: b.z[0].tolist() == [7, 8],
    ),
    "repeated names": (rows("t,x,y,x,y", lambda n: (n, n, 2, 7, 8)), lambda b: b.z[0].tolist() == [7, 8]),
    "a box's corners": (rows("t,x1,y1,x2,y2", lambda n: (n, 1, 2, 3, 4)), lambda b: set(b.id) == {"1", "2"}),
    "one of the targets": (ACROSS["rotations first"], lambda b: set(b.id) == {"arm"}),
    "several at one time": (rows("t,x,y", lambda n: (n // 2, n % 2 * 50, n // 2)), lambda b: b.id is None),
    "frames": (rows("frame,x", lambda n: (n, n)), lambda b: b.t[-1] == 29 / 30),
    "no time": (rows("x,y", lambda n: (n, n)), lambda b: b.t[-1] == 29 / 30),
    "radians": (rows("t,lat,lon", lambda n: (n, 0.5 + n / 1e7, -2)), lambda b: 28 < b.z[0, 0] < 29),
    "a map": (rows("t,x,y", lambda n: (n, n, 8399737.89)), lambda b: abs(b.z[0, 0] - 60) < 1e-6),
    "a stated map": (SYSTEMS["GeoParquet"][0], lambda b: not b.geodetic),
    "a pair of no stated order": (
        json.dumps([{"t": START + n, "location": [north(n), 120]} for n in range(9)]),
        lambda b: b.geodetic and b.z[0, 1] == 120,
    ),
    "swapped": (["t,Lat (deg),Lon (deg)", ",", "1,116.4,39.9"], lambda b: b.z[0, 0] == 39.9),
    "scaled": (["t,lat,lon", "1,-335000000,-706000000"], lambda b: b.z[0, 0] == pytest.approx(-33.5)),
    "feet": (["t,lat,lon,alt", "1,2,3,1000"], lambda b: b.z[0, 2] == 304.8),
    "two clocks": (
        rows("sent at,stored at,x", lambda n: (iso(START + 60 * n), iso(START + n), n)),
        lambda b: b.t[1] == START + 1,
    ),
    "a time's unit": (rows("t,lat,lon", lambda n: (200_001 * n, north(40 * n), 20)), lambda b: b.t[1] == 200_001),
    "a spreadsheet's date": (["t,x", "45365.50001157,1", "45365.50002315,1"], lambda b: b.t[0] > 1e9),
    "day or month": (["t,x", "01/02/1970 00:00,1"], lambda b: b.t[0] == 86400),
    "a comma": (["t,x", '1,"1,234"'], lambda b: b.z[0, 0] == 1.234),
    "a zone": (["t,x", "1970-01-01 08:00:00 IST,1"], lambda b: b.t[0] == 9000),
    "an id that does not repeat": (
        rows("ID,t,lat,lon", lambda n: (n, n, north(5 * n), 20)),
        lambda b: len(set(b.id)) == 30,
    ),
    "a doubtful velocity": (travel("speed,heading", lambda n: (10, 90)), lambda b: b.velocity is not None),
    "no header": (["a,1,2,3", "a,2,3,4"], lambda b: b.z.tolist() == [[2, 3], [3, 4]]),
    "no header, and three columns": (["1,2,3", "2,3,4"], lambda b: b.z.tolist() == [[2, 3], [3, 4]]),
    "no header, and six columns": (["1,2,3,4,5,6", "2,3,4,5,6,7"], lambda b: b.t.tolist() == [1, 2]),
    "evident cells": (["S1,ONE", *(f"20000101,0{n}00,1{n}N,2W,5,6" for n in range(3))], lambda b: b.id == ["S1"] * 3),
    "rows that are lists": (
        json.dumps({"path": [[n, n, 2] for n in range(4)]}),
        lambda b: b.t.tolist() == [0, 1, 2, 3],
    ),
    "one of the lists": (DEEP["two kinds of list"], lambda b: len(b) == 6),
    "a list within": (DEEP["with places within"], lambda b: b.z[0, 0] == 1),
    "a list of another kind": (json.dumps({"a b": POINTS, "c": [{"t": 1, "x": 7, "y": 8}]}), lambda b: not b.geodetic),
    "after a long list": (
        json.dumps({"points": [POINTS[0] | {"note": "a" * 2000}] * 600, "more": POINTS}),
        lambda b: len(b) == 3,
    ),
    "ignored boxes": (["1,1,5,5,4,4,1,1,1", "1,2,9,9,4,4,0,7,1"], lambda b: b.id == ["1", "2"]),
    "waypoints": (GPX + "</trk></gpx>", lambda b: b.z[0, 0] == 1),
    "placemarks": (KML, lambda b: "a" not in b.id),
}


@pytest.mark.parametrize("name", CASES)
def test_every_suggested_flag_works_when_pasted(name, tmp_path, capsys):
    content, is_right = CASES[name]
    content = "\n".join(content) + "\n" if isinstance(content, list) else content
    (path := tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)

    def read(flags=""):
        with open_from_arguments(build_parser("run").parse_args(["run", str(path), *shlex.split(flags)])) as recording:
            return recording.read_all().batch

    try:
        assert not is_right(read()) or name == "evident cells"
        said = capsys.readouterr().err
    except KalmandError as error:
        said = str(error)
    batches = [read(flags) for flags in FLAGS.findall(said)]
    assert all(np.isfinite(batch.z[:, 0]).all() for batch in batches), said
    assert any(map(is_right, batches)), said


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (json.dumps({"fixes": POINTS, "plan": [{"lat": 1, "lon": 2}] * 5}), "5 positions in plan are left out"),
        (json.dumps([{"t": 1, "distance": 5, "speed": 3}]), "x=distance [a guess"),
        (json.dumps([{"t": 1, "x": 5, "y": 3, "other_positions": [1] * 12}]), "other_positions is a long list"),
        (KML.replace("</gx:Track>", f"<when>{iso(9)}</when></gx:Track>"), "no partner"),
    ],
)
def test_what_no_flag_can_take_is_told_too(load, notes, content, told):
    load(content)
    assert any(told in note for note in notes), notes
