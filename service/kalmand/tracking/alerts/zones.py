"""Whether a track is in a zone, or will enter it within the time. Edges are straight in the zone's coordinates."""

import math

from kalmand.estimation.numerics.geodesy import FLATTENING, SEMI_MAJOR_AXIS
from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.memory import Matrix, Vector, matrix, vector, vector_at
from kalmand.tracking.alerts.layout import SAMPLES, AlertTable, Estimate
from kalmand.tracking.alerts.outlines import (
    EAST,
    FROM_X,
    FROM_Y,
    ITEM,
    NODE_WIDTH,
    NORTH,
    SKIP,
    SOUTH,
    TO_X,
    TO_Y,
    WEST,
)
from kalmand.tracking.alerts.paths import SURE, UNSURE, draw_paths, motion_evidence
from kalmand.tracking.alerts.risk import IN_TIME, PASSED, RECEDING, Risk

Box = tuple[float, float, float, float]
_SIGMAS, _WIDER = 4.0, 2.5
"""No sample lies further out; and an alert lasts while the track may be inside with this many times its error."""
_FEW_PATHS = 16
"""Enough to keep an alert, which a single hit in ten does."""
_ECCENTRICITY = FLATTENING * (2.0 - FLATTENING)


@view
def node_of(table: AlertTable, row: int) -> Vector:
    return vector_at(table.nodes + 8 * NODE_WIDTH * row, NODE_WIDTH)


@kernel
def next_leaf(table: AlertTable, row: int, end: int, box: Box) -> int:
    """From `row` on, the first whose box meets this one; or `end`."""
    west, south, east, north = box
    while row < end:
        node = node_of(table, row)
        if node[WEST] > east or node[EAST] < west or node[SOUTH] > north or node[NORTH] < south:
            row = int(node[SKIP])
        elif node[ITEM] < 0.0:
            row += 1
        else:
            break
    return row


@kernel
def _is_inside(table: AlertTable, first: int, end: int, x: float, y: float) -> bool:
    ray, winding = (x, y, math.inf, y), 0
    row = next_leaf(table, first, end, ray)
    while row < end:
        edge = node_of(table, row)
        side = (edge[TO_X] - edge[FROM_X]) * (y - edge[FROM_Y]) - (x - edge[FROM_X]) * (edge[TO_Y] - edge[FROM_Y])
        if edge[FROM_Y] <= y < edge[TO_Y] and side > 0.0:
            winding += 1
        elif edge[TO_Y] <= y < edge[FROM_Y] and side < 0.0:
            winding -= 1
        row = next_leaf(table, row + 1, end, ray)
    return winding != 0


@kernel
def _entry(
    table: AlertTable, first: int, end: int, x: float, y: float, dx: float, dy: float, is_outside: bool
) -> float:
    """The share of the way from (x, y) to (x + dx, y + dy) at which it is first inside; infinite if never."""
    if not is_outside and _is_inside(table, first, end, x, y):
        return 0.0
    box, soonest = (min(x, x + dx), min(y, y + dy), max(x, x + dx), max(y, y + dy)), math.inf
    row = next_leaf(table, first, end, box)
    while row < end:
        edge = node_of(table, row)
        ax, ay, ex, ey = edge[FROM_X] - x, edge[FROM_Y] - y, edge[TO_X] - edge[FROM_X], edge[TO_Y] - edge[FROM_Y]
        across = dx * ey - dy * ex
        if across != 0.0:
            share, along = (ax * ey - ay * ex) / across, (ax * dy - ay * dx) / across
            if 0.0 <= share <= 1.0 and 0.0 <= along <= 1.0:
                soonest = min(soonest, share)
        row = next_leaf(table, row + 1, end, box)
    return soonest


@inline
def _units(table: AlertTable, estimate: Estimate) -> tuple[float, float]:
    """Of the zones' coordinates in a metre east, and north."""
    if not table.geodetic:
        return 1.0, 1.0
    lat = math.radians(estimate.state[1])
    w = 1.0 - _ECCENTRICITY * math.sin(lat) ** 2
    degree = math.radians(SEMI_MAJOR_AXIS) / math.sqrt(w)
    return 1.0 / (degree * max(math.cos(lat), 1e-9)), w / (degree * (1.0 - _ECCENTRICITY))


