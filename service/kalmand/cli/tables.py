"""Plain tables for a terminal, and times as flags give them."""

import argparse
import math
from collections.abc import Sequence
from datetime import UTC, datetime


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """The first column is aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for first, *others in (header, *rows):
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:], strict=True)]).rstrip())


def finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def instant(text: str) -> float:
    """Seconds, or an ISO 8601 time, which is in UTC unless it says otherwise."""
    try:
        return finite(text)
    except argparse.ArgumentTypeError:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"{text!r} is neither seconds nor a time like 2024-05-01T12:00:00Z"
            ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
