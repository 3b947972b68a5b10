"""Sends five minutes of a radar and of AIS to the daemon. The radar misses targets, sees clutter and is misaligned."""

import argparse
import time

import numpy as np
from ships import METRES_A_DEGREE, SHIPS

from kalmand_clients import Publisher
from kalmand_protocols import MEASUREMENTS_ENDPOINT, Batch

SITE, SIGMA = (50.775, -1.15), (10, 0.2)  # as in radar.toml
MISALIGNMENT, DETECTED, CLUTTER = 1.0, 0.9, 3  # degrees; the share of targets seen; false plots a turn
PAST, TURN, AIS_INTERVAL = 300, 3, 10  # seconds
random = np.random.default_rng(1)


def plots(second: int) -> np.ndarray:
    """One turn of the antenna: a row of range and azimuth for each detection."""
    north, east = ((np.array([ship.place(second) for ship in SHIPS]) - SITE) * METRES_A_DEGREE).T
    true = np.column_stack([np.hypot(east, north), np.degrees(np.arctan2(east, north)) % 360 + MISALIGNMENT])
    seen = random.normal(true, SIGMA)[random.random(len(true)) < DETECTED]
    return np.vstack([seen, random.uniform((500, 100), (4000, 260), (random.poisson(CLUTTER), 2))])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--to", default=MEASUREMENTS_ENDPOINT, help="the daemon's measurements socket")
start, scans, reports = int(time.time()) - PAST, 0, 0

with Publisher(parser.parse_args().to, sensor="ais", acknowledged=True) as publisher:
    for second in range(PAST + 1):
        t = start + second
        if second % TURN == 0:
            publisher.send_batch(Batch.of(sensor="radar", t=t, z=plots(second), scan=True))
            scans += 1
        for ship in SHIPS:
            if ship.mmsi and second % AIS_INTERVAL == 0:
                lat, lon = ship.place(second, random.normal(0, 4, 2))
                publisher.send(id=ship.mmsi, t=t, lat=lat, lon=lon, sigma=4, attributes={"name": ship.name})
                reports += 1
print(f"sent {scans} scans and {reports} AIS reports")
