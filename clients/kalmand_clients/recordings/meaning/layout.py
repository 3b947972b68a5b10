"""Which column plays which role, and in what unit, as far as the columns' names tell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from kalmand_clients.recordings.meaning.groups import is_no_position, position_groups
from kalmand_clients.recordings.meaning.roles import (
    CARTESIAN,
    GEODETIC,
    INPUTS,
    POLAR,
    ROLES,
    SIZES,
    Column,
    column_for,
    fold,
    hints_at,
    is_called,
    is_elsewhere,
    is_frame,
    key_of,
    readings,
)
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.units import UNITS
from kalmand_protocols import KalmandError

Roles = tuple[str, ...]

LONE_VALUES = {"z", "y", "value", "measurement", "measured", "position", "pos", "range", "distance", "alt", "altitude"}
_CALENDAR = ("year yr yyyy", "month mon mo", "day dd dy", "hour hr hh hours", "minute min mn minutes", "second sec ss")
# Only sources that count in feet and knots (traffic, readsb, Flightradar24) use these names.
_AVIATION_MARKS = (
    {"groundspeed", "icao24"},
    {"groundspeed", "verticalrate"},
    {"altbaro"},
    {"altgeom"},
    {"callsign", "utc", "direction"},
    {"callsign", "position", "direction"},
    {"gspeed", "vspeed", "squawk"},
)
_AVIATION_UNITS = {"alt": "ft", "other_alt": "ft", "speed": "kt", "climb": "ft/min"}
_LAST_WORD = re.compile(r"(.*?)([A-Z]?[a-zμ]+|[A-Z]+)")
_OF_A_CLOCK = re.compile(r"^$|time|stamp|^tv?$|epoch|utc|gps|clock|unix")
_TIMES_OF_WEEK = dict.fromkeys(("tow", "gpstow", "sow", "timeofweek", "secondsofweek", "gpsseconds"), "s")
_TIMES_OF_WEEK |= {"itow": "ms", "gms": "ms"}


class NoLayout(KalmandError):
    """These names are not those of a recording."""


class NoTime(NoLayout):
    """None of these names is that of a time."""


@dataclass
class Layout:
    columns: dict[str, Column]
    position: Roles
    """The roles that make up `z`, in order; likewise below."""
    velocity: Roles
    truth: Roles
    site: Roles
    keys: set[str]
    """Of all the file's columns."""
    alternatives: dict[str, list[Column]] = field(default_factory=dict)
    """For `id`, `time`, `speed` and `course`, the other columns that could play the role, the likeliest first."""
    decimal: str = "."
    sensor: str | None = None
    """Of every row, where no column tells."""
    mixed: bool = False
    """Each sensor has position columns of its own."""

    @property
    def geodetic(self) -> bool:
        return self.position == GEODETIC

    @property
    def polar(self) -> bool:
        return self.position[0] in POLAR

    def drop(self, *roles: str) -> None:
        for role in roles:
            self.columns.pop(role, None)


