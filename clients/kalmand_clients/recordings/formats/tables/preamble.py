"""What the lines above a table say of it: its frame rate, and its unit of length."""

import re
from collections.abc import Iterator

from kalmand_clients.recordings.meaning.roles import is_frame_rate, key_of
from kalmand_clients.units import UNITS

_UNIT = re.compile(r"(length|position)?units?")
_NUMBER = re.compile(r"(\d{1,6}(?:[.,]\d+)?) ?(?:hz|fps)?", re.IGNORECASE)


def _settings(rows: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Each cell as a key, with what follows its colon, and with the cells to its right and below it."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for at, cell in enumerate(row):
            key, *own = re.split(r"[:=]", cell, maxsplit=1)
            yield from ((key_of(key), value.strip()) for value in (*own, *row[at + 1 : at + 2], *below[at : at + 1]))


def frame_rate(rows: list[list[str]]) -> float | None:
    """A number alone on its line counts too, as Vicon writes the rate. The nearest to the table is its own."""
    stated = [value for key, value in _settings(rows) if is_frame_rate(key)]
    alone = ["".join(row) for row in rows if sum(map(bool, row)) == 1]
    found = next(filter(None, map(_NUMBER.fullmatch, reversed(alone + stated))), None)
    return (float(found[1].replace(",", ".")) or None) if found else None


def length_unit(rows: list[list[str]]) -> str | None:
    stated = (value.lower() for key, value in _settings(rows) if _UNIT.fullmatch(key))
    return next((unit for unit in stated if unit in UNITS["length"]), None)
