"""The Kalman filter for departures from a nominal trajectory, which the model carries on without corrections."""

from typing import Annotated

from pydantic import Field

from kalmand.estimation import gaussian
from kalmand.estimation.filters.kalman.iterated import correct_about
from kalmand.estimation.gaussian import covariance_of, extra_of, gaussian_filter, mean_of, propagate_gaussian
from kalmand.estimation.interface import Innovation, Observation, Setup, Step, dynamics_at
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.numerics.linalg import copy, multiply_transposed
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Address, Block, Matrix, Vector, address_of, matrix, record_at, vector, vector_at


class LinearizedOptions(Options):
    nominal: Written = None
    """The nominal state at a track's first measurement. By default the state that the track starts from."""
    rectify: Annotated[int, Field(ge=0)] = 0
    """Move the nominal to the estimate after this many measurements, again and again; 0 for never."""


class Nominal:
    state: Address
    rectify: int


nominal_at = record_at(Nominal)


def build(problem: Problem) -> Filter:
    options, n = problem.options(LinearizedOptions), problem.motion.size
    state = None if options.nominal is None else Matrices(problem.where).vector("nominal", options.nominal, n)
    return gaussian_filter(
        problem.motion,
        {"nominal": (n,), "updates": ()},
        start=start,
        predict=predict,
        update=update,
        link=link,
        parameters=Block(Nominal, state=state, rectify=options.rectify),
    )


@view
def nominal_of(setup: Setup, estimate: Vector) -> Vector:
    return vector_at(address_of(extra_of(setup, estimate)), setup.size)


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    gaussian.start(setup, observation, x, P, estimate)
    given = nominal_at(setup.parameters).state
    copy(vector_at(given, setup.size) if given else x, nominal_of(setup, estimate))


@kernel
def carry(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector, F: Matrix) -> None:
    x, nominal, nominal_next = mean_of(setup, before), nominal_of(setup, before), nominal_of(setup, after)
    P, P_next = covariance_of(setup, before), covariance_of(setup, after)
    propagate_gaussian(dynamics_at(setup.dynamics), nominal, P, t, dt, boost, nominal_next, P_next, F)
    for i in range(len(x)):
        after[i] = nominal_next[i]
        for j in range(len(x)):
            after[i] += F[i, j] * (x[j] - nominal[j])
    after[len(after) - 1] = before[len(before) - 1]


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    carry(setup, before, t, dt, boost, after, matrix(setup.size, setup.size))


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    x, nominal, updates = mean_of(setup, estimate), nominal_of(setup, estimate), len(estimate) - 1
    correct_about(nominal, x, covariance_of(setup, estimate), observation, observation.threshold, innovation)
    estimate[updates] += innovation.used
    if 0 < nominal_at(setup.parameters).rectify <= estimate[updates]:
        copy(x, nominal)
        estimate[updates] = 0.0


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    before, _, t, dt, boost = step
    predicted, F = vector(setup.estimate_size), matrix(setup.size, setup.size)
    carry(setup, before, t, dt, boost, predicted, F)
    gaussian.moments(setup, predicted, x_next, P_next)
    multiply_transposed(covariance_of(setup, before), F, cross)
