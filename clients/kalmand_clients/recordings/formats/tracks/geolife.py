"""GeoLife's trajectories (.plt): six lines of preamble, then rows with no header."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow.compute as pc

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.tables.delimited import read_text
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_COLUMNS = ("lat", "lon", "zero", "alt (ft)", "days", "date", "time")
_PREAMBLE, _NO_ALTITUDE = 6, "-777"


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    for block in read_text(source.blocks(), replace(options, header=_COLUMNS), delimiter=",", skip=_PREAMBLE):
        heights = block.cells["alt (ft)"]
        block.cells["alt (ft)"] = pc.if_else(pc.equal(heights, _NO_ALTITUDE), None, heights)
        yield block
