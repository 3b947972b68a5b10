"""Guards against a filter that stops listening: age weighting, pseudonoise and floors on P.

States that are only *considered* keep their variance in P, but are never corrected. That is the best gain for a filter
of reduced order.
"""

import math
from typing import Annotated, Any

from pydantic import Field

from kalmand.estimation import gaussian
from kalmand.estimation.filters.cautious.inflation import VAGUE, ceiling_for, link_by_predicting, multiply_variances
from kalmand.estimation.gaussian import covariance_of, gaussian_filter, mean_of
from kalmand.estimation.interface import PREDICT, Innovation, Observation, Setup, call_linearise, dynamics_at
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.numerics.linalg import add_congruent, add_scaled, copy, fill
from kalmand.estimation.options import Options, Positive, unknown_name
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Block, Vector, matrix, matrix_at, record_at, vector, vector_at

_DEFAULT_FACTOR = 1.05


class GuardOptions(Options):
    pseudonoise: Written = 0.0
    """Added to P for each second."""
    floor: Written = 0.0
    """The least standard deviation of each state before an update."""
    consider: list[str] = Field(default_factory=list)


class FadingOptions(GuardOptions):
    factor: Annotated[float, Field(ge=1)] | None = None
    """Multiplies P at each step."""
    memory: Positive | None = None
    """Or the seconds over which a measurement's weight falls by e."""


class Guards:
    predict: Address
    factor: float
    rate: float
    ceiling: Address
    pseudonoise: Address
    floor: Address
    considered: int
    """A bit for each state."""


guards_at = record_at(Guards)


def build(problem: Problem) -> Filter:
    options = problem.options(FadingOptions)
    if options.factor and options.memory:
        raise problem.refuse("takes factor or memory, not both")
    if options.memory:
        return guarded_filter(problem, options, rate=1 / options.memory)
    return guarded_filter(problem, options, factor=options.factor or _DEFAULT_FACTOR)


def guarded_filter(problem: Problem, options: GuardOptions, factor: float = 1.0, rate: float = 0.0) -> Filter:
    read, motion = Matrices(problem.where), problem.motion
    for name in set(options.consider) - set(motion.names):
        raise unknown_name(f"{problem.where}.consider", name, motion.names)
    fields = {
        "ceiling": ceiling_for(motion),
        "pseudonoise": read.covariance("pseudonoise", options.pseudonoise, motion.size),
        "floor": read.vector("floor", options.floor, motion.size) ** 2,
        "considered": sum(1 << motion.names.index(name) for name in set(options.consider)),
    }
    changes: dict[str, Any] = {"update": update} if options.consider else {}
    return gaussian_filter(
        motion,
        predict=predict,
        link=link_by_predicting,
        parameters=lambda: Block(Guards, predict=PREDICT.address(predict), factor=factor, rate=rate, **fields),
        **changes,
    )


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    """P = s F P Fᵀ + Q"""
    guards, dynamics, n = guards_at(setup.parameters), dynamics_at(setup.dynamics), setup.size
    P, F, Q = covariance_of(setup, after), matrix(n, n), matrix(n, n)
    call_linearise(dynamics.linearise, (dynamics, mean_of(setup, before), t, dt, mean_of(setup, after), F, Q))
    fill(P, 0.0)
    add_congruent(F, covariance_of(setup, before), P)
    if dt == 0.0:
        return
    multiply_variances(min(guards.factor * math.exp(guards.rate * dt), VAGUE), vector_at(guards.ceiling, n), P)
    add_scaled(boost, Q, P)
    add_scaled(dt, matrix_at(guards.pseudonoise, n, n), P)
    for i in range(n):
        P[i, i] = max(P[i, i], vector_at(guards.floor, n)[i])


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    """Without their rows of the gain, the considered states keep their mean and their own block of P."""
    considered, before = guards_at(setup.parameters).considered, vector(len(estimate))
    copy(estimate, before)
    gaussian.update(setup, estimate, observation, innovation)
    for i in range(setup.size if innovation.used else 0):
        if considered >> i & 1:
            estimate[i] = before[i]
            for j in range(setup.size):
                if considered >> j & 1:
                    covariance_of(setup, estimate)[i, j] = covariance_of(setup, before)[i, j]
