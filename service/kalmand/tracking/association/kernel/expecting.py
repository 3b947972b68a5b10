"""Where a scan's sensor would see each track and each tentative track, and whether it has looked there."""

import math

from kalmand.estimation.interface import call_moments, new_observation, setup_at
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.geodesy import SEMI_MAJOR_AXIS, dot, plus, triple
from kalmand.estimation.numerics.linalg import add_congruent, copy, fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Vector, address_of, integers, matrix, move_bytes, vector
from kalmand.tracking.association.kernel.scan import (
    KNOWN,
    SIGHTED,
    TENTATIVE,
    TRAITS_BYTES,
    YOUNG,
    Scan,
    detection_in,
    learned_at,
    model_of,
    seed_in,
    settings_at,
    target_in,
    track_of,
)
from kalmand.tracking.association.kernel.space.neighbours import nearest, tree_at
from kalmand.tracking.association.kernel.space.points import (
    ANGLE,
    GEODETIC,
    SPACE,
    Point,
    embed,
    ground_at,
    is_sound,
    offset,
    put,
    tangents,
    variance_of,
)
from kalmand.tracking.kernel.layout import (
    HAS_POSITION,
    HAS_SITE,
    VIEWS,
    Table,
    Track,
    entry_of,
    estimate_of,
    measurement_of,
    newest_of,
    sensor_in,
    site_of,
)
from kalmand.tracking.kernel.reporting import report
from kalmand.tracking.kernel.ring.checkpoints import NEWEST, foresee_entry, trial_copy, work_on_spare
from kalmand.tracking.kernel.ring.filter_steps import observe_at_prediction, predict
from kalmand.tracking.scanners import LOOKS

_BLUR_OF_A_SECTOR = 1e-3  # degrees


@inline
def view_of(track: Track, sensor: int) -> int:
    for view in range(VIEWS):
        if track.views.sensor[view] == sensor + 1:
            return view
    return -1


@kernel
def lay_flat(scan: Scan, height: float, point: Point) -> None:
    """A radar that measures no elevation puts a target as far off on the ground as it is in a straight line."""
    site, step = scan.site, plus(triple(point.ground), -1.0, triple(scan.site.ground))
    widening = 1.0 + (height + site.height) / SEMI_MAJOR_AXIS * (scan.kind == GEODETIC)
    put(
        point.ground,
        plus(triple(site.ground), math.sqrt(widening + (height - site.height) ** 2 / (dot(step, step) + 1e-150)), step),
    )


@kernel
def expect_position(table: Table, scan: Scan, track: Track, t: float, point: Point) -> None:
    """Predicted to t, or as it was last if that is later."""
    axes, x, P = table.axes, vector(table.published), matrix(table.published, table.published)
    entry = foresee_entry(table, track, NEWEST, t)
    sensor, has_altitude = sensor_in(table, scan.sensor), track.has_altitude
    is_slanted = axes == 3 and sensor.range_at >= 0 and not sensor.sees_altitude
    track.has_altitude |= is_slanted  # one that nothing has measured is not published, but the filter has one
    report(table, track, entry, x, P)
    track.has_altitude = has_altitude
    embed(scan.kind, scan.level, scan.has_height and (track.has_altitude or not table.geodetic), x, P, point)
    point.t = entry.t
    if is_slanted:
        lay_flat(scan, x[2], point)
    for a in range(axes if len(x) >= 2 * axes else 0):
        point.velocity[a] = x[axes + a]
        point.velocity_variance += P[axes + a, axes + a] / scan.level * (a < 2)
    back = point.velocity_variance * (entry.t - t) ** 2 if math.isfinite(t) else 0.0
    point.xx, point.yy = point.xx + back, point.yy + back * (scan.level - 1)


