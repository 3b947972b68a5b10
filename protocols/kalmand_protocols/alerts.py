"""The order of active alerts, which the daemon, a gateway and the console all keep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_QUIETING = ("stale", "clearing", "acknowledged")


def by_urgency(columns: Mapping[str, ArrayLike]) -> NDArray[np.intp]:
    """What is still to happen comes first, soonest first, as vessels can lie in a zone for days."""
    time_to = np.asarray(columns["time_to"], float)
    return np.lexsort([time_to, ~(time_to > 0), *(np.asarray(columns[flag], bool) for flag in _QUIETING)])


def most_urgent(alerts: Sequence[Mapping[str, Any]], count: int) -> list[Any]:
    """The same for rows, which may lack the flags."""
    columns = {key: [alert.get(key, False) for alert in alerts] for key in ("time_to", *_QUIETING)}
    return [alerts[row] for row in by_urgency(columns)[:count]]
