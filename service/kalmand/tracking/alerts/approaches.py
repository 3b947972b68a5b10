"""Whether two tracks will come within the distance, within the time."""

import math

from kalmand.estimation.numerics.geodesy import dot, triple
from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import inline, kernel, summing
from kalmand.jit.memory import Matrix, Vector, matrix, vector
from kalmand.tracking.alerts.layout import SAMPLES, AlertTable, Estimate
from kalmand.tracking.alerts.paths import SURE, UNSURE, draw_paths, motion_evidence
from kalmand.tracking.alerts.risk import AT_REST, PASSED, RECEDING, Risk

_WIDER = 1.25
"""An alert lasts while this much more than the distance is likely."""


@inline
def relate(own: Estimate, other: Estimate, x: Vector) -> float:
    """The other's position and velocity from our own, in our axes, at the later of the two times, which it returns."""
    now = max(own.t, other.t)
    ours, theirs, east, north = now - own.t, now - other.t, triple(own.east), triple(own.north)
    apart = (
        other.ground[0] + theirs * other.drift[0] - own.ground[0] - ours * own.drift[0],
        other.ground[1] + theirs * other.drift[1] - own.ground[1] - ours * own.drift[1],
        other.ground[2] + theirs * other.drift[2] - own.ground[2] - ours * own.drift[2],
    )
    closing = other.drift[0] - own.drift[0], other.drift[1] - own.drift[1], other.drift[2] - own.drift[2]
    x[0], x[1], x[3], x[4] = dot(east, apart), dot(north, apart), dot(east, closing), dot(north, closing)
    x[2] = x[5] = 0.0
    if own.has_height and other.has_height:
        x[2] = other.height + theirs * other.state[5] - own.height - ours * own.state[5]
        x[5] = other.state[5] - own.state[5]
    return now


@inline
def closest(x: Vector, horizon: float) -> tuple[float, float]:
    """When, and the distance then."""
    rate = x[3] ** 2 + x[4] ** 2 + x[5] ** 2
    when = min(max(-(x[0] * x[3] + x[1] * x[4] + x[2] * x[5]) / (rate + 1e-300), 0.0), horizon)
    return when, math.sqrt((x[0] + when * x[3]) ** 2 + (x[1] + when * x[4]) ** 2 + (x[2] + when * x[5]) ** 2)


@inline
def urgency(table: AlertTable, own: Estimate, other: Estimate, x: Vector) -> float:
    """The time to the closest point of a pair that is worth weighing; infinite for any other."""
    now = relate(own, other, x)
    if now - own.t > own.lasts or now - other.t > other.lasts:
        return math.inf
    when, distance = closest(x, table.horizon)
    is_closing = when > 0.0 and x[3] ** 2 + x[4] ** 2 + x[5] ** 2 >= table.least_speed**2
    return when if is_closing and distance <= table.reach else math.inf


@kernel
def _add_spread(estimate: Estimate, age: float, c: float, s: float, P: Matrix) -> None:
    """Its covariance, carried on by `age` and turned into axes in which its east is (c, s)."""
    F, half = matrix(6, 6), matrix(6, 6)
    fill(F, 0.0)
    for row, column, scale in ((0, 0, 1.0), (0, 3, age), (3, 3, 1.0)):
        F[row, column] = F[row + 1, column + 1] = scale * c
        F[row + 1, column], F[row, column + 1], F[row + 2, column + 2] = scale * s, -scale * s, scale
    fill(half, 0.0)
    for i in range(6):
        for k in range(6):
            if F[i, k]:
                for j in range(6):
                    half[i, j] += F[i, k] * estimate.cov[k, j]
    for j in range(6):
        for k in range(6):
            if F[j, k]:
                for i in range(6):
                    P[i, j] += half[i, k] * F[j, k]


@summing
def _share_within(paths: Matrix, distance: float, horizon: float) -> float:
    hits = 0.0
    for n in range(SAMPLES):
        x, y, z, u, v, w = paths[0, n], paths[1, n], paths[2, n], paths[3, n], paths[4, n], paths[5, n]
        when = min(max(-(x * u + y * v + z * w) / (u * u + v * v + w * w + 1e-300), 0.0), horizon)
        hits += (x + when * u) ** 2 + (y + when * v) ** 2 + (z + when * w) ** 2 < distance * distance
    return hits / SAMPLES


@kernel
def weigh_approach(table: AlertTable, own: Estimate, other: Estimate, is_active: bool, risk: Risk) -> None:
    x, P, paths = vector(6), matrix(6, 6), matrix(6, SAMPLES)
    risk.t = relate(own, other, x)
    risk.time_to, risk.distance = closest(x, 2.0 * table.horizon)
    risk.probability = risk.eventually = risk.lingering = 0.0
    risk.wait = RECEDING if risk.time_to else PASSED
    ours, theirs = risk.t - own.t, risk.t - other.t
    if ours + theirs > table.timeout:
        risk.t, risk.wait = own.t, RECEDING
        return
    fill(P, 0.0)
    _add_spread(own, ours, 1.0, 0.0, P)
    east = triple(other.east)
    _add_spread(other, theirs, dot(east, triple(own.east)), dot(east, triple(own.north)), P)
    axes = 3 if own.has_height and other.has_height else min(table.axes, 2)
    for i in range(6 if axes < 3 else 0):
        P[2, i] = P[i, 2] = P[5, i] = P[i, 5] = 0.0
    is_moving = motion_evidence(x, P) >= (UNSURE if is_active else SURE)
    is_moving = is_moving and x[3] ** 2 + x[4] ** 2 + x[5] ** 2 >= (0.5 * table.least_speed) ** 2
    if not (is_moving or is_active):
        return
    # What q adds to the position by the closest point, q τ³ / 3, as a spread of straight paths.
    when = min(risk.time_to, table.horizon)
    for a in range(axes):
        our_q, their_q = (own.q, other.q) if a < 2 else (own.q_up, other.q_up)
        at_once = (our_q * ours**3 + their_q * theirs**3) / 3.0
        by_then = (our_q * (ours + when) ** 3 + their_q * (theirs + when) ** 3) / 3.0
        P[a, a] += at_once
        P[3 + a, 3 + a] += (by_then - at_once) / max(when, table.interval) ** 2
    draw_paths(table, x, P, paths)
    risk.probability = _share_within(paths, table.distance, table.horizon)
    if not is_active:
        risk.eventually = _share_within(paths, table.distance, 2.0 * table.horizon)
    elif is_moving:
        risk.lingering = _share_within(paths, _WIDER * table.distance, 2.0 * table.horizon)
    else:
        risk.wait = AT_REST if risk.probability else RECEDING
