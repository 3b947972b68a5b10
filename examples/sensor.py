"""A sensor: one target on a circle, measured with noise ten times a second.

Usage: python sensor.py [ENDPOINT [COUNT]]
"""

import math
import random
import sys
import time

from kalmand_clients import Publisher

endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:7701"
count = int(sys.argv[2]) if len(sys.argv) > 2 else sys.maxsize

with Publisher(endpoint, sensor="example") as publisher:
    for _ in range(count):
        now = time.time()
        x, y = 500 * math.cos(now / 20), 500 * math.sin(now / 20)
        publisher.send(id="circler", t=now, z=[random.gauss(x, 2), random.gauss(y, 2)], sigma=2.0)
        time.sleep(0.1)
