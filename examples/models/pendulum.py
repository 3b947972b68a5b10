"""A damped pendulum, watched by a sensor of its sideways position that has an unknown bias."""

import math

GRAVITY = 9.80665


def rate(x, p):
    angle, turn_rate, _bias = x
    return turn_rate, -GRAVITY / p.length * math.sin(angle) - p.damping * turn_rate, 0.0


def measure(x, p):
    angle, _turn_rate, bias = x
    return p.length * math.sin(angle) + bias