class _Chooser:
    def __init__(self, names: Sequence[str], options: ReadOptions, hinted: bool) -> None:
        self.names = [name for name in names if name and not name.startswith(" #")]
        self.options = options
        self.hinted = hinted
        self.keys = {key for name in self.names for key, _ in readings(name, "length")}
        self.columns: dict[str, Column] = {}

    def free(self) -> list[str]:
        taken = {name for column in self.columns.values() for name in (column.name, *column.parts)}
        claimed = {key_of(name) for name in self.options.columns.values()}
        return [name for name in self.names if name not in taken and key_of(name) not in claimed]

    def usual(self, role: str, keys: Sequence[str] = ()) -> list[Column]:
        dimension, spellings = ROLES[role]
        names = sorted(self.free(), key=is_elsewhere)
        if role in CARTESIAN:
            names = [name for name in names if not is_no_position(name)]
        found = [(key, Column(name, unit)) for name in names for key, unit in readings(name, dimension)]
        return [column for wanted in keys or spellings.split() for key, column in found if key == wanted]

    def hinting(self, role: str) -> list[Column]:
        return [column_for(name, role) for name in self.free() if self.hinted and hints_at(name, role)]

    def find(self, role: str, keys: Sequence[str] = ()) -> Column | None:
        if (wanted := self.options.columns.get(role)) is not None:
            return self.named(role, wanted)
        return next(iter(self.usual(role, keys)), None)

    def alternatives(self, role: str) -> list[Column]:
        found = [] if role in self.options.columns else self.usual(role) + self.hinting(role)
        return [self.settle_unit(role, column) for column in {column.name: column for column in found}.values()]

    def named(self, role: str, wanted: str) -> Column | None:
        matches = [n for n in self.names if n == wanted] or [n for n in self.names if key_of(n) == key_of(wanted)]
        matches = matches or [n for n in self.names if is_called(n, wanted)]
        if matches:
            return column_for(matches[0], role)
        if wanted.lower() == "none":
            return None
        raise self.failure(f"there is no column {wanted!r} for {role}")

    def failure(self, problem: str, kind: type[NoLayout] = NoLayout) -> NoLayout:
        return kind(f"{problem}; the columns are " + ", ".join(repr(name[:40]) for name in self.names[:30]))

    def take(self, *roles: str, least: int = 1) -> Roles:
        """The leading roles that have a column, if they are at least `least`."""
        found: dict[str, Column] = {}
        for role in roles:
            if (column := self.columns.get(role) or self.find(role)) is None:
                break
            found[role] = column
        if len(found) < least:
            return ()
        self.columns |= found
        return tuple(found)

    def parts(self, spellings: Sequence[str]) -> Roles:
        by_key = {key_of(name): name for name in self.names}
        names = [next((by_key[key] for key in keys.split() if key in by_key), "") for keys in spellings]
        return tuple(names[: [*names, ""].index("")])

    def time(self) -> None:
        frames = [name for name in self.names if is_frame(name)]
        if self.options.frame_rate and frames and "time" not in self.options.columns:
            self.columns["time"] = Column(frames[0])
            return
        self.time_of_week()
        self.whole_time()
        self.fraction()
        self.take("age")
        self.take("day")

    def time_of_week(self) -> None:
        """With a GPS week, it stands in where there is no other time."""
        found = [
            Column(name, unit if unit in UNITS["time"] else _TIMES_OF_WEEK[key])
            for name in self.names
            for key, unit in readings(name, "time")
            if key in _TIMES_OF_WEEK
        ]
        time = self.find("time")
        if found and (time is None or time.name == found[0].name) and self.take("gps_week"):
            self.columns["time"] = found[0]
        elif "gps_week" in self.options.columns:
            self.take("gps_week")

    def fraction(self) -> None:
        """A column that may hold the rest of each second, as `nsecs` does beside `secs`. The rows decide later."""
        if "time_fraction" in self.options.columns:
            if self.take("time_fraction") and (word := _LAST_WORD.fullmatch(self.columns["time_fraction"].name)):
                self.columns["time_fraction"] = Column(word[0], word[2].lower() if _size(word[2]) else None)
            return
        time = self.columns["time"]
        for name, stem, unit in self.fractions():
            whole = self.whole_seconds(stem)
            if whole and not time.parts and "time" not in self.options.columns:
                self.columns["time"] = time = Column(whole, "s")
            # Alone, `ns` is more often north or south, or a number of satellites.
            if name != time.name and (whole == time.name or (stem in ("", key_of(time.name)) and name != "ns")):
                self.columns["time_fraction"] = Column(name, unit)
                return

    def fractions(self) -> list[tuple[str, str, str]]:
        """Names that end in a part of a second, each with the key of its beginning and with that unit."""
        words = (_LAST_WORD.fullmatch(name.rstrip(")]")) for name in self.names)
        pairs = zip(self.names, words, strict=True)
        found = [(name, key_of(word[1]), word[2].lower()) for name, word in pairs if word and 0 < _size(word[2]) < 1]
        return [each for each in found if _OF_A_CLOCK.search(each[1])]

    def whole_seconds(self, stem: str) -> str | None:
        words = ((name, _LAST_WORD.fullmatch(name.rstrip(")]"))) for name in self.names)
        return next((name for name, word in words if word and key_of(word[1]) == stem and _size(word[2]) == 1), None)

    def whole_time(self) -> None:
        if "time" in self.columns:
            return
        calendar = () if "time" in self.options.columns else self.parts(_CALENDAR)
        if len(calendar) > 3 and key_of((self.find("time") or Column("date")).name) in ("date", "seconds", "secs"):
            self.columns["time"] = Column("+".join(calendar), parts=calendar)
        elif len(clock := self.parts(_CALENDAR[3:])) == 3 and not calendar and self.find("date") == self.find("time"):
            self.columns["time"] = Column("+".join(clock), parts=clock)
            self.take("date")
        elif self.take("time"):
            if len(calendar) == 3:
                self.columns["date"] = Column("+".join(calendar), parts=calendar)
            self.take("date")
        if "time" not in self.options.columns or "position_time" in self.options.columns:
            self.take("position_time")
        if "time" in self.columns:
            return
        if "position_time" in self.columns:
            self.columns["time"] = self.columns.pop("position_time")
        elif len(calendar) == 3:
            self.columns["time"] = Column("+".join(calendar), parts=calendar)
        elif hinted := self.alternatives("time"):
            self.columns["time"] = hinted[0]
        elif whole := next(filter(None, (self.whole_seconds(stem) for _, stem, _ in self.fractions())), None):
            self.columns["time"] = Column(whole, "s")
        else:
            advice = "name it with --time, or give the rows' rate, as in --frame-rate 30"
            raise self.failure(f"no time column; {advice}", NoTime)

    def place(self) -> bool:
        """Takes a latitude and a longitude, in whatever columns they come."""
        if not self.find("lat") and not self.find("x") and self.take("latlon"):
            return True
        if not self.take("lat", "lon", least=2):
            found = {
                role: [known] if (known := self.find(role)) else self.alternatives(role) for role in ("lat", "lon")
            }
            if (
                not all(found.values())
                or self.find("x")
                or self.find("range")
                or found["lat"][0].name == found["lon"][0].name
            ):
                return False
            # Numbered ones, as Argos gives them, are in order of merit.
            if any(len(columns) > 1 and not columns[0].name.endswith("1") for columns in found.values()):
                raise self.ambiguity("--lat and --lon")
            self.columns |= {role: columns[0] for role, columns in found.items()}
        for role in ("lat", "lon"):
            stem = readings(name := self.columns[role].name, "angle")[-1][0]
            parts = self.parts([key_of(name), f"{stem}min {stem}minutes", f"{stem}sec {stem}seconds"])
            if len(parts) > 1 and self.columns[role].unit:
                self.columns[role] = Column("+".join(parts), parts=parts)
            self.take(f"{role}_hemisphere")
        return True

    def ambiguity(self, flags: str) -> NoLayout:
        groups = position_groups(self.names)
        advice = f", as in {groups[0].flags}; --positions all reads each as a target" if len(groups) > 1 else ""
        return self.failure(f"several columns may be the position; name it with {flags}{advice}")

    def position(self, measured: Roles) -> Roles:
        named = {role for role, name in self.options.columns.items() if name.lower() != "none"}
        if measured and not named & {"x", "lat"} and self.take(*measured, least=len(measured)):
            return measured
        if not named & {"x", "range"}:
            if self.place():
                if self.take("alt") and ("alt" not in self.options.columns or "other_alt" in self.options.columns):
                    self.take("other_alt")
                return GEODETIC
            if self.find("lat") or self.find("lon"):
                raise self.failure("latitude and longitude are both needed; name them with --lat and --lon")
        if "x" not in named and (polar := self.take(*POLAR[:2], least=2)):
            return polar + self.take("elevation") + self.take("range_rate")
        boxes = self.find("box_width") and self.find("box_height")
        if cartesian := self.take(*CARTESIAN[: 2 if boxes and not self.find("z", ["z"]) else 3]):
            return cartesian
        groups = [group for group in position_groups(self.free()) if self.hinted and not group.geodetic]
        if len(groups := [group for group in groups if not is_elsewhere(group.label)] or groups) > 1:
            raise self.ambiguity("--x, --y and --z")
        if groups:
            self.columns |= {role: column_for(name, role) for role, name in groups[0].axes.items()}
            for role in groups[0].axes if groups[0].unit else ():
                self.columns[role] = self.columns[role]._replace(unit=column_for(role + groups[0].unit, role).unit)
            return tuple(groups[0].axes)
        taken = {name for column in self.columns.values() for name in (column.name, *column.parts)}
        rest = [name for name in self.names if name not in taken and not key_of(name).startswith(("true", "sigma"))]
        rest = [name for name in rest if key_of(name) not in INPUTS] or rest
        lone = [self.named("x", rest[0])] if len(rest) == 1 else [self.find("x", [k]) for k in sorted(LONE_VALUES)]
        if len(found := [column for column in lone if column]) == 1:
            self.columns["x"] = found[0]._replace(
                reason="a guess, which --x overrides" * (len(rest) > 1 or hints_at(rest[0], "id"))
            )
            return ("x",)
        raise self.failure("no position columns; name them with --lat and --lon, or --x, --y and --z")

    def noise(self, position: Roles) -> None:
        geodetic = position == GEODETIC
        axes = ("east", "north", "up") if geodetic else position
        if self.take(*(f"sigma_{axis}" for axis in axes), least=len(axes) - geodetic) or position[0] in POLAR:
            return
        if self.take("sigma"):
            return
        for role in ("accuracy", "vertical_accuracy", "hdop", "argos_class"):
            if role in self.options.columns or (geodetic and self.options.accuracy):
                self.take(role)

    def detections(self, position: Roles) -> None:
        for role in ("score", "class", "scan"):
            self.take(role)
        sizes = SIZES[: len(position)]
        self.take(*sizes, least=len(sizes) if position[0] == "x" else 2)
        if position == CARTESIAN[:2]:
            self.take("box_width", "box_height", least=2)

    def velocity(self, position: Roles) -> Roles:
        wanted = self.options.velocity
        if wanted is False or (wanted is None and (position[0] in POLAR or len(position) < 2)):
            return ()
        roles = self.take("speed", "course", "climb", least=2) if position == GEODETIC else ()
        if not roles and (wanted or position == GEODETIC):
            roles = self.take(*("vx", "vy", "vz")[: len(position)], least=1 if wanted else 2)
            roles += self.take("v_down") if len(roles) == 2 < len(position) else ()
        roles = roles or self.take("speed", "course", least=2)
        if wanted and not roles:
            raise self.failure("--velocity needs speed and course, or vx and vy")
        if roles:
            self.take("velocity_sigma")
        return roles

    def settle_unit(self, role: str, column: Column) -> Column:
        dimension = ROLES[role][0]
        if (unit := self.options.units.get(role) or self.options.units.get(role.removeprefix("other_"))) is not None:
            return column._replace(unit=fold(unit), assumed=False)
        if column.unit is not None and column.unit.startswith("?"):
            # A remark in brackets, such as (UTC) or (WGS84), or a unit that is not known.
            return Column(column.name, {"length": "m", "angle": "deg", "speed": "m/s"}.get(dimension), True)
        if column.unit is not None or role not in _AVIATION_UNITS:
            return column
        if role == "speed" and {"tst", "vel"} <= self.keys:  # OwnTracks
            return Column(column.name, "km/h", True)
        if any(marks <= self.keys for marks in _AVIATION_MARKS):
            return Column(column.name, _AVIATION_UNITS[role], True)
        nautical = role == "speed" and (key_of(column.name) == "sog" or "mmsi" in self.keys)
        return Column(column.name, "kt" if nautical else "m" if role.endswith("alt") else "m/s", True)


