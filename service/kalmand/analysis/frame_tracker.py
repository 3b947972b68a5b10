"""`kalmand.Tracker`: the Engine for a loop over a video's frames."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmand.tracking.engine import Engine
from kalmand.tracking.results import Results
from kalmand_protocols import BadMessage, Batch
from kalmand_protocols.columns import numbers


class Tracker:
    """Gives each detection the number of its target. The settings are those of `Engine`, such as `sigma=2`."""

    def __init__(self, **settings: Any) -> None:
        self.engine = Engine(**settings)
        self.results: Results | None = None
        """Of the latest frame: the filtered positions, velocities and sizes are in its `estimate`."""
        self._t: float | None = None
        self._axes = 0

    def update(
        self,
        detections: ArrayLike,
        t: float | None = None,
        score: ArrayLike | None = None,
        size: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
    ) -> NDArray[np.int64]:
        """Take one frame, even an empty one. Returns each detection's track, or −1 if it has no confirmed one.

        `detections` has a row of 1 to 3 coordinates for each. Without `t`, a frame comes 1 after the last.
        """
        if t is None:
            t = 0.0 if self._t is None else self._t + 1.0
        attributes = None if classes is None else {"class": np.asarray(classes).tolist()}
        positions = self._positions(detections)
        scan = Batch.of(scan=True, t=t, z=positions, score=_array(score), size=_array(size), attributes=attributes)
        assert scan.scan_time is not None
        if self._axes or len(scan):  # an empty frame does not show how many axes there are
            self.engine.advance(0.0 if self._t is None else max(scan.scan_time - self._t, 0.0))
            self.results, self._axes = self.engine.process(scan), scan.width
        self._t = scan.scan_time
        if self.results is None or self.results.verdicts is None:
            return np.empty(0, np.int64)
        rows = self.results.verdicts
        owners = zip(rows.id, rows.confirmed.tolist(), strict=True)
        return np.array(
            [int(name.removeprefix("T")) if is_confirmed else -1 for name, is_confirmed in owners], np.int64
        )

    def _positions(self, detections: ArrayLike) -> NDArray[np.float64]:
        positions, spoiled = numbers("detections", _array(detections))
        if not positions.size:
            return np.empty((0, self._axes or 1))
        if spoiled or positions.ndim != 2 or positions.shape[1] > 3:
            raise BadMessage(
                "shape",
                "the detections must be a table with 1 to 3 coordinates in each row; "
                "for boxes, give their centres, and their widths and heights as `size`",
            )
        if self._axes not in (0, positions.shape[1]):
            raise BadMessage(
                "shape", f"the detections have {positions.shape[1]} coordinates, after {self._axes} so far"
            )
        return positions


def _array(values: Any) -> Any:
    """Data frames and tensors become arrays. Lists stay, so that a bad one gets the protocol's own error."""
    return np.asarray(values) if hasattr(values, "__array__") else values
