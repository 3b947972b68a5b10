"""How much more a sensor's detections scatter than its noise explains, as a target's parts take turns to show."""

from kalmand.jit.decorators import kernel
from kalmand.tracking.association.kernel.existence import residual_of
from kalmand.tracking.association.kernel.scan import (
    Scan,
    count,
    learned_at,
    rate,
)
from kalmand.tracking.association.kernel.space.points import point_in, variance_of
from kalmand.tracking.kernel.layout import Table

_ROUGHEST, _MEMORY, _FEW_HITS = 4.0, 50.0, 10.0
_ROUGH_ABOVE, _SMOOTH_BELOW, _MARGIN = 0.5, -0.2, 3.0


@kernel
def learn_roughness(scan: Scan, index: int, j: int, hits: int) -> None:
    point, found, d = point_in(scan.tracks, index), point_in(scan.detections, j), scan.dimensions
    expected = variance_of(d, point) + variance_of(d, found)
    excess = expected * (min(residual_of(scan, index, j) / d, _ROUGHEST) - 1.0)
    # In the mean of the sharpest: a track that is unsure of its place says little.
    weight = (variance_of(d, found) / expected) ** 2 * (hits + 1.0) / (hits + _FEW_HITS)
    count(learned_at(scan.learned).roughness, weight * (scan.roughness + excess), weight, _MEMORY)


@kernel
def noise_multiple(table: Table, scan: Scan) -> float:
    """A filter would find the noise of one part of a target, and take the next for a swerve. So it is told more."""
    learned, noise, sound = learned_at(scan.learned), 0.0, 0
    for j in range(scan.detection_count):
        if point_in(scan.detections, j).is_sound:
            noise, sound = noise + point_in(scan.detections, j).xx - scan.roughness, sound + 1
    if not (table.stamp and sound and scan.is_noise_known) or scan.is_noise_given:
        return 0.0
    roughness = rate(learned.roughness, 0.0, 2.0) * sound / noise
    learned.is_rough = roughness > (_SMOOTH_BELOW if learned.is_rough else _ROUGH_ABOVE)
    return _MARGIN * (1.0 + max(roughness, 0.0)) * learned.is_rough
