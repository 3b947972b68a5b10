"""Noise in proportion to the state, in whole steps."""


def transition(x):
    return x[0]


def diffusion(x):
    return x[0]


def measure(x):
    return x[0]
