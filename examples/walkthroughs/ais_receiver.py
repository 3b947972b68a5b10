"""Stands in for an AIS receiver: prints the sentences of the last five minutes, and with --live goes on."""

import argparse
import itertools
import time
from functools import reduce
from operator import xor

import numpy as np
import pyais
from ships import SHIPS

PAST, INTERVAL = 300, 5  # seconds


def say(t: int, **fields: object) -> None:
    """The tag block before the sentence says when it was heard."""
    (sentence,) = pyais.encode_dict(fields, talker_id="AI", sentence_type="VDM")
    print(f"\\c:{t}*{reduce(xor, f'c:{t}'.encode()):02X}\\{sentence}", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--live", action="store_true", help="go on in real time, until Ctrl-C")
live, start, random = parser.parse_args().live, int(time.time()) - PAST, np.random.default_rng(1)

for second in itertools.count(0, INTERVAL) if live else range(0, PAST + 1, INTERVAL):
    t = start + second
    time.sleep(max(t - time.time(), 0))
    for ship in (ship for ship in SHIPS if ship.mmsi):
        lat, lon = ship.place(second, random.normal(0, 4, 2))
        motion = {"speed": ship.knots, "course": ship.course}
        say(t, type=1, mmsi=ship.mmsi, lat=lat, lon=lon, second=t % 60, accuracy=True, **motion)
        if second % 360 == 0:
            say(t, type=24, mmsi=ship.mmsi, partno=0, shipname=ship.name)
