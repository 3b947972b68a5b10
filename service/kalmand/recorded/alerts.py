"""The alerts of a run, as a table."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from kalmand.tracking.results import Columns, Results, alert_columns
from kalmand_protocols.vocabulary import ALERT_KINDS


class AlertLog:
    """A row when one is raised or cleared, with the columns of the topic, and `profile`."""

    def __init__(self, write: Callable[[Columns], None]) -> None:
        self._write = write
        self._raised: Counter[str] = Counter()

    def add(self, results: Results) -> None:
        if results.has("alert"):
            columns = results.alert
            self._raised.update(
                kind for kind, is_active in zip(columns["kind"], columns["active"], strict=True) if is_active
            )
            self._write({**columns, "profile": [results.profile] * len(columns["id"])})

    def finish(self) -> str:
        """Returns a line for the summary."""
        if not self._raised:
            self._write({**alert_columns([], np.empty((0, 5))), "profile": []})
        return "alerts raised: " + ", ".join(f"{self._raised[kind]:,} {kind}" for kind in ALERT_KINDS)
