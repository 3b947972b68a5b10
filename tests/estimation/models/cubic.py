"""Maybeck's Example 12.1, and a second sensor that cannot tell the sign."""

import math


def rate(x, p):
    return -(x[0] + p.a * x[0] ** 3)


def diffusion(x, p):
    return 1 + p.b * x[0] ** 2


def measure(x):
    return math.sin(x[0])


def squared(x):
    return x[0] ** 2
