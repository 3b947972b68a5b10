def rate(x, u):
    _angle, drift = x
    return u[0] - drift, 0.0


def measure(x):
    return x[0]
