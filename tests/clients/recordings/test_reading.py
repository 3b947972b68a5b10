"""Files as people save them read as the clean one does."""

import codecs
import csv
import gzip
import io
import json
import random
import sys
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalmand_clients.recordings import open_recording, read_all
from kalmand_clients.recordings.capture import CaptureWriter
from kalmand_protocols import NOT_GIVEN, KalmandError, encode
from tests.support import DATA, needs_data

CLEAN = "id,t,x,y\n007,1.5,1234.5,-2.25\n3e3078,2.5,0.1,4\nZoë,3.5,-7,8.125\n"
IDS, T, Z = ["007", "3e3078", "Zoë"], [1.5, 2.5, 3.5], [[1234.5, -2.25], [0.1, 4], [-7, 8.125]]
RECORDS = [{"id": name, "t": t, "x": x, "y": y} for name, t, (x, y) in zip(IDS, T, Z, strict=True)]
NOON = datetime(2024, 3, 14, 12, tzinfo=UTC).timestamp()


def parquet(columns):
    pq.write_table(pa.table(columns), sink := io.BytesIO())
    return sink.getvalue()


SAVED = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "crlf and empty rows": CLEAN.replace("\n", "\r\n\r\n") + ",,,\r\n  \r\n",
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "padding": CLEAN.replace(",", " , ").replace("id , t", 'ID , "Time"').replace("Zoë ", '"Zoë"'),
    "title": "Harbour survey,,,\n# exported today\n\n" + CLEAN,
    "units row": CLEAN.replace("y\n", "y\n,s,m,m\n"),
    "header again": CLEAN.replace("\nZ", "\nid,t,x,y\nZ"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "typography": CLEAN.replace("-2.25", "−2.25").replace("1234.5", '"1,234.5 m"'),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "json": json.dumps(RECORDS, indent=1),
    "json wrapped": json.dumps({"source": "test", "fixes": RECORDS}),
    "json columns": json.dumps({key: [record[key] for record in RECORDS] for key in RECORDS[0]}),
    "jsonl": "\n".join(map(json.dumps, RECORDS)),
    "messages": "\n".join(json.dumps({"id": r["id"], "t": r["t"], "z": [r["x"], r["y"]]}) for r in RECORDS),
    "parquet": parquet({key: [record[key] for record in RECORDS] for key in RECORDS[0]}),
}
SAVED["parquet gzip"] = gzip.compress(SAVED["parquet"], mtime=0)


@pytest.mark.parametrize("name", SAVED)
def test_however_saved(load, name):
    chunk = load(SAVED[name])
    assert (chunk.batch.id, chunk.batch.t.tolist(), chunk.batch.z.tolist()) == (IDS, T, Z)
    assert chunk.rows.tolist() == [0, 1, 2]


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"])))
    assert read_all("-").batch.id == IDS


def test_a_code_page_is_stated_and_can_be_named(load, notes):
    content = CLEAN.replace("Zoë", "Заря").encode("cp1251")
    load(content)
    assert "cp1252" in notes[0]
    assert load(content, encoding="cp1251").batch.id[2] == "Заря"


def test_full_precision(load):
    values = (np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-250, 250)).tolist()
    assert load("t,x\n" + "".join(f"{t},{x!r}\n" for t, x in enumerate(values))).batch.z[:, 0].tolist() == values


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14T12:00:00.25Z",
        "2024-03-14 12:00:00.250",
        "2024-03-14T17:30:00.25+05:30",
        "2024-03-14 08:00:00.25 -0400",
        "2024/03/14 12:00:00.25 UTC",
        "14/03/2024 12:00:00.25",
        "3/14/2024 12:00:00.25 PM",
        "14.03.24 12:00:00,25",
        "Thu, 14 Mar 2024 12:00:00.25 GMT",
        "March 14, 2024 12:00:00.25",
        "20240314T120000.25Z",
        *(f"{int(NOON)}{tail}" for tail in (".25", "250", "250000", "250000000")),
    ],
)
def test_times(load, text):
    assert load(f"time;x\n{text};1\n").batch.t[0] == NOON + 0.25


