"""Logs as text or JSON, one line a record whatever a sender put in it, and at a bounded rate for bad input."""

import json
import logging
import sys
import time
from datetime import UTC, datetime

log = logging.getLogger("kalmand")

_QUIET_SECONDS = 10.0
_LONGEST = 2000


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        text, trace = record.getMessage()[:_LONGEST], self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            fields = {"time": when, "level": record.levelname.lower(), "message": text}
            return json.dumps(fields | {"traceback": trace} if trace else fields)
        shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
        return f"{when} {record.levelname:<7} {shown}\n{trace}".rstrip("\n")


def configure(log_format: str, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(log_format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(level.upper())


class Complaints:
    """Logs the first of each kind, then at most one every few seconds with a count of the others."""

    def __init__(self) -> None:
        self._quiet: dict[str, tuple[float, int]] = {}

    def add(self, kind: str, text: str, count: int = 1, *, trace: bool = False) -> None:
        until, skipped = self._quiet.get(kind, (0.0, 0))
        now = time.monotonic()
        if now < until:
            self._quiet[kind] = until, skipped + count
            return
        self._quiet[kind] = now + _QUIET_SECONDS, 0
        log.warning("%s%s", text, f" (and {skipped} more since the last such line)" if skipped else "", exc_info=trace)
