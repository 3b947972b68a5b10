"""ASTERIX in files, against tshark and PROJ."""

import gzip
import random
import subprocess
import sys

import numpy as np
import pytest

from kalmand_clients.feeds.asterix.blocks import library
from kalmand_clients.feeds.asterix.decoder import AsterixDecoder
from kalmand_clients.feeds.earth import Place, Radar
from kalmand_clients.recordings import ReadOptions, open_recording
from kalmand_clients.recordings.chunk import Chunk, join
from kalmand_protocols import KalmandError
from tests.clients import radar
from tests.clients.radar import GEOD, SITE, block, north, pcap, plot, seen, squitter, turning
from tests.clients.sentences import KNOT, NOON
from tests.programs import need
from tests.support import DATA, needs_data, run_table


def batches(path, options):
    with open_recording(path, options) as recording:
        return [chunk.batch for chunk in recording]


def bare(sent):
    return b"".join(data for _, data in sent)


@needs_data
def test_the_real_capture_has_the_plots_that_tshark_finds():
    records = [each for each in radar.tshark(DATA / "radar_cat048.pcap") if "048_040_RHO" in each]
    names = ["{}-{}".format(*(int(each[f"048_010_{part}"], 0) for part in ("SAC", "SIC"))) for each in records]
    flat = Radar(Place(0, 0), ("range", "azimuth", "elevation"), 3)
    read = batches(DATA / "radar_cat048.pcap", ReadOptions(radars=dict.fromkeys(names, flat), notify=print))
    named = [(name, each) for name, each in zip(names, records, strict=True) if "048_220_VALUE" in each]
    (scan,) = (batch for batch in read if batch.id is None and len(batch))
    ours = join([Chunk(batch, batch.t, batch.t) for batch in read if batch.id]).batch
    assert (len(records), len(named)) == (126, 124)
    assert list(zip(ours.sensor, ours.id, strict=True)) == [
        (name, f"{int(each['048_220_VALUE'], 0):06x}") for name, each in named
    ]
    assert ours.attributes["callsign"] == [each.get("048_240_VALUE", "").strip() or None for _, each in named]
    for (_, each), t, (distance, azimuth, elevation) in zip(named, ours.t, ours.z, strict=True):
        assert t == 1462406400 + float(each["048_140_VALUE"])
        assert [distance / 1852, azimuth] == pytest.approx([float(each[f"048_040_{key}"]) for key in ("RHO", "THETA")])
        level = float(each["048_090_FL"])
        level -= 4096 * (level >= 2048)  # this tshark reads it without its sign
        level = np.nan if "1" in (each["048_090_V"], each["048_090_G"]) else level
        assert distance * np.sin(np.radians(elevation)) / 30.48 == pytest.approx(level, nan_ok=True)
    # The one plot without an address came over both networks.
    (other,) = {(each["048_040_RHO"], each["048_040_THETA"]) for each in records if "048_220_VALUE" not in each}
    assert scan.z[:, :2] / [1852, 1] == pytest.approx(np.array([other], float))


@needs_data
def test_the_real_capture_runs_with_no_configuration(capsys):
    table = run_table("run", DATA / "radar_cat048.pcap", "--filter", "kalman")
    assert len(set(table["id"])) == 19 and set(table["status"]) == {"started", "duplicate"}
    assert "28 left out: plots of radar 25-201, which has no site" in capsys.readouterr().err


@pytest.mark.parametrize("site", [SITE, (-78.0, 179.9, 30.0)])
def test_slant_range_and_flight_level_give_the_place(load, site):
    cases = [(10, 3000, 9000), (135, 20_000, 11_000), (250, 400_000, 12_000), (359.9, 80_000, -100)]
    places = [(*GEOD.fwd(site[1], site[0], azimuth, distance)[1::-1], height) for azimuth, distance, height in cases]
    plots = [plot(1, *seen(*place, site), place[2], 1 + at) for at, place in enumerate(places)]
    batch = load(block(48, *plots) + north(2, site)).batch  # the site may come after the plots
    for (lat, lon, height), z, cov, (_, distance, _) in zip(places, batch.z, batch.cov, cases, strict=True):
        assert GEOD.inv(lon, lat, z[1], z[0])[2] < 25 and z[2] == pytest.approx(height, abs=4)
        back = np.radians(GEOD.inv(lon, lat, site[1], site[0])[0])
        across = np.array([np.cos(back), -np.sin(back), 0])
        assert np.sqrt(across @ cov @ across) == pytest.approx(max(np.radians(0.1) * distance, 10), rel=0.01)


