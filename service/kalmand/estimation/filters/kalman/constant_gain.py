"""The constant-gain extended Kalman filter: x += K (z − h(x)), with the model itself between measurements.

The published covariance is that of the error which this gain leaves.
"""

from kalmand.estimation import gaussian
from kalmand.estimation.gaussian import (
    apply_gain,
    covariance_of,
    gaussian_filter,
    innovation_covariance,
    judge,
    mean_of,
)
from kalmand.estimation.interface import Innovation, Observation, Setup, noise
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Block, Vector, matrix, matrix_at, record_at, vector


class GainOptions(Options):
    gain: Written
    """K: states × measured numbers."""


class Gain:
    K: Address
    width: int


gain_at = record_at(Gain)


def build(problem: Problem) -> Filter:
    sensors = problem.sensors[1:] or problem.sensors
    if len({(sensor.size, sensor.measure) for sensor in sensors}) > 1:
        raise problem.refuse("has one gain, so its sensors must be of one kind")
    if problem.geodetic:
        raise problem.refuse("cannot keep a gain in a geodetic profile, whose axes turn; alpha-beta has fixed gains")
    K = Matrices(problem.where).matrix("gain", problem.options(GainOptions).gain, problem.motion.size, sensors[0].size)
    return gaussian_filter(problem.motion, update=update, link=None, parameters=Block(Gain, K=K, width=K.shape[1]))


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    gain, n, m = gain_at(setup.parameters), setup.size, observation.size
    x, P = mean_of(setup, estimate), covariance_of(setup, estimate)
    y, H, PHt, S, K = vector(m), matrix(m, n), matrix(n, m), matrix(m, m), matrix(n, m)
    linearised_residual(observation, x, y, H)
    innovation_covariance(P, H, noise(observation), PHt, S)
    if not judge(y, S, observation.threshold, innovation, matrix(m, m)):
        gaussian.update(setup, estimate, observation, innovation)  # rejects it too, and widens P after a near miss
        return
    for k in range(m):
        column = observation.component[k]
        for i in range(n):  # a reported velocity has no column
            K[i, k] = matrix_at(gain.K, n, gain.width)[i, column] if column < gain.width else 0.0
    apply_gain(x, P, y, H, noise(observation), PHt, K)
