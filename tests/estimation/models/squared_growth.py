"""The growth model whose sensor cannot tell the sign. Only the next measurement can."""

import math


def transition(x, t):
    return x[0] / 2 + 25 * x[0] / (1 + x[0] ** 2) + 8 * math.cos(1.2 * t)


def measure(x):
    return x[0] ** 2 / 20
