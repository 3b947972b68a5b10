"""Keeping state on disk while the daemon runs: the journal, snapshots, and what to do when the disk fails."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from kalmand.config import DaemonConfig
from kalmand.daemon.persistence.folder import Folder
from kalmand.daemon.persistence.recovery import Recovered
from kalmand.serving.journal.inputs import tracking_tables
from kalmand.serving.journal.records import title, write_all, write_record
from kalmand.serving.journal.snapshots import BackgroundSnapshot, write_snapshot
from kalmand.serving.monitoring.logs import log
from kalmand_protocols import KalmandError, Message
from kalmand_protocols.codec import new_packer

_RETRY_SECONDS = 5.0
_JOURNALS_WITHOUT_SNAPSHOT = 4


class Store:
    """After a failed write the journal has a hole, so it stays off until a new snapshot makes the hole harmless."""

    def __init__(self, folder: Folder, state: Recovered, settings: DaemonConfig) -> None:
        self.settings = settings
        self.problem: str | None = None
        """Why recent inputs would not survive a crash."""
        self.written_bytes = self.snapshots = 0
        self.snapshot_pause = 0.0
        self._folder, self._engine, self._senders = folder, state.engine, state.senders
        self._inputs, self._generation = state.inputs, state.generation
        self._packer = new_packer(autoreset=False)
        self._journal: int | None = None
        self._has_hole = self._follows_hole = False
        self._snapshot: BackgroundSnapshot | None = None
        self._bytes_at_rotation = self._bytes_at_snapshot = self._bytes_at_sync = 0
        self._rotated_at = self._synced_at = time.monotonic()
        self._disk = ThreadPoolExecutor(1, "disk")
        self._chores: list[Future[None]] = []
        folder.remove_unfinished()
        if not state.generation:
            self._generation = 1
            self._write_snapshot_now()
            self._open_journal()
        else:
            self._rotate()
        self.append({"op": "configure", "config": tracking_tables(self._engine.config)})

    @property
    def is_whole(self) -> bool:
        """Every input so far would survive the death of the process."""
        return not self._has_hole

    def append(self, record: Message) -> None:
        self._inputs += 1
        if self._journal is None:
            return
        self._packer.reset()
        self._packer.pack(record)
        try:
            with self._packer.getbuffer() as payload:
                self.written_bytes += write_record(self._journal, self._inputs, payload)
            if not self.settings.fsync_interval:
                os.fsync(self._journal)
        except OSError as error:
            self._fail("write the journal", error)

    def maintain(self, may_snapshot: bool = True) -> None:
        """Call often. `may_snapshot` says that the Engine has taken all that was appended."""
        now, settings = time.monotonic(), self.settings
        for chore in [chore for chore in self._chores if chore.done()]:
            self._chores.remove(chore)
            if isinstance(error := chore.exception(), OSError):
                self._fail("write to the disk", error)
        is_due = now - self._synced_at >= settings.fsync_interval and self.written_bytes > self._bytes_at_sync
        if self._journal is not None and is_due and not self._chores:
            self._synced_at, self._bytes_at_sync = now, self.written_bytes
            self._later(partial(os.fsync, self._journal))
        if self._snapshot is not None:
            self._collect_snapshot(self._snapshot)
        elif not may_snapshot:
            return
        elif self.problem:
            if now - self._rotated_at >= _RETRY_SECONDS:
                self._rotate()
        elif (
            now - self._rotated_at >= settings.snapshot_interval
            or self.written_bytes - self._bytes_at_rotation >= settings.journal_bytes
        ):
            self._rotate()

    def close(self) -> None:
        """A last snapshot, so that the next start, perhaps of a later release, has nothing to replay.

        Raises `KalmandError` if it cannot be written.
        """
        if self._snapshot is not None:
            self._snapshot.abandon()
        self._close_journal()
        self._disk.shutdown()
        self._generation += 1
        try:
            self._write_snapshot_now()
            self._folder.prune()
        except OSError as error:
            self._folder.remove_unfinished()
            is_whole = self.is_whole and not any(chore.exception() for chore in self._chores)
            effect = "the next start replays the journal" if is_whole else "inputs since the disk failed are lost"
            raise KalmandError(
                f"cannot write the last snapshot in {self._folder.path}: {error.strerror}; {effect}"
            ) from None
        self._has_hole = False

    def _write_snapshot_now(self) -> None:
        path = self._folder.unfinished(self._generation)
        write_snapshot(path, self._engine, self._inputs, self._senders)
        path.rename(self._folder.file("snapshot", self._generation))
        self._folder.sync()

    def _rotate(self) -> None:
        self._rotated_at, self._bytes_at_rotation = time.monotonic(), self.written_bytes
        self._generation, self._follows_hole = self._generation + 1, self._has_hole
        self._close_journal()
        try:
            self._open_journal()
            path = self._folder.unfinished(self._generation)
            self._snapshot = BackgroundSnapshot(path, self._engine, self._inputs, self._senders)
        except OSError as error:
            self._snapshot_failed(error)
        self.snapshot_pause = time.monotonic() - self._rotated_at

    def _collect_snapshot(self, snapshot: BackgroundSnapshot) -> None:
        try:
            if not snapshot.finished():
                return
            snapshot.path.rename(self._folder.file("snapshot", self._generation))
        except OSError as error:
            self._snapshot_failed(error)
        else:
            self.snapshots, self._bytes_at_snapshot = self.snapshots + 1, self._bytes_at_rotation
            self._later(self._folder.sync)
            self._later(self._folder.prune)
            if self.problem and self._journal is not None:
                log.info("the disk works again, and all state is on it")
                self.problem, self._has_hole = None, False
        self._snapshot = None

    def _snapshot_failed(self, error: OSError) -> None:
        """The journals still hold everything, unless they have a hole already or have grown too long to keep."""
        self._folder.remove_unfinished()
        if self._follows_hole:  # the new journal follows nothing; a full disk must not collect one for each attempt
            self._folder.file("journal", self._generation).unlink(missing_ok=True)
            self._generation -= 1
        uncovered = self.written_bytes - self._bytes_at_snapshot
        if (
            self._has_hole
            or self._journal is None
            or uncovered > _JOURNALS_WITHOUT_SNAPSHOT * self.settings.journal_bytes
        ):
            self._fail("write a snapshot", error)
        else:
            self._alert("write a snapshot", error)

    def _open_journal(self) -> None:
        path = self._folder.file("journal", self._generation)
        self._journal = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o600)
        write_all(self._journal, title("journal"))
        self._later(self._folder.sync)

    def _close_journal(self) -> None:
        if self._journal is not None:
            self._later(partial(os.fsync, self._journal))
            self._later(partial(os.close, self._journal))
            self._journal = None

    def _later(self, chore: Callable[[], None]) -> None:
        self._chores.append(self._disk.submit(chore))

    def _fail(self, what: str, error: OSError) -> None:
        self._close_journal()
        self._has_hole = True
        self._alert(what, error)

    def _alert(self, what: str, error: OSError) -> None:
        if not self.problem:
            log.error("cannot %s in %s: %s; tracking goes on", what, self._folder.path, error.strerror)
        self.problem = f"cannot {what}: {error.strerror}"
