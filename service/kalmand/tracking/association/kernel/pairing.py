"""The compiled call that decides a scan, as a Poisson multi-Bernoulli filter does.

Tracks and tentative tracks compete for each detection with clutter, new targets and the further detections of large
targets. The probabilities that result decide what exists, and teach the sensor's rates. The filter of a track then gets
one detection alone, so that every filter can serve, and close tracks do not draw each other in.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import (
    STACK,
    Address,
    Matrix,
    Vector,
    address_of,
    array_type,
    dtype_of,
    integers,
    integers_at,
    vector,
    vector_at,
)
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.assignment import assign, propagate
from kalmand.tracking.association.kernel.clutter import keep_clutter, map_clutter
from kalmand.tracking.association.kernel.detections import judge_detections
from kalmand.tracking.association.kernel.existence import foresee, remember, update_track
from kalmand.tracking.association.kernel.expecting import expect_seed, view_of
from kalmand.tracking.association.kernel.identity.extents import find_parents, is_same_target, learn_extent
from kalmand.tracking.association.kernel.identity.plots import make_plots
from kalmand.tracking.association.kernel.likelihood import ladder_of, learn_surprises, slide_ladder, weigh
from kalmand.tracking.association.kernel.scan import (
    KNOWN,
    NEAREST,
    TARGET_BYTES,
    Detection,
    Scan,
    Target,
    count,
    detection_in,
    learned_at,
    model_of,
    rate,
    scan_at,
    target_in,
    track_of,
)
from kalmand.tracking.association.kernel.space.neighbours import nearest, new_tree, order_of, tree_at
from kalmand.tracking.association.kernel.space.points import ground_at, is_sound, put, residual
from kalmand.tracking.kernel.layout import AZIMUTH_OFFSET, RANGE_OFFSET, Table, Track, sensor_in, table_at
from kalmand.tracking.kernel.sensors.sensor_conduct import note_look
from kalmand.tracking.kernel.tracker import ANSWERED, FAULT, IS_SURE, STATUS
from kalmand.tracking.scanners import Clutter, Seed
from kalmand_protocols.vocabulary import Status

Integers = NDArray[np.int64]
VERDICT, OWNER, SLOT = range(3)
"""The rows of what is decided of each detection. Its owner is a slot, or a place among the next seeds."""
_MOST_LEAD = 5


@kernel
def find_candidates(scan: Scan) -> None:
    """And keep the ladder of surprises as high as the furthest of them."""
    learned, squares, ground, logs, pairs = learned_at(scan.learned), vector(NEAREST), vector(3), 0.0, 0
    scan.reach = 0.0
    for index in range(scan.target_count):
        target = target_in(scan, index)
        target.extras = target.extra_squares = 0.0
        put(ground, ground_at(scan.kind, target.point, target.point.t))
        tree = tree_at(scan.detection_tree, scan.sound_count if target.looked > 1e-4 and is_sound(target.point) else 0)
        found, point = nearest(tree, ground, target.candidates, squares), target.point
        target.elbow_room, scan.reach = squares[3], max(scan.reach, squares[found - 1] if found else 0.0)
        speed = 4.0 * (point.velocity[0] ** 2 + point.velocity[1] ** 2)
        if found and target.span and squares[found - 1] + speed:
            logs, pairs = logs + 0.5 * math.log(max(squares[found - 1] / target.span**2, speed)), pairs + 1
    if pairs:
        count(learned.spacing, logs / pairs, 1.0, 10.0)
    slide_ladder(scan)


@kernel
def weigh_all(table: Table, scan: Scan, clutter: Address, clutter_count: int) -> None:
    learned, model = learned_at(scan.learned), model_of(scan)
    for index in range(scan.track_count):
        foresee(
            table, scan, track_of(table, scan, index), target_in(scan, index), rate(learned.returns, model.returning)
        )
    for index in range(scan.target_count - scan.track_count):
        expect_seed(table, scan, index)
    find_candidates(scan)
    tracks, numbers, squares = new_tree(scan, scan.targets, TARGET_BYTES, scan.track_count), integers(2), vector(2)
    scan.track_tree, scan.sound_tracks = address_of(tracks), len(tracks)
    for j in order_of(scan, tree_at(scan.detection_tree, scan.sound_count), scan.detection_count):
        found = detection_in(scan, j)
        found.extras = found.parent_extras = found.claimed = found.tentative = found.likeliest_share = found.price = 0.0
        found.parent = found.owner = found.likeliest = found.searched = -1
        found.is_foreseen = False
        if is_sound(found.point):
            find_parents(table, scan, tracks, found)
    map_clutter(scan, clutter, clutter_count)
    for index in order_of(scan, tracks, scan.track_count):
        target = target_in(scan, index)
        has_one = (
            not scan.is_partial
            and is_sound(target.point)
            and nearest(tracks, target.point.ground, numbers, squares) == 2
        )
        target.neighbour = (numbers[0] if numbers[0] != index else numbers[1]) if has_one else -1
    ladder = ladder_of(scan)
    for index in range(scan.target_count):
        weigh(scan, ladder, index)
    propagate(scan)
    assign(scan)
    learn_surprises(scan, ladder)


@kernel
def take_traits(scan: Scan, track: Track, found: Detection) -> None:
    """A size is filtered as its logarithm, and a class is that of the majority."""
    traits, model = found.point.traits, model_of(scan)
    for a in range(3):
        if traits.size[a]:
            gain = max(1.0 / max(track.hits - 1, 1), model.size_gain) if track.size[a] else 1.0
            track.size[a] = (track.size[a] or 1.0) ** (1.0 - gain) * traits.size[a] ** gain
    if traits.label:
        track.label = track.label if track.label_lead else traits.label
        track.label_lead = min(track.label_lead + (1 if track.label == traits.label else -1), _MOST_LEAD)
    if not math.isnan(found.score):
        count(learned_at(scan.learned).scores, found.score, 1.0, model.memory)


@kernel
def learn_pointing(table: Table, scan: Scan, target: Target) -> None:
    """A partial sensor's offset, once its mean residual is more than the tracks' own error could account for."""
    sensor, learned, found = sensor_in(table, scan.sensor), learned_at(scan.learned), detection_in(scan, target.taken)
    count(learned.residual, residual(scan.kind, found.point, target.point)[0], 1.0, model_of(scan).memory)
    readings = learned.residual.chances
    learned.track_variance += (target.point.xx - learned.track_variance) / max(readings, 1.0)
    learned.noise_variance += (found.point.xx - learned.noise_variance) / max(readings, 1.0)
    mean = learned.residual.events / readings
    is_clear = readings > 30.0 and mean * mean > 4.0 * learned.track_variance + learned.noise_variance * max(
        16.0 / readings, 0.25
    )
    if is_clear and sensor.aligns and (sensor.range_at == 0 or sensor.azimuth_at == 0):
        sensor.alignment[RANGE_OFFSET if sensor.range_at == 0 else AZIMUTH_OFFSET] += mean
        learned.residual.events = learned.residual.chances = 0.0


@kernel
def judge_tracks(table: Table, scan: Scan, fates: Integers, heirs: Integers) -> None:
    """A track that a sender names outlives one that association made, and an older one a younger."""
    for index in range(scan.track_count):
        track, target = track_of(table, scan, index), target_in(scan, index)
        fates[index], heirs[index] = update_track(table, scan, track, target), -1
        if target.taken >= 0:
            take_traits(scan, track, detection_in(scan, target.taken))
            if not scan.is_partial:
                learn_extent(scan, track, target)
            elif target.stage == KNOWN:
                learn_pointing(table, scan, target)
        if fates[index] == outcome.ENDS and not scan.is_partial:
            heirs[index] = remember(table, scan, track, target, 0.0)
    for index in range(scan.track_count):
        other = target_in(scan, index).neighbour
        if (
            other < 0
            or not track_of(table, scan, index).scans
            or (other > index and track_of(table, scan, other).scans)
        ):
            continue
        is_free = fates[index] < outcome.ENDS and fates[other] < outcome.ENDS
        if is_free and is_same_target(table, scan, index, other):
            fates[index], heirs[index] = outcome.MERGES, other
            heir = track_of(table, scan, other)
            if target_in(scan, index).taken >= 0 and target_in(scan, other).taken >= 0:
                heir.views.extras[view_of(heir, scan.sensor)] += 1.0
    for index in range(scan.track_count):
        if fates[index] == outcome.MERGES and fates[heirs[index]] == outcome.MERGES:  # its heir's turn comes first
            fates[index] = outcome.CARRIES_ON


@view
def row_of(rows: Integers, index: int) -> Integers:
    return integers_at(address_of(rows) + 8 * index * rows.shape[1], rows.shape[1])


@kernel
def answer(
    table: Table, scan: Scan, j: int, decided: Integers, codes: NDArray[np.uint8], states: Address, covariances: Address
) -> None:
    """The slot of the track whose filter gets the detection, or else its status."""
    verdict, owner, k = decided[VERDICT, j], decided[OWNER, j], table.published
    codes[IS_SURE, j] = detection_in(scan, j).is_sure
    if verdict == outcome.TRACKED or verdict == outcome.EXTRA:
        owner = integers_at(scan.slots, scan.track_count)[owner]
    decided[OWNER, j], decided[SLOT, j] = (
        owner,
        -1 if codes[FAULT, j] else owner if verdict == outcome.TRACKED else ANSWERED,
    )
    status = Status.ACCEPTED if verdict == outcome.CONTINUES else Status.STARTED
    if verdict < outcome.INITIATES:
        status = Status.DUPLICATE if verdict == outcome.EXTRA else Status.REJECTED
        fill(vector_at(states + 8 * k * j, k), math.nan)
        fill(vector_at(covariances + 8 * k * k * j, k * k), math.nan)
    codes[STATUS, j] = status.value


_ROWS, _SEEDS, _CLUTTER = array_type("i8", 2), array_type(dtype_of(Seed), 1), array_type(dtype_of(Clutter), 1)


@entry_point(
    tuple[int, int, int, int, bool],
    int,
    Vector,
    *[_SEEDS, Matrix, _CLUTTER] * 2,
    _ROWS,
    _ROWS,
    array_type("u1", 2),
    Matrix,
    STACK,
    Matrix,
    Matrix,
)
def pair_scan(
    table_address: Address,
    scratch: Vector,
    seeds: NDArray[np.void],
    looks: Matrix,
    clutter: NDArray[np.void],
    next_seeds: NDArray[np.void],
    next_looks: Matrix,
    next_clutter: NDArray[np.void],
    of_detections: Integers,
    of_tracks: Integers,
    codes: NDArray[np.uint8],
    states: Matrix,
    covariances: Matrix,
    z: Matrix,
    sigma: Matrix,
) -> tuple[int, int, int, int, bool]:
    """After `read_scan`. Returns the counts of the next seeds and clutter, and then the last fields of a `Decision`."""
    table, scan = table_at(table_address), scan_at(address_of(scratch))
    learned, verdicts, owners = learned_at(scan.learned), row_of(of_detections, VERDICT), row_of(of_detections, OWNER)
    scan.seeds, scan.looks, scan.next_seeds, scan.next_looks = (
        address_of(seeds),
        address_of(looks),
        address_of(next_seeds),
        address_of(next_looks),
    )
    scan.next_count, scan.most_seeds = 0, len(next_seeds)
    if learned.scans and scan.t > learned.t:
        count(learned.pace, min(scan.t - learned.t, 3.0 * learned.interval or math.inf), scan.share, 10.0)
        learned.interval = learned.pace.events / learned.pace.chances
    weigh_all(table, scan, address_of(clutter), len(clutter))
    unexplained = judge_detections(table, scan, verdicts, owners, address_of(next_clutter))
    judge_tracks(table, scan, row_of(of_tracks, 0), row_of(of_tracks, 1))
    is_told, confirmed, changed, hits = make_plots(table, scan, verdicts, owners, z, sigma), 0, 0, 0
    for j in range(scan.detection_count):
        answer(table, scan, j, of_detections, codes, address_of(states), address_of(covariances))
        confirmed += verdicts[j] == outcome.CONFIRMS
    for index in range(scan.track_count):
        changed, hits = (
            changed + (of_tracks[0, index] != outcome.CARRIES_ON),
            hits + (target_in(scan, index).taken >= 0),
        )
    note_look(sensor_in(table, scan.sensor).conduct, hits, scan.share)
    kept = keep_clutter(scan, address_of(clutter), len(clutter), address_of(next_clutter), unexplained)
    learned.scans, learned.looks, learned.t, learned.heard = (
        learned.scans + 1,
        learned.looks + scan.share,
        scan.t,
        table.clock,
    )
    return scan.next_count, kept, confirmed, changed, is_told
