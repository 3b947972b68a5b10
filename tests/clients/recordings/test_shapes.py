"""Tables and documents that do not have one plain position in each row."""

import json
import struct
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyproj
import pytest
from numpy.testing import assert_allclose

import kalmand
from kalmand_protocols import KalmandError
from tests.clients.recordings.test_formats import START, iso, parquet, workbook
from tests.clients.recordings.test_meaning import DEGREE, north, rows

N = range(8)


def paths(batch):
    """Each id's first position, and its velocity."""
    ids = np.array(batch.id)
    return {
        name: (z[0].round(6).tolist(), ((z[-1] - z[0]) / (t[-1] - t[0])).round(6).tolist())
        for name in dict.fromkeys(batch.id)
        for t, z in [(batch.t[ids == name], batch.z[ids == name])]
    }


def lines(head, row):
    return [*head, *(row.format(n=n, t=n / 50, a=1 + n / 25, mm=1000 + 40 * n) for n in N)]


ARM_AND_LEG = {"arm": ([1, 2, 3], [2, 0, 0]), "leg": ([4, 5, 6], [0, 0, 0])}
ACROSS = {
    "suffixes": lines(["t,arm_x,arm_y,arm_z,leg_x,leg_y,leg_z"], "{t},{a},2,3,4,5,6"),
    "prefixes, by axis": lines(["t,X_arm,X_leg,Y_arm,Y_leg,Z_arm,Z_leg"], "{t},{a},4,2,5,3,6"),
    "camel case and units": lines(
        ["t,armX_mm,armY_mm,armZ_mm,legX_mm,legY_mm,legZ_mm"], "{t},{mm},2000,3000,4000,5000,6000"
    ),
    "beside velocities": lines(
        ["t,arm.vel.x,arm.vel.y,arm.pos.x,arm.pos.y,arm.pos.z,leg.pos.x,leg.pos.y,leg.pos.z"], "{t},9,9,{a},2,3,4,5,6"
    ),
    "rotations first": lines(
        [
            "Take,walk,Length Units,Millimeters",
            ",Type" + ",Rigid Body" * 10,
            ",Name" + ",arm" * 7 + ",leg" * 3,
            ",ID" + ",7" * 7 + ",8" * 3,
            "," + ",Rotation" * 4 + ",Position" * 6,
            "Frame,Time (Seconds),X,Y,Z,W,X,Y,Z,X,Y,Z",
        ],
        "{n},{t},0,0,0,1,{mm},2000,3000,4000,5000,6000",
    ),
    "a rate alone, and units below": [
        *lines(
            ["Objects", "50", ",,arm,,,,,,leg,,,,,", "Frame,Sub Frame" + ",RX,RY,RZ,TX,TY,TZ" * 2],
            "{n},0,0,0,0,{mm},2000,3000,0,0,0,4000,5000,6000",
        ),
    ],
    "numbered axes under the names": lines(
        [
            "DataRate\tNumMarkers\tUnits",
            "50\t2\tmm",
            "Frame#\tTime\tarm\t\t\tleg\t\t",
            "\t\tX1\tY1\tZ1\tX2\tY2\tZ2",
            "",
        ],
        "{n}\t{t}\t{mm}\t2000\t3000\t4000\t5000\t6000",
    ),
    "a stated frequency": lines(
        ["FREQUENCY\t50", "Frame\tarm X\tarm Y\tarm Z\tleg X\tleg Y\tleg Z"], "{n}\t{a}\t2\t3\t4\t5\t6"
    ),
    "a data frame's levels": lines([",arm,arm,arm,leg,leg,leg", ",x,y,z,x,y,z", "time,,,,,,"], "{t},{a},2,3,4,5,6"),
    "names over blanks": lines(["Period,Time [s],arm,,,leg,,"], "1,{t},{a},2,3,4,5,6"),
    "and a last delimiter": lines(["Period,Time [s],arm,,,leg,,,"], "1,{t},{a},2,3,4,5,6,"),
    "one name above each": lines([",arm,,,leg,,", "t,x,y,z,x,y,z"], "{t},{a},2,3,4,5,6"),
    "lists under names": json.dumps([{"t": n / 50, "all": {"arm": [1 + n / 25, 2, 3], "leg": [4, 5, 6]}} for n in N]),
    "a rate in the document": json.dumps(
        {"fps": 50, "frames": [{"frame": n, "arm": [1 + n / 25, 2, 3], "leg": [4, 5, 6]} for n in N]}
    ),
    "a workbook": workbook(
        take=[[None, "arm", None, None, "leg"], ["t", *"xyzxyz"], *([n / 50, 1 + n / 25, 2, 3, 4, 5, 6] for n in N)]
    ),
    "objects": json.dumps(
        [{"t": n / 50, "arm": {"x": 1 + n / 25, "y": 2, "z": 3}, "leg": {"x": 4, "y": 5, "z": 6}} for n in N]
    ),
    "lists of numbers": json.dumps([{"t": n / 50, "arm": [1 + n / 25, 2, 3], "leg": [4, 5, 6]} for n in N]),
    "lists in Parquet": parquet(
        {"t": [n / 50 for n in N], "arm": [[1 + n / 25, 2.0, 3.0] for n in N], "leg": [[4.0, 5.0, 6.0]] * 8}
    ),
    "a list in each frame": json.dumps(
        {
            "frames": [
                {"t": n / 50, "seen": [{"id": "arm", "pos": [1 + n / 25, 2, 3]}, {"id": "leg", "pos": [4, 5, 6]}]}
                for n in N
            ]
        }
    ),
    "one target beside a list": "\n".join(
        json.dumps({"t": n / 50, "arm": {"xyz": [1 + n / 25, 2, 3]}, "others": [{"id": "leg", "xyz": [4, 5, 6]}]})
        for n in N
    ),
    "beside rates under any name": lines(
        ["#t, arm_x [m], arm_y [m], arm_z [m], leg_x [m], leg_y [m], leg_z [m], b_x [rad s^-1], b_y [rad s^-1]"],
        "{t},{a},2,3,4,5,6,9,9",
    ),
    "a list for each target": json.dumps(
        {
            "arm": {"path": [{"t": n / 50, "pos": [1 + n / 25, 2, 3]} for n in N]},
            "leg": {"path": [{"t": n / 50, "pos": [4, 5, 6]} for n in N]},
        }
    ),
    "columns for each target": json.dumps(
        [
            {"name": "arm", "times": [n / 50 for n in N], "positions": [[1 + n / 25, 2, 3] for n in N]},
            {"name": "leg", "times": [n / 50 for n in N], "positions": [[4, 5, 6]] * 8},
        ]
    ),
}
ACROSS["a rate alone, and units below"].insert(4, "," + ",rad,rad,rad,mm,mm,mm" * 2)


