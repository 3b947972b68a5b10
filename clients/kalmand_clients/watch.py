"""A picture as a table for the terminal, and results as JSON lines."""

import json
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from kalmand_clients.notices import printable
from kalmand_clients.picture import Picture
from kalmand_clients.picture.picture import Profile
from kalmand_clients.picture.tracks import FIELDS, FLAGS
from kalmand_clients.subscriber import Result

__all__ = ["json_lines", "json_safe", "render", "summary"]

_PLACES = {
    "geo": (("lat °", "y", ".5f"), ("lon °", "x", ".5f"), ("alt m", "z", ".0f")),
    "plane": (("x m", "x", ".1f"), ("y m", "y", ".1f"), ("z m", "z", ".1f")),
    "line": (("x", "x", ".6g"), ("rate /s", "vx", ".4g")),
}
_MOTION = (("m/s", "speed", ".1f"), ("course", "course", "03.0f"))
_QUALITY = (("σ", "sigma", ".3g"), ("NIS", "nis", ".1f"), ("real", "existence", ".0%"), ("age s", "age", ".0f"))


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: json_safe(member) for key, member in value.items()}
    if isinstance(value, np.ndarray):
        return json_safe(value.tolist())
    return [json_safe(member) for member in value] if isinstance(value, list | tuple) else value


def json_lines(result: Result, ids: Collection[str] = ()) -> Iterator[str]:
    for row in result.rows() if "id" in result.message else [result.message]:
        if not ids or "id" not in row or row["id"] in ids:
            yield json.dumps({"topic": result.topic} | json_safe(row), default=bytes.hex, separators=(",", ":"))


def summary(picture: Picture) -> str:
    if not picture.connected:
        return picture.problem or "connecting"
    counts = picture.stats.get("counts", {})
    total, p99 = sum(counts.values()), (picture.stats.get("latency") or {}).get("p99")
    parts = [
        f"{sum(len(profile.tracks) for profile in picture.profiles.values()):,} tracks",
        f"{total:,} measurements ({picture.stats.get('rate', 0):,.0f}/s)",
        f"{counts.get('rejected', 0) / max(total, 1):.1%} rejected",
        f"p99 {1000 * p99:.2f} ms" if p99 else "",
        f"{picture.missed:,} messages missed" if picture.missed else "",
        picture.problem,
    ]
    return ", ".join(filter(None, parts))


def render(picture: Picture, height: int, profile: str | None = None, ids: Collection[str] = ()) -> RenderableType:
    shown = {name: p for name, p in sorted(picture.profiles.items()) if p.tracks and profile in (None, name)}
    room = max((height - 2) // max(len(shown), 1) - 5, 1)
    headline = Text(printable(summary(picture)), "bold" if picture.connected else "bold red")
    return Group(headline, *(_table(name, each, room, ids) for name, each in shown.items()))


def _table(title: str, profile: Profile, room: int, ids: Collection[str]) -> Table:
    tracks = profile.tracks
    names = sorted(name for name in tracks.slots if not ids or name in ids)
    values = dict(zip(FIELDS, tracks.rows[[tracks.slots[name] for name in names[:room]]].T, strict=True))
    values["speed"] = np.hypot(values["vx"], values["vy"])
    values["course"] = np.degrees(np.arctan2(values["vx"], values["vy"])).round() % 360
    values["sigma"] = np.sqrt((values["pxx"] + values["pyy"]) / 2)
    values["age"] = np.nanmax(tracks.rows[:, 1]) - values["t"]
    if not (values["existence"] < 1).any():  # tracks with ids are certain
        values["existence"] = np.full_like(values["t"], np.nan)
    columns = (*_PLACES[tracks.frame], *(() if tracks.frame == "line" else _MOTION), *_QUALITY)
    columns = tuple(column for column in columns if np.isfinite(values[column[1]]).any())

    title = printable(title) + (f" (first {room} of {len(names):,})" if len(names) > room else "")
    table = Table(title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    table.add_column("id", no_wrap=True, max_width=24)
    captions = [profile.attributes.name(name) for name in names[:room]]
    if any(captions):
        table.add_column("name", max_width=20)  # the one column that gives way on a narrow terminal
    for heading, _, _ in columns:
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("state", no_wrap=True)
    for row, name in enumerate(names[:room]):
        cells = (_number(values[field][row], form) for _, field, form in columns)
        caption = [Text(printable(captions[row], 64), no_wrap=True, overflow="ellipsis")] if any(captions) else []
        table.add_row(Text(printable(name, 64)), *caption, *cells, _state(*(values[f][row] for f in FLAGS)))
    advised = (name for name, flag in zip(names, values["mistuned"], strict=False) if flag == 1)
    if name := next((name for name in advised if name in profile.whiteness), ""):
        table.caption, table.caption_justify = Text(printable(f"{name[:64]}: {profile.whiteness[name][-1]}")), "left"
    return table


def _number(value: float, form: str) -> str:
    text = format(value, form) if math.isfinite(value) else ""
    return np.format_float_positional(float(text), trim="-") if "e" in text and 1e-7 < abs(value) < 1e12 else text


def _state(maneuver: float, coasting: float, mistuned: float) -> Text:
    if coasting == 1:
        return Text("coasting", "dim")
    return Text("maneuver", "yellow") if maneuver == 1 else Text("mistuned", "magenta") if mistuned == 1 else Text()
