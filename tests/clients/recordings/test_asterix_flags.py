"""What ASTERIX says of its own reports, and the ways in which networks and captures cut it up."""

import random
import struct

import numpy as np
import pytest

from kalmand_clients.feeds.asterix.blocks import Reassembler
from kalmand_protocols import KalmandError
from tests.clients import radar
from tests.clients.radar import GEOD, SITE, block, north, pcap, plot, record, squitter
from tests.clients.recordings.test_asterix import batches, good
from tests.clients.sentences import KNOT, NOON


def test_an_extrapolated_position_is_no_measurement(load, notes):
    batch = load(north(0) + good(1) + block(48, plot(5, 9000, 10, 900, 5, more={3: b"\0"}))).batch
    assert len(batch) == 1 and "1 left out: positions that a radar only extrapolated" in notes[0]


def test_a_range_beyond_256_miles_comes_from_the_expansion_field(load, notes):
    far = {3: b"\x21\x40", 4: b"\xff\xff\x40\x00"}
    plots = [plot(1, 0, 0, 700, 5, more=far | more) for more in ({28: b"\5\x08" + (280 * 256).to_bytes(3)}, {})]
    ((lat, lon, _),) = load(north(0) + block(48, *plots)).batch.z
    assert GEOD.inv(SITE[1], SITE[0], lon, lat)[2] == pytest.approx(280 * 1852, rel=1e-3)
    assert "1 left out: plots beyond 256 NM" in notes[0]


def test_a_radar_is_not_used_while_it_declares_nogo(load, notes):
    states = {0: {}, 4: {6: b"\x80\x80"}, 8: {}, 12: {6: b"\x80\0"}}
    sent = b"".join(north(t, more=more) + good(t + 1) + block(48, plot(t + 2, 9000, 180)) for t, more in states.items())
    read = load(sent, batches)
    assert [t % 60 for batch in read if batch.id for t in batch.t] == [1, 13]
    scans = [batch for batch in read if batch.id is None]
    assert [t % 60 for scan in scans for t in scan.t] == [2, 14]
    assert not any(4 < scan.scan_time % 60 < 12 for scan in scans)  # not even an empty one, which would be a miss
    assert "4 left out: plots of radar 25-7, which declares" in notes[0]


def test_aircraft_that_share_an_address_are_not_one_track(load, notes):
    sent = b"".join(squitter(0, 50, 1, b"\x20", more=more) for more in ({3: b"\0\7"}, {3: b"\0\x08"}, {}))
    assert load(sent).batch.id == ["4ca2d6/7", "4ca2d6/8"] and "1 left out" in notes[0]
    assert load(north(0) + block(48, plot(1, 9000, 10, 900, 5, more={16: bytes([16 << 1])}))).batch.id is None


def test_a_velocity_and_a_callsign_in_records_of_their_own_join_the_next_position(load, notes):
    position, velocity, callsign, quality = (7, 12), (26,), (29,), (17,)
    parts = {0: velocity, 0.5: callsign, 0.7: quality, 1: position, 1.5: position, 2: velocity, 3: (), 9: position}
    sent = [(t, squitter(t, 50, 1, without={7, 12, 17, 26, 29} - set(kept))) for t, kept in parts.items()]
    batch = load(pcap(sent), velocity=None).batch
    assert batch.velocity[:, 0] == pytest.approx([450 * KNOT, np.nan, np.nan], abs=0.01, nan_ok=True)
    assert batch.attributes == {"callsign": ["EIN12"] * 3} and batch.cov[0, 0, 0] == pytest.approx((30 / 2.45) ** 2)
    assert "1 left out: ADS-B reports with no position" in notes[0]


