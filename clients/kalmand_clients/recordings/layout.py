"""Which column plays which role, and in what unit, from the columns' names."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.units import UNITS
from kalmand_protocols import KalmandError

_TIMES = (
    "t time timestamp utc datetime basedatetime timeutc utctime datetimeutc timestamputc utcdatetime dateandtime "
    "epoch epochtime unixtime unixtimestamp unix ts gpstime isotime postime recordedat stamp elapsed elapsedtime "
    "seconds secs date"
)
_IDS = (
    "id trackid targetid mmsi icao24 icao hex hexident icaoaddress vehicleid deviceid objectid vesselid shipid "
    "aircraftid flightid assetid tagid unitid individuallocalidentifier target vehicle device object vessel ship "
    "aircraft callsign flight registration imo vesselname shipname trackname name"
)
_ALTITUDES = "alt altitude geoaltitude altgeom gpsaltitude baroaltitude altbaro ele elevation elev height hae altmsl"

# Each role's dimension and its usual names, the most telling first.
ROLES: dict[str, tuple[str, str]] = {
    "id": ("text", _IDS),
    "sensor": ("text", "sensor sensorid sensorname"),
    "time": ("time", _TIMES),
    "position_time": ("time", "lastposupdate lastposition timeposition positiontime"),
    "date": ("text", "date utcdate dateutc day"),
    "lat": ("angle", "lat latitude gpslat gpslatitude locationlat positionlat"),
    "lon": ("angle", "lon longitude lng long gpslon gpslongitude locationlong positionlong"),
    "latlon": ("text", "latlon latlng latlong latitudelongitude position location coordinates coords"),
    "alt": ("length", _ALTITUDES),
    "x": ("length", "x posx xpos positionx xposition px east easting"),
    "y": ("length", "y posy ypos positiony yposition py north northing"),
    "z": ("length", f"z posz zpos positionz zposition pz up {_ALTITUDES}"),
    "range": ("length", "range rng slantrange r rho"),
    "azimuth": ("angle", "azimuth az azi bearing"),
    "elevation": ("angle", "elevation el elev"),
    "range_rate": ("speed", "rangerate rdot radialvelocity doppler"),
    "sigma": ("length", "sigma std stddev"),
    "speed": ("speed", "speed sog groundspeed gs speedoverground velocity"),
    "course": ("angle", "course cog courseoverground track truetrack heading direction"),
    "climb": ("speed", "climb vertrate verticalrate verticalspeed geomrate barorate"),
    "vx": ("speed", "vx veast xspeed velx"),
    "vy": ("speed", "vy vnorth yspeed vely"),
    "vz": ("speed", "vz vup zspeed velz"),
}
_GEODETIC = ("lat", "lon", "alt")
_CARTESIAN = ("x", "y", "z")
_POLAR = ("range", "azimuth", "elevation", "range_rate")
for _role in _GEODETIC + _CARTESIAN:
    ROLES[f"true_{_role}"] = ROLES[_role][0], f"true{_role} truth{_role} {_role}true {_role}truth"
for _role in _CARTESIAN + _POLAR:
    ROLES[f"sigma_{_role}"] = ROLES[_role][0], f"sigma{_role} {_role}sigma std{_role} {_role}std"
for _role in ("east", "north", "up"):
    ROLES[f"sigma_{_role}"] = "length", f"sigma{_role} {_role}sigma"

_LONE_VALUES = {"z", "y", "value", "measurement", "measured", "position", "pos", "range", "distance", "alt", "altitude"}
# Only sources that count in feet and knots (traffic, readsb, Flightradar24) use these names.
_AVIATION_MARKS = (
    {"groundspeed", "icao24"},
    {"groundspeed", "verticalrate"},
    {"altbaro"},
    {"altgeom"},
    {"callsign", "position", "direction"},
)
_AVIATION_UNITS = {"alt": "ft", "speed": "kt", "climb": "ft/min"}


class NoLayout(KalmandError):
    """These names are not those of a recording."""


class Column(NamedTuple):
    name: str
    unit: str | None = None
    assumed: bool = False
    """The unit is a convention of such files, which this one does not state."""


@dataclass
class Layout:
    columns: dict[str, Column]
    position: tuple[str, ...]
    """The roles that make up `z`, in order; likewise below."""
    sigma: tuple[str, ...]
    velocity: tuple[str, ...]
    truth: tuple[str, ...]

    @property
    def geodetic(self) -> bool:
        return self.position == _GEODETIC

    @property
    def polar(self) -> bool:
        return self.position[0] == "range"

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(column.name for column in self.columns.values()))


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", _fold(name))


def _readings(name: str, dimension: str) -> list[tuple[str, str | None]]:
    """What a column name may mean, as (key, unit): `Altitude (ft)`, `alt_ft`, `altFt` and `gps.alt` all have one."""
    text = _fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    readings: list[tuple[str, str | None]] = [(_key(text), None)]
    if bracket := re.fullmatch(r"(.+?)[(\[](.*)[)\]]", text):
        words = [word for word in re.split(r"[\s,]+", bracket[2]) if word in UNITS[dimension]]
        readings.append((_key(bracket[1]), words[0] if words else f"?{bracket[2]}"))
    for unit in UNITS[dimension]:
        if text.endswith(unit) and re.search(r"[\s_/.-]$", stem := text.removesuffix(unit)):
            readings.append((_key(stem.removesuffix(" in ")), unit))
    if "." in name and not bracket:
        readings += _readings(name.rpartition(".")[2], dimension)
    return readings


class _Chooser:
    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names = [name for name in names if name]
        self.options = options
        self.keys = {key for name in self.names for key, _ in _readings(name, "length")}
        self.columns: dict[str, Column] = {}

    def find(self, role: str, usual: Sequence[str] = ()) -> Column | None:
        dimension, spellings = ROLES[role]
        if (wanted := self.options.columns.get(role)) is not None:
            return self.named(role, wanted)
        taken = {column.name for column in self.columns.values()}
        claimed = {_key(name) for name in self.options.columns.values()}
        found = {
            key: Column(name, unit)
            for name in reversed(self.names)
            if name not in taken and _key(name) not in claimed
            for key, unit in _readings(name, dimension)
        }
        return next((found[key] for key in usual or spellings.split() if key in found), None)

    def named(self, role: str, wanted: str) -> Column | None:
        matches = [n for n in self.names if n == wanted] or [n for n in self.names if _key(n) == _key(wanted)]
        if matches:
            return Column(matches[0], next((u for _, u in _readings(matches[0], ROLES[role][0]) if u), None))
        if wanted.lower() == "none":
            return None
        raise NoLayout(f"there is no column {wanted!r} for {role}; {self.listing()}")

    def listing(self) -> str:
        return "the columns are " + ", ".join(repr(name[:40]) for name in self.names[:30])

    def take(self, *roles: str, least: int = 1) -> tuple[str, ...]:
        """The leading roles that have a column, if they are at least `least`."""
        found: dict[str, Column] = {}
        for role in roles:
            if (column := self.find(role)) is None:
                break
            found[role] = column
        if len(found) < least:
            return ()
        self.columns |= found
        return tuple(found)

    def position(self) -> tuple[str, ...]:
        named = {role for role, name in self.options.columns.items() if name.lower() != "none"}
        if not named & {"x", "range"}:
            paired = not self.find("lat") and not self.find("x") and self.take("latlon")
            if paired or self.take("lat", "lon", least=2):
                self.take("alt")
                return _GEODETIC
            if self.find("lat") or self.find("lon"):
                raise NoLayout(
                    f"latitude and longitude are both needed; name them with --lat and --lon; {self.listing()}"
                )
        if "x" not in named and (polar := self.take(*_POLAR[:2], least=2)):
            return polar + self.take("elevation") + self.take("range_rate")
        if cartesian := self.take(*_CARTESIAN):
            return cartesian
        taken = {column.name for column in self.columns.values()}
        rest = [name for name in self.names if name not in taken and not _key(name).startswith(("true", "sigma"))]
        lone = [self.named("x", rest[0])] if len(rest) == 1 else [self.find("x", [k]) for k in sorted(_LONE_VALUES)]
        if len(found := [column for column in lone if column]) == 1 and "time" in self.columns:
            self.columns["x"] = found[0]
            return ("x",)
        raise NoLayout(f"no position columns; name them with --lat and --lon, or --x, --y and --z; {self.listing()}")

    def sigma(self, position: tuple[str, ...]) -> tuple[str, ...]:
        axes = ("east", "north", "up") if position == _GEODETIC else position
        return self.take(*(f"sigma_{axis}" for axis in axes), least=len(axes) - (position == _GEODETIC)) or (
            () if position[0] == "range" else self.take("sigma")
        )

    def velocity(self, position: tuple[str, ...]) -> tuple[str, ...]:
        roles = self.take("speed", "course", "climb", least=2) if position == _GEODETIC else ()
        roles = roles or self.take(*("vx", "vy", "vz")[: len(position)]) or self.take("speed", "course", least=2)
        if not roles:
            raise NoLayout(f"--velocity needs speed and course, or vx and vy; {self.listing()}")
        return roles

    def settle_unit(self, role: str, column: Column) -> Column:
        dimension = ROLES[role][0]
        if (unit := self.options.units.get(role)) is not None:
            return Column(column.name, _fold(unit))
        if column.unit is not None and column.unit.startswith("?"):
            # A remark in brackets, such as (UTC) or (WGS84), or a unit that is not known.
            return Column(column.name, {"length": "m", "angle": "deg", "speed": "m/s"}.get(dimension), True)
        if column.unit is not None or role not in _AVIATION_UNITS:
            return column
        if any(marks <= self.keys for marks in _AVIATION_MARKS):
            return Column(column.name, _AVIATION_UNITS[role], True)
        nautical = role == "speed" and (_key(column.name) == "sog" or "mmsi" in self.keys)
        return Column(column.name, "kt" if nautical else "m" if role == "alt" else "m/s", True)


def check_roles(options: ReadOptions) -> None:
    for role in (*options.columns, *options.units):
        if role not in ROLES:
            raise KalmandError(f"{role!r} is not a role; the roles are {', '.join(ROLES)}")
    for role, unit in options.units.items():
        if _fold(unit) not in (known := UNITS[ROLES[role][0]]):
            raise KalmandError(f"{unit!r} is not a unit of {role}; the units are {', '.join(known) or 'none'}")


def choose_layout(names: Sequence[str], options: ReadOptions, *, paired: bool = True) -> Layout:
    """`paired` is false once a column such as `position` is known to hold one number, and not "lat,lon"."""
    chooser = _Chooser(names, options)
    if not paired:
        chooser.options = ReadOptions(columns={**options.columns, "latlon": "none"}, units=options.units)
    if chooser.take("time"):
        chooser.take("date")
    if "time" not in options.columns or "position_time" in options.columns:
        chooser.take("position_time")
    if "time" not in chooser.columns:
        if "position_time" not in chooser.columns:
            raise NoLayout(f"no time column; name it with --time; {chooser.listing()}")
        chooser.columns["time"] = chooser.columns.pop("position_time")
    if not options.scans:
        chooser.take("id")
    if options.sensor is None:
        chooser.take("sensor")
    position = chooser.position()
    sigma = chooser.sigma(position)
    velocity = chooser.velocity(position) if options.velocity else ()
    truth = chooser.take("true_lat", "true_lon", "true_alt", least=2) if position[0] != "x" else ()
    truth = truth or chooser.take("true_x", "true_y", "true_z")
    if "id" not in chooser.columns and "id" not in options.columns and not options.scans:
        # Without a course beside it, `track` is no angle.
        column = chooser.find("id", ["track"]) if not chooser.find("speed") and "speed" not in velocity else None
        chooser.columns |= {"id": column} if column else {}
    columns = {role: chooser.settle_unit(role, column) for role, column in chooser.columns.items()}
    return Layout(columns, position, sigma, velocity, truth)
