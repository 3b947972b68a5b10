"""When an alert is raised, and when it is cleared.

It is raised once its probability reaches the threshold, and hardly grows with a longer look ahead: before that the
question is only whether the event falls inside the time, and a certain collision would be announced at one half.

It is cleared once a wider version of the event has been unlikely for a while: a short one if the danger has passed,
a longer one if it only looks smaller, and the longest if two tracks have come to rest side by side.
"""

import math

from kalmand.jit.decorators import inline
from kalmand.jit.memory import on_stack
from kalmand.tracking.alerts.layout import Alert, AlertTable

IN_TIME, _CALM = 0.95, 0.2
PASSED, RECEDING, AT_REST = 0.05, 0.5, 1.0
"""Those waits, as shares of the time looked ahead."""


class Risk:
    t: float
    time_to: float
    distance: float
    probability: float
    eventually: float
    """The probability within twice the time. Not for an active alert."""
    lingering: float
    """That of the wider event. For an active alert alone."""
    wait: float


new_risk = on_stack(Risk)


@inline
def raises(table: AlertTable, risk: Risk) -> bool:
    return risk.probability >= max(table.probability, IN_TIME * risk.eventually)


@inline
def note(alert: Alert, risk: Risk) -> None:
    alert.t, alert.time_to, alert.distance, alert.probability = risk.t, risk.time_to, risk.distance, risk.probability


@inline
def clears(table: AlertTable, alert: Alert, risk: Risk) -> bool:
    note(alert, risk)
    if risk.lingering >= _CALM * table.probability:
        alert.calm_since = math.nan
    elif not alert.calm_since <= risk.t:
        alert.calm_since = risk.t
    return risk.t - alert.calm_since >= table.horizon * risk.wait
