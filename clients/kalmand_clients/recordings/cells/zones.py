"""A time zone's name at the end of a time."""

import re
from datetime import timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from kalmand_clients.recordings.options import time_zone
from kalmand_protocols import KalmandError

_HOURS = {
    **{"hst": -10, "akst": -9, "akdt": -8, "pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "cdt": -5, "est": -5, "edt": -4},
    **{"adt": -3, "brt": -3, "nst": -3.5, "ndt": -2.5, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1},
    **{"mesz": 2, "wat": 1, "eet": 2, "eest": 3, "sast": 2, "cat": 2, "eat": 3, "msk": 3, "pkt": 5, "wib": 7, "hkt": 8},
    **{
        "sgt": 8,
        "awst": 8,
        "jst": 9,
        "kst": 9,
        "acst": 9.5,
        "acdt": 10.5,
        "aest": 10,
        "aedt": 11,
        "nzst": 12,
        "nzdt": 13,
    },
}
_SHARED = {
    "cst": "America/Chicago or Asia/Shanghai",
    "ist": "Asia/Kolkata or Europe/Dublin",
    "ast": "America/Halifax or Asia/Riyadh",
}
_NAME = re.compile(r"(.*[\dmz])(?: +\(?|\[)([a-z]{3,4}|[a-z]+/[a-z_/-]+)[)\]]?", re.ASCII | re.IGNORECASE)


@cache
def _regions() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def zone_of_column(name: str) -> str | None:
    """From a name such as `Time (EST)`."""
    found = re.search(r"[(\[]([A-Z]{3,4})[)\]]$", name)
    hours = _HOURS.get(found[1].lower(), 0.5) if found else 0.5
    return None if hours % 1 else f"Etc/GMT{-int(hours):+d}"


def split_zone(text: str, chosen: str | None) -> tuple[str, tzinfo | None]:
    """The text without the name, and its zone. `chosen` settles a name that several zones share."""
    if not (found := _NAME.fullmatch(text)):
        return text, None
    name = found[2].lower()
    if name in _HOURS:
        return found[1], timezone(timedelta(hours=_HOURS[name]))
    if name in _SHARED:
        if chosen is None:
            raise KalmandError(f"several zones are called {name.upper()}; say --timezone {_SHARED[name]}")
        return found[1], time_zone(chosen)
    return (found[1], ZoneInfo(_regions()[name])) if "/" in name and name in _regions() else (text, None)
