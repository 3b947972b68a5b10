"""The unscented Kalman filter, with scaled sigma points that are drawn afresh once Q has been added."""

import numpy as np

from kalmand.estimation.filters.moments.expectation import Rule
from kalmand.estimation.filters.moments.moment_steps import matching_filter
from kalmand.estimation.options import NonNegative, Options, Positive
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.memory import Block


class UnscentedOptions(Options):
    alpha: Positive = 1.0
    beta: NonNegative = 2.0
    kappa: float = 0.0


def build(problem: Problem) -> Filter:
    options, n = problem.options(UnscentedOptions), problem.motion.size
    squared_reach = options.alpha**2 * (n + options.kappa)
    if squared_reach <= 0:
        raise problem.refuse(f"needs kappa > −{n}, not {options.kappa}")
    # Rules measure from the central point, so of its two weights only their difference is left.
    rule = Block(
        Rule,
        count=2 * n,
        points=np.sqrt(squared_reach) * np.vstack([np.eye(n), -np.eye(n)]),
        weights=np.full(2 * n, 0.5 / squared_reach),
        spread_share=1.0,
        bias_share=1 - options.alpha**2 + options.beta,
    )
    return matching_filter(problem, rule, continuous=False)
