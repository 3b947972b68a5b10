"""A seeded coast: ships in the Channel, two radars that are misaligned and see clutter, and AIS from some ships."""

import itertools
from collections.abc import Iterator

import numpy as np

from kalmand_clients.recordings.chunk import Chunk
from kalmand_protocols import Batch
from kalmand_protocols.columns import Floats

_ORIGIN = np.array([50.50, -1.30])
_METRES_A_DEGREE = np.array([111_239.0, 70_944.0])
_SITES = {"west": (50.585, -1.39), "east": (50.595, -1.20)}
OFFSETS = {"west": (40.0, 1.2), "east": (-25.0, -0.9)}
"""What each radar adds to its ranges (m) and azimuths (degrees)."""
_SIGMA, _AIS_SIGMA = np.array([10.0, 0.15]), 4.0
_TURN, _AIS_INTERVAL, _FIRST_AIS = 3, 10, 120  # seconds
_DETECTED, _CLUTTER, _HALF_WIDTH = 0.9, 8, 6000.0

CONFIG = "".join(
    f'[sensors.{name}]\nprofile = "geo"\ntype = "radar"\nsite = [{lat}, {lon}, 0]\n'
    f'measures = ["range", "azimuth"]\nsigma = {_SIGMA.tolist()}\n'
    for name, (lat, lon) in _SITES.items()
)
"""What the daemon is told, as TOML: nothing of the offsets."""


def _polar(places: Floats, site: tuple[float, float]) -> Floats:
    """Range and azimuth, good to a few metres at this distance."""
    middle = np.radians(0.5 * (places[:, 0] + site[0]))
    north, east = ((places - site) * _METRES_A_DEGREE).T
    east *= np.cos(middle) / np.cos(np.radians(_ORIGIN[0]))
    convergence = 0.5 * (places[:, 1] - site[1]) * np.sin(middle)
    return np.column_stack([np.hypot(east, north), np.degrees(np.arctan2(east, north)) - convergence])


def coast(ships: int = 30, seed: int = 0, start: float = 0.0) -> Iterator[Chunk]:
    """Without end, in time order. Each chunk's `truth` holds every ship; the first half of them send AIS."""
    random = np.random.default_rng(seed)
    centres, radii = random.uniform(-0.7, 0.7, (ships, 2)) * _HALF_WIDTH, random.uniform(1000, 2500, ships)
    rates = random.uniform(3, 10, ships) * random.choice([-1, 1], ships) / radii
    phases, names = random.uniform(0, 2 * np.pi, ships), [f"ship {number + 1}" for number in range(ships // 2)]
    for second in itertools.count():
        t, angles = start + second, phases + rates * second
        local = centres + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        truth, batches = _ORIGIN + local / _METRES_A_DEGREE, []
        for name, site in list(_SITES.items())[second % _TURN :][:1]:
            clutter = random.uniform(-1.2, 1.2, (random.poisson(_CLUTTER), 2)) * _HALF_WIDTH / _METRES_A_DEGREE
            z = _polar(np.vstack([truth[random.random(ships) < _DETECTED], _ORIGIN + clutter]), site)
            z += OFFSETS[name] + _SIGMA * random.normal(size=z.shape)
            z[:, 1] %= 360
            batches.append(Batch.of(t=t, z=random.permutation(z), sensor=name, scan=True))
        own = slice(second % _AIS_INTERVAL, len(names), _AIS_INTERVAL)
        if second >= _FIRST_AIS and names[own]:  # the radars have the ships first, under other names
            lat, lon = (truth[own] + random.normal(0, _AIS_SIGMA, truth[own].shape) / _METRES_A_DEGREE).T
            batches.append(Batch.of(id=names[own], t=np.full(len(lat), t), lat=lat, lon=lon, sensor="ais"))
        for batch in batches:
            yield Chunk(batch, np.arange(len(batch)), np.full(len(batch), t), truth)
