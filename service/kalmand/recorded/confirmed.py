"""The table of a run on scans, cut down to the tracks that were confirmed; and that table as MOTChallenge's boxes."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from kalmand.tracking.results import Columns
from kalmand_protocols import KalmandError

_HELD_BYTES = 1 << 24
_BOX = ("x", "y", "size_x", "size_y")


def confirmed_tracks(pieces: Iterable[Columns]) -> Iterator[Columns]:
    """Every row of each track that was ever confirmed. That is known only later, so the table waits in a file."""
    confirmed, count = set[str](), 0
    with tempfile.SpooledTemporaryFile(_HELD_BYTES) as spool:
        for piece in pieces:
            if "confirmed" not in piece:  # tracks with ids need no confirming
                yield piece
                continue
            confirmed.update(compress(piece["id"], piece["confirmed"].tolist()))
            pickle.dump(piece, spool)
            count += 1
        spool.seek(0)
        for _ in range(count):
            piece = pickle.load(spool)
            yield _rows(piece, np.array([name in confirmed for name in piece["id"]], np.bool_))


def mot_boxes(pieces: Iterable[Columns], frame_rate: float | None, *, from_zero: bool) -> Iterator[Columns]:
    """One box for each track and frame. TrackEval counts frames from 1, so a recording that begins at 0 is shifted."""
    last_frames: dict[str, int] = {}
    for piece in pieces:
        if not all(name in piece for name in _BOX):
            raise KalmandError("MOTChallenge's .txt needs scans of boxes: x, y, width and height, read with --scans")
        counted = piece["t"] * (frame_rate or 1.0)
        if (between := counted[np.abs(counted - np.round(counted)) > 0.25]).size:
            raise KalmandError(f"MOTChallenge's .txt counts frames, and {between[0]:g} is none; give --frame-rate")
        frames = np.round(np.nan_to_num(counted)).astype(np.int64) + from_zero
        x, y, width, height = (piece[name] for name in _BOX)
        is_kept = np.isfinite(x + y + width + height) & (np.array(piece["status"], object) != "duplicate")
        for row in np.flatnonzero(is_kept).tolist():
            name, frame = piece["id"][row], int(frames[row])
            is_kept[row], last_frames[name] = last_frames.get(name) != frame, frame
        boxes = {"frame": frames, "id": [name.removeprefix("T") for name in piece["id"]]}
        boxes |= {"bb_left": x - width / 2, "bb_top": y - height / 2, "bb_width": width, "bb_height": height}
        boxes |= {"conf": np.nan_to_num(piece["existence"]), **dict.fromkeys("xyz", np.full(len(frames), -1))}
        yield _rows(boxes, is_kept)


def _rows(piece: Columns, is_kept: np.ndarray) -> Columns:
    flags = is_kept.tolist()
    return {
        name: list(compress(column, flags)) if isinstance(column, list) else column[is_kept]
        for name, column in piece.items()
    }
