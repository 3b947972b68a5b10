"""The export formats, read back by tshark, pynmea2 and an XML parser."""

import socket
from xml.etree import ElementTree

import numpy as np
import pynmea2
import pytest

from kalmand_clients.export.cat062 import Cat062
from kalmand_clients.export.cot import CursorOnTarget
from kalmand_clients.export.nmea import Nmea
from kalmand_clients.export.outlets import open_outlet
from kalmand_clients.export.tracks import Tracks
from kalmand_clients.feeds.earth import Place
from kalmand_protocols import KalmandError
from tests.clients.radar import GEOD, pcap, tshark
from tests.clients.sentences import KNOT, NOON
from tests.support import free_ports, wait_until

NAMES = ["lat", "lon", "alt", "v_east", "v_north", "v_up"]
MARKUP = '<b>"Å&,*$!\r\n\x00\uffff</b> of a very long name'


def estimates(states, ids=None, t=NOON):
    cov = np.diag([16.0, 9, 1e8, 1, 4, 1e4])
    cov[0, 1] = cov[1, 0] = -4
    ids = ids or [f"T{row}" for row in range(len(states))]
    t, cov = np.full(len(ids), float(t)), np.array([cov] * len(ids))
    news = {"updates": [1] * len(ids), "coasting": [False] * len(ids), "attributes": [{}] * len(ids)}
    return {"id": ids, "t": t, "names": NAMES, "state": np.array(states, float), "cov": cov, **news}


def picture(*states, **more):
    tracks = Tracks(print)
    tracks.show("geo", [estimates(states, more.pop("ids", None)) | more])
    return tracks


def sent(encode, tracks, now=0.0):
    return encode(tracks.take_due(now), tracks, NOON + now)


def sentences(encode, tracks):
    lines = sent(encode, tracks)
    assert all(len(line) <= 82 and line.endswith(b"\r\n") for line in lines)
    return [pynmea2.parse(line.decode("ascii"), check=True) for line in lines]


def test_only_news_is_sent_until_a_refresh():
    states, named = [[50, 1, 0, 0, 0, 0], [51, 1, 0, 0, 0, 0], [52, 1, 0, 0.4, 0, 0]], [{"name": "DAWN"}, {}, {}]
    tracks = picture(*states, attributes=named)

    def due(seconds, *pages):
        tracks.show("geo", [page | {"t": page["t"] + seconds} for page in pages])
        return [(track.label("name", "callsign"), track.has_ended) for track in tracks.take_due(seconds)]

    page = estimates(states) | {"attributes": named}
    assert len(due(0, page)) == 3 and due(1, page) == []
    assert due(2, page := page | {"attributes": [named[0], {"callsign": "M1"}, {}]}) == [("M1", False)]
    assert due(3, page) == [("T2", False)]
    assert due(4, page := page | {"updates": [2, 1, 1]}) == [("DAWN", False)]
    last = estimates([states[0], [np.nan] * 6], ["T0", "T8"]) | {"attributes": named, "updates": [2, 1]}
    assert due(5, last) == [("M1", True), ("T2", True)]
    assert due(14, last) == [("DAWN", False)] and due(15) == [("DAWN", True)]


def test_a_profile_that_is_not_geodetic_is_named_once():
    tracks = Tracks((told := []).append)
    for _ in range(2):
        tracks.show("plane", [estimates([[0] * 6]) | {"names": ["x", "y", "vx", "vy"]}])
    assert len(told) == 1 and "'plane'" in told[0] and not tracks.take_due(0)


def test_tshark_reads_cat062_at_its_edges(tmp_path):
    states = [[-89.9, -179.99, 0, -9000, 9000, 0], *[[1, 2, 0, 0, 0, 0]] * 59]
    ids = ["4ca2d6", "235070762", *(f"{row:06x}" for row in range(58))]
    tracks, encode = picture(*states, ids=ids, attributes=[{"name": MARKUP}, *[{}] * 59]), Cat062((25, 100), print)
    blocks = sent(encode, tracks)
    others = estimates(states[1:], ids[1:]) | {"coasting": [True, *[False] * 58]}
    tracks.show("geo", [others, estimates(states[:1], ["new"], t=NOON + 43_199.999)])
    (path := tmp_path / "out.pcap").write_bytes(pcap(enumerate(blocks + sent(encode, tracks, 1))))
    first, second, *others, ended, coasting, new = tshark(path)
    assert max(map(len, blocks)) < 1400 and len(others) == 58
    numbers = ["105_LAT", "105_LON", "185_VX", "185_VY", "500_APC_X", "500_APC_Y", "500_COV_VALUE", "500_ATV_Y"]
    expected = [-89.9, -179.99, -8192, 8191.75, 4, 3, -2, 2]
    assert [float(first[f"062_{key}"]) for key in numbers] == pytest.approx(expected, abs=3e-6)
    assert [int(first[f"062_{key}"], 0) for key in ("010_SAC", "010_SIC", "380_ADR_VALUE")] == [25, 100, 0x4CA2D6]
    assert first["062_245_CHR"] == "BAB OF A" and "062_245_CHR" not in second and "062_130_VALUE" not in first
    flags = ["040_VALUE", "080_TSB", "080_TSE", "080_CST"]
    assert [[int(each[f"062_{key}"], 0) for key in flags] for each in (first, ended, coasting, new)] == [
        [1, 1, 0, 0],
        [1, 0, 1, 0],
        [2, 0, 0, 1],
        [61, 1, 0, 0],
    ]
    assert float(new["062_070_VALUE"]) == 0


