"""Filters that take expectations over a Gaussian by Gauss–Hermite quadrature.

`statistically-linearized` replaces each function by the line that fits it best. `assumed-density` also counts the
scatter about that line as noise.
"""

import itertools
import math
from typing import Annotated

import numpy as np
from pydantic import Field

from kalmand.estimation.filters.moments.expectation import Rule
from kalmand.estimation.filters.moments.moment_steps import matching_filter
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.memory import Block

_POINTS_BY_STATES = {1: 20, 2: 10, 3: 5, 4: 3}
_MOST_POINTS = 100_000


class QuadratureOptions(Options):
    points: Annotated[int, Field(ge=2, le=100)] | None = None
    """Along each state."""


def build(problem: Problem) -> Filter:
    n, counts_scatter = problem.motion.size, problem.filter == "assumed-density"
    order = problem.options(QuadratureOptions).points or _POINTS_BY_STATES.get(n)
    if order is None:  # a product of rules grows too fast: take the three-point rule along single axes and pairs
        return matching_filter(problem, Block(Rule, step=math.sqrt(3), spread_share=counts_scatter))
    if order**n > _MOST_POINTS:
        raise problem.refuse(f"would need {order}^{n} points; the most is {_MOST_POINTS}")
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    places = np.array(list(itertools.product(range(order), repeat=n)))
    weights = (weights / weights.sum())[places].prod(axis=1)
    rule = Block(Rule, count=len(places), points=nodes[places], weights=weights, spread_share=counts_scatter)
    return matching_filter(problem, rule)