@pytest.mark.parametrize("name", ACROSS)
def test_several_targets_in_a_row_or_a_record(load, name):
    assert paths(load(ACROSS[name]).batch) == ARM_AND_LEG


def test_a_pose_estimators_animals_and_parts(load):
    head = ["scorer" + ",net" * 6, "individuals" + ",m1" * 3 + ",m2" * 3, "bodyparts" + ",snout" * 6]
    text = [*lines([*head, "coords" + ",x,y,likelihood" * 2], "{n},{n},7,0.5,,,0.25"), "8,8,7,0.5,1,2,0.75"]
    batch = load(text, frame_rate=25, keep=["likelihood"]).batch
    assert batch.id == ["m1"] * 9 + ["m2"] and batch.t[-1] == 8 / 25
    assert batch.attributes["likelihood"][-2:] == [0.5, 0.75]


@pytest.mark.parametrize(
    "pose",
    [
        {"people": [{"pose_keypoints_2d": [1, 2, 0.9, 3, 4, 0.8, 5, 6, 0.7, 7, 8, 0.6]}]},
        {"keypoints": [[1, 2, 0.9], [3, 4, 0.8], [5, 6, 0.7], [7, 8, 0.6]]},
        {"landmarks": [{"x": x, "y": x + 1, "visibility": 1} for x in (1, 3, 5, 7)]},
    ],
)
def test_a_bodys_points_are_told_apart_by_their_order(load, pose):
    batch = load([json.dumps({"t": n} | pose) for n in N]).batch
    assert batch.id[:5] == list("01230") and batch.z[:4].tolist() == [[1, 2], [3, 4], [5, 6], [7, 8]]


def test_a_header_that_fits_is_not_split_at_its_spaces(load):
    with pytest.raises(KalmandError, match="several columns may be the position"):
        load(["t, a_x [m], a_y [m], b_x [km], b_y [km], c_x [m], c_y [m], d_x [m], d_y [m]", "1,2,3,4,5,6,7,8,9"])


def test_targets_beside_an_id_are_its_parts(load):
    text = lines(["track,frame_idx,head.x,head.y,neck.x,neck.y,tail.x,tail.y"], "fly,{n},1,2,3,4,5,6")
    assert load(text).batch.id[:3] == ["fly/head", "fly/neck", "fly/tail"]
    assert load(text, positions="tail").batch.z.tolist() == [[5, 6]] * 8
    with pytest.raises(KalmandError, match="'head', 'neck', 'tail'"):
        load(text, positions="wing")


