"""Targets that are larger than the noise, and give several detections that come and go.

What marks one is fresh detections that keep turning up beside it. A neighbour's come once, and then go on. Each
track counts them, and takes its size from how far out they are.
"""

import math

from kalmand.jit.decorators import inline, kernel
from kalmand.tracking.association.kernel.scan import Scan, settings_at
from kalmand.tracking.association.kernel.space.points import student
from kalmand.tracking.kernel.layout import Track

HITS_KEPT = 80.0
_FIRST_RATE, _FIRST_SIZE = 0.05, 16.0
"""Fresh detections a hit, and their spread in variances of the noise."""
_GIVEN_COUNT, _CHANCE_COUNT, _REACH = 20.0, 1.5, 6.0
_FIRST_HITS, _CLOUD_ABOVE = 5.0, 0.5


@inline
def size_of(scan: Scan, track: Track) -> tuple[float, float]:
    """The variance of its detections around it, and how many fresh ones it has had lately beyond chance."""
    given = settings_at(scan.settings).extent
    return given * given or float(track.extent), max(track.extras - _CHANCE_COUNT, _GIVEN_COUNT if given else 0.0)


@inline
def rate_of(scan: Scan, track: Track) -> float:
    """Of further detections, for each hit."""
    return size_of(scan, track)[1] / min(track.updates + _FIRST_HITS, HITS_KEPT)


@kernel
def blur_of(scan: Scan, track: Track) -> float:
    """The variance that its size adds to any one detection. It is 0 unless the target shows as a cloud."""
    return size_of(scan, track)[0] * min(2.0 * max(rate_of(scan, track) - _CLOUD_ABOVE, 0.0), 1.0)


@kernel
def density_of_extras(scan: Scan, track: Track, squared: float, noise: float) -> tuple[float, float]:
    """At this squared distance from it: were its size unknown, and by the size that it has shown."""
    d, (variance, _) = scan.dimensions, size_of(scan, track)
    first = _FIRST_SIZE * noise
    unknown = _FIRST_RATE * student(d, squared / first, 2.0) / (2.0 * math.pi * first) ** (0.5 * d)
    known = math.exp(-0.5 * squared / (variance + noise)) / (2.0 * math.pi * (variance + noise)) ** (0.5 * d)
    return unknown, rate_of(scan, track) * known


@kernel
def nearness(scan: Scan, track: Track, squared: float, noise: float) -> float:
    variance, _ = size_of(scan, track)
    return math.exp(-0.5 * (squared / (_REACH * (variance + noise))) ** 2)


@kernel
def note_extra(track: Track, squared: float, chance: float, dimensions: int) -> None:
    if not chance > 1e-6:
        return
    track.extras += chance
    size = max(squared / dimensions, 1e-30)
    # One far out must not set the size.
    track.extent += chance / track.extras * (min(size, 16.0 * track.extent or size) - track.extent)