@kernel
def expect_readings(table: Table, scan: Scan, track: Track, site: Vector, point: Point) -> None:
    """Of a partial sensor: its first one or two, with their covariance without the noise."""
    n, m, axes, observation = table.size, 1 + scan.has_height, table.axes, new_observation()
    x, P, H, readings, spread = vector(n), matrix(n, n), matrix(m, n), vector(m), matrix(m, m)
    work_on_spare(table, track)
    previous = newest_of(table, track)
    trial = trial_copy(table, previous, 0)
    trial.t, trial.sensor, trial.kind, trial.boosted = (
        max(scan.t, previous.t),
        scan.sensor,
        HAS_POSITION | HAS_SITE,
        False,
    )
    fill(measurement_of(table, trial), math.nan)
    for i in range(m):
        measurement_of(table, trial)[i] = 0.0
    copy(site, site_of(table, trial))
    predict(table, previous, trial)
    observe_at_prediction(table, trial, observation)
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, trial), x, P))
    for a in range(axes if n >= 2 * axes else 0):
        x[a] -= (trial.t - scan.t) * x[axes + a]
        P[a, a] += (trial.t - scan.t) ** 2 * P[axes + a, axes + a]
    linearised_residual(observation, x, readings, H)
    for i in range(m):
        readings[i] = -readings[i]
    fill(spread, 0.0)
    add_congruent(H, P, spread)
    embed(scan.kind, 1, scan.has_height, readings, spread, point)
    point.t = scan.t


@kernel
def seen_from_site(scan: Scan, point: Point, t: float) -> tuple[float, float]:
    """East and north."""
    x, y = offset(GEODETIC if scan.kind == GEODETIC else SPACE, scan.site, ground_at(scan.kind, point, t))
    return -x, -y


@kernel
def share_looked(table: Table, scan: Scan, point: Point) -> float:
    """The probability that a point lies in the scan's sector."""
    if scan.share == 1.0 or (scan.is_partial and sensor_in(table, scan.sensor).azimuth_at):
        return 1.0
    x, y = seen_from_site(scan, point, scan.t)
    azimuth = math.degrees(math.atan2(x, y))
    sigma = math.degrees(math.sqrt((variance_of(2, point) + scan.noise) / (x * x + y * y + 1e-150)))
    if scan.kind == ANGLE:
        azimuth, sigma = math.degrees(math.atan2(point.ground[1], point.ground[0])), math.sqrt(point.xx + scan.noise)
    half = 180.0 * scan.share
    inside = half - abs((azimuth - scan.first_azimuth - half + 180.0) % 360.0 - 180.0)
    return min(0.5 * math.erfc(-inside / (2.0 * sigma + _BLUR_OF_A_SECTOR)), 2.0 * half / sigma if sigma else 1.0)


@kernel
def expect_traits(table: Table, scan: Scan, track: Track, point: Point) -> None:
    traits = point.traits
    put(traits.size, (float(track.size[0]), float(track.size[1]), float(track.size[2])))
    traits.label = track.label
    if sensor_in(table, scan.sensor).rate_at >= 0 and not scan.is_partial and point.velocity_variance:
        step = plus(triple(point.ground), -1.0, triple(scan.site.ground))
        x, y = dot(step, triple(point.east)), dot(step, triple(point.north))
        z = 0.0 if math.isnan(point.height) else point.height - scan.site.height
        along = x * point.velocity[0] + y * point.velocity[1] + z * point.velocity[2]
        traits.rate, traits.rate_variance = along / math.sqrt(x * x + y * y + z * z + 1e-150), point.velocity_variance


