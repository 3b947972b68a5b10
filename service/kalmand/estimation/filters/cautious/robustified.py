"""Masreliez and Martin's filter, for measurement noise with heavy tails.

With ν the whitened residual and B = Cov(x, ν), the update is x += B ψ(ν) and P −= B ψ′ Bᵀ, where ψ saturates.
The p-point influence takes the mean of ψ′, as its authors do. Huber's takes ψ′(ν), so that a vague prior goes at once.
"""

import math
from typing import Literal

from scipy.optimize import brentq

from kalmand.estimation.gaussian import covariance_of, gaussian_filter, innovation_covariance, judge, mean_of, observe
from kalmand.estimation.interface import Innovation, Observation, Setup, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import add_symmetric_product, whiten
from kalmand.estimation.options import Options, Positive
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Block, Vector, address_of, matrix, record_at, vector, vector_at

_WIDEST_P_POINT = 4.0


class InfluenceOptions(Options):
    influence: Literal["huber", "p-point"] = "huber"
    limit: Positive = 1.5
    """Where ψ saturates, in standard deviations."""


class Influence:
    limit: float
    bend: float
    """0 for Huber's ψ, which is straight up to the limit; else ψ(ν) = 2 bend tan(bend ν)."""
    slope: float


influence_at = record_at(Influence)


def build(problem: Problem) -> Filter:
    options = problem.options(InfluenceOptions)
    limit, bend = options.limit, 0.0
    slope = 1.0
    if options.influence == "p-point":
        if limit > _WIDEST_P_POINT:
            raise problem.refuse(f"needs limit ≤ {_WIDEST_P_POINT:g} with the p-point influence, not {limit}")
        # The least informative density that has the Gaussian's share p beyond the limit: cos², with exponential tails.
        p = math.erfc(limit / math.sqrt(2))
        angle = brentq(lambda a: math.cos(a) ** 2 / (1 + a * math.tan(a)) - p, 0, math.pi / 2)
        bend = angle / limit
        slope = 4 * bend**2 * (1 - p / math.cos(angle) ** 2)
    return gaussian_filter(
        problem.motion, update=update, parameters=Block(Influence, limit=limit, bend=bend, slope=slope)
    )


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    x, P, n, m = mean_of(setup, estimate), covariance_of(setup, estimate), setup.size, observation.size
    y, H, PHt, S, L, B = vector(m), matrix(m, n), matrix(n, m), matrix(m, m), matrix(m, m), matrix(n, m)
    linearised_residual(observation, x, y, H)
    innovation_covariance(P, H, noise(observation), PHt, S)
    if not judge(y, S, observation.threshold, innovation, L):
        observe(x, P, observation, innovation)  # rejects it too, and widens P after a near miss
        return
    influence = influence_at(setup.parameters)
    for i in range(n):
        whiten(L, vector_at(address_of(PHt) + 8 * m * i, m), vector_at(address_of(B) + 8 * m * i, m))
    for k in range(m):
        psi = min(max(innovation.whitened[k], -influence.limit), influence.limit)
        if influence.bend:
            psi = 2.0 * influence.bend * math.tan(influence.bend * psi)
        for i in range(n):
            x[i] += B[i, k] * psi
            if not influence.bend and psi != innovation.whitened[k]:
                B[i, k] = 0.0
    add_symmetric_product(-influence.slope, B, B, P)
