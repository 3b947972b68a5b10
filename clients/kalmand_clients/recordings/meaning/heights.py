"""A table's heights: which kind a column holds, and which of two columns each track keeps to."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from kalmand_clients.feeds.heights import ELLIPSOID, MSL, PRESSURE, UNKNOWN
from kalmand_clients.feeds.report import remember
from kalmand_clients.recordings.meaning.roles import key_of
from kalmand_protocols.columns import Floats

_NAMES = {PRESSURE: "baro|pressure|flightlevel", MSL: "msl|sealevel|^ele$", ELLIPSOID: "hae$|ellips|geom|^geoalt"}
_MOST_TRACKS = 200_000


def reference_of(name: str) -> str:
    key = key_of(re.sub(r"[(\[].*|[_ ](m|ft)$", "", name))
    return next((kind for kind, pattern in _NAMES.items() if re.search(pattern, key)), UNKNOWN)


class Heights:
    """A track takes the second column only if it has nothing in the first when it first has a height."""

    def __init__(self, first: str, second: str) -> None:
        self._kinds = pa.array([first, second])
        self._takes_second: dict[str, bool] = {}

    def merged(self, ids: Any, first: Floats, second: Floats | None) -> tuple[Floats, Any]:
        """Each row's height, and its kind if it has one."""
        takes_second = np.zeros(len(first), bool)
        if second is not None:
            coded = (pa.repeat("", len(first)) if ids is None else ids).dictionary_encode()
            codes, names = coded.indices.to_numpy(), coded.dictionary.to_pylist()
            has_first, has_second = (np.bincount(codes, np.isfinite(each)) > 0 for each in (first, second))
            for code in np.flatnonzero(has_first | has_second).tolist():
                choice = self._takes_second.get(names[code], not has_first[code])
                remember(self._takes_second, names[code], choice, _MOST_TRACKS)
            takes_second = np.array([self._takes_second.get(name, False) for name in names], bool)[codes]
            first = np.where(takes_second, second, first)
        return first, self._kinds.take(pa.array(takes_second.astype(np.int8), mask=~np.isfinite(first)))