@inline
def _error(P: Matrix) -> float:
    return _SIGMAS * _WIDER * math.sqrt(max(P[0, 0], P[1, 1]))


@inline
def _around(estimate: Estimate, ux: float, uy: float, metres: float) -> Box:
    x, y = estimate.state[0], estimate.state[1]
    return x - ux * metres, y - uy * metres, x + ux * metres, y + uy * metres


@kernel
def level_motion(table: AlertTable, estimate: Estimate, is_active: bool, x: Vector, P: Matrix) -> Box:
    """Its horizontal state from where it is, at rest unless it surely moves. Returns the box of all its paths."""
    for i in range(6):
        x[i] = estimate.state[i] if i in (3, 4) else 0.0
        for j in range(6):
            P[i, j] = estimate.cov[i, j] if i % 3 < 2 and j % 3 < 2 else 0.0
    least = table.least_speed * (0.5 if is_active else 1.0)
    is_moving = motion_evidence(x, P) >= (UNSURE if is_active else SURE) and math.hypot(x[3], x[4]) >= least
    for a in range(3, 3 if is_moving else 5):
        x[a] = 0.0
        for j in range(6):
            P[a, j] = P[j, a] = 0.0
    ahead, (ux, uy) = 2.0 * table.horizon, _units(table, estimate)
    swerves = estimate.q * table.horizon / 3.0 if is_moving else 0.0
    near = _error(P)
    far = near + _SIGMAS * ahead * math.sqrt(max(P[3, 3], P[4, 4]) + swerves)
    return (
        estimate.state[0] + ux * min(-near, ahead * x[3] - far),
        estimate.state[1] + uy * min(-near, ahead * x[4] - far),
        estimate.state[0] + ux * max(near, ahead * x[3] + far),
        estimate.state[1] + uy * max(near, ahead * x[4] + far),
    )


@kernel
def weigh_zone(table: AlertTable, estimate: Estimate, leaf: int, is_active: bool, risk: Risk) -> None:
    x, P, paths = vector(6), matrix(6, 6), matrix(6, SAMPLES)
    box, zone = level_motion(table, estimate, is_active, x, P), node_of(table, leaf)
    first, end, (ux, uy), ahead = int(zone[FROM_X]), int(zone[TO_X]), _units(table, estimate), 2.0 * table.horizon
    here_x, here_y, speed = estimate.state[0], estimate.state[1], math.hypot(x[3], x[4])
    expected = ahead * _entry(table, first, end, here_x, here_y, ux * ahead * x[3], uy * ahead * x[4], False)
    risk.t, risk.time_to = estimate.t, expected if expected <= ahead else math.nan
    risk.probability = risk.eventually = risk.lingering = 1.0 if expected == 0.0 else 0.0
    is_hopeless = expected > table.horizon and not is_active and table.probability >= 0.5
    if not is_hopeless and next_leaf(table, first, end, box) < end:
        for a in range(3, 5 if speed else 3):
            P[a, a] += estimate.q * min(expected, table.horizon) / 3.0
        draw_paths(table, x, P, paths)
        soon, ever, wide, times, count = 0, 0, 0, 0.0, _FEW_PATHS if is_active else SAMPLES
        is_outside = expected > 0.0 and next_leaf(table, first, end, _around(estimate, ux, uy, _error(P))) == end
        for n in range(count):
            px, py, dx, dy = ux * paths[0, n], uy * paths[1, n], ux * ahead * paths[3, n], uy * ahead * paths[4, n]
            when = ahead * _entry(table, first, end, here_x + px, here_y + py, dx, dy, is_outside)
            if when <= ahead:
                soon, ever, times = soon + (when <= table.horizon), ever + 1, times + when
            elif is_active and not is_outside:
                wide += _entry(table, first, end, here_x + _WIDER * px, here_y + _WIDER * py, dx, dy, False) <= 1.0
            is_lost = n + 1 - soon > (1.0 - table.probability) * SAMPLES or ever - soon > (1.0 - IN_TIME) * SAMPLES
            if is_lost and not is_active:
                soon = 0
                break
        risk.probability, risk.eventually, risk.lingering = soon / count, ever / count, (ever + wide) / count
        if expected > ahead and ever:
            risk.time_to = times / ever
    risk.distance, risk.wait = speed * risk.time_to, PASSED if speed > 0.0 and risk.lingering == 0.0 else RECEDING
