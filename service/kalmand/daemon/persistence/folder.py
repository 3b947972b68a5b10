"""A state folder: its lock, and the names of its files.

`snapshot-N` is all state at one moment, and `journal-N` holds the inputs from that moment until `journal-N+1`.
"""

import fcntl
import os
import re
import time
from pathlib import Path

from kalmand_protocols import KalmandError

_NAME = re.compile(r"(snapshot|journal)-(\d+)\.kal")
_KEPT_SNAPSHOTS = 2
_LOCK_SECONDS = 1.0


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        path.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        deadline = time.monotonic() + _LOCK_SECONDS  # a killed daemon's snapshot writer may hold it for a moment
        while True:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            except BlockingIOError:
                if time.monotonic() > deadline:
                    os.close(self._lock)
                    raise KalmandError(f"the state folder {path} is in use by another daemon") from None
                time.sleep(0.02)

    def file(self, kind: str, generation: int) -> Path:
        return self.path / f"{kind}-{generation:08d}.kal"

    def unfinished(self, generation: int) -> Path:
        return self.path / f"snapshot-{generation:08d}.{os.getpid()}.tmp"

    def generations(self, kind: str) -> list[int]:
        found = (_NAME.fullmatch(path.name) for path in self.path.iterdir())
        return sorted(int(match[2]) for match in found if match and match[1] == kind)

    def set_aside(self, path: Path) -> None:
        """Keep a file that cannot be used, under a name that nothing reads or removes."""
        names = (path.with_name(f"{path.name}.unused{number or ''}") for number in range(2**31))
        path.rename(next(name for name in names if not name.exists()))

    def remove_unfinished(self) -> None:
        for path in self.path.glob("snapshot-*.tmp"):
            path.unlink(missing_ok=True)

    def prune(self) -> None:
        """Remove what neither the newest snapshot nor the one before it needs."""
        oldest = self.generations("snapshot")[-_KEPT_SNAPSHOTS:][0]
        for kind in ("snapshot", "journal"):
            for generation in self.generations(kind):
                if generation < oldest:
                    self.file(kind, generation).unlink()

    def sync(self) -> None:
        """Make new names last through a power cut."""
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def close(self) -> None:
        os.close(self._lock)
