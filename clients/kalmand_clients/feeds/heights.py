"""What a height is measured from. The kinds differ by up to hundreds of metres, so a track says which it has."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from kalmand_clients.feeds.report import NAN, remember

REFERENCE = "alt_reference"
"""The attribute that names the kind. A track without it has the protocol's own, which is above the ellipsoid."""
PRESSURE, MSL, ELLIPSOID, UNKNOWN = KINDS = "pressure", "msl", "ellipsoid", "unknown"
SEPARATION = "geoid_separation"
"""The attribute that gives the height of sea level above the ellipsoid, in metres, where a receiver has said it."""

_TOGETHER, _CEASED, _FORGOTTEN = 5.0, 30.0, 600.0
_MOST_TARGETS = 20_000


@dataclass(slots=True)
class _Target:
    kind: str
    heard: float
    height: float = NAN
    """The latest of its kind, until another kind has been compared with it."""
    height_time: float = NAN
    offset: tuple[str, float] = "", NAN
    """Another kind, and what to add to it."""


class OneKindEach:
    """Keeps each target to the first kind of height that it reported.

    When that kind has ceased, another goes on from it, if the two were once reported together.
    """

    def __init__(self) -> None:
        self._targets: dict[str, _Target] = {}

    def height(self, id: str, t: float, reported: Mapping[str, float]) -> tuple[float, str | None]:
        """From a report's heights by kind, the preferred first. NaN and None if none can be used."""
        heights = {kind: height for kind, height in reported.items() if math.isfinite(height)}
        if not heights:
            return NAN, None
        target = self._targets.get(id)
        if target is None or t - target.heard > _FORGOTTEN:
            target = _Target(next(iter(heights)), t)
        target.heard = t
        remember(self._targets, id, target, _MOST_TARGETS)
        if not math.isnan(own := heights.pop(target.kind, NAN)):
            target.height, target.height_time = own, t
        for kind, height in heights.items():
            if abs(t - target.height_time) <= _TOGETHER and not math.isnan(target.height):
                target.offset, target.height = (kind, target.height - height), NAN
        if t - target.height_time > _CEASED:
            own = heights.get(target.offset[0], NAN) + target.offset[1]
        return own, None if math.isnan(own) else target.kind
