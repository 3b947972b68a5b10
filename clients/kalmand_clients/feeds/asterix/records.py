"""What CAT048, CAT034 and CAT021 records say, in SI units and degrees. Times are seconds of the UTC day, or NaN."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from kalmand_clients.feeds.asterix.blocks import extended_range
from kalmand_clients.feeds.earth import Place
from kalmand_clients.feeds.heights import ELLIPSOID, MSL, PRESSURE
from kalmand_clients.feeds.report import DAY, NAN, BadLine, LeftOut, checked_position
from kalmand_clients.units import FOOT, NAUTICAL_MILE

_SIZES = {"NM": NAUTICAL_MILE, "NM/s": NAUTICAL_MILE, "FL": 100 * FOOT, "ft": FOOT, "ft/min": FOOT / 60}
_NORTH, _SECTOR = 1, 2
_DUPLICATE, _ANONYMOUS = 1, 3
_DUPLICATE_WARNING = 16
_BOUNDS = dict(enumerate((18520, 7408, 3704, 1852, 926, 555.6, 185.2, 92.6, 30, 10, 3), 1))
"""By NACp: the radius that holds 95% of the positions, which is 2.45 σ."""
_HIGHEST = 40_000.0


class Plot(NamedTuple):
    sensor: str
    t: float
    address: str
    """Empty without Mode S."""
    callsign: str
    range: float
    azimuth: float
    heights: Mapping[str, float]
    """By kind, the preferred first; NaN if not reported."""


class Service(NamedTuple):
    sensor: str
    t: float
    azimuth: float
    """Of the antenna; NaN if the message is neither of north nor of a sector."""
    period: float
    site: Place | None
    is_operational: bool | None
    """None if the message does not say."""


class Squitter(NamedTuple):
    sensor: str
    t: float
    address: str
    callsign: str
    place: tuple[float, float] | None
    """None in a report of only a velocity, a callsign or an accuracy."""
    heights: Mapping[str, float]
    velocity: tuple[float, float, float]
    sigma: float


def _content(record: Any, path: str) -> Any:
    for name in path.split("/"):
        if (item := record.get_item(name)) is None:
            return None
        record = item.variation
    return record.content


def _code(record: Any, path: str) -> int:
    return 0 if (content := _content(record, path)) is None else int(content.as_uint())


def _number(record: Any, *paths: str) -> float:
    """The first of these that is there."""
    for path in paths:
        if (content := _content(record, path)) is not None:
            return float(content.as_quantity() * _SIZES.get(content.cv_unit, 1.0))
    return NAN


def _text(record: Any, path: str) -> str:
    return "" if (content := _content(record, path)) is None else str(content.as_string()).strip()


def _origin(record: Any, *times: str) -> tuple[str, float]:
    if record.get_item("010") is None:
        raise BadLine("a record does not name its source")
    if (t := _number(record, *times)) > DAY + 1:
        raise BadLine("a time of day is beyond 24 h")
    return f"{_code(record, '010/SAC')}-{_code(record, '010/SIC')}", t


def _check_real(record: Any, descriptor: str) -> None:
    if any(_code(record, f"{descriptor}/{flag}") for flag in ("SIM", "TST", "RAB")):
        raise LeftOut("simulated targets, test targets and field monitors")


def _height(height: float) -> float:
    return height if -1000 < height < _HIGHEST else NAN


def read_plot(record: Any) -> Plot | None:
    """None for the news of a radar's own track, with no measurement."""
    origin = _origin(record, "140")
    if record.get_item("040") is None:
        return None
    _check_real(record, "020")
    if record.get_item("020") is not None and not _code(record, "020/TYP"):
        raise LeftOut("positions that a radar only extrapolated, with no detection")
    distance = _number(record, "040/RHO")
    if _code(record, "020/ERR"):
        if (miles := extended_range(record)) is None:
            raise LeftOut("plots beyond 256 NM whose range is not in the expansion field")
        distance = miles * NAUTICAL_MILE
    level = NAN if _code(record, "090/V") or _code(record, "090/G") else _number(record, "090/FL")
    heights = {PRESSURE: _height(level), MSL: _height(_number(record, "110/3DH"))}
    warnings = [each.as_uint() for each in item.variation.get_list()] if (item := record.get_item("030")) else []
    address = f"{code:06x}" if (code := _code(record, "220")) and _DUPLICATE_WARNING not in warnings else ""
    return Plot(*origin, address, _text(record, "240"), distance, _number(record, "040/THETA"), heights)


def read_service(record: Any) -> Service:
    azimuth = {_NORTH: 0.0, _SECTOR: _number(record, "020")}.get(_code(record, "000"), NAN)
    site = None
    if record.get_item("120") is not None:
        lat, lon = checked_position(_number(record, "120/LAT"), _number(record, "120/LON"))
        site = None if math.isnan(lat) else Place(lat, lon, _number(record, "120/HGT"))
    is_operational = None if _content(record, "050/COM/NOGO") is None else not _code(record, "050/COM/NOGO")
    return Service(*_origin(record, "030"), azimuth, _number(record, "041"), site, is_operational)


def _aircraft_id(record: Any) -> str:
    if not (code := _code(record, "080")):
        raise LeftOut("ADS-B reports with no address")
    if (kind := _code(record, "040/ATP")) != _DUPLICATE:
        return "~" * (kind == _ANONYMOUS) + f"{code:06x}"
    if record.get_item("161") is None:
        raise LeftOut("ADS-B reports of an address that several aircraft share, with no track number to part them")
    return f"{code:06x}/{_code(record, '161/TRNUM')}"


def read_squitter(record: Any) -> Squitter:
    lat, lon = _number(record, "131/LAT", "130/LAT"), _number(record, "131/LON", "130/LON")
    origin = _origin(record, *(("072", "075") if math.isnan(lat) else ("071", "073")), "077")
    _check_real(record, "040")
    address = _aircraft_id(record)
    if any(_code(record, f"040/{flag}") for flag in ("RCF", "CPR", "LDPJ", "IPC")):
        raise LeftOut("ADS-B positions that failed their station's checks")
    if _code(record, "040/NOGO"):
        raise LeftOut("ADS-B reports of a station that declares itself unfit for use (NOGO)")
    place = None if math.isnan(lat) else checked_position(lat, lon)
    # The flight level comes first, since it is what radars report of the same aircraft.
    heights = {PRESSURE: _height(_number(record, "145")), ELLIPSOID: _height(_number(record, "140"))}
    speed = NAN if _code(record, "160/RE") else _number(record, "160/GS")
    course = math.radians(_number(record, "160/TA"))
    climb = NAN if _code(record, "155/RE") or _code(record, "157/RE") else _number(record, "155/BVR", "157/GVR")
    velocity = speed * math.sin(course), speed * math.cos(course), climb
    sigma = _BOUNDS.get(_code(record, "090/NACP"), NAN) / 2.45
    callsign = _text(record, "170")
    if place is None and math.isnan(speed) and math.isnan(sigma) and not callsign:
        raise LeftOut("ADS-B reports with no position, velocity, accuracy or callsign")
    return Squitter(*origin, address, callsign, place, heights, velocity, sigma)


READERS = {48: read_plot, 34: read_service, 21: read_squitter}