def test_times_that_need_telling(load):
    assert load("time,x\n2024-03-14 13:00:00,1\n", timezone="Europe/Paris").batch.t[0] == NOON
    assert load("date,time,x\n2024-03-14,12:00:00,1\n").batch.t[0] == NOON
    assert load("time,x\n23:59:59,1\n00:00:01,1\n").batch.t.tolist() == [86399, 86401]
    assert load("time_ms,x\n1500,1\n").batch.t[0] == 1.5
    assert load("t,x\n45365.5,1\n", units={"time": "days"}).batch.t[0] == NOON
    assert load("t,x\n01/02/1970,1\n", date_order="mdy").batch.t[0] == 86400
    assert (
        load(parquet({"t": pa.array([int(NOON) * 1000], pa.timestamp("ms", "Asia/Tokyo")), "x": [1]})).batch.t == NOON
    )


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("t,x\n01/02/2024 10:00,1\n", "--date-order"),
        ("t,x\n45365.50001157,1\n45365.50002315,1\n", "time=days"),
        ('t,x\n1,"1,234"\n', "--decimal"),
        ("a,1,2,3\na,2,3,4\n", "--header"),
        ("when,x,y\n1,2,3\n", "--time"),
        ("t,a,b\n1,2,3\n", "--lat"),
        ("t,lat\n1,2\n", "--lon"),
        ("t,range,azimuth\n1,2,3\n", "--sensor"),
        ("t,x\nsoon,far\n", "no row"),
        ("id,t,x\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "CSV"),
        (SAVED["gzip"][:-12], "cut short"),
        (SAVED["parquet"][:-12], "cut short"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
    ],
)
def test_what_is_unclear_is_asked(load, content, advice):
    with pytest.raises(KalmandError, match=advice):
        load(content)


def test_flags_override(load):
    options = {"header": ["a", "b", "c", "d"], "columns": {"id": "a", "time": "b", "x": "d"}, "units": {"x": "km"}}
    batch = load("k,1,2,3\n", **options).batch
    assert (batch.id, batch.z.tolist()) == (["k"], [[3000]])
    assert load(CLEAN, columns={"id": "none"}).batch.id == ["track"] * 3


@pytest.mark.parametrize(
    "content",
    [
        "UTC,Latitude (deg),LONGITUDE,Altitude [ft]\n1,50.5,-1.25,1000\n",
        'Timestamp,Callsign,Position,Altitude,Speed,Direction\n1,AB1,"50.5,-1.25",1000,200,90\n',
        "t,lat,lon,alt_km\n1,50°30'N,1° 15.0' W,0.3048\n",
        '{"t": 1, "gps": {"lat": 50.5, "lng": -1.25, "ele": 304.8}}',
        '{"type": "FeatureCollection", "features": [{"type": "Feature", "properties": {"t": 1},'
        '"geometry": {"type": "Point", "coordinates": [-1.25, 50.5, 304.8]}}]}',
        '<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg><trkpt lat="50.5" lon="-1.25">'
        "<ele>304.8</ele><time>1970-01-01T00:00:01Z</time></trkpt></trkseg></trk></gpx>",
        "MSG,3,1,1,4CA2D6,1,1970/01/01,00:00:01.000,1970/01/01,00:00:01.000,,1000,,,50.5,-1.25,,,0,0,0,0\n",
        "$GPGSV,1,1,00\n$GPGGA,000001,5030.000,N,00115.000,W,1,08,0.9,304.8,M,,M,,\n",
    ],
)
def test_places(load, content):
    batch = load(content).batch
    assert batch.geodetic
    assert_allclose([[*batch.t, *batch.z[0]]], [[1, 50.5, -1.25, 304.8]], rtol=1e-14)


def test_an_assumed_unit_is_stated(load, notes):
    assert load("t,lat,lon,altitude\n1,2,3,100\n").batch.z[0, 2] == 100
    assert load("t,lat,lon,altitude,icao24,groundspeed\n1,2,3,100,a,5\n").batch.z[0, 2] == 30.48
    assert "m assumed" in notes[0] and "ft assumed" in notes[1]


def test_other_roles(load):
    chunk = load("t,sensor,x,y,sigma_x,sigma_y,true_x,true_y\n1,a,2,3,4,5,6,7\n")
    assert (chunk.batch.sensor, chunk.batch.sigma.tolist(), chunk.truth.tolist()) == (["a"], [[4, 5]], [[6, 7]])
    partly = load("t,x,sigma\n1,2,\n2,2,nan\n").batch
    assert partly.sigma[0, 0] == NOT_GIVEN and np.isnan(partly.z[:, 0]).tolist() == [False, True]
    radar = load("t,el,az,range_km,doppler\n1,2,3,4,5\n", sensor="radar").batch
    assert (radar.sensor, radar.z.tolist()) == ("radar", [[4000, 3, 2, 5]])
    ships = "t,mmsi,lat,lon,SOG,COG\n1,7,50,0,10,90\n2,7,50,0,10,360\n"
    assert load(ships).batch.velocity is None
    assert_array_equal(load(ships, velocity=None).batch.velocity, load(ships, velocity=True).batch.velocity)
    assert_allclose(load(ships, velocity=True).batch.velocity, [[18520 / 3600, 0, np.nan], [np.nan] * 3], atol=1e-12)


