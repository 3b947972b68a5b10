"""Telling the user why a first start is slow, and how far it has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_SECONDS_BETWEEN_LINES = 2.0


@dataclass
class _Listener:
    say: Callable[[str], None]
    said_at: float | None = None
    done: int = 0


_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


def _on_stderr(text: str) -> None:
    print(f"kalmand: {text}", file=sys.stderr)


@contextmanager
def announcing_compilation(say: Callable[[str], None] = _on_stderr) -> Iterator[None]:
    """Say so if anything inside has to be compiled."""
    token = _listener.set(_Listener(say))
    try:
        yield
    finally:
        _listener.reset(token)


def begin() -> None:
    if (listener := _listener.get()) and listener.said_at is None:
        listener.say("compiling kernels; this is done once, as they are then cached on disk")
        listener.said_at = time.monotonic()


def advance(done: int, total: int) -> None:
    listener, now = _listener.get(), time.monotonic()
    if listener and done != listener.done and (done == total or now > (listener.said_at or 0) + _SECONDS_BETWEEN_LINES):
        listener.say(f"compiled {done} of {total}")
        listener.said_at, listener.done = now, done