def _size(word: str) -> float:
    """In seconds, of a unit of time; 0 for any other word."""
    return UNITS["time"].get(word.lower(), 0.0)


def choose_layout(names: Sequence[str], options: ReadOptions, *, hinted: bool = True, mixed: bool = False) -> Layout:
    """Without `hinted`, only the usual names count. `mixed` takes every column that some sensor could measure."""
    chooser = _Chooser(names, options, hinted)
    chooser.time()
    if not options.scans:
        chooser.take("id")
    if options.sensor is None:
        chooser.take("sensor")
    site = chooser.take("site_lat", "site_lon", "site_alt", least=2) or chooser.take(
        "site_x", "site_y", "site_z", least=2
    )
    chooser.take("site_heading")
    sensors = options.sensors or {}
    sensor = options.sensor or (next(iter(sensors)) if len(sensors) == 1 and "sensor" not in chooser.columns else "")
    position = chooser.position(tuple(role for role in sensors.get(sensor, ()) if role in POLAR))
    chooser.noise(position)
    if options.scans:
        chooser.detections(position)
    inputs = chooser.take(*INPUTS)
    for role in INPUTS[len(inputs) + 1 :]:
        if options.columns.get(role, "none").lower() != "none":
            raise chooser.failure(f"{role} needs a column for {INPUTS[len(inputs)]} too")
    if mixed:
        chooser.take("sigma")
        for roles in (chooser.take(*CARTESIAN), tuple(role for role in POLAR if chooser.take(role))):
            for role in roles:
                chooser.take(f"sigma_{role}")
    velocity = chooser.velocity(position)
    truth = chooser.take("true_lat", "true_lon", "true_alt", least=2) if position[0] != "x" else ()
    truth = truth or chooser.take("true_x", "true_y", "true_z")
    if "id" not in chooser.columns and "id" not in options.columns and not options.scans:
        # Without a speed beside it, `track` is no angle.
        column = chooser.find("id", ["track"]) if not chooser.find("speed") and "speed" not in velocity else None
        chooser.columns |= {"id": column} if column else {}
    columns = {role: chooser.settle_unit(role, column) for role, column in chooser.columns.items()}
    alternatives = {role: chooser.alternatives(role) for role in ("id", "time")}
    alternatives["time"] = [] if options.frame_rate else alternatives["time"]
    alternatives["speed"] = [] if "speed" in options.columns else chooser.usual("speed")
    alternatives["course"] = [] if "course" in options.columns else chooser.usual("course")
    return Layout(
        columns, position, velocity, truth, site, chooser.keys, alternatives, sensor=options.sensor, mixed=mixed
    )
