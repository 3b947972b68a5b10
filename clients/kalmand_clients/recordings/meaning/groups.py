"""The sets of columns that each hold one position, as `nose_x` and `nose_y` do, found by their names."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from kalmand_clients.notices import flag
from kalmand_clients.units import UNITS

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")
_ENDING = re.compile(r"(.*?)( ?[(\[][^()\[\]]*[)\]])?( #\d+)?", re.DOTALL)
_SPELLINGS = {
    "x": "x tx easting",
    "y": "y ty northing",
    "z": "z tz",
    "lat": "lat latitude",
    "lon": "lon lng long longitude",
    "alt": "alt altitude ele elevation height",
}
_AXES = {word: axis for axis, words in _SPELLINGS.items() for word in words.split()}
_UNIT_WORDS = {*UNITS["length"], *UNITS["angle"]}
_SEPARATORS = " ._-:/#"
_FILLER = re.compile(r"(?i:(^|[ ._:/-])(p|pos|pose|position|loc|location|coords?|coordinates|xyz?|translation))$")
_NO_POSITION = re.compile(
    r"(orient|rotat|quat|veloc|accel|gyro|magnet|dimension).*|v|q|rot|euler|rpy|angles?|angular|linear|twist|vel|speed"
    r"|acc|gyr|mag|gravity|force|moment|torque|size|scale|extent|sigma|sd|std|stddev|var|variance|cov|err|error|accuracy"
    r"|true|truth|site|bias|delta|offset|normal|axis"
)
_RATE = re.compile(r"/ ?s|s\^?-[12]|s⁻")


class Group(NamedTuple):
    label: str
    """What the names say besides the axis. It is empty for plain `x` and `y`."""
    axes: dict[str, str]
    """The column for each of x, y and z, or of lat, lon and alt."""
    unit: str
    further: dict[str, str]
    """Other columns with the same label, by the rest of their names: `nose_score` is `score`."""

    @property
    def geodetic(self) -> bool:
        return "lat" in self.axes

    @property
    def flags(self) -> str:
        """Those that make this the position."""
        roles = ("lat", "lon", "alt") if self.geodetic else ("x", "y", "z")
        return " ".join(flag(role, self.axes.get(role, "none")) for role in roles)


class _Name(NamedTuple):
    before: str
    axis: str
    after: str
    unit: str


def axis_of(name: str) -> str:
    """Of a name that is only an axis, perhaps with a number or a unit. Otherwise empty."""
    parts = _split(name)
    return parts.axis if not parts.before and not parts.after.strip("0123456789") else ""


@lru_cache(8192)
def _split(name: str) -> _Name:
    ending = _ENDING.fullmatch(name[:200])
    assert ending
    text, unit = ending[1], ending[2] or ""
    words = list(_WORD.finditer(text))
    for at in range(len(words) - 1, 0, -1)[:2]:  # a unit has one word, or two as E7 has
        if text[words[at].start() :].lower() in _UNIT_WORDS and words[at - 1][0].lower() in _AXES:
            text, unit = text[: words[at - 1].end()], f" ({text[words[at].start() :]})"
    word = next((word for word in reversed(words) if word[0].lower() in _AXES), None)
    if word is None:
        return _Name(text, "", "", unit)
    return _Name(text[: word.start()], _AXES[word[0].lower()], text[word.end() :], unit)


@lru_cache(8192)
def is_no_position(name: str) -> bool:
    """Whether the name is of an axis of something else, as `orientation.x` is."""
    parts = _split(name)
    if parts.axis and _RATE.search(parts.unit):
        return True
    words = _WORD.findall(f"{parts.before} {parts.after}") if parts.axis else []
    if words and words[-1].lower() in ("pos", "position") and not {"true", "truth", "site"} & set(words):
        return False
    return any(_NO_POSITION.fullmatch(word.lower()) for word in words)


def _label(before: str, after: str) -> str:
    parts = [before, after]
    while (shorter := [_FILLER.sub("", part.strip(_SEPARATORS)) for part in parts]) != parts:
        parts = shorter
    return " ".join(filter(None, parts))


@lru_cache(256)
def _groups(names: tuple[str, ...]) -> list[Group]:
    found: dict[tuple[str, str], dict[str, str]] = {}
    repeats: Counter[_Name] = Counter()
    for name in names:
        if (parts := _split(name)).axis:
            repeats[parts] += 1
            after = parts.after + f" {repeats[parts]}" * (repeats[parts] > 1)
            found.setdefault((parts.before, after), {})[parts.axis] = name
    groups = []
    labels = {_label(*around).lower() for around in found}
    for (before, after), columns in found.items():
        label, further = _label(before, after), {}
        for name in names if label else ():
            if name.startswith(before) and name.endswith(after) and name not in columns.values():
                further[name.removeprefix(before).removesuffix(after)] = name
        is_quaternion = {"w", "h"} & set(map(str.lower, further)) == {"w"} and "z" in columns
        for roles in (("lat", "lon", "alt"), ("x", "y", "z")):
            if roles[0] not in columns or roles[1] not in columns or is_no_position(columns[roles[0]]):
                continue
            if not is_quaternion and not (label.lower() == "a" and "v" in labels):
                axes: dict[str, str] = {role: columns[role] for role in roles if role in columns}
                groups.append(Group(label, axes, unit_of(columns[roles[0]]), further))
    return groups


def position_groups(names: Sequence[str]) -> list[Group]:
    return _groups(tuple(names))


def shortened(names: Sequence[str]) -> list[str]:
    """Dotted names, without the parts with which they all begin or end. Each keeps one part at least."""
    parts = [name.split(".") for name in names]
    for end in (0, -1):
        while min(map(len, parts)) > 1 and len({each[end] for each in parts}) == 1:
            parts = [each[1:] if end == 0 else each[:-1] for each in parts]
    return list(map(".".join, parts))


def unit_of(name: str) -> str:
    """In brackets and after a space, or empty."""
    return _split(name).unit
