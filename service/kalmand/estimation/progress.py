"""Telling the user why a first start is slow."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say: Callable[[str], None] | None = say

    def on_start(self, _event: Any) -> None:
        if self._say:
            self._say("compiling kernels; this takes up to a minute, once, as they are then cached on disk")
            self._say = None

    def on_end(self, _event: Any) -> None:
        pass


def _on_stderr(text: str) -> None:
    print(f"kalmand: {text}", file=sys.stderr)


@contextmanager
def announcing_compilation(say: Callable[[str], None] = _on_stderr) -> Iterator[None]:
    """Say so once if anything inside has to be compiled."""
    with event.install_listener("numba:run_pass", _FirstCompilation(say)):
        yield
