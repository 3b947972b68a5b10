"""An archive's folders and files: `TABLE/profile=NAME/hour=2026-01-31T23/FIRST-LAST-ROWS.parquet`.

The writes to a folder are numbered, and a file holds those from FIRST to LAST. So a file that was joined from others
shows by its name which those were. Whatever is not data begins with `_` or `.`, which Parquet's readers pass over.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmand_protocols import KalmandError

FORMAT = 1
MANIFEST = "_kalmand.json"
TABLES = ("estimates", "smoothed", "events", "alerts", "attributes", "gaps")
HOUR = 3600

_FIRST_TIME, _LAST_TIME = -62_135_596_800, 253_402_300_799
"""The years 1 to 9999, which every reader can show as dates."""
_HOUR_FOLDER = re.compile(r"hour=(\d{4}-\d\d-\d\dT\d\d)")
_PART = re.compile(r"(\d+)-(\d+)-(\d+)\.parquet")


@dataclass(frozen=True)
class Part:
    folder: Path
    first: int
    last: int
    rows: int

    @property
    def path(self) -> Path:
        return self.folder / f"{self.first:06d}-{self.last:06d}-{self.rows}.parquet"


def check_format(root: Path) -> None:
    try:
        number = json.loads((root / MANIFEST).read_bytes())["format"]
    except FileNotFoundError, NotADirectoryError:
        raise KalmandError(f"{root} is not an archive; `kalmand export parquet` makes one") from None
    except ValueError, KeyError, TypeError:
        number = None
    if type(number) is not int:
        raise KalmandError(f'{root / MANIFEST} is damaged; it should read {{"format": {FORMAT}}}')
    if number > FORMAT:
        raise KalmandError(f"{root} has format {number}, from a later release; this one reads up to {FORMAT}")


def as_date(t: ArrayLike) -> NDArray[np.float64]:
    """Seconds, held to what can be a date."""
    return np.clip(np.nan_to_num(np.asarray(t, float)), _FIRST_TIME, _LAST_TIME)  # type: ignore[no-any-return]


def hour_of(t: ArrayLike) -> NDArray[np.int64]:
    return (as_date(t) // HOUR).astype(np.int64)


def profile_folder(root: Path, table: str, profile: str) -> Path:
    return root / table / f"profile={quote(profile, safe='')}"


def hour_folder(root: Path, table: str, profile: str, hour: int) -> Path:
    return profile_folder(root, table, profile) / f"hour={np.datetime64(hour, 'h')}"


def profiles_in(root: Path) -> list[str]:
    return sorted(
        {unquote(path.name.partition("=")[2]) for table in TABLES for path in root.glob(f"{table}/profile=*")}
    )


def hours_in(root: Path, table: str, profile: str) -> dict[int, Path]:
    """Oldest first."""
    found = ((_HOUR_FOLDER.fullmatch(path.name), path) for path in profile_folder(root, table, profile).glob("hour=*"))
    return dict(sorted((int(np.datetime64(name[1], "h").astype(np.int64)), path) for name, path in found if name))


def parts_in(folder: Path) -> tuple[list[Part], list[Part]]:
    """The files that count, in order; and those that a joined file has replaced, which a kill can leave behind."""
    names = (_PART.fullmatch(path.name) for path in folder.glob("*.parquet"))
    found = [Part(folder, *map(int, name.groups())) for name in names if name]
    current: list[Part] = []
    replaced: list[Part] = []
    for part in sorted(found, key=lambda part: (part.first, -part.last)):
        (replaced if current and part.last <= current[-1].last else current).append(part)
    return current, replaced