@kernel
def expect_tracks(table: Table, scan: Scan, site: Vector, has_own_times: bool) -> None:
    """Where detections have times of their own, a track is predicted to that of the nearest."""
    tree, number, square, ground = tree_at(scan.detection_tree, scan.sound_count), integers(1), vector(1), vector(3)
    for index in range(scan.track_count):
        track, target, t = track_of(table, scan, index), target_in(scan, index), scan.t
        point, target.looked = target.point, 1.0
        # A sender that has said that it rests would say so if it left.
        target.is_held = (
            track.reported_rest != 0.0 and t - track.reported_rest < 0.5 * table.timeout and not scan.is_partial
        )
        if scan.is_partial:
            expect_readings(table, scan, track, site, point)
        elif has_own_times or scan.share < 1.0:
            expect_position(table, scan, track, -math.inf, point)
            put(ground, ground_at(scan.kind, point, t))
            if has_own_times and is_sound(point) and nearest(tree, ground, number, square):
                t = detection_in(scan, number[0]).point.t
            target.looked = share_looked(table, scan, point)
        if target.is_held:
            expect_position(table, scan, track, -math.inf, point)
            put(point.velocity, (0.0, 0.0, 0.0))
        elif not scan.is_partial and target.looked > 1e-9:
            expect_position(table, scan, track, t, point)
        target.looked = share_looked(table, scan, point) if is_sound(point) else 0.0
        expect_traits(table, scan, track, point)
        target.span = max(t - newest_of(table, track).t, learned_at(scan.learned).interval * (1 + track.misses))
        target.span = target.span or (newest_of(table, track).t - entry_of(table, track, 0).t) / track.count
        target.stage, target.leverage = KNOWN if track.updates > model_of(scan).known_after else YOUNG, 0.0
        is_vague = variance_of(scan.level, point) > model_of(scan).largest_extent * scan.noise > 0.0
        target.may_stay = is_vague and not (track.scans or scan.is_partial)
        put(target.last, ground_at(scan.kind, point, newest_of(table, track).t))
        view = view_of(track, scan.sensor)
        target.usual_extras = track.views.extras[view] if view >= 0 and not scan.is_partial else 0.0
        target.spread = track.extent * min(track.extent_weight, 1.0) * target.usual_extras / (target.usual_extras + 0.3)


@inline
def fit_line(times: Vector, t: float, weights: Vector, slopes: Vector) -> float:
    """What each look counts for in a straight line's value at t, and in its slope. Returns the value's leverage."""
    n, mean, squares, leverage = len(weights), 0.0, 1e-150, 0.0
    for k in range(n):
        mean += (times[k] - t) / n
    for k in range(n):
        squares += (times[k] - t - mean) ** 2
    for k in range(n):
        slopes[k] = (times[k] - t - mean) / squares if squares > 1e-12 * mean * mean else 0.0
        weights[k] = 1.0 / n - mean * slopes[k]
        leverage += weights[k] ** 2
    return leverage


@kernel
def expect_seed(table: Table, scan: Scan, index: int) -> None:
    """On the straight line through its last looks."""
    seed, target, rule = (
        seed_in(scan.seeds, index),
        target_in(scan, scan.track_count + index),
        settings_at(scan.settings),
    )
    point, looks = target.point, min(seed.hits, LOOKS)
    weights, slopes, interval = vector(looks), vector(looks), learned_at(scan.learned).interval
    point.t, target.leverage = scan.t, fit_line(seed.t, scan.t, weights, slopes)
    ground = velocity = (0.0, 0.0, 0.0)
    for k in range(looks):
        step = plus(triple(seed.ground[k]), -1.0, triple(seed.ground[0]))
        ground, velocity = plus(ground, weights[k], step), plus(velocity, slopes[k], step)
    put(point.ground, plus(triple(seed.ground[0]), 1.0, ground))
    put(target.last, triple(seed.ground[0]))
    target.may_stay = looks > 1
    tangents(scan.kind, point)
    up = velocity[2] if scan.kind == SPACE else 0.0
    put(point.velocity, (dot(velocity, triple(point.east)), dot(velocity, triple(point.north)), up))
    point.height = point.ground[2] if scan.kind == SPACE else seed.height
    point.xx = point.xy = point.yy = point.xz = point.yz = point.zz = point.velocity_variance = 0.0
    move_bytes(address_of(point.traits), address_of(seed.traits), TRAITS_BYTES)
    target.stage, target.span = TENTATIVE if looks > 1 else SIGHTED, abs(scan.t - seed.t[0]) or interval
    target.looked = share_looked(table, scan, point) * (target.span > 0.5 * interval or scan.share == 1.0)
    target.existence = 0.9 if rule.confirm_hits else seed.existence * model_of(scan).tentative_survival ** target.looked
    target.visible, target.spread, target.is_held = 1.0, rule.extent**2, False
