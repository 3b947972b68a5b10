"""What a detector says beside a position: how sure it is, how large the target is, and in which scan it was seen."""

import numpy as np

from kalmand_clients.notices import Notify
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.layout import Layout
from kalmand_clients.recordings.meaning.roles import SIZES
from kalmand_clients.recordings.meaning.values import numbers
from kalmand_clients.recordings.options import ReadOptions
from kalmand_protocols import KalmandError
from kalmand_protocols.columns import Floats

_UNDECIDED = 0.5
"""The score of a detection that has none."""


def judge_detections(sample: Block, layout: Layout, options: ReadOptions, tell: Notify) -> None:
    """Leaves out the columns that only have the name of a score, or of a scan's number."""
    found = numbers(sample, layout, ["score", "scan"], whole=False)
    if "score" in found:
        name, scores = layout.columns["score"].name, found["score"][np.isfinite(found["score"])]
        if len(wrong := scores[(scores < 0) | (scores > 1)]):
            problem = f"{name} has {wrong[0]:g}, and a score must be from 0 to 1"
            if "score" in options.columns:
                raise KalmandError(problem)
            tell(f"{problem}, so that column is not used")
        if len(wrong) or not len(scores):
            layout.drop("score")
    if "scan" in found and "scan" not in options.columns and len(np.unique(found["scan"])) < 2:
        layout.drop("scan")


def detection_columns(values: dict[str, Floats]) -> dict[str, Floats]:
    """Scores and sizes as a scan carries them. A box gives the size along x and y."""
    sides = zip(SIZES, ("box_width", "box_height"), strict=False)
    sizes = {role: values[side] for role, side in sides if side in values}
    sizes |= {role: values[role] for role in SIZES if role in values}
    columns = {role: np.where((size > 0) & (size < 1e30), size, 0.0) for role, size in sizes.items()}
    return columns | ({"score": np.nan_to_num(values["score"], nan=_UNDECIDED)} if "score" in values else {})
