"""MOTChallenge boxes: frame, id, left, top, width, height. A box is tracked by its centre, in pixels and frames."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.cells.numbers import parse_numbers
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.tables.delimited import read_text
from kalmand_clients.recordings.meaning.values import trimmed
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_COLUMNS = ("frame", "id", "x", "y", "w", "h", "confidence", "a", "b", "c")


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    source.tell("MOTChallenge boxes are tracked by their centres")
    width = source.head_text().strip().partition("\n")[0].count(",") + 1
    ignored = 0
    for block in read_text(source.blocks(), replace(options, header=_COLUMNS[: max(width, 6)]), delimiter=","):
        cells = {name: trimmed(block.cells[name]) for name in _COLUMNS[:6]}
        for corner, size in (("x", "w"), ("y", "h")):
            start, length = (parse_numbers(cells[name], ".", "length") for name in (corner, size))
            cells[corner] = pa.array(start + length / 2, from_pandas=True)
        scans = bool((parse_numbers(cells["id"], ".", "ratio") == -1).any())
        counts = np.ones(len(block.lines), bool)
        if not scans and width > 6 and options.records != "all":  # in ground truth, 0 marks a box to be ignored
            counts = parse_numbers(trimmed(block.cells["confidence"]), ".", "ratio") != 0
        if scans and width > 6:
            cells["confidence"] = trimmed(block.cells["confidence"])
        ignored += int((~counts).sum())
        yield replace(block, cells=cells, scans=scans).take(np.flatnonzero(counts))
    if ignored:
        source.tell(f"{ignored:,} boxes are flagged 0, to be ignored, and are left out; --records all reads them")