def test_pynmea2_reads_an_encounter():
    """Both make 10 knots. The other lies 2 miles north and 1 east of us, and comes straight south."""
    lon, lat, _ = GEOD.fwd(-179.999, -33.9, np.degrees(np.arctan2(1, 2)), 1852 * 5**0.5)
    states = [-33.9, -179.999, 0, 0, 10 * KNOT, 0], [lat, lon, 0, -1e-9, -10 * KNOT, 0]
    ttm, tll = sentences(Nmea(None, "T0", 100, print), picture(*states, attributes=[{}, {"name": MARKUP}]))
    assert [tll.latitude, tll.longitude] == pytest.approx([lat, lon], abs=1e-6)
    assert (tll.target_name, str(tll.timestamp), tll.target_status) == ('<b>"A&</b> of a very', "12:00:00+00:00", "T")
    numbers = [ttm.distance, ttm.bearing, ttm.speed, ttm.cog, ttm.dist_cpa, ttm.time_cpa]
    assert list(map(float, numbers)) == [2.236, 26.6, 10, 180, 1, 6]
    assert (ttm.brg_ref, ttm.dist_unit, ttm.status, ttm.name[:6]) == ("T", "N", "T", '<b>"A&')


def test_the_nearest_get_the_numbers_and_the_displaced_are_lost():
    tracks = picture(*([50 + far, 0, 0, 0, 0, 0] for far in (0.3, 0.1, 0.2)))
    encode = Nmea(Place(50, 0), None, 2, (told := []).append)

    def targets():
        return [(each.name, each.target_number, each.status) for each in sentences(encode, tracks)[::2]]

    assert targets() == [("T1", 0, "T"), ("T2", 1, "T")] and "--max-targets" in told[0]
    nearer = [[50 + far, 0, 0, 0, 0, 0] for far in (0, 0.1, 0.2)]
    tracks.show("geo", [estimates(nearer)])
    assert targets() == [("T2", 1, "L"), ("T0", 1, "T")]
    tracks.show("geo", [estimates(nearer[::2], ["T0", "T2"])])
    assert targets() == [("T1", 0, "L"), ("T2", 0, "T")]


def test_without_an_origin_there_is_only_tll():
    (tll,) = sentences(Nmea(None, None, 100, (told := []).append), picture([49.99999999, 0, 0, 0, 0, 0]))
    assert (tll.lat, tll.lat_dir) == ("5000.0000", "N") and "--origin" in told[0]


def test_cursor_on_target_keeps_text_as_text():
    states = [[50, -1, 0, 3, -4, 0]] * 3
    tracks = picture(*states, ids=[MARKUP, "4ca2d6", "235070762"], attributes=[{"name": MARKUP}, {}, {}])
    encode = CursorOnTarget(None, 1.0)
    events = [ElementTree.fromstring(each) for each in sent(encode, tracks, 5)]
    assert [event.get("type") for event in events] == ["a-u", "a-u-A", "a-u-S"]
    assert events[0].find("detail/contact").get("callsign") == '<b>"Å&,*$!\\r\\n\\x00\\uffff</b> of a very long name'
    assert list(map(float, events[0].find("point").attrib.values())) == [50, -1, 9999999, 5, 9999999]
    assert events[0].find("detail/track").attrib == {"course": "143.1", "speed": "5.00"}
    assert [events[0].get(key)[11:] for key in ("start", "time", "stale")] == [f"12:00:{s:02}.000Z" for s in (5, 5, 35)]
    tracks.show("geo", [])
    ended = list(map(ElementTree.fromstring, sent(encode, tracks)))
    assert {event.get("uid") for event in events} == {event.find("detail/link").get("uid") for event in ended[1::2]}
    for last, deletion in zip(ended[::2], ended[1::2], strict=True):
        assert last.get("stale") == last.get("time") and last.get("uid") == deletion.get("uid")
        assert deletion.get("type") == "t-x-d-d" and deletion.find("detail/__forcedelete") is not None


def event_of(tracks):
    (event,) = map(ElementTree.fromstring, sent(CursorOnTarget(None, 1.0), tracks))
    return event


