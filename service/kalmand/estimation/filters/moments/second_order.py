"""Second-order filters. Each adds the bias b = ½ tr(g″ P) to the mean of a function g.

To its covariance `gaussian` adds ½ tr(g″ P g″ P), `truncated` adds −b bᵀ, and `bias` adds nothing.
"""

from typing import Literal

from kalmand.estimation.filters.moments.expectation import Rule
from kalmand.estimation.filters.moments.moment_steps import matching_filter
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.memory import Block

_STEP = 0.02


class SecondOrderOptions(Options):
    form: Literal["gaussian", "truncated", "bias"] = "gaussian"


def build(problem: Problem) -> Filter:
    form = problem.options(SecondOrderOptions).form
    rule = Block(Rule, step=_STEP, spread_share=form == "gaussian", bias_share=-(form == "truncated"))
    return matching_filter(problem, rule)
