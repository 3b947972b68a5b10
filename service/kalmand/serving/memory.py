"""`limits.memory`: what the machine allows, what the process holds, and how many tracks there is room for."""

import math
import mmap
import os
import resource
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary

from kalmand.config import Config, ConfigError, Limits
from kalmand.serving.monitoring.logs import log
from kalmand.tracking.alerts import monitor
from kalmand.tracking.engine import Engine
from kalmand.tracking.plan import Plan
from kalmand.tracking.profile import Profile
from kalmand.tracking.storage.rows import Storage, row_dtype
from kalmand_protocols import KalmandError, Message

_PROGRAM_BYTES = 200 * 10**6
_ID_BYTES = 200
_ALERT_FROM, _ALERT_UNTIL, _RESTORE_UP_TO = 0.8, 0.75, 1.1
_STEPS = 64
_LEAST_ROOM = 2 * 10**6
"""For tracks, however much the program has taken: one that has just compiled takes more."""


def allowed_bytes(root: Path = Path("/")) -> int:
    """The machine's memory, or the lowest limit of our cgroup and those above it."""
    found = [os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            home, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):  # outside this container, or "max"
                    found.append(int((root / "sys/fs/cgroup" / home / folder / name).read_text()))
    return min(found)


def memory_limit(limits: Limits) -> int:
    """By default half, besides the program itself, as tracks can take twice their room while a snapshot is written."""
    if limits.memory:
        return limits.memory
    allowed = allowed_bytes()
    return int(min(allowed / 2 + _PROGRAM_BYTES, 0.9 * allowed))


def resident_bytes() -> int:
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:
            return int(file.read().split()[1]) * mmap.PAGESIZE
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def track_bytes(profile: Profile) -> int:
    return profile.storage.dtype.itemsize + _ID_BYTES + (monitor.TRACK_BYTES if profile.monitor else 0)


def check_limit(limits: Limits, plans: Iterable[Plan]) -> None:
    """That a limit leaves room for a track at all."""
    needed = _PROGRAM_BYTES + max(row_dtype(plan).itemsize for plan in plans)
    if limits.memory and limits.memory < needed:
        raise ConfigError(
            f"limits.memory is {_megabytes(limits.memory)}: the program and one track do not fit in memory, "
            f"as they need over {_megabytes(needed)}"
        )


def check_room(engine: Engine, config: Config) -> None:
    """Before a change of settings, such as a longer history, that makes every track larger."""
    plans, limit = Engine(config).plans, memory_limit(config.limits)
    growth = sum(
        len(profile) * (row_dtype(plans[name]).itemsize - profile.storage.dtype.itemsize)
        for name, profile in engine.profiles.items()
        if name in plans
    )
    if growth > 0 and (needed := resident_bytes() + growth) > limit:
        raise ConfigError(
            f"with these settings the {len(engine):,} tracks would need {_megabytes(needed)}, "
            f"and limits.memory is {_megabytes(limit)}"
        )


def _megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


class MemoryGuard:
    """The rows of ended tracks stay with their profile, so each may refill its peak, and share what is free."""

    def __init__(self, limits: Limits) -> None:
        self.limit = memory_limit(limits)
        self.used = 0
        """Without the rows that wait for new tracks."""
        self.alert: str | None = None
        self._free = self._owed = self._unmeasured = self._program = 0
        self._peaks: WeakKeyDictionary[Storage, int] = WeakKeyDictionary()

    @property
    def step(self) -> int:
        """The process may pass its limit by about this many bytes."""
        return self.limit // _STEPS

    def measure(self, profiles: Iterable[Profile]) -> None:
        sizes = [(self._peak(each), len(each), track_bytes(each)) for each in profiles]
        rows, spare = sum(peak * size for peak, _, size in sizes), sum((peak - n) * size for peak, n, size in sizes)
        resident = resident_bytes()
        self._program = self._program or max(resident - rows, min(resident, _PROGRAM_BYTES))
        resident = max(resident, self._program + rows)  # a row takes its memory only as its history fills
        self.used, self._free, self._unmeasured = max(resident - spare, 0), max(self.limit - resident, 0), 0
        self._owed = max(_LEAST_ROOM - rows, 0)
        before, self.alert = self.alert, None
        if self.used > (_ALERT_UNTIL if before else _ALERT_FROM) * self.limit:
            effect = "new tracks are refused" if self._free < self.step else "new tracks will be refused at the limit"
            self.alert = f"memory: {_megabytes(self.used)} of {_megabytes(self.limit)} (limits.memory); {effect}"
            if not before or not before.endswith(effect):
                log.warning("%s", self.alert)
        elif before:
            log.info("memory is back to %s of %s", _megabytes(self.used), _megabytes(self.limit))

    def ceiling(self, profile: Profile) -> int:
        """The most tracks that it has room for, as of the last measuring."""
        size, free = track_bytes(profile), self._free if self._free >= self.step else 0
        return self._peak(profile) + max(free // size, math.ceil(self._owed / size))

    def expect(self, rows: int, largest: int) -> bool:
        """Reckons with a new track of `largest` bytes for each row. True if it is time to measure."""
        self._unmeasured += rows * largest
        return self._unmeasured > self.step

    def ceilings(self, engine: Engine, rows: int) -> dict[str, int]:
        """For a process with one Engine: measures if that is due, and gives the ceilings that bind."""
        profiles = engine.profiles
        largest = max(map(track_bytes, profiles.values()), default=0)
        if self.expect(rows, largest):
            self.measure(profiles.values())
            self.expect(rows, largest)
        return {} if self._free >= self.step + rows * largest else self.binding(engine, rows)

    def binding(self, engine: Engine, rows: int) -> dict[str, int]:
        """The ceilings that this many rows could reach."""
        profiles = engine.profiles
        return {name: most for name, each in profiles.items() if (most := self.ceiling(each)) < len(each) + rows}

    def _peak(self, profile: Profile) -> int:
        peak = self._peaks[profile.storage] = max(self._peaks.get(profile.storage, 0), len(profile))
        return peak


class RestoreBudget:
    """Stops a restore before the system does. A process that was full must fit again, so it allows a little more."""

    def __init__(self, limit: int, taken: int) -> None:
        self._limit, self._before = limit, taken

    def check(self, engine: Engine, name: str = "", coming: int = 0) -> None:
        counts = {each: len(profile) + coming * (each == name) for each, profile in engine.profiles.items()}
        needed = self._before + sum(count * track_bytes(engine.profiles[each]) for each, count in counts.items())
        if needed > _RESTORE_UP_TO * self._limit and any(counts.values()):
            raise KalmandError(
                f"its {sum(counts.values()):,} or more tracks do not fit in memory: they need at least "
                f"{_megabytes(needed)}, and limits.memory is {_megabytes(self._limit)}"
            )

    def checking(self, engine: Engine, records: Iterable[Message]) -> Iterator[Message]:
        for record in records:
            yield record
            if record.get("kind") == "profile":  # its tracks come next
                self.check(engine, record["name"], record["tracks"])
