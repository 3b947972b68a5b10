"""The compiled calls that raise and clear alerts.

A track is looked at when its own measurement comes, at that estimate's time, and at most once an `interval`. Each other
track is taken as it was at its own last look, and carried on. So no clock is needed, a wrong stamp touches one track,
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
    Look,
    Watch,
    alert_of,
    ball_of,
    look_of,
    watch_at,
)
from kalmand.tracking.alerts.outlines import ITEM
from kalmand.tracking.alerts.paths import find_q
from kalmand.tracking.alerts.risk import DOUBTED, Risk, clears, new_risk, note, raises
from kalmand.tracking.alerts.zones import level_motion, next_leaf, node_of, weigh_zone

Integers = NDArray[np.int64]
_INTEGERS = array_type("i8", 1, read_only=True)
_MOST_WEIGHED = 16
"""New pairs at one look, the most urgent first, so that a heap of tracks costs little more than a fleet."""
_GAPS_TO_SILENCE = 3.0
_UNKNOWN_HEIGHT = 1e7  # m², the variance of an altitude that was never reported


@kernel
def _publish(watch: Watch, slot: int, alert: Alert, is_active: bool) -> None:
    row = vector_at(watch.changes + 8 * layout.CHANGE_WIDTH * watch.change_count, layout.CHANGE_WIDTH)
    row[layout.SLOT], row[layout.OTHER], row[layout.TIME], row[layout.ACTIVE] = slot, alert.other, alert.t, is_active
    row[layout.TIME_TO], row[layout.DISTANCE], row[layout.PROBABILITY] = (
        alert.time_to,
        alert.distance,
        alert.probability,
    )
    watch.change_count += 1


@inline
def _find(watch: Watch, slot: int, other: int) -> int:
    for index in range(ball_of(watch, slot).alerts):
        if alert_of(watch, slot, index).other == other:
            return index
    return -1


@kernel
def _add(watch: Watch, slot: int, other: int, risk: Risk) -> None:
    ball = ball_of(watch, slot)
    alert = alert_of(watch, slot, ball.alerts)
    alert.other, alert.calm_since = other, math.nan
    note(alert, risk)
    ball.alerts += 1


@kernel
def _remove(watch: Watch, slot: int, index: int) -> None:
    ball, place = ball_of(watch, slot), address_of(alert_of(watch, slot, index))
    ball.alerts -= 1
    move_bytes(place, place + ALERT_BYTES, (ball.alerts - index) * ALERT_BYTES)


@kernel
def _clear(watch: Watch, slot: int, index: int) -> None:
    alert = alert_of(watch, slot, index)
    _publish(watch, slot, alert, False)
    if alert.other >= 0:
        _remove(watch, alert.other, _find(watch, alert.other, slot))
    _remove(watch, slot, index)


@kernel
def _raise(watch: Watch, slot: int, other: int, risk: Risk) -> None:
    _add(watch, slot, other, risk)
    if other >= 0:
        _add(watch, other, slot, risk)
    _publish(watch, slot, alert_of(watch, slot, ball_of(watch, slot).alerts - 1), True)


@kernel
def _review_active(watch: Watch, slot: int, leaves: Integers, risk: Risk) -> None:
    own, index = look_of(watch, slot), 0
    while index < ball_of(watch, slot).alerts:
        alert = alert_of(watch, slot, index)
        if alert.other >= 0:
            weigh_approach(watch, own, look_of(watch, alert.other), True, risk)
        else:
            weigh_zone(watch, own, leaves[-1 - alert.other], True, risk)
            if math.isnan(risk.time_to):  # no path enters any more
                risk.time_to, risk.distance = alert.time_to, alert.distance
                risk.wait = DOUBTED if alert.time_to else risk.wait
        if clears(watch, alert, risk):
            _clear(watch, slot, index)
            continue
        if alert.other >= 0:
            copy = alert_of(watch, alert.other, _find(watch, alert.other, slot))
            note(copy, risk)
            copy.calm_since = alert.calm_since
        index += 1


@kernel
def _seek_approaches(watch: Watch, slot: int, found: Integers, risk: Risk) -> None:
    own, chosen, times, x, count = (
        look_of(watch, slot),
        integers(_MOST_WEIGHED + 1),
        vector(_MOST_WEIGHED + 1),
        vector(6),
        0,
    )
    for i in range(grid.find_touching(watch, slot, found)):
        other = look_of(watch, found[i])
        when = urgency(watch, own, other, x)
        if when == math.inf or ball_of(watch, found[i]).alerts >= MOST_APPROACHES or _find(watch, slot, found[i]) >= 0:
            continue
        at = count
        while at and (when, other.serial) < (times[at - 1], look_of(watch, chosen[at - 1]).serial):
            chosen[at], times[at] = chosen[at - 1], times[at - 1]
            at -= 1
        chosen[at], times[at], count = found[i], when, min(count + 1, _MOST_WEIGHED)
    for i in range(count):
        if ball_of(watch, slot).alerts < MOST_APPROACHES:
            weigh_approach(watch, own, look_of(watch, chosen[i]), False, risk)
            if raises(watch, risk):
                _raise(watch, slot, chosen[i], risk)


@kernel
def _seek_zones(watch: Watch, slot: int, risk: Risk) -> None:
    own = look_of(watch, slot)
    box = level_motion(watch, own, False, vector(6), matrix(6, 6))
    leaf = next_leaf(watch, 0, watch.zone_nodes, box)
    while leaf < watch.zone_nodes and ball_of(watch, slot).alerts < MOST_ALERTS:
        other = -1 - int(node_of(watch, leaf)[ITEM])
        if _find(watch, slot, other) < 0:
            weigh_zone(watch, own, leaf, False, risk)
            if raises(watch, risk):
                _raise(watch, slot, other, risk)
        leaf = next_leaf(watch, leaf + 1, watch.zone_nodes, box)


@kernel
def _remember(watch: Watch, look: Look, states: Matrix, covariances: Matrix, row: int) -> None:
    axes, x = watch.axes, look.state
    for i in range(2 * axes):
        own = i if i < axes else i - axes + 3
        x[own] = states[row, i]
        for j in range(2 * axes):
            look.cov[own, j if j < axes else j - axes + 3] = covariances[row, i, j]
    look.height, look.has_height = x[2], axes == 3
    ground, east, north, scale = (x[0], x[1], 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), 1.0
    if watch.geodetic:
        normal = normal_at(x[0], x[1])
        ground, east, scale = surface_point(normal), east_at(normal), 1.0 / stretch(x[2])
        north, look.has_height = cross(normal, east), look.cov[2, 2] < _UNKNOWN_HEIGHT
        x[0], x[1] = x[1], x[0]
    for a in range(3):
        look.ground[a], look.east[a], look.north[a] = ground[a], east[a], north[a]
        look.drift[a] = scale * (x[3] * east[a] + x[4] * north[a])


@inline
def _has_room(watch: Watch) -> bool:
    return watch.change_count + 2 * MOST_ALERTS <= watch.most_changes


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
    watch, risk = watch_at(address), new_risk()
    for row in range(first, len(slots)):
        slot, t = slots[row], times[row]
        if not is_published[row] or slot < 0 or abs(t - ball_of(watch, slot).looked) < watch.interval:
            continue
        if not _has_room(watch):
            return row
        ball, look = ball_of(watch, slot), look_of(watch, slot)
        gap = abs(t - look.t) if look.lasts else 0.0
        look.t, look.serial = t, first_serial + row
        look.lasts = max(0.25 * watch.horizon, _GAPS_TO_SILENCE * gap * (gap < watch.timeout))
        look.q, look.q_up, ball.looked = watch.q, watch.q, t
        has_velocity = velocities.size > 0 and not math.isnan(velocities[row, 0])
        look.reports_velocity = has_velocity or (look.reports_velocity and gap > 0.0)
        _remember(watch, look, states, covariances, row)
        if watch.q_column >= 0:
            find_q(watch, look, columns[row, watch.q_column], gap == 0.0)
        _review_active(watch, slot, leaves, risk)
        if watch.distance:
            grid.put_in(watch, slot)
            _seek_approaches(watch, slot, found, risk)
        if watch.zone_nodes:
            _seek_zones(watch, slot, risk)
    return len(slots)


@entry(int, int, int, _INTEGERS)
def forget_tracks(address: Address, first: int, slots: Integers) -> int:
    """Clear their alerts, until there is no room for changes. Returns the next place in `slots`."""
    watch = watch_at(address)
    for i in range(first, len(slots)):
        if not _has_room(watch):
            return i
        ball = ball_of(watch, slots[i])
        while ball.alerts:
            _clear(watch, slots[i], 0)
        grid.take_out(watch, slots[i])
        ball.looked, look_of(watch, slots[i]).lasts = math.nan, 0.0
    return len(slots)


@entry(None, int)
def index_all(address: Address) -> None:
    """Into an empty index."""
    watch = watch_at(address)
    for slot in range(watch.slots):
        ball, look = ball_of(watch, slot), look_of(watch, slot)
        ball.radius, ball.looked = 0.0, look.t if look.lasts else math.nan
        if look.lasts and watch.distance:
            grid.put_in(watch, slot)
