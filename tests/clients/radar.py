"""ASTERIX packed by hand from the specification, a radar that turns, and tshark as the independent reader."""

import json
import math
import struct
import subprocess

import numpy as np
import pyproj

from tests.clients.sentences import NOON
from tests.programs import need

SITE = (45.0, 15.0, 700.0)
GEOD = pyproj.Geod(ellps="WGS84")
_CARTESIAN = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978")


def _number(value, size):
    return (round(value) % 256**size).to_bytes(size)


def record(items):
    """From its items by their place in the category's profile, counted from 1."""
    marks = bytearray((max(items) + 6) // 7)
    for place in items:
        marks[(place - 1) // 7] |= 0x80 >> (place - 1) % 7
    return bytes([*(mark | 1 for mark in marks[:-1]), marks[-1]]) + b"".join(items[place] for place in sorted(items))


def block(category, *records):
    return struct.pack(">BH", category, 3 + sum(map(len, records))) + b"".join(records)


def _clock(t):
    return _number((NOON + t) % 86400 * 128, 3)


def letters(text):
    return int("".join(f"{ord(letter) & 63:06b}" for letter in text.ljust(8)), 2).to_bytes(6)


def plot(t, distance, azimuth, height=None, address=None, callsign=None, *, sic=7, flags=0, garbled=False, more=()):
    polar = _number(distance / 1852 * 256, 2) + _number(azimuth / 360 * 65536, 2)
    items = {1: bytes([25, sic]), 2: _clock(t), 3: bytes([0x20 | flags]), 4: polar}
    items |= {} if height is None else {6: _number(round(height / 7.62) % 0x4000 + 0x4000 * garbled, 2)}
    items |= {8: _number(address, 3)} if address else {}
    return record(items | ({9: letters(callsign)} if callsign else {}) | dict(more))


def north(t, site=SITE, *, sic=7, more=()):
    items = {1: bytes([25, sic]), 2: b"\1", 3: _clock(t)} | dict(more)
    if site:
        items[11] = _number(site[2], 2) + b"".join(_number(angle / 180 * 2**23, 3) for angle in site[:2])
    return block(34, record(items))


def sector(t, azimuth):
    return block(34, record({1: bytes([25, 7]), 2: b"\2", 3: _clock(t), 4: _number(azimuth / 360 * 256, 1)}))


def squitter(t, lat, lon, descriptor=b"\0", *, more=(), without=()):
    """Of 4ca2d6, EIN12, at flight level 350 and 450 knots to the east, with NACp 9."""
    place = b"".join(_number(angle / 180 * 2**30, 4) for angle in (lat, lon))
    items = {1: bytes([25, 9]), 2: descriptor, 7: place, 11: b"\x4c\xa2\xd6", 12: _clock(t), 17: bytes([1, 9 << 1])}
    velocity = _number(450 / 3600 * 2**14, 2) + _number(2**14, 2)
    items |= {21: _number(1400, 2), 26: velocity, 28: _clock(t), 29: letters("EIN12")} | dict(more)
    return block(21, record({place: item for place, item in items.items() if place not in without}))


def seen(lat, lon, height, site=SITE):
    """Slant range and azimuth, by PROJ."""
    line = np.subtract(_CARTESIAN.transform(lat, lon, height), _CARTESIAN.transform(*site))
    phi, lam = np.radians(site[:2])
    east = -np.sin(lam) * line[0] + np.cos(lam) * line[1]
    northward = -np.sin(phi) * (np.cos(lam) * line[0] + np.sin(lam) * line[1]) + np.cos(phi) * line[2]
    return float(np.linalg.norm(line)), math.degrees(math.atan2(east, northward)) % 360


def flight(t, azimuth, distance=60_000, course=90, speed=200):
    """Latitude and longitude."""
    lon, lat, _ = GEOD.fwd(SITE[1], SITE[0], azimuth, distance)
    return GEOD.fwd(lon, lat, course, speed * t)[1::-1]


def turning(turns, *, site=SITE, service=("north", "sector"), delay=1.5, seed=0):
    """(time of receipt, block) from an antenna that turns in 4 s. It sees 3c660c, DLH65A, from the azimuth 100;
    and targets without Mode S from 200 and 330."""
    chance, sent = np.random.default_rng(seed), []
    for start in range(0, 4 * turns, 4):
        sent += [(start, north(start, site))] * ("north" in service)
        sent += [(start + at / 2, sector(start + at / 2, 45 * at)) for at in range(8) if "sector" in service]
        for first, *identity in ((100, 9000, 0x3C660C, "DLH65A"), (200, 9000), (330,)):
            height = identity[0] if identity else SITE[2]
            t = start + seen(*flight(start, first), height)[1] / 90
            distance, azimuth = seen(*flight(t, first), height) + chance.normal(0, [30, 0.06])
            sent.append((t + delay, block(48, plot(t, distance, azimuth, *identity))))
    return sorted(sent, key=lambda each: each[0])


def pcap(datagrams, link=1):
    """From (seconds after noon, payload), to port 8600 on loopback."""
    parts = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link)]
    for t, payload in datagrams:
        ip = struct.pack(">BBHIBBH", 0x45, 0, 28 + len(payload), 0, 64, 17, 0) + bytes([127, 0, 0, 1]) * 2
        frame = {1: bytes(12) + b"\x08\0", 113: bytes(14) + b"\x08\0", 101: b""}[link] + ip
        frame += struct.pack(">HHHH", 8600, 8600, 8 + len(payload), 0) + payload
        parts += [struct.pack("<IIII", NOON + int(t), int(t % 1 * 1e6), len(frame), len(frame)), frame]
    return b"".join(parts)


def tshark(path):
    """Each record as a dict of its fields, such as `048_040_RHO`."""
    words = [need("tshark"), "-n", "-r", path, "-d", "udp.port==21000-23000,asterix", "-T", "json"]
    output = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    assert "_ws.malformed" not in output
    records = []

    def flattened(pairs):
        records.extend(value for key, value in pairs if key == "asterix.message")
        flat = {key.removeprefix("asterix."): value for key, value in pairs if isinstance(value, str)}
        return flat | {key: value for _, inner in pairs if isinstance(inner, dict) for key, value in inner.items()}

    json.loads(output, object_pairs_hook=flattened)
    return records