def test_numbered_vehicles_across_a_row(load):
    batch = load(rows("t,car1_lat,car1_lon,car2_lat,car2_lon", lambda n: (n, north(n), 20, north(n), 21))).batch
    assert (batch.id[:2], batch.z[:2, 1].tolist()) == (["car1", "car2"], [20, 21])


def test_a_data_frame_with_targets_across_keeps_its_index():
    frame = pd.DataFrame({"t": [1, 2], "a_x": [0, 1], "a_y": 0, "b_x": [5, None], "b_y": 5}, index=["p", "q"])
    found = kalmand.track(frame, filter="kalman", notify=lambda _: None)
    assert (list(found.index), list(found["id"])) == (list("ppqq"), list("abab"))


def test_a_further_table_is_named_and_left(load, notes):
    first = ACROSS["a rate alone, and units below"]
    assert paths(load([*first, "", "Segments", *first[1:]]).batch) == ARM_AND_LEG
    assert "'Segments'" in notes[0]


def test_a_sparse_row_of_units_names_no_targets(load):
    assert load(["time,n,mode,k,x,y", ",-,,-,,-", "1,7,8,9,2,3"]).batch.z.tolist() == [[2, 3]]


def test_boxes_may_have_spaces_after_their_commas(load):
    assert load(["1, 1, 5, 5, 4, 4, 1, 1, 1", "1, 2, 9, 9, 4, 4, 0, 7, 1"]).batch.z.tolist() == [[7, 7]]


def test_an_orientation_is_no_position(load):
    head = "t,pose.orientation.x,pose.orientation.y,pose.orientation.z,pose.position.x,pose.position.y"
    assert load([head, "1,0.1,0.2,0.3,4,5"]).batch.z.tolist() == [[4, 5]]


