"""Lengthening a profile's history, where a prompt sensor fills it before a slow one's measurements arrive."""

from dataclasses import replace

from kalmand.tracking.migration.handover import hand_over
from kalmand.tracking.plan import Plan
from kalmand.tracking.profile import Profile
from kalmand.tracking.storage.rows import row_dtype

_OVERDUE, _MARGIN, _LONGEST = 3, 1.5, 512
_MOST_BYTES, _SHARE_OF_THE_LIMIT = 100 * 10**6, 0.1
"""For the tracks that there are. Results must not depend on the machine, so its own memory has no say."""


def with_history(plan: Plan, history: int) -> Plan:
    """A history that was configured stays as it is."""
    return plan if "history" in plan.settings.model_fields_set else replace(plan, least_history=history)


def grown(old: Profile) -> Profile:
    """`old` itself, unless measurements keep coming too late for want of history, and there is room for more."""
    conduct, plan = old.sensors.records["conduct"], old.plan
    is_due, old.table.array["has_overdue"] = conduct["overdue"] >= _OVERDUE, False
    if not is_due.any():
        return old
    conduct["overdue"][is_due] = 0
    longer = with_history(plan, int(_MARGIN * max(conduct["history_needed"][is_due].min(), plan.history)))
    room = _SHARE_OF_THE_LIMIT * plan.limits.memory if plan.limits.memory else _MOST_BYTES
    if not plan.history < longer.history <= _LONGEST or len(old) * row_dtype(longer).itemsize > room:
        return old
    new = Profile(longer, old.monitor.rules if old.monitor else None)
    new.attributes.homeless = old.attributes.homeless
    new.table.set(clock=float(old.table["clock"]), most_tracks=int(old.table["most_tracks"]))
    new.resume(old.serial, old.named_tracks, old.sensors.names)
    hand_over(old, new, new.new_results())
    return new
