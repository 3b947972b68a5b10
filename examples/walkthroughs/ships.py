"""Made-up vessels in the Solent, for the receiver and the radar of the walk-throughs."""

from typing import NamedTuple

import numpy as np

METRES_A_DEGREE = np.array([111_245.0, 70_560.0])
KNOT = 1852 / 3600


class Ship(NamedTuple):
    name: str
    mmsi: int | None
    """None for a boat without AIS."""
    start: tuple[float, float]
    knots: float
    course: float

    def place(self, t: float, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """Latitude and longitude after `t` seconds, moved by `noise` metres north and east."""
        heading = np.array([np.cos(np.radians(self.course)), np.sin(np.radians(self.course))])
        return self.start + (self.knots * KNOT * t * heading + noise) / METRES_A_DEGREE


SHIPS = [
    Ship("CARGO", 235000001, (50.7650, -1.1900), 12, 105),
    Ship("FERRY", 235000002, (50.7690, -1.1220), 14, 242),
    Ship("PILOT", 235000003, (50.7490, -1.1150), 9, 285),
    Ship("YACHT", None, (50.7720, -1.1850), 5, 120),
    Ship("ANGLER", None, (50.7480, -1.1800), 6, 80),
]
