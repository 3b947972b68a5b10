"""Joins the parts of an ADS-B report. Receivers such as readsb send each squitter as a record of its own."""

import math
from typing import Any

from kalmand_clients.feeds.asterix.records import Squitter
from kalmand_clients.feeds.report import remember

_LIVES = {"velocity": 2.0, "callsign": 60.0, "sigma": 60.0}
"""For how many seconds each part still goes with a position."""
_MOST_PARTS = 60_000


def _is_given(value: Any) -> bool:
    return bool(value) if isinstance(value, str) else not math.isnan(value[0] if isinstance(value, tuple) else value)


class Squitters:
    def __init__(self) -> None:
        self._parts: dict[tuple[str, str, str], tuple[float, Any]] = {}

    def completed(self, report: Squitter) -> Squitter | None:
        """None until there is a position. A velocity is a measurement, and so goes with only one."""
        for name, life in _LIVES.items():
            key, value = (report.sensor, report.address, name), getattr(report, name)
            if report.place is None:
                if _is_given(value):
                    remember(self._parts, key, (report.t, value), _MOST_PARTS)
                continue
            held = self._parts.pop(key, None) if name == "velocity" else self._parts.get(key)
            if held and not _is_given(value) and abs(report.t - held[0]) <= life:
                report = report._replace(**{name: held[1]})
        return None if report.place is None else report
