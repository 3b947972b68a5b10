"""The compiled calls that raise and clear alerts.

A track is reviewed when its own measurement comes, at that estimate's time, and at most once an `interval`. Each other
track is taken as it was at its own last review, and carried on. So no clock is needed, a wrong stamp touches one track,
and nothing depends on how rows are cut into batches.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import cross, east_at, normal_at, stretch, surface_point
from kalmand.jit.decorators import entry, inline, kernel
from kalmand.jit.memory import (
    STACK,
    Address,
    Matrix,
    Vector,
    address_of,
    array_type,
    integers,
    matrix,
    move_bytes,
    vector,
    vector_at,
)
from kalmand.tracking.alerts import grid, layout
from kalmand.tracking.alerts.approaches import urgency, weigh_approach
from kalmand.tracking.alerts.layout import (
    ALERT_BYTES,
    MOST_ALERTS,
    MOST_APPROACHES,
    Alert,
    AlertTable,
    Estimate,
    alert_of,
    ball_of,
    estimate_of,
    table_at,
)
from kalmand.tracking.alerts.outlines import ITEM
from kalmand.tracking.alerts.paths import find_q
from kalmand.tracking.alerts.risk import RECEDING, Risk, clears, new_risk, note, raises
from kalmand.tracking.alerts.zones import level_motion, next_leaf, node_of, weigh_zone

Integers = NDArray[np.int64]
_INTEGERS = array_type("i8", 1, read_only=True)
_MOST_WEIGHED = 16
"""New pairs at one review, the most urgent first, so that a heap of tracks costs little more than a fleet."""
_GAPS_TO_SILENCE = 3.0
_UNKNOWN_HEIGHT = 1e7  # m², the variance of an altitude that was never reported


@kernel
def _publish(table: AlertTable, slot: int, alert: Alert, is_active: bool) -> None:
    row = vector_at(table.changes + 8 * layout.CHANGE_WIDTH * table.change_count, layout.CHANGE_WIDTH)
    row[layout.SLOT], row[layout.OTHER], row[layout.TIME], row[layout.ACTIVE] = slot, alert.other, alert.t, is_active
    row[layout.TIME_TO], row[layout.DISTANCE], row[layout.PROBABILITY] = (
        alert.time_to,
        alert.distance,
        alert.probability,
    )
    table.change_count += 1


@inline
def _find(table: AlertTable, slot: int, other: int) -> int:
    for index in range(ball_of(table, slot).alerts):
        if alert_of(table, slot, index).other == other:
            return index
    return -1


@kernel
def _add(table: AlertTable, slot: int, other: int, risk: Risk) -> None:
    ball = ball_of(table, slot)
    alert = alert_of(table, slot, ball.alerts)
    alert.other, alert.calm_since, alert.acknowledged = other, math.nan, False
    note(alert, risk)
    ball.alerts += 1


@kernel
def _remove(table: AlertTable, slot: int, index: int) -> None:
    ball, place = ball_of(table, slot), address_of(alert_of(table, slot, index))
    ball.alerts -= 1
    move_bytes(place, place + ALERT_BYTES, (ball.alerts - index) * ALERT_BYTES)


@kernel
def _clear(table: AlertTable, slot: int, index: int) -> None:
    alert = alert_of(table, slot, index)
    _publish(table, slot, alert, False)
    if alert.other >= 0:
        _remove(table, alert.other, _find(table, alert.other, slot))
    _remove(table, slot, index)


@kernel
def _raise(table: AlertTable, slot: int, other: int, risk: Risk) -> None:
    _add(table, slot, other, risk)
    if other >= 0:
        _add(table, other, slot, risk)
    _publish(table, slot, alert_of(table, slot, ball_of(table, slot).alerts - 1), True)


@kernel
def _review_active(table: AlertTable, slot: int, leaves: Integers, risk: Risk) -> None:
    own, index = estimate_of(table, slot), 0
    while index < ball_of(table, slot).alerts:
        alert = alert_of(table, slot, index)
        if alert.other >= 0:
            weigh_approach(table, own, estimate_of(table, alert.other), True, risk)
        else:
            weigh_zone(table, own, leaves[-1 - alert.other], True, risk)
            if math.isnan(risk.time_to):  # no path enters any more
                risk.time_to, risk.distance = alert.time_to, alert.distance
                risk.wait = RECEDING if alert.time_to else risk.wait
        if clears(table, alert, risk):
            _clear(table, slot, index)
            continue
        if alert.other >= 0:
            copy = alert_of(table, alert.other, _find(table, alert.other, slot))
            note(copy, risk)
            copy.calm_since = alert.calm_since
        index += 1


@kernel
def _seek_approaches(table: AlertTable, slot: int, found: Integers, risk: Risk) -> None:
    own, chosen, times, x, count = (
        estimate_of(table, slot),
        integers(_MOST_WEIGHED + 1),
        vector(_MOST_WEIGHED + 1),
        vector(6),
        0,
    )
    for at_rest in range(2 if ball_of(table, slot).level < layout.LEVELS else 1):
        for i in range(grid.find_touching(table, slot, at_rest > 0, found)):
            other = estimate_of(table, found[i])
            when = urgency(table, own, other, x)
            if (
                when == math.inf
                or ball_of(table, found[i]).alerts >= MOST_APPROACHES
                or _find(table, slot, found[i]) >= 0
            ):
                continue
            at = count
            while at and (when, other.serial) < (times[at - 1], estimate_of(table, chosen[at - 1]).serial):
                chosen[at], times[at] = chosen[at - 1], times[at - 1]
                at -= 1
            chosen[at], times[at], count = found[i], when, min(count + 1, _MOST_WEIGHED)
    for i in range(count):
        if ball_of(table, slot).alerts < MOST_APPROACHES:
            weigh_approach(table, own, estimate_of(table, chosen[i]), False, risk)
            if raises(table, risk):
                _raise(table, slot, chosen[i], risk)


@kernel
def _seek_zones(table: AlertTable, slot: int, risk: Risk) -> None:
    own = estimate_of(table, slot)
    box = level_motion(table, own, False, vector(6), matrix(6, 6))
    leaf = next_leaf(table, 0, table.zone_nodes, box)
    while leaf < table.zone_nodes and ball_of(table, slot).alerts < MOST_ALERTS:
        other = -1 - int(node_of(table, leaf)[ITEM])
        if _find(table, slot, other) < 0:
            weigh_zone(table, own, leaf, False, risk)
            if raises(table, risk):
                _raise(table, slot, other, risk)
        leaf = next_leaf(table, leaf + 1, table.zone_nodes, box)


@kernel
def _remember(table: AlertTable, estimate: Estimate, states: Matrix, covariances: Matrix, row: int) -> None:
    axes, x = table.axes, estimate.state
    for i in range(2 * axes):
        own = i if i < axes else i - axes + 3
        x[own] = states[row, i]
        for j in range(2 * axes):
            estimate.cov[own, j if j < axes else j - axes + 3] = covariances[row, i, j]
    estimate.height, estimate.has_height = x[2], axes == 3
    ground, east, north, scale = (x[0], x[1], 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), 1.0
    if table.geodetic:
        normal = normal_at(x[0], x[1])
        ground, east, scale = surface_point(normal), east_at(normal), 1.0 / stretch(x[2])
        north, estimate.has_height = cross(normal, east), estimate.cov[2, 2] < _UNKNOWN_HEIGHT
        x[0], x[1] = x[1], x[0]
    for a in range(3):
        estimate.ground[a], estimate.east[a], estimate.north[a] = ground[a], east[a], north[a]
        estimate.drift[a] = scale * (x[3] * east[a] + x[4] * north[a])


@inline
def _has_room(table: AlertTable) -> bool:
    return table.change_count + 2 * MOST_ALERTS <= table.most_changes


@entry(
    int,
    int,
    int,
    int,
    _INTEGERS,
    array_type("u1", 1),
    Vector,
    Matrix,
    STACK,
    Matrix,
    array_type("f8", 2, read_only=True),
    _INTEGERS,
    array_type("i8", 1),
)
def review_rows(
    address: Address,
    first: int,
    first_serial: int,
    slots: Integers,
    is_published: NDArray[np.uint8],
    times: Vector,
    states: Matrix,
    covariances: Matrix,
    columns: Matrix,
    velocities: Matrix,
    leaves: Integers,
    found: Integers,
) -> int:
    """The estimates of a batch from `first` on, until there is no room for changes. Returns the next row."""
    table, risk = table_at(address), new_risk()
    for row in range(first, len(slots)):
        slot, t = slots[row], times[row]
        if not is_published[row] or slot < 0 or abs(t - ball_of(table, slot).reviewed) < table.interval:
            continue
        if not _has_room(table):
            return row
        ball, estimate = ball_of(table, slot), estimate_of(table, slot)
        gap = abs(t - estimate.t) if estimate.lasts else 0.0
        estimate.t, estimate.serial = t, first_serial + row
        estimate.lasts = max(0.25 * table.horizon, _GAPS_TO_SILENCE * gap * (gap < table.timeout))
        estimate.q, estimate.q_up, ball.reviewed = table.q, table.q, t
        has_velocity = velocities.size > 0 and not math.isnan(velocities[row, 0])
        estimate.reports_velocity = has_velocity or (estimate.reports_velocity and gap > 0.0)
        _remember(table, estimate, states, covariances, row)
        if table.q_column >= 0:
            find_q(table, estimate, columns[row, table.q_column], gap == 0.0)
        _review_active(table, slot, leaves, risk)
        if table.distance:
            grid.put_in(table, slot)
            _seek_approaches(table, slot, found, risk)
        if table.zone_nodes:
            _seek_zones(table, slot, risk)
    return len(slots)


@entry(int, int, int, _INTEGERS)
def forget_tracks(address: Address, first: int, slots: Integers) -> int:
    """Clear their alerts, until there is no room for changes. Returns the next place in `slots`."""
    table = table_at(address)
    for i in range(first, len(slots)):
        if not _has_room(table):
            return i
        ball = ball_of(table, slots[i])
        while ball.alerts:
            _clear(table, slots[i], 0)
        grid.take_out(table, slots[i])
        ball.reviewed, estimate_of(table, slots[i]).lasts = math.nan, 0.0
    return len(slots)


@entry(int, int, int, _INTEGERS, _INTEGERS)
def clear_alerts(address: Address, first: int, slots: Integers, others: Integers) -> int:
    """Until there is no room for changes. Returns the next place in `slots`."""
    table = table_at(address)
    for i in range(first, len(slots)):
        if not _has_room(table):
            return i
        _clear(table, slots[i], _find(table, slots[i], others[i]))
    return len(slots)


@entry(None, int, _INTEGERS)
def index_all(address: Address, slots: Integers) -> None:
    """Every slot, in the order of their reviews, into an empty index."""
    table = table_at(address)
    for i in range(len(slots)):
        slot = slots[i]
        ball, estimate = ball_of(table, slot), estimate_of(table, slot)
        ball.radius, ball.reviewed = 0.0, estimate.t if estimate.lasts else math.nan
        if estimate.lasts and table.distance:
            grid.put_in(table, slot)
