"""Tracks as ASTERIX CAT062 system tracks, written by libasterix."""

import math
import re
from typing import Any

import numpy as np
from anyascii import anyascii

from kalmand_clients.export.tracks import Numbers, Track, Tracks
from kalmand_clients.feeds.asterix.blocks import category
from kalmand_clients.feeds.heights import ELLIPSOID, PRESSURE
from kalmand_clients.feeds.report import DAY
from kalmand_clients.notices import Complaints, Notify
from kalmand_clients.units import FOOT

_RECORDS_A_BLOCK = 24
"""Of at most 56 bytes, so that a block fits one Ethernet frame."""
_DEGREE_STEP, _TIME_STEP = 180 / 2**25, 1 / 128
_ADDRESS = re.compile(r"([0-9a-f]{6})(/\d+)?")


def _steps(value: float, step: float, bits: int, *, signed: bool = True) -> int:
    """A value that is too large is written as the largest, and does not wrap."""
    least, most = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)
    return int(round(min(max(value / step, least), most)) % 2**bits)


class Cat062:
    def __init__(self, source: tuple[int, int], tell: Notify) -> None:
        self._category = category(62)
        self._source = source
        self._numbers = Numbers(range(1, 2**16))
        self._complaints = Complaints(tell, 1)

    def __call__(self, due: list[Track], tracks: Tracks, now: float) -> list[bytes]:
        records = []
        for track in due:
            is_new = track not in self._numbers.held
            if (number := self._numbers.of(track)) is not None:
                records.append(self._category.cv_record.create(self._items(track, number, is_new)))
            elif not track.has_ended:
                self._complaints.add("CAT062 has 65,535 track numbers, so further tracks are left out")
        blocks = (records[first : first + _RECORDS_A_BLOCK] for first in range(0, len(records), _RECORDS_A_BLOCK))
        return [self._category.create(block).unparse().to_bytes() for block in blocks]

    def _items(self, track: Track, number: int, is_new: bool) -> dict[str, Any]:
        lat, lon, _, east, north, up = track.state.tolist()
        geometric, barometric = track.height(ELLIPSOID), track.height(PRESSURE)
        sigma, shared = np.sqrt(np.diag(track.cov).clip(0)).tolist(), float(track.cov[0, 1])
        items: dict[str, Any] = {
            "010": self._source,
            "070": round(track.t % DAY / _TIME_STEP) % round(DAY / _TIME_STEP),
            "105": (_steps(lat, _DEGREE_STEP, 32), _steps(lon, _DEGREE_STEP, 32)),
            "185": (_steps(east, 0.25, 16), _steps(north, 0.25, 16)),
            "040": number,
            # Groups of seven bits: MRH is in the first, TSE and TSB in the second, and CST in the fourth.
            "080": ((geometric is not None) << 4, track.has_ended << 5 | is_new << 4, 0, track.is_coasting << 6),
            "500": {
                "APC": tuple(_steps(each, 0.5, 16, signed=False) for each in sigma[:2]),
                "COV": _steps(math.copysign(math.sqrt(abs(shared)), shared), 0.5, 16),
                "ATV": tuple(_steps(each, 0.25, 8, signed=False) for each in sigma[3:5]),
            },
        }
        if geometric is not None:
            items["130"] = _steps(geometric, 6.25 * FOOT, 16)
        if barometric is not None:
            items["135"] = (0, _steps(barometric, 25 * FOOT, 15))  # with no QNH correction
        if track.has_altitude:
            items["220"] = _steps(up, 6.25 * FOOT / 60, 16)
        return items | _identity(track)


def _identity(track: Track) -> dict[str, Any]:
    """What the target has sent of itself goes in I062/380. I062/245 has a label for any other."""
    sent: dict[str, Any] = {"ADR": int(address[1], 16)} if (address := _ADDRESS.fullmatch(track.id)) else {}
    items = {}
    label = track.label("callsign", "name")
    letters = re.sub(r"[^A-Z0-9 ]", "", anyascii(label).upper()).strip()
    if letters and track.attributes.get("callsign"):
        sent["ID"] = letters[:8].ljust(8)
    elif letters and (label != track.id or len(letters) <= 8):  # most of an id would be another's id
        items["245"] = (1, 0, letters[:8].ljust(8))
    return items | {"380": sent} if sent else items