def test_a_bad_row_keeps_its_place_and_names_its_line(load, notes):
    text = 'id,t,x,note\na,1,1,\n\na,soon,2,\na,3,3,"two\nlines"\nb,4,oops,\na,5,5,,9\na,6,6,5" wide\n,7,7,\na,8\n'
    batch = load(text).batch
    assert batch.id == ["a", "a", "a", "b", "a", "a", "", "a"]
    assert_array_equal(batch.z[:, 0], [1, np.nan, 3, np.nan, np.nan, 6, np.nan, np.nan])
    assert [note.split(": ")[1] for note in notes[:-1]] == [f"line {n}" for n in (4, 7, 8, 10, 11)]


def test_a_large_file_streams_and_complains_within_bounds(load, notes):
    rows = [f'{n % 7},{n},{"bad" if n > 150_000 else n},"a\nb"' for n in range(150_100)]
    recording = load("id,t,x,note\n" + "\n".join(rows), open_recording)
    assert max(map(len, recording)) <= 16384
    assert_array_equal(recording.read_all().batch.z[:150_001, 0], np.arange(150_001))
    assert (recording.bad_rows, len(notes)) == (99, 22)
    assert "line 300004:" in notes[0]


def test_damaged_json_costs_one_row(load, notes):
    text = '[{"t":1,"x":1},\n{"t":2,"x":},\n{"t":3,"x":3,"sigma":2},\n{"t":4,'
    assert_array_equal(load(text).batch.z[:, 0], [1, np.nan, 3, np.nan])
    assert "line 2" in notes[0] and "line 4" in notes[1]


BY_TIME = [(name, t + offset) for t in range(20) for name, offset in (("a", 0), ("b", 0.5))]


@pytest.mark.parametrize(
    ("rows", "fed"),
    [
        (sorted(BY_TIME), BY_TIME),
        (BY_TIME[::-1], BY_TIME),
        (sorted(BY_TIME, reverse=True), BY_TIME),
        ([*BY_TIME[:9], ("a", 1.25), *BY_TIME[9:]], None),
        ([*BY_TIME[:9], ("a", 4e9), *BY_TIME[9:]], None),
        (BY_TIME * 2, None),
        (BY_TIME[::2] * 2, None),
    ],
    ids=["grouped", "newest first", "both", "late", "wild", "starts over", "one target starts over"],
)
def test_order(load, rows, fed):
    chunk = load("id,t,x\n" + "".join(f"{name},{t},{row}\n" for row, (name, t) in enumerate(rows)))
    assert list(zip(chunk.batch.id, chunk.batch.t, strict=True)) == (fed or rows)
    assert_array_equal(chunk.rows, chunk.batch.z[:, 0])


def test_scans_are_whole_across_blocks(load):
    text = "t,x,y\n" + "".join(f"{'?' if n == 5 else n // 7000},{n},0\n" for n in range(21000))
    scans = [chunk.batch for chunk in load(text, open_recording, scans=True)]
    assert [(scan.id, scan.scan_time, len(scan)) for scan in scans] == [(None, t, 7000) for t in range(3)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_capture_that_was_cut_short(load, notes, pack):
    messages = [{"id": "a", "t": 1, "z": [2]}, {"t": 2, "z": [], "scan": True}, {}, {"id": "b", "t": 3, "z": [4, 5]}]
    frames = [*map(encode, messages), random.Random(0).randbytes(99)]
    CaptureWriter(file := io.BytesIO()).write(9.0, ["radar"] * len(frames), frames)
    batches = [chunk.batch for chunk in load(pack(file.getvalue())[:-30], open_recording)]
    assert [(b.id, b.sensor, b.scan_time) for b in batches] == [
        (["a"], "radar", None),
        (None, "radar", 2),
        (["b"], "radar", None),
    ]
    assert "message 3" in notes[0] and "cut short" in notes[1]


def test_mutated_files_give_rows_or_a_message(mutate):
    assert mutate(SAVED.values()) == {True, "message"}


@needs_data
def test_real_recordings_open_with_no_options():
    chunks = {path.name: read_all(path) for path in [*DATA.glob("*.csv"), *DATA.glob("*.gz"), *DATA.glob("*.nmea")]}
    assert all(np.isfinite(chunk.batch.z[:, :2]).all() for chunk in chunks.values())
    assert all(read_all(path).batch.z.shape[1] == 2 for path in DATA.glob("paths/*.csv"))
    assert (len(chunks["solent_ais.csv"]), len(set(chunks["solent_ais.csv"].batch.id))) == (18623, 91)
    with (DATA / "opensky_uk.csv").open() as file:
        states = list(csv.DictReader(file))
    assert chunks["opensky_uk.csv"].batch.id == [state["icao24"] for state in states]
    assert chunks["opensky_uk.csv"].batch.t.tolist() == [float(state["lastposupdate"]) for state in states]
    assert chunks["adsb_noisy_landing.json.gz"].batch.z[0, 2] == 14150 * 0.3048
