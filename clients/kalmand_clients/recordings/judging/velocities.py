"""Reported speed, course and climb, held against the positions: are they this motion's, and in what unit?"""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from kalmand_clients.notices import Notify
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.layout import Layout
from kalmand_clients.recordings.meaning.paths import Paths, median
from kalmand_clients.recordings.meaning.roles import Column, key_of
from kalmand_clients.recordings.meaning.values import numbers_of
from kalmand_clients.units import UNITS

_CANDIDATES = {"speed": ("m/s", "kt", "km/h", "mph", "cm/s"), "climb": ("m/s", "ft/min", "ft/s")}
_FEWEST = 4
_WIDEST_ANGLE = math.radians(20)
_NOSES = ("heading", "trueheading", "direction", "bearing")
"""These may say where the nose or the phone points."""


def _ratios(paths: Paths, rates: Any, heights: Any = None) -> list[Any]:
    """For stretches of several lengths, the way made good over the way that the rates add up to."""
    rates = rates[paths.rows]
    known = np.abs(rates) < 1e9
    if not known.any():
        return []
    brisk = known & (np.abs(rates) > max(0.3 * np.percentile(np.abs(rates[known]), 95), 0.5 * paths.geodetic))
    rates = np.where(known, rates, 0)
    ways = np.r_[0, np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(paths.t) * (np.diff(paths.tracks) == 0))]
    slow = np.r_[0, np.cumsum(~brisk)]
    found = []
    for apart in (1, 4, 16, 64):  # longer stretches see through more noise
        starts = paths.pairs(apart)
        starts = starts[(slow[starts + apart + 1] == slow[starts]) & (abs(ways[starts + apart] - ways[starts]) > 1e-9)]
        made = paths.chords(starts, apart) if heights is None else heights[starts + apart] - heights[starts]
        ratios = made / (ways[starts + apart] - ways[starts])
        if len(ratios := ratios[np.isfinite(ratios)]) >= _FEWEST:
            found.append(ratios)
    return found


def _scale(stretches: list[Any]) -> float:
    """By how much the reports are too small, from the longest stretches that agree in direction. NaN if none do."""
    for ratios in reversed(stretches):
        low, middle, high = np.percentile(np.abs(ratios), [25, 50, 75])
        if np.percentile(np.abs(np.angle(ratios)), 80) < _WIDEST_ANGLE and high < 1.6 * low:
            return float(middle)
    return math.nan


def _in_agreeing_unit(column: Column, role: str, scale: float) -> Column | None:
    sizes, slack = UNITS["speed"], 0.12 if role == "speed" else 0.4
    if abs(math.log(scale)) < (slack if column.assumed else 2 * slack):
        return column._replace(assumed=False, reason="as the positions show") if column.assumed else column
    misses = {unit: abs(math.log(scale * sizes[column.unit or "m/s"] / sizes[unit])) for unit in _CANDIDATES[role]}
    unit = min(misses, key=misses.__getitem__)
    return (
        Column(column.name, unit, reason="as the positions show") if column.assumed and misses[unit] < slack else None
    )


def typical_speed(block: Block, layout: Layout) -> float:
    column = layout.columns.get("speed") or next(iter(layout.alternatives["speed"]), None)
    if column is None or pa.types.is_temporal(block.cells[column.name].type):
        return math.nan
    speeds = numbers_of(block, column, "speed", layout.decimal)
    return median(speeds[speeds > 0])


def judge_velocity(block: Block, layout: Layout, paths: Paths, insist: bool, tell: Notify) -> None:
    """Changes the layout. With `insist`, units may be corrected, but nothing is left out."""
    columns = layout.columns
    if "speed" not in layout.velocity:
        _judge_components(block, layout, paths, insist, tell)
        return
    speeds = numbers_of(block, columns["speed"], "speed", layout.decimal)
    tested, found = False, None
    for course in (columns["course"], *(c for c in layout.alternatives["course"] if key_of(c.name) not in _NOSES[:2])):
        with np.errstate(invalid="ignore"):
            angles = np.radians(numbers_of(block, course, "course", layout.decimal))
            stretches = _ratios(paths, speeds * (np.sin(angles) + 1j * np.cos(angles)))
        tested |= bool(stretches)
        if (scale := _scale(stretches)) > 0 and (found := _in_agreeing_unit(columns["speed"], "speed", scale)):
            columns.update(speed=found, course=course)
            break
    is_plain = columns["speed"].unit != "m/s" or not columns["speed"].assumed
    is_course = (speeds >= 0).any() and not key_of(columns["course"].name).startswith(_NOSES)
    if not (found or insist or (not tested and is_plain and is_course)):
        if tested or (speeds > 0).any():
            verdict = "disagree with" if tested else "could not be checked against"
            names = f"{columns['speed'].name} and {columns['course'].name}"
            tell(f"{names} {verdict} the positions, and are not used; --velocity uses them")
        layout.drop(*layout.velocity, "velocity_sigma")
        layout.velocity = ()
    elif "climb" in columns and not _settle_climb(block, layout, paths) and not insist:
        layout.drop("climb")
        layout.velocity = layout.velocity[:2]


def _judge_components(block: Block, layout: Layout, paths: Paths, insist: bool, tell: Notify) -> None:
    """Names such as vx may mean north as well as east, so the positions must bear them out."""
    if insist:
        return
    east, north, *vertical = (numbers_of(block, layout.columns[role], role, layout.decimal) for role in layout.velocity)
    with np.errstate(invalid="ignore"):
        stretches = _ratios(paths, east + 1j * north)
    is_plain = not stretches and key_of(layout.columns["vx"].name).startswith(("ve", "velocitye"))
    if not (0.8 < _scale(stretches) < 1.25 or (is_plain and not key_of(layout.columns["vx"].name).endswith("x"))):
        names = " and ".join(layout.columns[role].name for role in layout.velocity[:2])
        tell(f"{names} are not borne out by the positions as east and north, and are not used; --velocity uses them")
        layout.drop(*layout.velocity, "velocity_sigma")
        layout.velocity = ()
    elif vertical:
        climbs, stretches = -vertical[0] if "v_down" in layout.velocity else vertical[0], []
        if "alt" in layout.columns:
            heights = numbers_of(block, layout.columns["alt"], "alt", layout.decimal)
            stretches = _ratios(paths, climbs, np.where(np.abs(heights) < 1e9, heights, np.nan)[paths.rows])
        if "alt" not in layout.columns or not (0.6 < _scale(stretches) < 1.6 if stretches else is_plain):
            layout.drop(layout.velocity[2])
            layout.velocity = layout.velocity[:2]


def _settle_climb(block: Block, layout: Layout, paths: Paths) -> bool:
    columns = layout.columns
    if "alt" not in columns:
        return False
    climbs, heights = (numbers_of(block, columns[role], role, layout.decimal) for role in ("climb", "alt"))
    stretches = _ratios(paths, climbs, np.where(np.abs(heights) < 1e9, heights, np.nan)[paths.rows])
    if not stretches:
        return not columns["climb"].assumed or columns["climb"].unit != "m/s"
    if (scale := _scale(stretches)) > 0 and (found := _in_agreeing_unit(columns["climb"], "climb", scale)):
        columns["climb"] = found
        return True
    return False
