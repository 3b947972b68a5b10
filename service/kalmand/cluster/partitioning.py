"""Which partition takes what. Stored state depends on this, so it can never change."""

import re
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from kalmand_protocols import Batch


def partition_of(name: str, partitions: int) -> int:
    """For a track's id, or for the name of the profile that a scan feeds."""
    return crc32(name.encode()) % partitions


def split(batch: Batch, partitions: int) -> list[tuple[int, Batch]]:
    """A batch with ids, as one for each partition that has rows in it. Rows keep their order."""
    return [(partition, piece) for partition, _, piece in split_rows(batch, partitions)]


def split_rows(batch: Batch, partitions: int) -> list[tuple[int, slice | NDArray[np.intp], Batch]]:
    """Also tells which rows each piece has."""
    ids = batch.id
    assert ids is not None
    if len(ids) == 1 or partitions == 1:
        return [(partition_of(ids[0], partitions), slice(None), batch)]
    homes = (np.fromiter(map(crc32, map(str.encode, ids)), np.uint32, len(ids)) % partitions).astype(np.uint16)
    order, sizes = np.argsort(homes, kind="stable"), np.bincount(homes)
    ordered, ends = batch.take(order), np.cumsum(sizes).tolist()
    spans = {home: slice(ends[home] - size, ends[home]) for home, size in enumerate(sizes.tolist()) if size}
    return [(home, order[span], ordered.take(span)) for home, span in spans.items()]


def homes_of(identity: str, profiles: list[str], partitions: int) -> list[int]:
    """Where a track can be. One that scans made is named T1, T2 and so on, and lives with its profile."""
    names = [identity, *profiles] if re.fullmatch(r"T[0-9]+", identity) else [identity]
    return sorted({partition_of(name, partitions) for name in names})
