"""Lines of AIS, GPS and BaseStation feeds, for a target that goes north from 50° N, 1° W."""

from datetime import UTC, datetime
from functools import reduce
from operator import xor

import pyais

NOON = 1718020800
KNOT = 1852 / 3600
DEGREE = 111_229.0
"""Metres, of latitude at 50°."""
CALLSIGN = "MSG,1,1,1,ABC123,1,2024/06/10,12:00:00.000,2024/06/10,12:00:00.000,BAW12   ,,,,,,,,,,,0"


def sealed(text):
    return f"{text}*{reduce(xor, text.lstrip('$!').encode(), 0):02X}"


def ais(**fields):
    (line,) = pyais.encode_dict(
        {"type": 1, "mmsi": 235070762, "lat": 50.5, "lon": -1.25, "second": 60, **fields},
        talker_id="AI",
        sentence_type="VDM",
    )
    return line


def ship(t, heard=None, **fields):
    """At 20 knots, `t` seconds after noon."""
    fields = {"lat": 50 + 20 * KNOT * t / DEGREE, "lon": -1, "speed": 20, "course": 0, "second": t % 60, **fields}
    return f"\\{sealed(f'c:{NOON + (t if heard is None else heard)}')}\\{ais(**fields)}"


def _place(t):
    return f"1200{t:02}.00", f"50{600 * t / DEGREE:08.5f},N,00100.00000,W"


def rmc(t, ending="A"):
    return sealed("$GNRMC,{},A,{},19.44,0.0,100624,,,".format(*_place(t)) + ending)


def gga(t, quality=1, hdop=0.9):
    return sealed("$GNGGA,{},{},".format(*_place(t)) + f"{quality},08,{hdop},50.0,M,47.0,M,,")


def sbs(t, *, kind="MSG", address="ABC123", clock=None, alt="10000", off=0.0, tail=""):
    """At 200 m/s."""
    clock = clock or datetime.fromtimestamp(NOON + t, UTC).strftime("%Y/%m/%d,%H:%M:%S.000")
    return f"{kind},3,1,1,{address},1,{clock},{clock},,{alt},,,{50 + (200 * t + off) / DEGREE:.5f},-1.0,,,0,0,0,0{tail}"
