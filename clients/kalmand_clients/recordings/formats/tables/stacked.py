"""A header of several rows, as motion capture and pose estimation write: targets' names above, axes below."""

import re
from itertools import pairwise

from kalmand_clients.recordings.meaning.groups import axis_of
from kalmand_clients.recordings.meaning.roles import key_of

_DEEPEST = 8
_COMPONENT = re.compile(r"[A-Za-z]?[WXYZwxyz]")
"""Such as RX, of a rotation that stands before the position."""
_ASIDE = ("scorer", "type", "id", "parent")
"""The captions of rows that do not name a target."""


def stacked_names(rows: list[list[str]]) -> list[str] | None:
    """A name for each column, such as `cart.Position.X`, if the last row has the axes and others label them."""
    *above, last = rows[-_DEEPEST:]
    axes = [axis_of(name) for name in last]
    pairs: list[int] = []
    for at, both in enumerate(pairwise(axes)):
        if set(both) in ({"x", "y"}, {"lat", "lon"}) and at - 1 not in pairs:
            pairs.append(at)
    if not pairs:
        return None
    start = next(at for at, name in enumerate(last) if at == pairs[0] or _COMPONENT.fullmatch(name))
    labels: list[list[str]] = []
    for row in reversed(above):
        row = (row + [""] * len(last))[: len(last)]
        if not any(row[start:]) or any(row[at + 1] not in ("", row[at]) for at in pairs):
            break
        for at in range(start + 1, len(row)):  # a merged cell has its text in the first of its columns
            row[at] = row[at] or row[at - 1]
        labels.insert(0, row)
    if not labels:
        return None
    captions = [key_of(next(filter(None, reversed(row[:start])), "")) for row in labels]
    kept = [(row, caption) for row, caption in zip(labels, captions, strict=True) if caption not in _ASIDE]
    telling = [row for row, caption in kept if len(set(row[start:])) > 1 or caption == "name"]
    telling = telling or [row for row, _ in kept[-1:]] or labels[-1:]
    leading = [next((row[at] for row in reversed([*labels, last]) if row[at]), "") for at in range(start)]
    # The axes may be numbered by target, as X1, Y1, X2, Y2.
    own = [re.sub(r"\d+$", "", name) if axis else name for name, axis in zip(last, axes, strict=True)]
    return leading + [_joined([row[at] for row in telling], own[at]) for at in range(start, len(last))]


def _joined(labels: list[str], name: str) -> str:
    is_time = re.match(r"(t|time|timestamp|frame)\b", name, re.IGNORECASE)
    return name if is_time else ".".join(filter(None, [*labels, name]))


def spread_names(names: list[str], width: int) -> list[str] | None:
    """For one row in which each target's name stands over two or three columns, and no row names the axes."""
    names = names + [""] * (width - len(names))
    starts = [at for at, name in enumerate(names) if name]
    spans = {at: end - at for at, end in pairwise([*starts, len(names)]) if end - at > 1}
    if len(spans) > 1 and spans.get(starts[-1]) == spans[min(spans)] + 1:  # each line ends with a delimiter
        spans[starts[-1]] -= 1
    if len(spans) < 2 or set(spans.values()) not in ({2}, {3}) or any(axis_of(name) for name in names):
        return None
    for start, span in spans.items():
        names[start : start + span] = [f"{names[start]}.{axis}" for axis in "xyz"[:span]]
    return names
