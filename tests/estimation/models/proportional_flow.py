"""Noise in proportion to the state, in continuous time."""


def rate(x):
    return 0.0


def diffusion(x):
    return x[0]


def measure(x):
    return x[0]
