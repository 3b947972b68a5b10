"""Whether a file's rows must be put in time order before they are fed.

Only two arrangements are undone: newest first, and grouped by target or sensor. Any other step back
in time is something that happened (a late report, a wild timestamp, a restart) and is left to the tracker.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow.compute as pc

_REGROUPED = 1.1
"""Runs for each name that still count as grouped: a few stray rows may follow the groups."""


def _usable(batches: Iterator[Any]) -> Iterator[Any]:
    for batch in batches:
        if len(usable := batch.filter(pc.invert(batch["bad"]))):
            yield usable


def count_steps(batches: Iterator[Any]) -> tuple[int, int]:
    """How many times the clock goes forward from one row to the next, and back."""
    forward = back = 0
    last = np.nan
    for batch in _usable(batches):
        clock = batch["clock"].to_numpy()
        steps, last = np.diff(clock, prepend=last), clock[-1]
        forward += int((steps > 0).sum())
        back += int((steps < 0).sum())
    return forward, back


def _is_grouped(batches: Iterator[Any], keys: tuple[str, ...]) -> bool:
    """Each name's rows stand together, and time steps back from some group to the next."""
    seen: set[str] = set()
    runs, steps_back, last_name, last_time = 0, False, None, np.nan
    for batch in _usable(batches):
        names = pc.binary_join_element_wise(*(batch[key] for key in keys), "\n").to_numpy(zero_copy_only=False)
        clock = batch["clock"].to_numpy()
        starts = np.flatnonzero(np.concatenate([[names[0] != last_name], names[1:] != names[:-1]]))
        steps_back |= bool((np.diff(clock, prepend=last_time)[starts] < 0).any())
        seen.update(names[starts])
        runs += len(starts)
        last_name, last_time = names[-1], clock[-1]
        if runs > 2 * len(seen) + 1000:
            return False
    return steps_back and runs <= _REGROUPED * len(seen)


def arrangement(batches: Callable[[], Iterator[Any]], names: list[str], forward: int, back: int) -> str | None:
    """How the file is arranged, if that is not as things happened."""
    if back > 3 * forward:
        return "newest first"
    for keys, label in ((("id",), "target"), (("sensor",), "sensor"), (("id", "sensor"), "target and sensor")):
        if back and set(keys) <= set(names) and _is_grouped(batches(), keys):
            return f"grouped by {label}"
    return None


def in_time_order(table: Any, newest_first: bool) -> Any:
    rows = table["row"].to_numpy()
    return table.take(np.lexsort((-rows if newest_first else rows, table["clock"].to_numpy())))