def test_a_garbled_flight_level_is_no_height_and_moves_nothing(load):
    polar = seen(45.1, 15.0, 10_000)
    z = load(north(0) + block(48, plot(1, *polar, 10_000, 5), plot(5, *polar, 300, 5, garbled=True))).batch.z
    assert z[1, :2] == pytest.approx(z[0, :2]) and np.isnan(z[1, 2])


@pytest.mark.parametrize("service", [("north", "sector"), ("north",), ("sector",), ()], ids="+".join)
def test_a_scan_is_one_sector_though_plots_trail_the_antenna(load, service):
    sent = [each for each in turning(6, service=service) for _ in range(2)]  # over two networks
    read = load(pcap(sent), batches, radars={"": Radar(Place(*SITE))})
    scans = [batch for batch in read if batch.id is None]
    assert [scan.sector.tolist() for scan in scans if len(scan)] == [[180, 225], [315, 360]] * 6
    assert (np.diff([scan.sector[0] for scan in scans]) % 360 == 45).all()
    assert (np.diff([scan.scan_time for scan in scans]) > 0).all()
    own_times = (np.arange(0, 24, 4)[:, np.newaxis] + np.array([200, 330]) / 90).ravel()
    assert [t - NOON for scan in scans for t in scan.t] == pytest.approx(own_times, abs=0.1)
    assert {scan.sensor for scan in scans} == {"25-7"} and scans[1].sector_site == pytest.approx(SITE, abs=1e-4)
    assert [name for batch in read for name in batch.id or ()] == ["3c660c"] * 12


def test_a_turn_with_no_plot_is_eight_empty_scans(load):
    sent = turning(2) + [(t, north(t)) for t in (8, 12)]
    scans = [batch for batch in load(pcap(sent), batches) if batch.id is None][-8:]
    assert [(scan.scan_time - NOON, len(scan)) for scan in scans] == [(8.5 + at / 2, 0) for at in range(8)]


def test_a_busy_radar_s_plots_do_not_wait_a_turn_and_a_wild_azimuth_upsets_nothing():
    decoder, waits = AsterixDecoder({"": Radar(Place(*SITE))}, print), []
    for step in range(200):  # a turn of 10 s
        t = step / 8
        decoder.decode(block(48, plot(t, 9000, (36 * t + 120 * (step == 100)) % 360)), NOON + t)
        waits += [NOON + t - own for scan in decoder.take() for own in scan.t if own != NOON + 100 / 8]
    assert len(waits) > 180 and max(waits) < 2 and not decoder.left_out


@pytest.mark.parametrize("site", [None, "", f"site = {list(SITE)}"], ids=["unconfigured", "cat034", "configured"])
def test_a_turning_radar_gives_its_three_tracks(tmp_path, site):
    (path := tmp_path / "radar.pcap").write_bytes(pcap(turning(25, site=None if site else SITE)))
    (config := tmp_path / "c.toml").write_text(f'[sensors.25-7]\nprofile = "geo"\ntype = "radar"\n{site}')
    table = run_table("run", path, "--filter", "kalman", *(() if site is None else ("--config", config)))
    assert set(table["id"]) == {"3c660c", "T1", "T2"}
    for name, azimuth in (("3c660c", 100), ("T1", 200), ("T2", 330)):
        last = {key: column[table["id"] == name][-1] for key, column in table.items()}
        lat, lon = radar.flight(last["t"] - NOON, azimuth)
        assert GEOD.inv(lon, lat, last["lon"], last["lat"])[2] < 150
        assert last["status"] == "accepted" and last["v_east"] == pytest.approx(200, abs=15)


def test_cat021_is_read_as_tshark_reads_it(load, tmp_path, notes):
    sent = [(0, squitter(0, 53.4, -6.2)), (1, squitter(1, 53.4, -6.2, b"\1\x20"))]  # the second is simulated
    batch = load(pcap(sent), velocity=None).batch
    theirs = radar.tshark(tmp_path / "data")[0]
    assert (batch.id, batch.sensor, batch.t[0]) == (["4ca2d6"], ["25-9"], NOON)
    assert batch.attributes == {"callsign": [theirs["021_170_VALUE"].strip()]} == {"callsign": ["EIN12"]}
    assert batch.z[0] == pytest.approx([float(theirs["021_131_LAT"]), float(theirs["021_131_LON"]), 35_000 * 0.3048])
    assert batch.velocity[0, :2] == pytest.approx([450 * KNOT, 0], abs=0.01)
    assert batch.cov[0, 0, 0] == pytest.approx((30 / 2.45) ** 2) and "1 left out: simulated" in notes[0]


