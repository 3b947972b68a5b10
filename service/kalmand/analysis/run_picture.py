"""The picture of a run: measurements, tracks and rejections. However long the run, it keeps a bounded share."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np

from kalmand.analysis.plotting import picture_format, save_picture
from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Results
from kalmand_protocols import KalmandError, Status

_MOST_POINTS, _MOST_LABELS = 200_000, 10
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")  # red is for rejections, and grey for measurements
_TRACK, _STATUS, _LOT = range(3)
_MEASURED, _ESTIMATED = slice(3, 5), slice(5, 7)


class RunPicture:
    """Shows the first profile that gets a row: from above, or its first state against time."""

    def __init__(self, path: Path) -> None:
        self._kind = picture_format(path)
        self._plan: Plan | None = None
        self._tracks: dict[str, int] = {}
        self._parts: list[np.ndarray] = []
        self._held = 0
        self._share = 1.0
        self._chance = np.random.default_rng(0)

    def add(self, results: Results) -> None:
        rows = results.verdicts
        if rows is None or not len(rows.id) or (plan := self._plan or results.plan) is not results.plan:
            return
        self._plan = plan
        if plan.axes >= 2:
            pair = [1, 0] if plan.geodetic else [0, 1]
            measured = rows.z[:, pair] if rows.z.shape[1] > 1 else np.full((len(rows.id), 2), np.nan)
            estimated = rows.state[:, pair]
        else:
            measured = np.c_[rows.t, rows.z[:, 0] if plan.axes else np.full(len(rows.id), np.nan)]
            estimated = np.c_[rows.t, rows.state[:, 0]]
        tracks = [self._tracks.setdefault(name, len(self._tracks)) for name in rows.id]
        # Rejections and starts are rare and matter most, so they are the last to be thinned out.
        lots = self._chance.random(len(tracks)) / np.where(
            np.isin(rows.status, (Status.REJECTED, Status.STARTED)), 64, 1
        )
        part = np.column_stack([tracks, rows.status, lots, measured, estimated])
        self._parts.append(part[(lots < self._share) & (rows.status <= Status.REJECTED)])
        self._held += len(self._parts[-1])
        while self._held > _MOST_POINTS:
            self._share /= 2
            points = np.concatenate(self._parts)
            self._parts = [points[points[:, _LOT] < self._share]]
            self._held = len(self._parts[0])

    def draw(self, file: IO[bytes]) -> None:
        from matplotlib.figure import Figure

        if self._plan is None or not self._held:
            raise KalmandError("no measurement is valid, so there is nothing to plot")
        plan, points = self._plan, np.concatenate(self._parts)
        points = points[np.argsort(points[:, _TRACK], kind="stable")]
        across = points[:, [_MEASURED.start, _ESTIMATED.start]]
        if plan.geodetic:  # in one piece across the antimeridian
            middle = np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(across[:, 0])))))
            across = middle + (across - middle + 180) % 360 - 180
        elif plan.axes < 2:
            across -= across.min()
        points[:, [_MEASURED.start, _ESTIMATED.start]] = across
        figure = Figure(figsize=(10, 8), layout="constrained")
        panel, rejected = figure.subplots(), points[:, _STATUS] == Status.REJECTED
        size = 4 if len(points) < 2000 else 1.5
        panel.plot(*points[~rejected, _MEASURED].T, ".", color="0.6", ms=size, label="measurements", rasterized=True)
        self._draw_tracks(panel, points[points[:, _STATUS] <= Status.ACCEPTED])
        wild = points[rejected, _MEASURED if plan.axes else _ESTIMATED]
        self._draw_rejections(panel, wild, points[~rejected, _ESTIMATED])
        if plan.axes >= 2:
            level = math.cos(math.radians(np.nanmedian(points[:, _ESTIMATED][:, 1]))) if plan.geodetic else 1.0
            panel.set_aspect(1 / max(level, 0.05), adjustable="datalim")
            labels = ("lon", "lat") if plan.geodetic else plan.names[:2]
        else:
            labels = "seconds from the first measurement", plan.names[0]
        panel.set(xlabel=labels[0], ylabel=labels[1])
        panel.ticklabel_format(useOffset=False)
        thinned = f"One measurement in {1 / self._share:,.0f} is shown" if self._share < 1 else None
        figure.legend(loc="outside upper center", ncols=3, title=thinned)
        save_picture(figure, file, self._kind)

    def _draw_tracks(self, panel: Any, points: np.ndarray) -> None:
        """One line for each colour, broken between tracks, since there may be thousands."""
        for index, colour in enumerate(_COLOURS):
            own = points[points[:, _TRACK] % len(_COLOURS) == index]
            starts = (own[:, _STATUS] == Status.STARTED) | (np.diff(own[:, _TRACK], prepend=-1) != 0)
            line = np.insert(own[:, _ESTIMATED], np.flatnonzero(starts), np.nan, axis=0)
            panel.plot(
                *line.T, color=colour, lw=1.2, label=None if index else "tracks", rasterized=len(points) > 20_000
            )
        for name, track in self._tracks.items() if len(self._tracks) <= _MOST_LABELS else ():
            for place in points[points[:, _TRACK] == track, _ESTIMATED][-1:]:
                text = "".join(letter for letter in name[:30] if letter.isprintable())
                panel.annotate(text, place, (4, 4), textcoords="offset points", fontsize="small", parse_math=False)

    @staticmethod
    def _draw_rejections(panel: Any, wild: np.ndarray, estimates: np.ndarray) -> None:
        """One that is a continent away would shrink the tracks to a dot, so it is drawn at the edge."""
        label = "rejected"
        if len(estimates := estimates[np.isfinite(estimates).all(axis=1)]):
            low, high = estimates.min(axis=0), estimates.max(axis=0)
            margin = (high - low) / 2 if (high > low).all() else np.inf
            near = np.clip(
                wild, low - np.maximum(margin, np.max(margin) / 2), high + np.maximum(margin, np.max(margin) / 2)
            )
            if far := int((np.abs(near - wild) > 0).any(axis=1).sum()):
                label, wild = f"rejected ({far:,} far off, drawn at the edge)", near
        panel.plot(*wild.T, "x", color="C3", ms=5, label=label, rasterized=len(wild) > 2000)