def test_an_aircraft_keeps_to_one_kind_of_height(load):
    geometric = {16: (5760).to_bytes(2)}  # 36,000 ft, beside flight level 350
    sent = [squitter(t, 50, 1, more=geometric, without=[21] * (t > 0)) for t in (0, 10, 40)]
    batch = load(b"".join(sent), alt_reference="auto").batch
    assert batch.z[:, 2] / 0.3048 == pytest.approx([35_000, np.nan, 35_000], nan_ok=True)
    assert batch.attributes["alt_reference"] == ["pressure", None, "pressure"]


@pytest.mark.parametrize("width", [3, 4])
def test_an_early_edition_of_cat021_is_named(load, notes, width):
    items = {
        1: b"\1\2",
        2: b"\0\x28",
        3: b"\x10\0\0",
        4: b"\x01" * 2 * width,
        5: b"\x4c\xa2\xd6",
        7: b"\0\7",
        8: b"\x08",
    }
    with pytest.raises(KalmandError):
        load(pcap([(0, block(21, record(items)))]))
    assert "not edition 2" in notes[0]


def test_a_stream_gives_whole_blocks_however_it_is_cut():
    sent, chance = [squitter(t, 50, 1) for t in range(30)], random.Random(1)
    data, reassembler, received = b"noise" + b"".join(sent), Reassembler(), []
    while data:
        size = chance.randint(1, 200)
        received += reassembler.whole_blocks(data[:size])
        data = data[size:]
    assert received[-29:] == sent[1:]


def fragments(version, payload, number):
    datagram = struct.pack(">HHHH", 8600, 8600, 8 + len(payload), 0) + payload
    for start in range(0, len(datagram), 400):
        piece, has_more = datagram[start : start + 400], start + 400 < len(datagram)
        if version == 4:
            header = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(piece), number, has_more << 13 | start // 8, 64, 17, 0)
            yield header + bytes([127, 0, 0, 1]) * 2 + piece
        else:
            header = struct.pack(">IHBB", 6 << 28, 8 + len(piece), 44, 64) + (1).to_bytes(16) * 2
            yield header + struct.pack(">BxHI", 17, start | has_more, number) + piece


def pcapng(interfaces, packets, order="<"):
    """From (link type, resolution) and (interface, ticks, frame)."""

    def part(kind, body):
        size = struct.pack(f"{order}I", 12 + len(body := body + bytes(-len(body) % 4)))
        return struct.pack(f"{order}I", kind) + size + body + size

    parts = [part(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    parts += [part(1, struct.pack(f"{order}HHIHHB7x", link, 0, 65535, 9, 1, unit)) for link, unit in interfaces]
    for number, ticks, frame in packets:
        parts.append(part(6, struct.pack(f"{order}5I", number, *divmod(ticks, 2**32), len(frame), len(frame)) + frame))
    return b"".join(parts)


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_are_joined_in_any_order_and_a_missing_one_is_told(load, notes, tmp_path, version):
    long = block(48, *(plot(1, 9000, at, 900, 1 + at) for at in range(60)))
    frames = [*fragments(version, north(0), 1), *reversed([*fragments(version, long, 2)])]
    frames.append(next(fragments(version, long, 3)))
    batch = load(pcapng([(101, 6)], [(0, NOON * 10**6, frame) for frame in frames])).batch
    assert len(batch) == sum("048_220_VALUE" in each for each in radar.tshark(tmp_path / "data")) == 60
    assert "1 datagrams lack a fragment" in notes[0]


@pytest.mark.parametrize("order", "<>")
def test_each_interface_has_its_own_link_type_and_unit_of_time(load, order):
    frames = [next(fragments(4, squitter(t, 50, 1), t)) for t in range(3)]
    packets = [(0, NOON * 10**6, frames[0]), (1, NOON * 10**9, bytes(12) + b"\x08\0" + frames[1])]
    content = pcapng([(101, 6), (1, 9), (101, 0x80 | 10)], [*packets, (2, NOON << 10, frames[2])], order)
    assert load(content).batch.t.tolist() == [NOON, NOON + 1, NOON + 2]
