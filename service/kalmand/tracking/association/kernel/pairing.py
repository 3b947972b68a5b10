"""The one compiled call that decides a scan: joint integrated probabilistic data association.

Tracks and seeds compete for each detection with clutter and with the further detections of large targets. The
probabilities that result decide what is real. The filter of a track then gets its likeliest detection alone, so that
every filter can serve, and close tracks do not draw each other in.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import STACK, Address, Matrix, Vector, address_of, array_type, integers_at, matrix_at, vector_at
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.beliefs import choose, propagate
from kalmand.tracking.association.kernel.companions import adopt, beside_host
from kalmand.tracking.association.kernel.existence import (
    MEMORY,
    residual_of,
    update_track,
    weigh_track,
)
from kalmand.tracking.association.kernel.neighbours import new_tree
from kalmand.tracking.association.kernel.points import POINT_BYTES, embed, offset, place, point_in, put, variance_of
from kalmand.tracking.association.kernel.scan import (
    NEAREST,
    Scan,
    by_detection,
    clutter_in,
    count,
    learned_at,
    new_scan,
    pairs_of,
    rate,
    seed_in,
    settings_at,
    take,
    take_floats,
    take_integers,
    track_of,
)
from kalmand.tracking.association.kernel.seeding import add_seed, branch, is_extra, is_ripe, weigh_seed
from kalmand.tracking.association.kernel.surroundings import map_clutter
from kalmand.tracking.association.kernel.twins import find_twins
from kalmand.tracking.kernel.layout import Table, sensor_in, table_at

Integers = NDArray[np.int64]
_FIRST_DETECTION, _MOST_DETECTION, _FIRST_BIRTHS, _LEAST_BIRTHS = 0.8, 0.98, 0.1, 0.002
_ROUGHEST, _ROUGHNESS_MEMORY, _FEW_HITS = 4.0, 50.0, 10.0
_WORTH_TAKING, _WORTH_TAKING_PARTIAL, _WORTH_KEEPING = 0.25, 0.7, 0.05


@kernel
def read_points(scan: Scan, kind: int, axes: int, states: Matrix, covariances: Matrix, ahead: Vector) -> Address:
    points, k = take(scan, len(states) * POINT_BYTES // 8), states.shape[1]
    for i in range(len(states)):
        x, P = vector_at(address_of(states) + 8 * k * i, k), matrix_at(address_of(covariances) + 8 * k * k * i, k, k)
        embed(kind, axes, x, P, ahead[i] if len(ahead) else 0.0, point_in(points, i))
        if not point_in(points, i).is_sound:
            point_in(points, i).ground[0] = math.nan
    return points


@kernel
def survey(scan: Scan, kind: int, site: Vector) -> None:
    """Where the sensor is, or else the middle of its first detections; and how far its heights are spread."""
    learned, low, high, sound = learned_at(scan.learned), math.inf, -math.inf, 0
    is_first = not (learned.centre[0] or learned.centre[1])
    for j in range(scan.detection_count):
        found = point_in(scan.detections, j)
        if found.is_sound:
            low, high, sound = min(low, found.height), max(high, found.height), sound + 1
            for k in range(3 if is_first else 0):
                learned.centre[k] += (found.ground[k] - learned.centre[k]) / sound
    scan.height_range = high - low if high > low else 0.0
    if not math.isnan(site[0] + site[1]):
        there = point_in(take(scan, POINT_BYTES // 8), 0)
        place(kind, site[0], site[1], there)
        put(learned.centre, triple(there.ground))


@kernel
def weigh(table: Table, scan: Scan, clutter: Address, clutter_count: int, births: float) -> None:
    n, rows = scan.detection_count, scan.track_count + scan.seed_count
    scan.clutter, scan.extras = address_of(take_floats(scan, n, 0.0)), address_of(take_floats(scan, n, 0.0))
    scan.hosts, scan.host_shares = address_of(take_integers(scan, n, -1)), address_of(take_floats(scan, n, 0.0))
    scan.paired, scan.weights = (
        address_of(take_integers(scan, NEAREST * rows, -1)),
        address_of(take_floats(scan, NEAREST * rows, 0.0)),
    )
    scan.missing = address_of(take_floats(scan, rows, 1.0))
    detections = new_tree(scan, scan.detections, POINT_BYTES, n)
    map_clutter(scan, detections, clutter, clutter_count)
    for index in range(scan.track_count):
        weigh_track(table, scan, detections, index)
    for index in range(scan.seed_count):
        weigh_seed(scan, detections, index)
    for row in range(rows):
        paired, weights = pairs_of(scan, row)
        for k in range(NEAREST):
            if weights[k]:
                otherwise = (
                    by_detection(scan, scan.clutter)[paired[k]] * (1.0 + births)
                    + by_detection(scan, scan.extras)[paired[k]]
                )
                weights[k] = min(weights[k] / otherwise, 1e12) if weights[k] > 0.0 else 0.0


@kernel
def learn_partial(scan: Scan, index: int) -> None:
    (paired, weights), point, learned = pairs_of(scan, index), point_in(scan.tracks, index), learned_at(scan.learned)
    for k in range(NEAREST):
        if weights[k]:
            miss, _ = offset(point_in(scan.detections, paired[k]), triple(point.ground))
            kept = MEMORY / (MEMORY + weights[k])
            count(learned.residual, weights[k] * miss, weights[k], MEMORY)
            learned.squares = kept * (learned.squares + weights[k] * miss * miss)
            learned.expected_squares = kept * (learned.expected_squares + weights[k] * min(point.xx, 4.0 * miss * miss))


@kernel
def learn_roughness(scan: Scan, index: int, j: int, hits: int) -> None:
    point, found, d = point_in(scan.tracks, index), point_in(scan.detections, j), scan.dimensions
    expected = variance_of(d, point) + variance_of(d, found)
    excess = expected * (min(residual_of(scan, index, j) / d, _ROUGHEST) - 1.0)
    # In the mean of the sharpest: a track that is unsure of its place says little.
    weight = (variance_of(d, found) / expected) ** 2 * (hits + 1.0) / (hits + _FEW_HITS)
    count(learned_at(scan.learned).roughness, weight * (scan.roughness + excess), weight, _ROUGHNESS_MEMORY)


@kernel
def sow(
    table: Table,
    scan: Scan,
    births: float,
    owners: Integers,
    taken: Integers,
    verdicts: Integers,
    children: Address,
    origins: Integers,
    new_clutter: Address,
    counts: Integers,
) -> None:
    """Give every detection that no track took its verdict, and leave the next scan's seeds and this one's clutter."""
    n, first, learned = scan.detection_count, scan.track_count, learned_at(scan.learned)
    of_tracks, of_seeds, grown, kept = take_floats(scan, n, 0.0), take_floats(scan, n, 0.0), 0, 0
    for row in range(first + scan.seed_count):
        paired, weights = pairs_of(scan, row)
        for k in range(NEAREST):
            if weights[k] and (row < first or row == owners[paired[k]] or seed_in(scan.seeds, row - first).hits > 1):
                (of_tracks if row < first else of_seeds)[paired[k]] += weights[k]
    for j in range(n):
        owner, host, weight = owners[j], integers_at(scan.hosts, n)[j], max(1.0 - of_tracks[j] - of_seeds[j], 0.0)
        verdict = outcome.TRACKED if 0 <= owner < first else outcome.UNUSED
        if verdict == outcome.UNUSED and point_in(scan.detections, j).is_sound and not scan.is_partial:
            owners[j], verdict = grown, outcome.SOWN if owner < 0 else outcome.GROWN
            grown = add_seed(
                scan,
                owner - first if owner >= 0 else -1,
                j,
                of_seeds[j] if owner >= 0 else births * weight,
                children,
                origins,
                grown,
            )
            seed = seed_in(children, grown - 1)
            more_hits = beside_host(table, scan, j, seed, births)
            if is_ripe(scan, seed, more_hits):
                verdict = outcome.CONFIRMS
            elif owner >= 0 and weight > 0.5 and not settings_at(scan.settings).confirm_hits:
                grown = add_seed(scan, -1, j, births * weight, children, origins, grown)  # it may as well be new
            weight *= seed.hits < 3  # or a target that stands still would soon be its own clutter
            if verdict != outcome.CONFIRMS and more_hits > 1.0 and is_extra(scan, j):
                verdict, weight, owners[j] = outcome.EXTRA, 0.0, host
            count(learned.births, 1.0 if verdict == outcome.CONFIRMS else 0.0, weight, MEMORY)
        if weight > _WORTH_KEEPING and point_in(scan.detections, j).is_sound:
            speck = clutter_in(new_clutter, kept)
            put(speck.ground, triple(point_in(scan.detections, j).ground))
            speck.weight, speck.scan, kept = weight, learned.scans, kept + 1
        verdicts[j] = verdict
    for index in range(scan.seed_count):
        grown = branch(scan, index, taken[first + index], children, origins, grown)
    counts[0], counts[1] = grown, kept


_INTEGERS, _ROWS = array_type("i8", 1), array_type("i8", 2)


@entry_point(
    None,
    int,
    int,
    int,
    float,
    int,
    int,
    int,
    bool,
    Vector,
    _INTEGERS,
    Matrix,
    STACK,
    _INTEGERS,
    Vector,
    Matrix,
    STACK,
    int,
    int,
    int,
    int,
    Vector,
    _ROWS,
    _ROWS,
    int,
    _INTEGERS,
    int,
    _INTEGERS,
)
def pair_scan(
    table_address: Address,
    settings: Address,
    learned_address: Address,
    t: float,
    sensor: int,
    kind: int,
    axes: int,
    is_noise_known: bool,
    site: Vector,
    active: Integers,
    positions: Matrix,
    noises: Matrix,
    slots: Integers,
    ahead: Vector,
    states: Matrix,
    covariances: Matrix,
    seeds: Address,
    seed_count: int,
    clutter: Address,
    clutter_count: int,
    scratch: Vector,
    of_detections: Integers,
    of_tracks: Integers,
    children: Address,
    origins: Integers,
    new_clutter: Address,
    counts: Integers,
) -> None:
    """Fills in each detection's verdict and its track or new seed; and each track's fate and heir."""
    table, scan, learned, n, tracks = (
        table_at(table_address),
        new_scan(),
        learned_at(learned_address),
        len(positions),
        len(slots),
    )
    scan.t, scan.sensor, scan.dimensions, scan.is_noise_known = t, sensor, min(axes, 2), is_noise_known
    scan.is_partial, scan.settings, scan.learned = sensor_in(table, sensor).is_partial, settings, learned_address
    scan.active, scan.slots, scan.seeds, scan.free = address_of(active), address_of(slots), seeds, address_of(scratch)
    scan.detection_count, scan.track_count, scan.seed_count = n, tracks, seed_count
    scan.detection_probability = settings_at(settings).detection_probability or min(
        rate(learned.detections, _FIRST_DETECTION, 10.0), _MOST_DETECTION
    )
    scan.detections = read_points(scan, kind, axes, positions, noises, vector_at(0, 0))
    scan.tracks = read_points(scan, kind, axes, states, covariances, ahead)
    scan.roughness = max(rate(learned.roughness, 0.0, 2.0), 0.0) if is_noise_known else 0.0
    for j in range(n):
        point_in(scan.detections, j).xx += scan.roughness
        point_in(scan.detections, j).yy += scan.roughness * (scan.dimensions - 1)
    births = min(max(rate(learned.births, _FIRST_BIRTHS, 20.0), _LEAST_BIRTHS), 0.5)
    survey(scan, kind, site)
    weigh(table, scan, clutter, clutter_count, births)
    propagate(scan)

    verdicts, owners = integers_at(address_of(of_detections), n), integers_at(address_of(of_detections) + 8 * n, n)
    fates, heirs = integers_at(address_of(of_tracks), tracks), integers_at(address_of(of_tracks) + 8 * tracks, tracks)
    taken, least = take_integers(scan, tracks + seed_count, -1), take_floats(scan, seed_count, 0.0)
    choose(
        scan, 0, take_floats(scan, tracks, _WORTH_TAKING_PARTIAL if scan.is_partial else _WORTH_TAKING), owners, taken
    )
    for index in range(0 if settings_at(settings).confirm_hits else seed_count):  # likelier than that it was missed
        least[index] = (
            seed_in(seeds, index).existence
            * (1.0 - scan.detection_probability)
            * vector_at(scan.missing, tracks + seed_count)[tracks + index]
            * 0.3
        )
    choose(scan, tracks, least, owners, taken)
    adopt(table, scan, owners, taken)
    for index in range(tracks):
        fates[index] = update_track(table, scan, index, taken)
        if scan.is_partial:
            learn_partial(scan, index)
        elif taken[index] >= 0:
            learn_roughness(scan, index, taken[index], track_of(table, scan, index).hits)
    if not scan.is_partial:
        find_twins(table, scan, taken, fates, heirs)
    sow(table, scan, births, owners, taken, verdicts, children, origins, new_clutter, counts)
    if learned.scans and t > learned.t:
        learned.interval += (t - learned.t - learned.interval) / min(learned.scans, 10)
    learned.scans, learned.t, learned.heard = learned.scans + 1, t, table.clock
