"""The newest rows of an endless table. Readers keep their own place, so a slow one costs nothing."""

import numpy as np

from kalmand_protocols.columns import Floats


class Log:
    def __init__(self, width: int, capacity: int) -> None:
        self.end = 0
        """How many rows were ever added."""
        self._rows = np.zeros((capacity, width))

    def add(self, *columns: Floats) -> None:
        """Columns, or blocks of them, side by side. Missing ones at the right are NaN."""
        capacity, width = self._rows.shape
        given = np.column_stack(columns)[-capacity:, :width]
        places = (self.end + np.arange(len(given))) % capacity
        self._rows[places, : given.shape[1]] = given
        self._rows[places, given.shape[1] :] = np.nan
        self.end += len(given)

    def since(self, place: int, most: int | None = None, key: float | None = None) -> Floats:
        """The rows from `place` on, oldest first; with `key`, only those that have it in their first column."""
        capacity = len(self._rows)
        count = min(self.end - place, capacity, capacity if most is None else most)
        first = (self.end - count) % capacity
        parts = self._rows[first : first + count], self._rows[: max(first + count - capacity, 0)]
        return np.concatenate([part if key is None else part[part[:, 0] == key] for part in parts])
