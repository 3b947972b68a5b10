"""Which column is the id: one that repeats, and under which each target keeps to a path of its own."""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from kalmand_clients.notices import flag
from kalmand_clients.recordings.meaning.paths import Paths
from kalmand_clients.recordings.meaning.roles import ROLES, Column, key_of
from kalmand_protocols import KalmandError

_FEWEST_ROWS = 6
_SHORTER = 4.0
"""Telling targets apart makes the hops this many times shorter. Cutting one target up makes them longer."""


class _Reading(NamedTuple):
    column: Column | None
    codes: Any
    paths: Paths


def _is_tangled(paths: Paths) -> bool:
    return paths.ties > 0.3 or paths.impossible > 0.3 or paths.straightness < 0.75


def _is_sound(paths: Paths) -> bool:
    return paths.repeats >= 0.5 and paths.ties <= 0.3 and paths.impossible <= 0.1 and not paths.straightness < 0.3


def _nest(first: Any, second: Any) -> bool:
    """Whether one way to group the rows only subdivides the other."""
    both = len(np.unique(first * (second.max() + 1) + second))
    return both <= 1.1 * max(len(np.unique(first)), len(np.unique(second)))


def judge_id(
    named: Column | None, alternatives: list[Column], read: Callable[[Column | None], tuple[Any, Paths]], counts: bool
) -> Column | None:
    """The column that the names propose stays, unless the data speak against it. None is one track.

    `counts` says that it holds whole numbers, as a column of row numbers does.
    """
    first = _Reading(named, *read(named))
    if len(first.paths.rows) < _FEWEST_ROWS:
        return named
    lonely = first.paths.repeats < 0.1
    if not lonely and not (alternatives and _is_tangled(first.paths)):
        return named
    others = [reading for column in alternatives if _is_sound((reading := _Reading(column, *read(column))).paths)]
    if lonely:
        whole = read(None)[1]
        # A fleet's first reports do not repeat either, but they make no path.
        others = [
            other
            for other in others
            if other.paths.straightness > 0.75 or other.paths.hop * _SHORTER < whole.hop or _is_usual(other.column)
            if len(np.unique(other.codes)) > 1 or _is_one_path(whole)
        ]
        if not others and (counts or whole.geodetic) and _is_sound(whole) and _is_one_path(whole):
            return None
        reason = f"{named.name if named else 'id'} does not repeat"
    else:
        others = [other for other in others if other.paths.hop * _SHORTER < first.paths.hop]
        reason = f"{named.name} mixes targets" if named else "the rows mix targets"
    others = [other for other in others if _is_usual(other.column)][:1] or others
    for one, other in combinations(others, 2):
        if one.column and other.column and not _nest(one.codes, other.codes):
            names = one.column.name, other.column.name
            flags = ", or ".join(flag("id", name) for name in names)
            raise KalmandError(f"{reason}, and the id may be {names[0]!r} or {names[1]!r}; say {flags}")
    if not others:
        return named
    shortest = min(other.paths.hop for other in others)
    best = max((other for other in others if not other.paths.hop > _SHORTER * shortest), key=lambda r: r.paths.repeats)
    return best.column and best.column._replace(reason=reason)


def _is_usual(column: Column | None) -> bool:
    return column is not None and key_of(column.name.rpartition(".")[2]) in ROLES["id"][1].split()


def _is_one_path(paths: Paths) -> bool:
    """Travel, or else a receiver at rest, whose fixes stay within a stone's throw."""
    return paths.ties < 0.1 and (paths.straightness > 0.75 or (paths.geodetic and not paths.hop > 30))
