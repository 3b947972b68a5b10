"""Pictures of smoothed tracks. They need matplotlib, which is the `plot` extra."""

import math
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np

from kalmand.analysis.smoothing import Smoothed, rows_by_track
from kalmand_protocols import Batch, KalmandError, Status

__all__ = ["picture_format", "plot_smoothed"]

_FORMATS = ("png", "svg", "pdf")
_MOST_PANELS, _MOST_TRACKS = 6, 200


def picture_format(path: Path) -> str:
    """Raises before any work is done if the picture cannot be made."""
    if (kind := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise KalmandError(f"cannot tell a picture's format from the name {path}; end it with .png, .svg or .pdf")
    if find_spec("matplotlib") is None:
        raise KalmandError("a picture needs matplotlib: pip install 'kalmand[plot]'")
    return kind


def plot_smoothed(smoothed: Smoothed, batch: Batch, direct: bool, file: IO[bytes], kind: str) -> None:
    """The tracks from above, and the states of the longest against time. `direct` says that z is a position."""
    from matplotlib.figure import Figure

    known = np.isfinite(smoothed.state.sum(axis=1))
    tracks = sorted((rows[known[rows]] for rows in rows_by_track(batch)), key=len, reverse=True)[:_MOST_TRACKS]
    if not known.any():
        raise KalmandError("no measurement is valid, so there is nothing to plot")
    names, longest = smoothed.names, tracks[0]
    pair = {("lat", "lon"): (1, 0), ("x", "y"): (0, 1)}.get(names[:2])  # type: ignore[arg-type]
    shown = [index for index in range(len(names)) if smoothed.state[longest, index].any()][:_MOST_PANELS] or [0]
    figure = Figure(figsize=(13 if pair else 8, max(1.6 * len(shown), 5)), layout="constrained")
    panels = figure.subplot_mosaic([["map", str(index)] if pair else [str(index)] for index in shown])
    z = batch.z if direct else None
    if pair:
        _draw_map(panels["map"], smoothed, z, [rows for rows in tracks if len(rows)], pair)
    elapsed = smoothed.t[longest] - smoothed.t[longest[0]]
    for index in shown:
        panel, values = panels[str(index)], smoothed.state[longest, index]
        panel.plot(elapsed, values, color="C0", label="smoothed", zorder=3)
        if names[index] not in ("lat", "lon"):  # whose σ is in metres
            reach = 3 * np.sqrt(smoothed.cov[longest, index, index].clip(0))
            panel.fill_between(elapsed, values - reach, values + reach, color="C0", alpha=0.2, lw=0, label="3σ")
        panel.set(ylabel=names[index], ylim=panel.get_ylim())
        panel.plot(elapsed, smoothed.filtered[longest, index], color="C1", lw=0.8, label="filtered")
        if z is not None and index < z.shape[1]:
            panel.plot(elapsed, z[longest, index], ".", color="0.5", ms=2, label="measured", zorder=1)
    name = "".join(letter for letter in smoothed.id[longest[0]][:60] if letter.isprintable())
    panels[str(shown[0])].set_title(f"Track {name}", parse_math=False)
    panels[str(shown[0])].legend(loc="upper right", ncols=4, fontsize="small")
    panels[str(shown[-1])].set_xlabel("seconds from its first measurement")
    save_picture(figure, file, kind)


def save_picture(figure: Any, file: IO[bytes], kind: str) -> None:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # an id in a script that the font lacks
        figure.savefig(file, format=kind, dpi=110)


def _draw_map(panel: Any, smoothed: Smoothed, z: Any, tracks: list[Any], pair: tuple[int, int]) -> None:
    across, up = pair
    geodetic = smoothed.names[0] == "lat"
    for rows in tracks:
        east = np.unwrap(smoothed.state[rows, across], period=360) if geodetic else smoothed.state[rows, across]
        starts = np.flatnonzero(smoothed.status[rows] == Status.STARTED)
        panel.plot(np.insert(east, starts, np.nan), np.insert(smoothed.state[rows, up], starts, np.nan), lw=1.2)
        if z is not None:
            used = smoothed.status[rows] != Status.REJECTED
            measured = east + (z[rows, across] - east + 180) % 360 - 180 if geodetic else z[rows, across]
            panel.plot(measured[used], z[rows, up][used], ".", color="0.6", ms=1.5, zorder=1, rasterized=True)
    level = math.cos(math.radians(smoothed.state[tracks[0][0], 0])) if geodetic else 1.0
    panel.set_aspect(1 / max(level, 0.05), adjustable="datalim")
    panel.set(xlabel=smoothed.names[across], ylabel=smoothed.names[up], title="Smoothed tracks and their measurements")
