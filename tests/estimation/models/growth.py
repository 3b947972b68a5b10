"""A discrete model, with a helper, its derivative given, and a result of mixed types."""

import math


def bend(value):
    return math.sin(value)


def transition(x, t):
    return 0.9 * x[0] + 0.2 * bend(x[1]) + 0.1 * math.cos(t), 0.8 * x[1] + 0.1 * x[0]


def transition_jacobian(x):
    return (0.9, 0.2 * math.cos(x[1])), (0.1, 0.8)


def measure(x):
    return x[0] + 0.1 * x[0] ** 3, x[1], 0