@pytest.mark.parametrize("head", [["s,km,km", "t,x,y"], ["t,x,y", "[s],[km],[km]"], ["Units: km", "t,x,y"]])
def test_units_above_or_below_the_names(load, head):
    assert load([*head, "1,2,3"], columns={"x": "x", "y": "y"}, keep=["y"]).batch.z.tolist() == [[2000, 3000]]


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("stamp.sec,stamp.nanosec", lambda n: (START + n // 4, n % 4 * 250_000_000), {}),
        ("tv_sec,tv_usec", lambda n: (START + n // 4, n % 4 * 250_000), {}),
        ("time,h.stamp.secs,h.stamp.nsecs", lambda n: (START + n / 3, START + n // 4, n % 4 * 250_000_000), {}),
        ("datetime,ms", lambda n: (iso(START + n // 4), n % 4 * 250), {}),
        ("year,month,day,hour,minute,second,millisecond", lambda n: (2024, 3, 15, 8, 0, n // 4, n % 4 * 250), {}),
        ("time_s,time_ms", lambda n: (START + n / 4, 1000 * START + 250 * n), {}),
        ("week,tow", lambda n: (2305, 460_818 + n / 4), {}),
        ("GWk,GMS", lambda n: (2305, 460_818_000 + 250 * n), {}),
        ("now,seen_pos", lambda n: (START + n, 0.75 * n), {}),
        (
            "t,rest",
            lambda n: (START + n // 4, n % 4 * 250),
            {"columns": {"time_fraction": "rest"}, "units": {"time_fraction": "ms"}},
        ),
        ("frame", lambda n: (4 * START + n,), {"frame_rate": 4}),
    ],
)
def test_a_time_in_two_parts(load, header, row, options):
    batch = load(rows(f"{header},x,y", lambda n: (*row(n), n, 0)), **options).batch
    assert (batch.t - START).tolist() == [n / 4 for n in range(30)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,seconds", lambda n: (iso(86400 * (n // 4))[:10], n % 4 * 21600)),
        ("doy,seconds", lambda n: (n // 4, n % 4 * 21600)),
        ("date,hour,minute,second", lambda n: (iso(86400 * (n // 4))[:10], n % 4 * 6, 0, 0)),
        ("date,elapsed", lambda n: (iso(21600 * n)[:10], 21600 * n)),
    ],
)
def test_a_day_and_a_time_within_it(load, header, row):
    assert load(rows(f"{header},x,y", lambda n: (*row(n), n, 0))).batch.t.tolist() == [21600 * n for n in range(30)]


def test_rows_are_frames_when_there_is_no_time(load):
    assert load("x,y\n1,2\n2,3\n", frame_rate=10).batch.t.tolist() == [0, 0.1]


def test_title_lines_name_the_targets(load):
    fixes = [f"19990901, {hour:02}00, , HU, {20 + hour / 12}N, 150.5E, 90, 950" for hour in (0, 6, 12)]
    batch = load(["WP01, FIRST, 3,", *fixes, "WP02, SECOND, 2,", *fixes[:2]], order="file").batch
    assert batch.id == ["WP01"] * 3 + ["WP02"] * 2 and batch.t[:2].tolist() == [936144000, 936165600]
    assert batch.z[1, :2].tolist() == [20.5, 150.5]


FIXES = [(START + 10 * n, north(50 * n), 20.0) for n in N]
DEEP = {
    "two kinds of list": {
        "segments": [
            {"startTime": iso(0), "path": [{"point": f"{a}°, {o}°", "time": iso(t)} for t, a, o in FIXES[:6]]}
        ],
        "raw": [{"wifi": {"timestamp": iso(0)}}]
        + [{"fix": {"LatLng": f"geo:{a},{o}", "timestamp": iso(t)}} for t, a, o in FIXES[6:]],
    },
    "an ordered pair": [{"t": t, "latlng": [a, o]} for t, a, o in FIXES],
    "a geometry": [{"t": t, "loc": {"type": "Point", "coordinates": [o, a]}} for t, a, o in FIXES],
    "streams": {"time": {"data": [t for t, _, _ in FIXES]}, "latlng": {"data": [[a, o] for _, a, o in FIXES]}},
    "rows under their times": {iso(t): {"lat": a, "lon": o} for t, a, o in FIXES},
    "beside a place of its own": {
        "time": 0,
        "centre": {"lat": 1, "lon": 2},
        "fixes": [{"time": t, "lat": a, "lon": o} for t, a, o in FIXES],
    },
    "with places within": [{"t": t, "lat": a, "lon": o, "masts": [{"lat": 1, "lon": 2}] * 2} for t, a, o in FIXES],
    "several lines": {
        "type": "Feature",
        "properties": {"coordTimes": [[t for t, _, _ in part] for part in (FIXES[:3], FIXES[3:])]},
        "geometry": {
            "type": "MultiLineString",
            "coordinates": [[[o, a] for _, a, o in part] for part in (FIXES[:3], FIXES[3:])],
        },
    },
    "a fourth coordinate": {
        "type": "Feature",
        "geometry": {"type": "LineString", "coordinates": [[o, a, None, t] for t, a, o in FIXES]},
    },
    "a moving feature": {
        "type": "Feature",
        "temporalGeometry": {
            "type": "MovingPoint",
            "datetimes": [iso(t) for t, _, _ in FIXES],
            "coordinates": [[o, a] for _, a, o in FIXES],
        },
    },
    "no device": {"locations": [{"device_id": "", "t": t, "lat": a, "lon": o} for t, a, o in FIXES]},
}
DEEP = {name: json.dumps(document) for name, document in DEEP.items()}
DEEP["after a stamp"] = [f'{iso(t)}\t*  \t{{"lat":{a},"lon":{o}}}' for t, a, o in FIXES]
DEEP["after a topic"] = [f'home/phone {{"tst":{t},"lat":{a},"lon":{o}}}' for t, a, o in FIXES]
DEEP["appended lists"] = [json.dumps([{"t": t, "lat": a, "lon": o}]) for t, a, o in FIXES]


@pytest.mark.parametrize("name", DEEP)
def test_positions_deep_in_json(load, name):
    batch = load(DEEP[name]).batch
    assert len(set(batch.id)) == 1
    assert_allclose(np.c_[batch.t, batch.z[:, :2]], FIXES, rtol=1e-14)


def projected(crs, form):
    to = pyproj.Transformer.from_crs("EPSG:4979", crs, always_xy=True)
    return [form(t, *to.transform(o, a, 100.0)) for t, a, o in FIXES]


def wkb(crs):
    return {
        "t": [t for t, _, _ in FIXES],
        "geometry": projected(crs, lambda t, x, y, _: struct.pack("<BIdd", 1, 1, x, y)),
    }


class Geometry(pa.ExtensionType):
    """Arrow writes it as Parquet's own type."""

    def __init__(self, crs):
        self.crs = crs
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps({"crs": self.crs}).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, serialized):
        return cls(json.loads(serialized)["crs"])


def native(crs):
    columns = wkb(crs)
    return parquet(columns | {"geometry": Geometry(crs).wrap_array(pa.array(columns["geometry"]))}, store_schema=False)


def feature(t, x, y, _):
    return {"type": "Feature", "properties": {"t": t}, "geometry": {"type": "Point", "coordinates": [x, y]}}


OLD_GEOJSON = {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}}
SYSTEMS = {
    "UTM": (["t,easting,northing", *projected("EPSG:32634", "{},{},{}".format)], "EPSG:32634"),
    "km": (["t,x_km,y_km", *projected("EPSG:3857", lambda t, x, y, _: f"{t},{x / 1e3},{y / 1e3}")], "EPSG:3857"),
    "earth-centred": (["t,x,y,z", *projected("EPSG:4978", "{},{},{},{}".format)], "EPSG:4978"),
    "text": (["t,geom", *projected("EPSG:3857", "{},SRID=3857;POINT({} {})".format)], None),
    "GeoParquet": (parquet(wkb("EPSG:3857"), crs=pyproj.CRS("EPSG:3857").to_json_dict()), None),
    "Parquet's own": (native("EPSG:3857"), None),
    "Parquet's own in degrees": (native("OGC:CRS84"), None),
    "GeoJSON": (json.dumps(OLD_GEOJSON | {"features": projected("EPSG:3857", feature)}), None),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_reference_system(load, name):
    batch = load(SYSTEMS[name][0], crs=SYSTEMS[name][1]).batch
    assert_allclose(np.c_[batch.t, batch.z[:, :2]], FIXES, rtol=0, atol=1e-7)
    assert batch.z[0, 2] == pytest.approx(100 if name == "earth-centred" else np.nan, nan_ok=True)


def test_without_pyproj_a_map_is_a_plane_and_that_is_told(load, notes, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert not load(SYSTEMS["GeoParquet"][0]).batch.geodetic and "kalmand[crs]" in notes[0]
    with pytest.raises(KalmandError, match=r"kalmand\[crs\]"):
        load(SYSTEMS["UTM"][0], crs="EPSG:32634")


def test_radians_show_by_the_reported_speed(load):
    text = rows("t,lat,lon,speed,track", lambda n: (n, *np.radians([-30, 120 + 3 * n / DEGREE / 0.866]), 3, np.pi / 2))
    batch = load(text, velocity=None).batch
    assert_allclose([*batch.z[0, :2], *batch.velocity[0, :2]], [-30, 120, 3, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("header", "cells", "velocity"),
    [
        ("velN,velE,velD", (10, 0, -2), [0, 10, 2]),
        ("vx,vy,vz", (0, 10, -2), [0, 10, np.nan]),
        ("vx,vy,vz", (10, 0, -2), None),
    ],
)
def test_components_of_velocity_are_used_if_the_positions_agree(load, header, cells, velocity):
    batch = load(rows(f"t,lat,lon,alt,{header}", lambda n: (n, north(10 * n), 20, 2 * n, *cells)), velocity=None).batch
    np.testing.assert_equal(None if batch.velocity is None else batch.velocity[0].tolist(), velocity)


def test_a_track_keeps_to_one_kind_of_height(load):
    text = ["hex,t,lat,lon,alt_baro,alt_geom", "a,1,5,6,1000,1500", "b,1,7,6,2000,", "a,2,5,6,1000,", "b,2,7,6,2000,"]
    batch = load(text, alt_reference="auto").batch
    assert_allclose(batch.z[:, 2] / 0.3048, [1500, 2000, np.nan, 2000])
    assert batch.attributes == {"alt_reference": ["ellipsoid", "pressure", None, "pressure"]}
    for column, given, kind in (("hMSL", "auto", "msl"), ("alt", "auto", "unknown"), ("alt", "msl", "msl")):
        assert load(f"t,lat,lon,{column}\n1,2,3,4\n", alt_reference=given).batch.attributes["alt_reference"] == [kind]


@pytest.mark.parametrize(("mode", "height"), [("clampToGround", np.nan), ("absolute", 0), ("", np.nan)])
def test_kml_has_a_height_only_if_it_is_absolute(load, mode, height):
    track = f"<Track><altitudeMode>{mode}</altitudeMode><when>{iso(0)}</when><coord>1 2 0</coord></Track>"
    np.testing.assert_equal(load(f"<kml><Placemark>{track}</Placemark></kml>").batch.z[0, 2], height)


def test_the_further_digits_of_igc(load):
    batch = load(["HFDTE150324", "I033637LAD3839LOD4040TDS", "B0800003330000S07015000WA002500030550755"]).batch
    assert_allclose([batch.t[0], *batch.z[0, :2]], [START + 0.5, -33.5 - 0.5 / 6e4, -70.25 - 0.75 / 6e4], rtol=1e-14)


def test_an_accent_is_one_however_it_is_composed(load):
    assert load("id,t,x\nZo\u00eb,1,1\nZoe\u0308,2,2\n").batch.id == ["Zo\u00eb"] * 2
