"""What `status` tells a console: the active alerts, the zones and the sensors."""

import json

from kalmand.tracking.engine import Engine
from kalmand.tracking.operator.picture import present
from kalmand_protocols import Message
from kalmand_protocols.alerts import most_urgent

MOST_LISTED = 2000


def describe_zones(engine: Engine) -> Message:
    return {name: json.loads(rules.zones_text) for name, rules in engine.alert_rules.items() if rules.zones_text}


def describe_situation(engine: Engine) -> Message:
    alerts, count = [], 0
    for name, profile in engine.profiles.items():
        if profile.monitor:
            count += sum(profile.monitor.active_counts().values())
            columns = profile.monitor.active(present(profile), MOST_LISTED)
            plain = (column if isinstance(column, list) else column.tolist() for column in columns.values())
            alerts += [{"profile": name, **dict(zip(columns, row, strict=True))} for row in zip(*plain, strict=True)]
    sensors = engine.sensors()
    return {"active_alerts": most_urgent(alerts, MOST_LISTED), "active_alert_count": count, "sensors": sensors}


def join_alerts(parts: list[Message]) -> Message:
    return {
        "active_alerts": most_urgent([alert for part in parts for alert in part["active_alerts"]], MOST_LISTED),
        "active_alert_count": sum(part["active_alert_count"] for part in parts),
    }


def pause_after(seconds: float) -> float:
    """Before the sensors are listed again unasked. There may be thousands, and tracking comes first."""
    return 50 * seconds
