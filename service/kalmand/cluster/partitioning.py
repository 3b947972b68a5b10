"""Which partition takes what. Stored state depends on this, so it can never change."""

import re
from collections.abc import Collection
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from kalmand.tracking.engine import Engine
from kalmand_protocols import Batch


def partition_of(name: str, partitions: int) -> int:
    """For a track's id, or for the name of the profile that a scan feeds."""
    return crc32(name.encode()) % partitions


def whole_profiles(engine: Engine) -> list[str]:
    """Those whose rows all go where their scans do."""
    return sorted(name for name, plan in engine.plans.items() if plan.settings.one_partition)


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


def homes_of(identity: str, profiles: list[str], partitions: int, whole: Collection[str] = ()) -> list[int]:
    """Where a track can be. It lives with its profile if that is `whole`, or if scans made it: T1, T2 and so on."""
    is_from_scans = re.fullmatch(r"T[0-9]+", identity)
    names = [name for name in profiles if is_from_scans or name in whole]
    names += [identity] if not profiles or any(name not in whole for name in profiles) else []
    return sorted({partition_of(name, partitions) for name in names})
