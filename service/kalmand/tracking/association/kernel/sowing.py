"""What becomes of the detections that no track took: the next scan's seeds, and this one's clutter."""

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Vector, integers_at, move_bytes
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.identity.companions import beside_host, is_beside_a_birth
from kalmand.tracking.association.kernel.identity.returning import recognise
from kalmand.tracking.association.kernel.scan import (
    CLUTTER_BYTES,
    MEMORY,
    NEAREST,
    Scan,
    by_detection,
    clutter_in,
    count,
    learned_at,
    pairs_of,
    seed_in,
    settings_at,
    take_floats,
)
from kalmand.tracking.association.kernel.seeding import add_seed, branch, is_extra, is_ripe
from kalmand.tracking.association.kernel.space.neighbours import next_detection
from kalmand.tracking.association.kernel.space.points import point_in, put
from kalmand.tracking.kernel.layout import Table

Integers = NDArray[np.int64]
_WORTH_KEEPING, _LEAST_CLUTTER_KEPT, _OLDEST_CLUTTER = 0.05, 400, 300


@kernel
def sow(table: Table, scan: Scan, owners: Integers, taken: Integers, verdicts: Integers, specks: Address) -> int:
    """Gives every detection its verdict. Returns how many `specks` of clutter there were."""
    n, first, births = scan.detection_count, scan.track_count, scan.births
    of_tracks, of_seeds, false = take_floats(scan, n, 0.0), take_floats(scan, n, 0.0), take_floats(scan, n, 0.0)
    for row in range(first + scan.seed_count):
        paired, weights = pairs_of(scan, row)
        for k in range(NEAREST):
            if weights[k] and (row < first or row == owners[paired[k]] or seed_in(scan.seeds, row - first).hits > 1):
                (of_tracks if row < first else of_seeds)[paired[k]] += weights[k]
    for place in range(n):  # so the seeds, too, lie beside their neighbours
        j = next_detection(scan, place)
        owner, host, weight = owners[j], integers_at(scan.hosts, n)[j], max(1.0 - of_tracks[j] - of_seeds[j], 0.0)
        verdict = outcome.TRACKED if 0 <= owner < first else outcome.UNUSED
        if verdict == outcome.UNUSED and point_in(scan.detections, j).is_sound and not scan.is_partial:
            owners[j], verdict = scan.child_count, outcome.SOWN if owner < 0 else outcome.GROWN
            add_seed(scan, owner - first if owner >= 0 else -1, j, of_seeds[j] if owner >= 0 else births * weight)
            seed = seed_in(scan.children, owners[j])
            more_hits = beside_host(table, scan, j, seed)
            if is_ripe(scan, seed, more_hits) and not is_beside_a_birth(scan, seed, j, verdicts):
                verdict = outcome.CONFIRMS
                recognise(scan, seed, j)
            elif owner >= 0 and weight > 0.5 and not settings_at(scan.settings).confirm_hits:
                add_seed(scan, -1, j, births * weight)  # it may as well be new
            # Or a target that stands still, or shows as a cloud, would soon be its own clutter.
            weight *= (seed.hits < 3) / by_detection(scan, scan.clumps)[j]
            if verdict != outcome.CONFIRMS and more_hits > 1.0 and is_extra(scan, j):
                verdict, weight, owners[j] = outcome.EXTRA, 0.0, host
        verdicts[j], false[j] = verdict, weight
    for index in range(scan.seed_count):
        branch(scan, index, taken[first + index])
    return note_clutter(scan, verdicts, false, specks)


@kernel
def note_clutter(scan: Scan, verdicts: Integers, false: Vector, specks: Address) -> int:
    """In the order sent, so that what is forgotten first is not one side of the view."""
    learned, kept = learned_at(scan.learned), 0
    for j in range(scan.detection_count):
        if verdicts[j] >= outcome.EXTRA:
            count(learned.births, 1.0 if verdicts[j] == outcome.CONFIRMS else 0.0, false[j], MEMORY)
        if false[j] > _WORTH_KEEPING and point_in(scan.detections, j).is_sound:
            speck = clutter_in(specks, kept)
            put(speck.ground, triple(point_in(scan.detections, j).ground))
            speck.weight, speck.scan, kept = false[j], learned.scans, kept + 1
    return kept


@kernel
def keep_clutter(scan: Scan, past: Address, past_count: int, kept: Address, new_count: int) -> int:
    """Puts the latest of the past in front of the new, which `kept` holds. Returns how many that makes."""
    first = max(past_count - max(_LEAST_CLUTTER_KEPT, scan.detection_count), 0) if new_count else 0
    while (
        new_count and first < past_count and clutter_in(past, first).scan < clutter_in(kept, 0).scan - _OLDEST_CLUTTER
    ):
        first += 1
    size = (past_count - first) * CLUTTER_BYTES
    move_bytes(kept + size, kept, new_count * CLUTTER_BYTES)
    move_bytes(kept, past + first * CLUTTER_BYTES, size)
    return past_count - first + new_count
