"""Adding to an archive. A file gets its name only once it is whole and on the disk, so a kill spoils none.

Each write is a small file of its own, and small files are joined as they gather.
"""

import fcntl
import json
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kalmand_clients.archive import layout
from kalmand_clients.archive.layout import FORMAT, HOUR, MANIFEST, TABLES, Part, hours_in, parts_in
from kalmand_clients.notices import Notify
from kalmand_protocols import KalmandError

_MOST_JOINED_ROWS = 250_000
"""Which bounds the memory that joining takes."""
_GROUP_ROWS = 16_384
"""Files are sorted by id, so that a reader finds a track in one or two groups of this size."""
_JOINED_AT_ONCE = 16
_IDLE_SECONDS = 60.0
_DAY = 24 * HOUR
_VOUCHING_ROWS = 4
"""One wrong stamp leaves fewer than this in an hour of its own."""
_UNFINISHED = ".unfinished"


class Writer:
    def __init__(self, root: Path, tell: Notify) -> None:
        if root.exists() and not root.is_dir():
            raise KalmandError(f"{root} is a file, and an archive is a folder")
        root.mkdir(parents=True, exist_ok=True)
        self.root, self._tell = root, tell
        self._written_at: dict[Path, float] = {}
        """The folders that may have files to join."""
        self._lock = os.open(root / "_lock", os.O_RDWR | os.O_CREAT, 0o644)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._open()
        except BaseException as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise KalmandError(f"the archive {root} is being written by another export") from None
            raise

    def _open(self) -> None:
        if not (self.root / MANIFEST).exists():
            self._put(self.root / MANIFEST, json.dumps({"format": FORMAT}).encode())
        layout.check_format(self.root)
        for folder in (folder for table in TABLES for folder in self.root.glob(f"{table}/profile=*/hour=*")):
            current, replaced = parts_in(folder)
            for part in replaced:
                part.path.unlink()
            if len(current) > 1:
                self._written_at[folder] = -math.inf

    def close(self) -> None:
        os.close(self._lock)

    def add(self, table: str, profile: str, rows: Any, now: float) -> None:
        hours = layout.hour_of(rows["t"].to_numpy())
        for hour in np.unique(hours).tolist():
            own, folder = rows.filter(hours == hour), layout.hour_folder(self.root, table, profile, hour)
            folder.mkdir(parents=True, exist_ok=True)
            number = 1 + max((part.last for part in parts_in(folder)[0]), default=0)
            self._write(Part(folder, number, number, len(own)), own)
            self._written_at[folder] = now

    def join_some(self, now: float) -> bool:
        """One step, so that new rows wait for little. False if there was nothing to do."""
        for folder, written_at in list(self._written_at.items()):
            is_idle, parts = now - written_at > _IDLE_SECONDS, parts_in(folder)[0]
            if run := next(_runs(parts if is_idle else _full_generation(parts)), None):
                self._join(run)
                return True
            if is_idle:
                del self._written_at[folder]
        return False

    def prune(self, days: float, now: float) -> None:
        """`days` count back from now; in a profile that has nothing from the last day, from its newest hour."""
        for profile in layout.profiles_in(self.root):
            hours = {
                hour: folder for hour, folder in hours_in(self.root, "estimates", profile).items() if hour * HOUR <= now
            }
            newest = now
            if max(hours, default=-math.inf) * HOUR < now - _DAY:
                full = (
                    hour
                    for hour in reversed(hours)
                    if sum(part.rows for part in parts_in(hours[hour])[0]) >= _VOUCHING_ROWS
                )
                newest = HOUR * next(full, -math.inf)
            for table in TABLES:
                for hour, folder in hours_in(self.root, table, profile).items():
                    if (hour + 1) * HOUR <= newest - days * _DAY:
                        shutil.rmtree(folder)

    def _join(self, run: list[Part]) -> None:
        try:
            rows = pa.concat_tables(pq.ParquetFile(part.path).read() for part in run)
        except (pa.ArrowException, OSError) as error:
            self._tell(f"the files in {run[0].folder} are left as they are, as one cannot be read: {error}")
            del self._written_at[run[0].folder]
            return
        self._write(Part(run[0].folder, run[0].first, run[-1].last, len(rows)), rows)
        for part in run:
            part.path.unlink()

    def _write(self, part: Part, rows: Any) -> None:
        sink, texts = pa.BufferOutputStream(), [field.name for field in rows.schema if field.type == pa.string()]
        pq.write_table(
            rows.sort_by([("id", "ascending"), ("t", "ascending")]),
            sink,
            row_group_size=_GROUP_ROWS,
            compression="zstd",
            use_dictionary=texts,
            write_statistics=["id", "t", "time"],
        )
        self._put(part.path, sink.getvalue())

    def _put(self, path: Path, content: Any) -> None:
        unfinished = self.root / _UNFINISHED
        try:
            with unfinished.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            unfinished.rename(path)
        finally:
            with suppress(OSError):
                unfinished.unlink()
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)  # before the files that it replaces are removed
        finally:
            os.close(folder)


def _full_generation(parts: list[Part]) -> list[Part]:
    """The files of one generation, if there are enough. So a row is written again only a few times."""
    generations = [int(math.log(part.last - part.first + 1.5, _JOINED_AT_ONCE)) for part in parts]
    for _, members in groupby(zip(generations, parts, strict=True), key=itemgetter(0)):
        if len(found := [part for _, part in members]) >= _JOINED_AT_ONCE and next(_runs(found), None):
            return found
    return []


def _runs(parts: list[Part]) -> Iterator[list[Part]]:
    """Two or more neighbours that fit in one file."""
    run: list[Part] = []
    for part in parts:
        if sum(each.rows for each in run) + part.rows > _MOST_JOINED_ROWS:
            if len(run) > 1:
                yield run
            run = []
        run.append(part)
    if len(run) > 1:
        yield run
