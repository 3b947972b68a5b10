"""Snapshot files, and writing one from a forked copy of the daemon so that the stream does not wait for it."""

import errno
import gc
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from kalmand.serving.journal.inputs import tracking_tables
from kalmand.serving.journal.records import Damaged, read_records, title, write_all, write_record
from kalmand.serving.journal.senders import Senders
from kalmand.tracking.engine import Engine
from kalmand.tracking.state import export_state
from kalmand_protocols import Message, encode

_UNEXPECTED = 255


def snapshot_records(engine: Engine, inputs: int, senders: Senders | None = None) -> Iterator[Message]:
    """`inputs` is how many the state has taken in."""
    header: Message = {"kind": "header", "inputs": inputs, "config": tracking_tables(engine.config)}
    header |= {"senders": senders.export()} if senders else {}
    return chain([header], export_state(engine), [{"kind": "end"}])


def write_snapshot(
    path: Path, engine: Engine, inputs: int, senders: Senders | None = None, parent: int | None = None
) -> None:
    """Stops early if the process `parent` is gone."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    try:
        write_all(descriptor, title("snapshot"))
        for number, record in enumerate(snapshot_records(engine, inputs, senders)):
            if parent is not None and os.getppid() != parent:
                raise OSError(errno.ESRCH, "the daemon has gone")
            write_record(descriptor, number, encode(record))
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def read_snapshot(path: Path) -> tuple[Message, Iterator[Message]]:
    """The header, and the records for `restore_state`. Both may raise `Damaged`."""
    records = read_records(path, "snapshot")
    _, header = next(records, (0, Message()))
    if header.get("kind") != "header":
        raise Damaged(path, 0, is_tail=False)

    def body() -> Iterator[Message]:
        for expected, (number, record) in enumerate(records, 1):
            if number != expected:
                break
            if record.get("kind") == "end":
                return
            yield record
        raise Damaged(path, path.stat().st_size, is_tail=False)

    return header, body()


class BackgroundSnapshot:
    """The child sees memory as it was at the fork. Pages are copied only as the daemon changes them."""

    def __init__(self, path: Path, engine: Engine, inputs: int, senders: Senders | None = None) -> None:
        self.path, parent = path, os.getpid()
        with warnings.catch_warnings(action="ignore"):  # about threads, none of whose locks the child takes
            self._child = os.fork()
        if self._child == 0:
            code = _UNEXPECTED
            try:
                gc.disable()
                signal.set_wakeup_fd(-1)
                os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # the ports and the lock must be free if the daemon dies
                os.nice(5)
                write_snapshot(path, engine, inputs, senders, parent)
                code = 0
            except OSError as error:
                code = error.errno or _UNEXPECTED
            finally:
                os._exit(code)

    def finished(self, wait: bool = False) -> bool:
        """Raises `OSError` if it failed."""
        child, status = os.waitpid(self._child, 0 if wait else os.WNOHANG)
        code = os.waitstatus_to_exitcode(status)
        if child and code:
            raise OSError(
                code, os.strerror(code) if 0 < code < _UNEXPECTED else f"the snapshot's writer ended with {code}"
            )
        return bool(child)

    def abandon(self) -> None:
        os.kill(self._child, signal.SIGKILL)
        with suppress(OSError):
            self.finished(wait=True)
        self.path.unlink(missing_ok=True)
