"""Reading an archive, also while it is being written: a track's past, and the picture at an earlier time."""

import re
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from kalmand_clients.archive import layout
from kalmand_clients.archive.layout import HOUR, hours_in, parts_in
from kalmand_clients.archive.tables import CARTESIAN, GEODETIC, published_columns, schema_of
from kalmand_clients.picture.tracks import frame_of
from kalmand_protocols import KalmandError, Message
from kalmand_protocols.columns import Floats

_PAST_HOURS, RECENT_SECONDS = 31 * 24, 600.0
_MOST_RECENT_ROWS, _FILES_AT_ONCE, _ATTEMPTS = 500_000, 4, 5
_MADE_BY_SCANS = re.compile(r"T[0-9]+")


class Archive:
    def __init__(self, root: Path) -> None:
        layout.check_format(root)
        self.root = root
        self._frames: dict[str, str] = {}

    def profiles(self) -> dict[str, Message]:
        """Each with the `first` and `last` time of its estimates, and the `hours` that have any."""
        found = {}
        for profile in layout.profiles_in(self.root):
            if hours := list(hours_in(self.root, "estimates", profile)):
                last = self._read("estimates", profile, hours[-1:], ["t"], None, _MOST_RECENT_ROWS)["t"]
                first = self._read("estimates", profile, hours[:1], ["t"], None, _MOST_RECENT_ROWS, oldest=True)["t"]
                if len(first) and len(last):
                    found[profile] = {"first": pc.min(first).as_py(), "last": pc.max(last).as_py(), "hours": hours}
        return found

    def frame(self, profile: str) -> str:
        if profile not in self._frames:
            names = self._read("estimates", profile, hours_in(self.root, "estimates", profile), ["names"], None, 1)
            if not len(names):
                raise KalmandError(f"the archive has nothing of the profile {profile[:80]!r}")
            self._frames[profile] = frame_of(names["names"][0].as_py().split())
        return self._frames[profile]

    def past(self, profile: str, identity: str, until: float) -> Floats:
        """Rows of t, x, y in order of time, where x and y may be longitude and latitude."""
        hours = [hour for hour in hours_in(self.root, "estimates", profile) if hour * HOUR <= until][-_PAST_HOURS:]
        start, is_its = HOUR * min(hours, default=0.0), pc.field("id") == identity
        if _MADE_BY_SCANS.fullmatch(identity):  # another run of the daemon gave this id to another target
            starts = self._between("events", profile, start, until, ["t"], is_its & (pc.field("kind") == "started"))
            start = pc.max(starts["t"]).as_py() if len(starts) else start
        rows = self._between("estimates", profile, start, until, ["t", "lon", "lat", "x", "y"], is_its)
        path = np.column_stack([rows["t"].to_numpy(), *_motion(rows, 2)])
        return path[np.unique(path[:, 0], return_index=True)[1]]  # a recording may have been played twice

    def recent(self, profile: str, t: float) -> Message:
        """The estimates up to `t` of the tracks that had not ended by then, by id and time."""
        wanted = [
            "id",
            "name",
            "t",
            *GEODETIC,
            *CARTESIAN,
            "speed",
            "var_x",
            "cov_xy",
            "var_y",
            "maneuver",
            "existence",
        ]
        rows = self._between("estimates", profile, t - RECENT_SECONDS, t, wanted, None, _MOST_RECENT_ROWS)
        ends = self._between("events", profile, t - RECENT_SECONDS, t, ["id", "t"], pc.field("kind") == "ended")
        ends = ends.filter(pc.field("t") < t).group_by("id").aggregate([("t", "max")])
        rows = rows.join(ends, "id").filter(pc.field("t_max").is_null() | (pc.field("t") > pc.field("t_max")))
        rows = rows.sort_by([("id", "ascending"), ("t", "ascending")])
        numbers = {key: rows[key].cast(pa.float64()).to_numpy() for key in ("t", *wanted[-6:])}
        return {
            "id": rows["id"].combine_chunks(),
            "name": rows["name"],
            "motion": np.column_stack(_motion(rows, 6)),
            **numbers,
        }

    def events(self, profile: str, t: float, most: int) -> list[Message]:
        """The last before `t`, oldest first."""
        wanted = published_columns("events")
        rows = self._between("events", profile, t - RECENT_SECONDS, t, wanted, None, _MOST_RECENT_ROWS).sort_by("t")
        return rows.slice(max(len(rows) - most, 0)).to_pylist()  # type: ignore[no-any-return]

    def alerts(self, profile: str, t: float) -> list[Message]:
        """Those raised in the hour before `t`, and not cleared by then, as they were raised."""
        wanted = published_columns("alerts")
        rows = self._between("alerts", profile, t - HOUR, t, wanted, None)
        rows = rows.sort_by([("t", "ascending"), ("active", "descending")]).to_pylist()
        return [row for row in {(row["id"], row["kind"], row["other"]): row for row in rows}.values() if row["active"]]

    def _between(
        self,
        table: str,
        profile: str,
        start: float,
        end: float,
        columns: list[str],
        condition: Any,
        most: int | None = None,
    ) -> Any:
        first, last = layout.hour_of([start, end]).tolist()
        is_within = (pc.field("t") >= start) & (pc.field("t") <= end)
        return self._read(
            table,
            profile,
            range(first, last + 1),
            columns,
            is_within if condition is None else is_within & condition,
            most,
        )

    def _read(
        self,
        table: str,
        profile: str,
        hours: Container[int],
        columns: list[str],
        condition: Any,
        most: int | None = None,
        oldest: bool = False,
    ) -> Any:
        """With `most`, the newest files alone, or the `oldest`, are read, until they have given that many rows."""
        schema = schema_of(table, True)
        for attempt in reversed(range(_ATTEMPTS)):
            folders = [folder for hour, folder in hours_in(self.root, table, profile).items() if hour in hours]
            files, found = [str(part.path) for folder in folders for part in parts_in(folder)[0]], list[Any]()
            files = files[::-1] if oldest else files
            try:
                while files and sum(map(len, found)) < (most or 1):
                    files, some = (files[:-_FILES_AT_ONCE], files[-_FILES_AT_ONCE:]) if most else ([], files)
                    found.append(ds.dataset(some, schema, "parquet").to_table(columns, condition))
                break
            except (OSError, pa.ArrowException) as error:
                if not (
                    attempt and isinstance(error, FileNotFoundError)
                ):  # or else it has just been joined with others
                    raise KalmandError(f"cannot read the archive: {error}") from None
        return pa.concat_tables([schema.empty_table().select(columns), *found])


def _motion(rows: Any, count: int) -> list[Floats]:
    return [pc.coalesce(rows[a], rows[b]).to_numpy() for a, b in zip(GEODETIC[:count], CARTESIAN, strict=False)]
