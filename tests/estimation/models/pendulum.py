"""A swing that is seen from the side, so its sensor is flat at the top."""

import math


def rate(x):
    return x[1], -9.81 * math.sin(x[0])


def measure(x):
    return math.sin(x[0])
