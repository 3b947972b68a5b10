"""One short path, in each format that people bring."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile
from datetime import UTC, date, datetime, time

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from kalmand.cli.recording_flags import FORMATS
from kalmand_clients.recordings import open_recording
from kalmand_clients.recordings.formats import READERS
from kalmand_protocols import KalmandError

START = 1710489600
PATH = [(START + n, -33.5 - n / 1000, -70.25, 304.8) for n in range(3)]
T, LAT, LON, ALT = map(list, zip(*PATH, strict=True))


def iso(t):
    return datetime.fromtimestamp(t, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def each(template):
    return "".join(template.format(t=iso(t), lat=lat, lon=lon, alt=alt, n=t - START) for t, lat, lon, alt in PATH)


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def unzipped(content):
    archive = zipfile.ZipFile(io.BytesIO(content))
    return {name: archive.read(name) for name in archive.namelist() if not name.startswith("docProps")}


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return zipped(unzipped(file.getvalue()))  # without the time of writing


def parquet(columns, store_schema=True, **geometry):
    geo = {"geo": json.dumps({"primary_column": "geometry", "columns": {"geometry": geometry}})} if geometry else {}
    pq.write_table(pa.table(columns).replace_schema_metadata(geo), file := io.BytesIO(), store_schema=store_schema)
    return file.getvalue()


KML_TRACK = "<gx:Track>" + each("<when>{t}</when>") + each("<gx:coord>{lon} {lat} {alt}</gx:coord>") + "</gx:Track>"
KML_POINTS = each(
    "<Placemark><name>{t}</name><TimeStamp><when>{t}</when></TimeStamp>"
    "<Point><coordinates> {lon},{lat},{alt} </coordinates></Point></Placemark>"
)
KML = f'<?xml version="1.0"?><kml xmlns:gx="urn:gx">{KML_POINTS}<Placemark><name>a</name>{KML_TRACK}</Placemark></kml>'
TCX_POINTS = each(
    "<Trackpoint><Time>{t}</Time><Position><LatitudeDegrees>{lat}</LatitudeDegrees><LongitudeDegrees>{lon}"
    "</LongitudeDegrees></Position><AltitudeMeters>{alt}</AltitudeMeters></Trackpoint>"
    "<Trackpoint><Time>{t}</Time></Trackpoint>"
)
FLIGHT = {
    "identification": {"id": "1f", "callsign": "AB12"},
    "airport": {"origin": {"position": {"latitude": 9.5, "longitude": 19.5}}},
}
PLAYBACK = [{"latitude": a, "longitude": o, "altitude": {"feet": 1000}, "timestamp": t} for t, a, o, _ in PATH]
SHEET = [["Survey"], [], ["date", "time", "lat", "lon", "alt", "note"]]
SHEET += [[date(2024, 3, 15), time(8, 0, t - START), *place, 'a\t"b\n'] for t, *place in PATH]
FILES = {
    "xlsx": workbook(notes=[["About this"]], fixes=SHEET),
    "kml track": KML,
    "kml points": f"<kml><Folder><name>Route</name>{KML_POINTS}</Folder></kml>",
    "kmz": zipped({"icon.png": b"", "doc.kml": KML}),
    "zip": zipped({"__MACOSX/._a.csv": b"", "a.csv": "t,lat,lon,alt\n" + each("{t},{lat},{lon},{alt}\n")}),
    "tcx": f"<TrainingCenterDatabase><Activity><Id>a</Id>{TCX_POINTS}</Activity></TrainingCenterDatabase>",
    "igc": "AXXX001\r\nHFDTEDATE:150324,01\r\nI013638FXA\r\n"
    + "".join(f"B08000{n}33{30000 + 60 * n}S07015000WA0025000305007\r\n" for n in range(3)),
    "geolife": "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n0\n"
    + each("{lat},{lon},0,1000,45366.33,2024-03-15,08:00:0{n}\n"),
    "readsb": json.dumps(
        {"icao": "abc123", "t": "B738", "timestamp": START, "trace": [[t - START, a, o, 1000] for t, a, o, _ in PATH]}
    ),
    "flightradar playback": json.dumps({"result": {"response": {"data": {"flight": FLIGHT | {"track": PLAYBACK}}}}}),
    "flightradar trail": json.dumps(
        FLIGHT | {"trail": [{"lat": a, "lng": o, "alt": 1000, "ts": t} for t, a, o, _ in PATH[::-1]]}
    ),
    "a list deep down": json.dumps({"a": {"tags": [{"b": 1}], "c": {"fixes": PLAYBACK}}}),
    "a list of flights": json.dumps([{"id": "a", "tracks": PLAYBACK}]),
    "geojson line": json.dumps(
        {
            "type": "Feature",
            "properties": {"coordTimes": list(map(iso, T))},
            "geometry": {"type": "LineString", "coordinates": list(zip(LON, LAT, ALT, strict=True))},
        }
    ),
    "parquet date and time": parquet(
        {"time": [time(8, 0, n) for n in range(3)], "date": [date(2024, 3, 15)] * 3, "lat": LAT, "lon": LON, "alt": ALT}
    ),
    "geoparquet points": parquet(
        {"t": T, "geometry": [{"x": o, "y": a, "z": h} for _, a, o, h in PATH]}, encoding="point"
    ),
    "geoparquet wkb": parquet(
        {"t": T, "geometry": [struct.pack(">BIddd", 0, 1001, o, a, h) for _, a, o, h in PATH]}, encoding="WKB"
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_path(load, name):
    batch = load(FILES[name]).batch
    assert batch.geodetic and len(set(batch.id)) == 1 and batch.t.tolist() == T
    assert_allclose(batch.z[:, :2], np.c_[LAT, LON], rtol=1e-12)
    assert_allclose(batch.z[:, 2], ALT, atol=0.25)


def test_the_flag_offers_every_format():
    assert FORMATS.split() == [*READERS, "asterix"]


def test_a_projected_geometry_is_a_plane(load):
    points = [struct.pack("<BIdd", 1, 1, 500_000, 7e6 + n) for n in range(3)]
    batch = load(parquet({"t": T, "geometry": points}, encoding="WKB", crs={"type": "ProjectedCRS"})).batch
    assert not batch.geodetic and batch.z[2].tolist() == [500_000, 7_000_002]


def test_a_sheet_can_be_named(load):
    content = workbook(one=[["t", "x"], [1, 2]], two=[["t", "x"], [datetime(2024, 3, 15, 8), 3.5]])
    assert (load(content).batch.z[0, 0], load(content, sheet="two").batch.t[0]) == (2, START)
    with pytest.raises(KalmandError, match="'one', 'two'"):
        load(content, sheet="three")


def test_gpx_tracks_of_one_name_and_points_without_a_fix(load, notes):
    points = each('<trkpt lat="{lat}" lon="{lon}"><time>{t}</time><hdop>2</hdop></trkpt>')
    track = f'<trk><name>Run</name>{points}<trkpt lat="1" lon="1"><time>{iso(0)}</time><fix>none</fix></trkpt></trk>'
    batch = load(f"<gpx>{track}{track}</gpx>", order="file").batch
    assert (batch.id, batch.sigma[0, 0]) == (["Run"] * 3 + ["Run #2"] * 3, 6)
    assert "2 points without a fix" in notes[0]


def test_igc_passes_midnight_and_falls_back_on_the_barometer(load, notes):
    fixes = [f"B{clock}5000000N00100000EA0025000000" for clock in ("235959", "000001")]
    batch = load(["HFDTE140324", fixes[0], "B0000005000", fixes[1]]).batch
    assert ((batch.t - START).tolist(), batch.z[0, 2]) == ([-28801, -28799], 250)
    assert "line 3" in notes[0]


def test_mot_detections_are_scans_of_centres(load):
    lines = ["1,-1,100,80,60,200,0.9,-1,-1,-1", "1,-1,300,80,60,200,0.9,-1,-1,-1", "2,-1,102,80,60,200,0.9,-1,-1,-1"]
    first, second = (chunk.batch for chunk in load(lines, open_recording))
    assert (first.id, first.z.tolist(), second.scan_time) == (None, [[130, 180], [330, 180]], 2)
    assert load(["1,7,100,80,60,200,1,1,0.5"]).batch.id == ["7"]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xd0\xcf\x11\xe0\xa1", r"\.xls\)"),
        (b"\x0e\x10\0\0\0\0\0\0.FIT", "FIT"),
        (b"ULog\x01\x12\x35", "ULog"),
        (b"SQLite format 3\0", "GeoPackage"),
        (b"\x89HDF\r\n", "NetCDF"),
        (zipped({"content.xml": "", "mimetype": ""}), "OpenDocument"),
        (zipped({"a.shp": "", "a.dbf": ""}), "shapefile"),
        (zipped({"a.csv": "", "b.csv": ""}), "2 files"),
        ("<!-- <gpx> --><osm></osm>", "<osm>"),
        ("<kml><LineString><coordinates>1,2 3,4</coordinates></LineString></kml>", "no points with times"),
        (parquet({"t": [1], "geometry": [struct.pack("<BII", 1, 2, 0)]}, encoding="WKB"), "lines or areas"),
    ],
)
def test_what_is_not_read_is_refused_by_its_name(load, content, name):
    with pytest.raises(KalmandError, match=name):
        load(content)


def test_mutated_files_give_rows_or_a_message(mutate):
    assert mutate(FILES.values()) == {True, "message"}


def swollen(name, start, filler, end, others=None, megabytes=400):
    """A small archive with a large member."""
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for other, content in (others or {}).items():
            if other != name:
                archive.writestr(other, content)
        with archive.open(name, "w") as member:
            member.write(start)
            for _ in range(megabytes):
                member.write(filler * (1_000_000 // len(filler)))
            member.write(end)
    return file.getvalue()


BOMBS = {
    "kmz": lambda: swollen("doc.kml", b"<kml><name>", b"a", b"</name></kml>"),
    "xlsx": lambda: swollen("xl/sharedStrings.xml", b"<sst>", b"<si/>", b"</sst>", unzipped(FILES["xlsx"]), 30),
    "xlsx row": lambda: swollen("xl/worksheets/sheet1.xml", b"<row>", b"<c/>", b"</row>", unzipped(FILES["xlsx"]), 30),
    "xlsx sheet": lambda: swollen("xl/worksheets/sheet1.xml", b"", b"<row></row>", b"", unzipped(FILES["xlsx"]), 50),
    "json.gz": lambda: gzip.compress(b'{"a":{"b":"') + gzip.compress(b"a" * 1_000_000) * 400,
    "parquet.gz": lambda: gzip.compress(b"PAR1") + gzip.compress(b"\0" * 1_000_000) * 400,
}
UNDER_A_CAP = """
import resource, sys, openpyxl, psutil, pyarrow.parquet
from kalmand_clients.recordings import read_all
pyarrow.array([1])
resource.setrlimit(resource.RLIMIT_DATA, [psutil.Process().memory_info().data + 250_000_000] * 2)
for path in sys.argv[1:]:
    try:
        read_all(path)
    except Exception as error:
        print(repr(error))
"""


def test_what_unpacks_to_too_much_is_refused_under_a_memory_cap(tmp_path):
    for name, make in BOMBS.items():
        (tmp_path / name).write_bytes(make())
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *BOMBS], cwd=tmp_path, capture_output=True, text=True)
    assert ["--max-unpacked" in line for line in done.stdout.splitlines()] == [True] * len(BOMBS), done


def test_the_limit_can_be_set(load):
    with pytest.raises(KalmandError, match="unpacks to more"):
        load(FILES["zip"], max_unpacked=1e-5)
