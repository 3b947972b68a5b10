"""Lines for the user on standard error. Text from outside cannot steer the terminal."""

import shlex
import sys
from collections.abc import Callable

Notify = Callable[[str], None]


def printable(text: str, limit: int = 2000) -> str:
    """`text` with control characters written as escapes, cut to `limit` characters."""
    if len(text) > limit:
        text = text[: limit - 1] + "…"
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def flag(name: str, value: str) -> str:
    """A flag with its value, as a user can paste it into a shell."""
    return f"--{name}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"


def notify(message: str) -> None:
    print(f"kalmand: {printable(message)}", file=sys.stderr, flush=True)


class Complaints:
    """Tells of the first few problems and counts the rest."""

    def __init__(self, tell: Notify = notify, limit: int = 20) -> None:
        self.count = 0
        self._tell = tell
        self._limit = limit

    def add(self, message: str) -> None:
        self.count += 1
        if self.count <= self._limit:
            self._tell(message)

    def summarise(self, subject: str) -> None:
        if self.count > self._limit:
            self._tell(f"{subject}: {self.count - self._limit:,} more problems were not listed")
