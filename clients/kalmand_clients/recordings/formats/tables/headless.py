"""A table with no header. Some cells show their role, as `15.0N` does, and title lines may name the targets."""

import re
from collections import Counter

from kalmand_clients.notices import flag

_KINDS = {
    "time": r"\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d.*|\d\d?:\d\d:\d\d([.,]\d+)?",
    "date": r"(18|19|20)\d\d[-/]?[01]\d[-/]?[0-3]\d",
    "lat": r"[\d.°'\" ]+[NS]",
    "lon": r"[\d.°'\" ]+[EW]",
}
_HOURS_AND_MINUTES = r"([01]\d|2[0-3])[0-5]\d"


def example_header(row: list[str]) -> str:
    """The flag with as many names as the row has cells."""
    has_id = len(row) > 2 and (len(row) == 4 or not re.match(r"\s*[-+.]?\d", row[0]))
    names = ["id"] * has_id + ["t", "x", "y"] + [f"c{at}" for at in range(4 + has_id, len(row) + 1)]
    return flag("header", ",".join(names[: len(row)]))


def usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def is_title(row: list[str], width: int) -> bool:
    """A line between the rows that is much shorter than they are, and begins with a name."""
    filled = max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)
    return 2 * filled <= width and row[0].strip()[:1].isalpha()


def evident_names(rows: list[list[str]]) -> list[str] | None:
    """If the cells show a time, a latitude and a longitude, and no other column may tell targets apart."""
    width = usual_width(rows)
    titled = bool(rows) and is_title(rows[0], width)
    names: list[str] = []
    for at, cells in enumerate(zip(*(row for row in rows if len(row) == width and not is_title(row, width)))):  # noqa: B905
        kinds = _KINDS | ({"time": f"{_KINDS['time']}|{_HOURS_AND_MINUTES}"} if names[-1:] == ["date"] else {})
        fits = (kind for kind, form in kinds.items() if all(re.fullmatch(form, cell.strip()) for cell in cells))
        kind = next((kind for kind in fits if kind not in names), None)
        if kind is None and not titled and not {"lat", "lon"} & set(names):
            return None
        names.append(kind or f"c{at + 1}")
    return names if {"lat", "lon"} <= set(names) and {"time", "date"} & set(names) else None
