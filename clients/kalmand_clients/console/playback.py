"""The archive as frames: the picture at an earlier time, and the selected track's whole past."""

import asyncio
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from kalmand_clients.archive.reading import Archive
from kalmand_clients.console.viewer import PATH_ROWS, Tables, encode_frame
from kalmand_clients.picture.tracks import COLUMN, FIELDS, keys_of
from kalmand_protocols import KalmandError, Message
from kalmand_protocols.alerts import most_urgent

_TRAIL_POINTS, _PAST_POINTS, _ALERT_ROWS, _EVENT_ROWS = 200, 20_000, 100, 300
_INTERVALS_TO_COAST = 3.0


class Playback:
    def __init__(self, root: Path) -> None:
        self._archive, self._lock = Archive(root), asyncio.Lock()

    async def profiles(self) -> Message:
        async with self._lock:
            return await asyncio.to_thread(self._archive.profiles)

    async def picture(self, profile: str, t: float) -> bytes:
        return await self._frame(_earlier_picture, profile, t)

    async def past(self, profile: str, identity: str, until: float) -> bytes:
        return await self._frame(_whole_past, profile, identity, until)

    async def _frame(self, read: Callable[..., tuple[Message, Tables]], *arguments: Any) -> bytes:
        """One read at a time, which bounds the memory however many browsers look back."""
        async with self._lock:
            try:
                return encode_frame(*await asyncio.to_thread(read, self._archive, *arguments))
            except KalmandError as error:
                return encode_frame({"unreadable": str(error)}, {})


def _earlier_picture(archive: Archive, profile: str, t: float) -> tuple[Message, Tables]:
    """All of it, as a frame that begins afresh."""
    rows, reset = archive.recent(profile, t), {"profile": profile, "frame": archive.frame(profile), "fields": FIELDS}
    runs = pc.run_end_encode(rows["id"])
    ids, ends = runs.values.to_pylist(), runs.run_ends.to_numpy().astype(np.intp)
    counts, last, keys = np.diff(ends, prepend=0), ends - 1, keys_of(ids)
    times, motion = rows["t"], rows["motion"]
    usual = (times[last] - times[ends - counts]) / np.maximum(counts - 1, 1)
    is_acquiring = np.isnan(rows["speed"][last]) & np.isfinite(motion[last, 4])
    tracks = np.full((len(ids), len(FIELDS)), np.nan)
    tracks[:, 2:8] = motion[last]
    tracks[is_acquiring, 5:8] = np.nan
    for field, values in {
        "key": keys,
        "t": times[last],
        **{field: rows[name][last] for field, name in (("pxx", "var_x"), ("pxy", "cov_xy"), ("pyy", "var_y"))},
        **{field: rows[field][last] for field in ("maneuver", "existence")},
        "coasting": (usual > 0) & (t - times[last] > _INTERVALS_TO_COAST * usual),
        "acquiring": is_acquiring,
    }.items():
        tracks[:, COLUMN[field]] = values
    is_recent = np.repeat(ends, counts) - np.arange(len(times)) <= min(_TRAIL_POINTS, PATH_ROWS // max(len(ids), 1))
    trail = np.column_stack([np.repeat(keys, counts), times, motion[:, :2]])[is_recent]
    names = dict(zip(ids, rows["name"].take(last).to_pylist(), strict=True))
    alerts = [
        alert | {"profile": profile, "other_name": names.get(alert["other"]), **_as_of(alert, t)}
        for alert in archive.alerts(profile, t)
        if alert["id"] in names
    ]
    header = {
        "reset": reset,
        "at": t,
        "ids": {str(int(key)): identity for key, identity in zip(keys.tolist(), ids, strict=True)},
        "captions": [(identity, name, "", "") for identity, name in names.items() if name],
        "earlier_events": [event | {"profile": profile} for event in archive.events(profile, t, _EVENT_ROWS)],
        "alerts": {"count": len(alerts), "rows": most_urgent(alerts, _ALERT_ROWS)},
    }
    return header, {"tracks": tracks, "trail": trail}


def _as_of(alert: Message, t: float) -> Message:
    """The archive has an alert only as it was raised, so past its forecast there is no more to say of it."""
    left = (alert["time_to"] or 0.0) - (t - alert["t"])
    return {"t": t, "time_to": max(left, 0.0), "raised": None if left > 0 else alert["t"]}


def _whole_past(archive: Archive, profile: str, identity: str, until: float) -> tuple[Message, Tables]:
    path = archive.past(profile, identity, until)
    step = max(math.ceil(len(path) / _PAST_POINTS), 1)
    return {"past": identity}, {"past": path[::-1][::step][::-1]}
