"""A linear model that the filters cannot know to be linear."""


def rate(x):
    return x[1], -2 * x[0] - 0.3 * x[1]


def measure(x):
    return x[0] + 0.5 * x[1]
