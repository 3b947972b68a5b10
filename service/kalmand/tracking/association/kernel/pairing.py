"""The compiled call that decides a scan: joint integrated probabilistic data association.

Tracks and seeds compete for each detection with clutter and with the further detections of large targets. The
probabilities that result decide what is real. The filter of a track then gets its likeliest detection alone, so that
every filter can serve, and close tracks do not draw each other in.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Address, Matrix, Vector, address_of, array_type, dtype_of, integers_at, vector_at
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.beliefs import choose, propagate
from kalmand.tracking.association.kernel.existence import update_track
from kalmand.tracking.association.kernel.identity.companions import adopt
from kalmand.tracking.association.kernel.identity.returning import remember
from kalmand.tracking.association.kernel.identity.twins import find_neighbour, find_twins
from kalmand.tracking.association.kernel.learning.disagreement import learn_disagreement
from kalmand.tracking.association.kernel.learning.edges import note_edges
from kalmand.tracking.association.kernel.learning.first_noise import withdraw_guess
from kalmand.tracking.association.kernel.learning.partial import learn_partial, would_help
from kalmand.tracking.association.kernel.learning.roughness import learn_roughness
from kalmand.tracking.association.kernel.learning.surroundings import map_clutter
from kalmand.tracking.association.kernel.plots import make_plots
from kalmand.tracking.association.kernel.scan import (
    AHEAD,
    NEAREST,
    Scan,
    by_detection,
    fetch_track,
    learned_at,
    pairs_of,
    rate,
    scan_at,
    seed_in,
    settings_at,
    take,
    take_floats,
    take_integers,
    track_of,
)
from kalmand.tracking.association.kernel.seeding import weigh_seed
from kalmand.tracking.association.kernel.sowing import keep_clutter, sow
from kalmand.tracking.association.kernel.space.neighbours import new_tree, next_detection, next_point, order_of
from kalmand.tracking.association.kernel.space.points import POINT_BYTES
from kalmand.tracking.association.kernel.weighing import find_host, weigh_track
from kalmand.tracking.kernel.layout import Table, table_at
from kalmand.tracking.kernel.tracker import ANSWERED, FAULT, STATUS
from kalmand.tracking.scanners import Clutter, Seed
from kalmand_protocols.vocabulary import Status

Integers = NDArray[np.int64]
VERDICT, OWNER, SLOT = range(3)
"""The rows of what is decided of each detection. Its owner is a slot, or a place among the next seeds."""
_FIRST_BIRTHS, _LEAST_BIRTHS, _MOST_BIRTHS = 0.1, 0.002, 0.5
_WORTH_TAKING, _WORTH_TAKING_PARTIAL = 0.25, 0.7


@kernel
def weigh(table: Table, scan: Scan, clutter: Address, clutter_count: int) -> None:
    n, rows = scan.detection_count, scan.track_count + scan.seed_count
    scan.clutter, scan.extras = address_of(take_floats(scan, n, 0.0)), address_of(take_floats(scan, n, 0.0))
    scan.clumps = address_of(take_floats(scan, n, 1.0))
    scan.hosts, scan.host_shares = address_of(take_integers(scan, n, -1)), address_of(take_floats(scan, n, 0.0))
    scan.paired, scan.weights = (
        address_of(take_integers(scan, NEAREST * rows, -1)),
        address_of(take_floats(scan, NEAREST * rows, 0.0)),
    )
    doubts = take_floats(scan, NEAREST * scan.track_count, 0.0)
    scan.doubts, scan.missing = address_of(doubts), address_of(take_floats(scan, rows, 1.0))
    detections = new_tree(scan, scan.detections, POINT_BYTES, n)
    scan.detection_tree, scan.sound_count = address_of(detections), len(detections)
    scan.order = address_of(order_of(scan, detections, n))
    map_clutter(scan, detections, clutter, clutter_count)
    tracks = new_tree(scan, scan.tracks, POINT_BYTES, scan.track_count)
    order, scan.neighbours = order_of(scan, tracks, scan.track_count), take(scan, scan.track_count)
    for place in range(len(order)):
        fetch_track(table, scan, order[min(place + AHEAD, len(order) - 1)])
        index = next_point(scan.tracks, address_of(order), len(order), place)
        weigh_track(table, scan, detections, index)
        find_neighbour(scan, tracks, index)
    for place in range(0 if scan.is_partial else n):
        find_host(table, scan, tracks, next_detection(scan, place))
    for index in range(scan.seed_count):
        weigh_seed(scan, detections, index)
    for row in range(rows):
        paired, weights = pairs_of(scan, row)
        for k in range(NEAREST):
            if weights[k]:
                otherwise = (
                    by_detection(scan, scan.clutter)[paired[k]] * (1.0 + scan.births)
                    + by_detection(scan, scan.extras)[paired[k]]
                    + (doubts[NEAREST * row + k] if row < scan.track_count else 0.0)
                )
                weights[k] = min(weights[k] / otherwise, 1e12) if weights[k] > 0.0 else 0.0


@view
def row_of(rows: Integers, index: int) -> Integers:
    """Filled with −1."""
    row = integers_at(address_of(rows) + 8 * index * rows.shape[1], rows.shape[1])
    for i in range(len(row)):
        row[i] = -1
    return row


@kernel
def assign(table: Table, scan: Scan, owners: Integers, taken: Integers) -> None:
    """Tracks choose first, and then seeds."""
    tracks, least = scan.track_count, take_floats(scan, scan.seed_count, 0.0)
    choose(
        scan, 0, take_floats(scan, tracks, _WORTH_TAKING_PARTIAL if scan.is_partial else _WORTH_TAKING), owners, taken
    )
    for index in range(0 if settings_at(scan.settings).confirm_hits else scan.seed_count):  # likelier than a miss
        missed = vector_at(scan.missing, len(taken))[tracks + index] * (1.0 - scan.detection_probability)
        least[index] = 0.3 * seed_in(scan.seeds, index).existence * missed
    choose(scan, tracks, least, owners, taken)
    adopt(table, scan, owners, taken)


@kernel
def answer(table: Table, scan: Scan, j: int, decided: Integers, codes: NDArray[np.uint8]) -> None:
    """The slot of the track whose filter gets the detection, or else its status."""
    verdict, owner, k = decided[VERDICT, j], decided[OWNER, j], table.published
    if verdict == outcome.TRACKED and scan.is_partial and not would_help(table, scan, owner, j):
        verdict = outcome.UNUSED
    if verdict == outcome.TRACKED or verdict == outcome.EXTRA:
        owner = integers_at(scan.slots, scan.track_count)[owner]
    decided[VERDICT, j], decided[OWNER, j] = verdict, owner
    decided[SLOT, j] = -1 if codes[FAULT, j] else owner if verdict == outcome.TRACKED else ANSWERED
    status = Status.ACCEPTED if verdict == outcome.GROWN else Status.STARTED
    if verdict < outcome.SOWN:
        status = Status.DUPLICATE if verdict == outcome.EXTRA else Status.REJECTED
        fill(vector_at(scan.states + 8 * k * j, k), math.nan)
        fill(vector_at(scan.covariances + 8 * k * k * j, k * k), math.nan)
    codes[STATUS, j] = status.value


_ROWS, _SEEDS, _CLUTTER = array_type("i8", 2), array_type(dtype_of(Seed), 1), array_type(dtype_of(Clutter), 1)


@entry_point(
    tuple[int, int, int, int, bool, bool],
    int,
    Vector,
    *[_SEEDS, Matrix, _CLUTTER] * 2,
    _ROWS,
    _ROWS,
    array_type("u1", 2),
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
    z: Matrix,
    sigma: Matrix,
) -> tuple[int, int, int, int, bool, bool]:
    """After `read_scan`. Returns the counts of the next seeds and clutter, and then the last fields of a `Decision`."""
    table, scan = table_at(table_address), scan_at(address_of(scratch))
    learned, n, tracks = learned_at(scan.learned), scan.detection_count, scan.track_count
    scan.seeds, scan.looks, scan.seed_count = address_of(seeds), address_of(looks), len(seeds)
    scan.children, scan.child_looks = address_of(next_seeds), address_of(next_looks)
    scan.child_count, scan.most_children = 0, len(next_seeds)
    scan.births = min(max(rate(learned.births, _FIRST_BIRTHS, 20.0), _LEAST_BIRTHS), _MOST_BIRTHS)
    if not learned.scans:  # all the targets that there are, are new
        scan.births = _MOST_BIRTHS
    weigh(table, scan, address_of(clutter), len(clutter))
    propagate(scan)

    verdicts, owners = row_of(of_detections, VERDICT), row_of(of_detections, OWNER)
    fates, heirs, taken = row_of(of_tracks, 0), row_of(of_tracks, 1), take_integers(scan, tracks + len(seeds), -1)
    assign(table, scan, owners, taken)
    for index in range(tracks):
        fetch_track(table, scan, index + AHEAD)
        fates[index] = update_track(table, scan, index, taken)
        if scan.is_partial:
            learn_partial(scan, index)
        elif taken[index] >= 0:
            learn_disagreement(scan, track_of(table, scan, index), index, taken[index])
            learn_roughness(scan, index, taken[index], track_of(table, scan, index).hits)
    if not scan.is_partial:
        note_edges(scan)
        withdraw_guess(table, scan, fates)
        find_twins(table, scan, taken, fates, heirs)
    specks, confirmed, changed = sow(table, scan, owners, taken, verdicts, address_of(next_clutter)), 0, 0
    is_told = make_plots(table, scan, verdicts, owners, taken, z, sigma)
    for j in range(n):
        answer(table, scan, j, of_detections, codes)
        confirmed += verdicts[j] == outcome.CONFIRMS
    for index in range(tracks):
        changed += fates[index] != outcome.CARRIES_ON
        if fates[index] == outcome.ENDS and not settings_at(scan.settings).delete_misses:
            heirs[index] = remember(table, scan, index)
    if learned.scans and scan.t > learned.t:
        learned.interval += (scan.t - learned.t - learned.interval) / min(learned.scans, 10)
    learned.scans, learned.t, learned.heard = learned.scans + 1, scan.t, table.clock
    kept = keep_clutter(scan, address_of(clutter), len(clutter), address_of(next_clutter), specks)
    return scan.child_count, kept, confirmed, changed, scan.is_noise_known, is_told