def test_every_container_gives_the_same_rows(load, tmp_path):
    sent = [*turning(3), (13, b"$GPGGA,other traffic")]
    expected = load(pcap(sent), batches)
    words = [need("editcap"), "-F", "pcapng", tmp_path / "data", tmp_path / "new"]
    subprocess.run(words, check=True)
    for content in (pcap(sent, 113), pcap(sent, 101), (tmp_path / "new").read_bytes(), gzip.compress(bare(sent[:-1]))):
        for ours, theirs in zip(load(content, batches), expected, strict=True):
            assert ours.id == theirs.id and (ours.t % 86400 == theirs.t % 86400).all()
            np.testing.assert_array_equal(ours.z, theirs.z)


def test_bare_blocks_run_on_past_midnight_and_a_wild_time(load):
    times = [43_198, 43_199, 100, 43_201, 43_202]
    t = load(north(43_197) + b"".join(block(48, plot(t, 9000, 10, 900, 5)) for t in times)).batch.t
    assert t[[0, 1, 3, 4]].tolist() == [86_398, 86_399, 86_401, 86_402]


def test_a_capture_whose_clock_is_half_a_day_off_keeps_to_one_day(load):
    t = load(pcap([(43_200, north(-1) + good(-1) + good(1) + good(2))])).batch.t
    assert np.diff(t).tolist() == [2, 1]


def good(t):
    return block(48, plot(t, 9000, 10, 900, 5))


@pytest.mark.parametrize("pack", [pcap, bare])
@pytest.mark.parametrize(
    "bad",
    [
        good(2)[:-3],
        block(48, b"\xff" * 9),
        b"\x30\0\0" + good(2)[3:],
        b"\x30\x07\xff" + good(2)[3:-1],
        good(2)[:6] + b"\xff" * 3 + good(2)[9:],
    ],
)
def test_a_damaged_or_cut_record_is_counted_and_skipped(load, notes, pack, bad):
    batch = load(pack(enumerate([north(0), good(1), bad, good(3), good(4)]))).batch
    assert (batch.t % 60).tolist() == [1, 3, 4]
    assert (
        "(1 bad)" in notes[-1] and ("packet 3: " if pack is pcap else f"byte {len(north(0) + good(1))}: ") in notes[0]
    )


@pytest.mark.parametrize("pack", [pcap, bare])
def test_a_cut_file_keeps_the_records_before_the_cut(load, notes, pack):
    two = block(48, *(plot(t, 9000, 10, 900, 5) for t in (1, 2)))
    assert len(load(pack(enumerate([north(0), two]))[:-2])) == 1 and "cut short" in notes[0]


def test_mutated_files_give_rows_or_a_message(mutate):
    sent = [*turning(2), (9, squitter(9, 50, 1))]
    assert True in mutate([pcap(sent), bare(sent)] * 3) <= {True, "message"}


def test_mutated_blocks_harm_nothing():
    chance, decoder = random.Random(2), AsterixDecoder({}, lambda _: None)
    for t, data in [*turning(10), *[(50, squitter(50, 50, 1))] * 50] * 10:
        data = bytearray(data)
        for _ in range(chance.randint(0, 2)):
            data[chance.randrange(3, len(data))] = chance.choice([0, 255, chance.randrange(256)])
        decoder.decode(bytes(data), NOON + t)
    read = decoder.flush()
    assert decoder.damaged > 50 and sum(map(len, read)) > 300
    assert all(np.isfinite(batch.t).all() and not (np.abs(batch.z[:, 0]) > 90).any() for batch in read)


def test_live_plots_wait_for_their_site():
    decoder = AsterixDecoder({}, (told := []).append)
    for t in (1, 2):
        decoder.decode(good(t), NOON)
    assert decoder.take() == [] and len(told) == 1 and "25-7 has no site" in told[0]
    decoder.decode(north(4), NOON)
    assert decoder.take()[0].t.tolist() == [NOON + 1, NOON + 2]


def test_what_is_missing_is_named(load, notes, monkeypatch):
    with pytest.raises(KalmandError, match="no CAT048 plot with a site"):
        load(good(1))
    assert "--radar-site 25-7=LAT,LON,ALT" in notes[0]
    with pytest.raises(KalmandError, match="no ASTERIX over UDP"):
        load(pcap([(0, b"$GPGGA,1,2,3")]))
    monkeypatch.setitem(sys.modules, "dpkt", None)
    with pytest.raises(KalmandError, match=r"kalmand\[asterix\]"):
        library("dpkt")


def test_other_files_load_no_codec(tmp_path):
    (path := tmp_path / "two.csv").write_text("t,x\n0,1\n1,2\n")
    probe = "import sys, kalmand.cli.run, kalmand_clients.recordings as r; r.read_all(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", probe, path], check=True, capture_output=True, text=True).stdout
    assert "pyarrow" in loaded.split() and not {"asterix", "dpkt", "pyais", "pynmea2"} & set(loaded.split())
