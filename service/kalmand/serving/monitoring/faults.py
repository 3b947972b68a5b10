"""Logs the rows that an Engine found invalid or refused, by reason."""

from collections.abc import Iterable

from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.monitoring.metrics import fault_counts
from kalmand.tracking.profile import Profile
from kalmand_protocols import Fault

_LOST_ATTRIBUTES = (
    "taken without some attributes: those must be text, finite numbers or booleans under text keys, "
    "within limits.attributes and limits.attribute_length"
)


class FaultLog:
    def __init__(self, complaints: Complaints) -> None:
        self._complaints = complaints
        self._counts: dict[str, int] = {}

    def update(self, profiles: Iterable[Profile]) -> None:
        """Logs those since the last call."""
        before, self._counts = self._counts, fault_counts(profiles)
        for reason, total in self._counts.items():
            if (count := total - before.get(reason, 0)) > 0:
                is_limit = Fault[reason.upper()] >= Fault.ID_LENGTH
                verdict = f"refused by limits.{reason}" if is_limit else f"invalid: {reason.replace('_', ' ')}"
                verdict += " or limits.memory" if reason == "tracks" else ""
                verdict = _LOST_ATTRIBUTES if reason == "attributes" else verdict
                self._complaints.add(f"rows {reason}", f"{count} measurement(s) {verdict}", count)
