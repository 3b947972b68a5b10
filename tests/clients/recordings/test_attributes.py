"""Where attributes come from: kept columns, AIS static reports and callsigns."""

import io
import json
import threading

import pyais
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kalmand.cli.main import build_parser
from kalmand.cli.recording_flags import open_from_arguments
from kalmand_clients.feeds.ais import AisDecoder
from kalmand_clients.feeds.bridge import Bridge
from kalmand_clients.feeds.report import BadLine
from kalmand_clients.feeds.sbs import SbsDecoder
from kalmand_clients.recordings import open_recording
from kalmand_protocols import KalmandError
from tests.clients.sentences import CALLSIGN, NOON, ais, sbs, sealed, ship

ROWS = [
    "id,t,x,Ship Name,score,squawk,n,ok",
    "a,0,1,<b>Å</b>\0,0.5,0123,1,true",
    "a,1,2,,1,7700,,",
    "a,2,3,'=1+1,,,3,FALSE",
]
DAWN = {"name": "DAWN", "callsign": "MABC7", "class": "passenger", "length": 40, "width": 9}
SIZE = {"to_bow": 30, "to_stern": 10, "to_port": 4, "to_starboard": 5}


def voyage(name="DAWN", **fields):
    fields = {"type": 5, "mmsi": 235070762, "shipname": name, "callsign": "MABC7", "ship_type": 69, **SIZE, **fields}
    return pyais.encode_dict(fields, talker_id="AI", sentence_type="VDM")


def test_kept_columns_have_their_types_and_the_names_that_were_asked_for(tmp_path):
    (path := tmp_path / "rows.csv").write_text("\n".join(ROWS))
    args = build_parser("run").parse_args(["run", "--keep", "ship_name, score", "--keep", "squawk,n,ok", str(path)])
    with open_from_arguments(args) as recording:
        attributes = recording.read_all().batch.attributes
    assert args.keep == list(attributes) == ["ship_name", "score", "squawk", "n", "ok"]
    expected = [["<b>Å</b>", None, "=1+1"], [0.5, 1.0, None], ["0123", "7700", None], [1, None, 3], [True, None, False]]
    assert repr(list(attributes.values())) == repr(expected)


def test_a_column_has_one_type_throughout_and_follows_its_rows(load):
    rows = ["t;x;code;w", *(f"{t};{t};{t};0,5" for t in range(70_000, 0, -1)), "0;0;zero;1"]
    attributes = load(rows, keep="code,w").batch.attributes
    assert attributes["code"][:2] + attributes["code"][-1:] == ["zero", "1", "70000"]
    assert attributes["w"][:2] == [1.0, 0.5]


def test_detections_keep_their_scores(load):
    rows = ["t,x,y,score", "0,1,1,0.9", "0,5,5,0.2", "1,,,", "2,1,2,0.8"]
    scans = load(rows, lambda *words: list(open_recording(*words)), scans=True, keep=["score"])
    assert [scan.batch.attributes["score"] for scan in scans] == [[0.9, 0.2], [], [0.8]]


def test_typed_formats_and_what_cannot_be_kept(load):
    columns = {"t": [0, 1], "x": [1, 2], "score": [0.1, float("nan")], "tags": [[1], [2]]}
    pq.write_table(pa.table(columns), file := io.BytesIO())
    records = json.dumps([{"t": 0, "x": 1, "score": 0.1}, {"t": 1, "x": 2, "score": None}])
    for content in (file.getvalue(), records):
        assert load(content, keep=["score"]).batch.attributes == {"score": [0.1, None]}
    assert load(ROWS).batch.attributes is None
    with pytest.raises(KalmandError, match=r"no column 'colour' to keep; there are .*score"):
        load(ROWS, keep=["colour"])
    with pytest.raises(KalmandError, match="'tags'"):
        load(file.getvalue(), keep=["tags"])


def test_an_ais_log_names_a_ship_from_its_first_row_until_it_is_renamed(load):
    lines = [ship(0), ship(1, mmsi=2), *voyage(), ship(10), *voyage("DUSK"), ship(20), *voyage("GHOST", mmsi=3)]
    batch = load(lines, keep=["name"]).batch
    names = {"name": ["DAWN", None, "DAWN", "DUSK"]}
    assert batch.attributes == {key: [value, None, value, value] for key, value in DAWN.items()} | names
    assert load([ship(0)]).batch.attributes is None


def test_callsigns_in_logs_and_traces(load):
    batch = load([sbs(0), CALLSIGN, sbs(1), sbs(2), sbs(2, address="ABC124")]).batch
    assert batch.attributes == {"callsign": [None, "BAW12", "BAW12", None]}
    trace = [[t, 50 + t / 1e3, 1, 900, None, None, 0, 0, {"flight": "BAW12 "} if t == 1 else None] for t in range(3)]
    batch = load(json.dumps({"icao": "abc123", "timestamp": NOON, "trace": trace})).batch
    assert batch.attributes == {"callsign": [None, "BAW12", "BAW12"]}


class Sent(list):
    send_batch = list.append


def bridged(decoder, lines):
    Bridge(decoder, sent := Sent(), print).run([lines], threading.Event())
    return sent


def test_a_live_static_report_is_a_batch_without_positions():
    parts = ais(type=24, partno=0, shipname="DAWN"), ais(type=24, partno=1, callsign="MABC7", ship_type=60, **SIZE)
    for lines in (voyage(), voyage()[:1], parts):
        stamped = [f"\\{sealed(f'c:{NOON}')}\\{line}" for line in lines]
        static, fixes = bridged(AisDecoder(), [*stamped, ship(1), ship(2)])
        assert static.z is None and static.geodetic and static.id[-1] == "235070762" and static.t[-1] == NOON
        assert {key: next(filter(None, column)) for key, column in static.attributes.items()} == DAWN
        assert fixes.attributes == {key: [value, None] for key, value in DAWN.items()}  # its track may be new
    (fixes,) = bridged(SbsDecoder(), [CALLSIGN, sbs(1), sbs(2)])
    assert fixes.attributes == {"callsign": ["BAW12", None], "alt_reference": ["pressure"] * 2}


def test_an_extended_class_b_report_names_its_ship(load):
    batch = load([ship(0), ship(1, type=19, shipname="DAWN", ship_type=36, to_bow=9, to_stern=3)]).batch
    assert batch.attributes == {"name": ["DAWN"] * 2, "class": ["sailing"] * 2, "length": [12] * 2}


@pytest.mark.parametrize(("flags", "kind"), [(0, "msl"), (0x80, "pressure")])
def test_a_rescue_aircraft_says_what_it_is(flags, kind):
    (fixes,) = bridged(AisDecoder(), [ship(0, type=9, alt=300, reserved_1=flags)])
    assert fixes.attributes == {"domain": ["air"], "alt_reference": [kind]}


def test_a_static_report_says_nothing_that_it_does_not_know():
    tender = ais(type=24, partno=1, mmsi=982351234, mothership_mmsi=235070762, callsign="T1")
    assert AisDecoder().decode(tender, NOON)[0].attributes == {"callsign": "T1"}
    assert AisDecoder().decode(ais(type=24, partno=0, shipname=""), NOON) == []
    with pytest.raises(BadLine, match="cut short"):
        AisDecoder().decode(sealed(f"!AIVDM,1,1,,A,{voyage()[0].split(',')[5][:25]},0"), NOON)