@pytest.mark.parametrize(
    ("id", "attributes", "speed", "kind"),
    [
        ("111232506", {}, 0, "a-u-A"),
        ("235070762", {"domain": "air"}, 0, "a-u-A"),
        ("235070762", {"class": "search and rescue"}, 0, "a-u-S"),
        ("RA-07", {"domain": "sea"}, 0, "a-u-S"),
        ("T7", {"class": "Fishing boat"}, 0, "a-u-S"),
        ("drone_3", {}, 0, "a-u-A"),
        ("T7", {"alt_reference": "pressure"}, 0, "a-u-A"),
        ("T7", {}, 200, "a-u-A"),
        ("van", {}, 20, "a-u-G"),
        ("van", {"cot_type": "a-f-G-E-V"}, 20, "a-f-G-E-V"),
        ("T7", {"cot_type": "\0"}, 20, "a-u"),
    ],
)
def test_cursor_on_target_claims_a_domain_only_with_a_reason(id, attributes, speed, kind):
    event = event_of(picture([50, 1, 0, -1e-6, speed + 1, 0], ids=[id], attributes=[attributes]))
    assert (event.get("type"), event.find("detail/track").get("course")) == (kind, "0.0")


def aloft(attributes):
    return picture([50, 1, 3048, 0, 0, 0], ids=["4ca2d6"], attributes=[attributes], cov=np.eye(6)[np.newaxis])


def test_each_kind_of_height_goes_out_in_its_own_field(tmp_path):
    kinds = [{}, *({"alt_reference": kind} for kind in ("ellipsoid", "pressure", "msl", "unknown"))]
    kinds.append({"alt_reference": "msl", "geoid_separation": -30.48, "callsign": "EIN12"})
    heights = [float(event_of(aloft(kind)).find("point").get("hae")) for kind in kinds]
    assert heights == [3048, 3048, 9999999, 9999999, 9999999, 3017.5]
    blocks = [block for kind in kinds for block in sent(Cat062((1, 2), print), aloft(kind))]
    (path := tmp_path / "out.pcap").write_bytes(pcap(enumerate(blocks)))
    records = tshark(path)
    assert [float(each.get("062_130_VALUE", 0)) for each in records] == [10_000, 10_000, 0, 0, 0, 9900]
    assert [float(each.get("062_135_CTB", 0)) for each in records] == [0, 0, 100, 0, 0, 0]
    assert [int(each["062_080_MRH"], 0) for each in records] == [1, 1, 0, 0, 0, 1]
    assert records[-1]["062_380_ID_VALUE"].strip() == "EIN12" and "062_245_CHR" not in records[-1]


def test_a_height_that_blends_two_kinds_is_unknown():
    tracks = aloft({"alt_reference": "pressure"})
    changed = {"attributes": [{"alt_reference": "ellipsoid"}], "cov": np.eye(6)[np.newaxis]}
    tracks.show("geo", [estimates([[50, 1, 3048, 0, 0, 0]], ["4ca2d6"]) | changed])
    (track,) = tracks.placed()
    assert track.height("ellipsoid") is None
    track.t += 61
    assert track.height("ellipsoid") == 3048


def test_a_target_at_rest_has_a_closest_approach_and_its_name_in_letters():
    tracks = picture([50.1, 0, 0, 0, 0, 0], [50.1, 0, 0, 0, -0.01, 0], attributes=[{"name": "Ærø"}, {"name": "Нева"}])
    still, last, slow, _ = sentences(Nmea(Place(50, 0), None, 9, (told := []).append), tracks)
    assert (still.name, float(still.dist_cpa), float(still.time_cpa)) == ("Aero", 6.01, 0)
    assert (slow.name, float(slow.dist_cpa), float(slow.time_cpa)) == ("Neva", 5.68, 999)
    assert last.sentence_type == "TLL" and "--no-ttm" in told[0]
    (only,) = sentences(Nmea(Place(50, 0), None, 9, print, ttm=False), picture([50.1, 0, 0, 0, 0, 0]))
    assert only.sentence_type == "TLL"


def test_multicast_gets_its_time_to_live():
    with open_outlet("udp://239.255.48.1:6969", "127.0.0.1", print, ttl=7) as outlet:  # nothing is sent
        assert outlet._socket.getsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL) == 7
    with pytest.raises(KalmandError, match="multicast"), open_outlet("udp://127.0.0.1:6969", None, print, ttl=7):
        pass


def test_a_client_that_stops_reading_is_dropped_and_holds_up_no_other():
    (port,), told = free_ports(1), []
    with (
        open_outlet(f"tcp://:{port}", None, told.append) as outlet,
        socket.create_connection(("127.0.0.1", port), 20),
        socket.create_connection(("127.0.0.1", port), 20) as reader,
    ):
        wait_until(outlet.attend)
        wait_until(outlet.attend)
        for _ in range(1000):
            outlet.send([bytes(30_000)])
            left = 30_000
            while left:
                outlet.attend()
                left -= len(reader.recv(left))
        with pytest.raises(KalmandError, match="in use"), open_outlet(f"tcp://:{port}", None, print):
            pass
    assert told == [f"listening on tcp://127.0.0.1:{port}", "a client has stopped reading, and is dropped"]
