"""A run of a recording's rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_protocols import Batch
from kalmand_protocols.batch import ROW_ARRAYS
from kalmand_protocols.columns import Floats


@dataclass(slots=True)
class Chunk:
    batch: Batch
    rows: NDArray[np.int64]
    """Each row's position among the file's data rows, from 0."""
    clock: Floats
    """When each row was logged. It differs from `batch.t` where a position has a time of its own."""
    truth: Floats | None = None
    """True positions: x, y, z as many as the file has, or latitude, longitude and altitude."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[object, ...]:
        """Chunks can be joined when this is equal."""
        columns = (getattr(self.batch, key) for key in ROW_ARRAYS)
        return self.batch.id is None, self.batch.geodetic, *(None if c is None else c.shape[1:] for c in columns)


def join(chunks: Sequence[Chunk]) -> Chunk:
    """Chunks of one shape as one."""
    if len(chunks) == 1:
        return chunks[0]
    batches = [chunk.batch for chunk in chunks]
    first = batches[0]
    changes: dict[str, Any] = {
        key: np.concatenate([getattr(batch, key) for batch in batches])
        for key in ROW_ARRAYS
        if getattr(first, key) is not None
    }
    if first.id is not None:
        changes["id"] = list(chain.from_iterable(batch.id or () for batch in batches))
    if isinstance(first.sensor, list) or any(batch.sensor != first.sensor for batch in batches):
        names = ([b.sensor] * len(b) if isinstance(b.sensor, str) else b.sensor for b in batches)
        changes["sensor"] = list(chain.from_iterable(names))
    if keys := dict.fromkeys(key for batch in batches for key in batch.attributes or ()):
        changes["attributes"] = {
            key: [value for batch in batches for value in (batch.attributes or {}).get(key) or [None] * len(batch)]
            for key in keys
        }
    truths = [chunk.truth for chunk in chunks if chunk.truth is not None]
    return Chunk(
        replace(first, scan_time=None, sector=None, sector_site=None, **changes),
        np.concatenate([chunk.rows for chunk in chunks]),
        np.concatenate([chunk.clock for chunk in chunks]),
        np.concatenate(truths) if truths else None,
    )
