"""The H∞ filter, which bounds the energy of the error, weighted by S, by 1/θ times that of the disturbances.

P⁺ = (P⁻¹ − θ S + Hᵀ R⁻¹ H)⁻¹ and K = P⁺ Hᵀ R⁻¹. The `riccati` form exists while P⁻¹ − θ S is positive, the `game`
form while P⁺ is. A step for which it does not exist is a Kalman step, and is reported.
"""

from typing import Literal

from kalmand.estimation.filters.cautious.inflation import describe_extra, remove_information
from kalmand.estimation.filters.kalman.information import add_measurement
from kalmand.estimation.gaussian import covariance_of, extra_of, gaussian_filter, mean_of, observe
from kalmand.estimation.interface import Innovation, Observation, Setup
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.numerics.linalg import add_scaled, copy, fill, transform
from kalmand.estimation.options import NonNegative, Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Block, Vector, matrix, matrix_at, record_at, vector


class HInfinityOptions(Options):
    theta: NonNegative = 0.1
    """1/γ²"""
    form: Literal["riccati", "game"] = "riccati"
    weight: Written = None
    """S. By default Hᵀ R⁻¹ H, which counts the error in the measurement's standard deviations."""


class Game:
    theta: float
    strict: bool
    weight: Address


game_at = record_at(Game)


def build(problem: Problem) -> Filter:
    options, n = problem.options(HInfinityOptions), problem.motion.size
    weight = None if options.weight is None else Matrices(problem.where).covariance("weight", options.weight, n)
    if weight is None and options.theta >= 1:
        raise problem.refuse(f"does not exist for theta = {options.theta}: with the default weight it must be under 1")
    return gaussian_filter(
        problem.motion,
        {"condition_failed": ()},
        update=update,
        parameters=Block(Game, theta=options.theta, strict=options.form == "riccati", weight=weight),
        describe=describe_extra,
        columns={"condition_failed": ()},
        tabulated=("condition_failed",),
    )


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    game, n, failed = game_at(setup.parameters), setup.size, extra_of(setup, estimate)
    x, P = mean_of(setup, estimate), covariance_of(setup, estimate)
    prior, prior_P, measured, M, pull = vector(n), matrix(n, n), matrix(n, n), matrix(n, n), vector(n)
    copy(x, prior)
    copy(P, prior_P)
    observe(x, P, observation, innovation)
    failed[0] = 0.0
    if not innovation.used:
        return
    fill(measured, 0.0)
    add_measurement(observation, prior, measured, pull)
    fill(M, 0.0)
    add_scaled(game.theta, matrix_at(game.weight, n, n) if game.weight else measured, M)
    if (not game.strict or remove_information(M, 0.0, prior_P)) and remove_information(M, 0.0, P):
        transform(P, pull, x)
        add_scaled(1.0, prior, x)
    else:
        failed[0] = 1.0
