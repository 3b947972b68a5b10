"""What fitting needs of compiled code: a Kalman filter that publishes its residuals, and a model's matrices."""

from kalmand.estimation.gaussian import (
    apply_gain,
    covariance_of,
    extra_of,
    gaussian_filter,
    innovation_covariance,
    judge,
    mean_of,
)
from kalmand.estimation.interface import Innovation, Observation, Setup, call_linearise, dynamics_at, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import copy, divide, fill
from kalmand.estimation.parts import Filter, Motion
from kalmand.jit.decorators import entry, kernel
from kalmand.jit.memory import Address, Matrix, Vector, matrix, vector


def residual_probe(motion: Motion, width: int) -> Filter:
    """Its columns are each component's whitened residual and standard deviation; both 0 for an absent one."""
    columns: dict[str, tuple[int, ...]] = {"whitened": (width,), "residual_sigma": (width,)}
    return gaussian_filter(motion, columns, update=update, describe=describe, columns=columns)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    x, P, found = mean_of(setup, estimate), covariance_of(setup, estimate), extra_of(setup, estimate)
    m, n = observation.size, setup.size
    y, H, PHt, K, S, L = vector(m), matrix(m, n), matrix(n, m), matrix(n, m), matrix(m, m), matrix(m, m)
    linearised_residual(observation, x, y, H)
    innovation_covariance(P, H, noise(observation), PHt, S)
    judge(y, S, observation.threshold, innovation, L)
    divide(PHt, L, K)
    apply_gain(x, P, y, H, noise(observation), PHt, K)
    fill(found, 0.0)
    for i in range(m):
        component = observation.component[i]
        found[component], found[len(found) // 2 + component] = innovation.whitened[i], L[i, i]


@kernel
def describe(setup: Setup, estimate: Vector, columns: Vector) -> None:
    copy(extra_of(setup, estimate), columns)


@entry(None, int, float, Vector, Matrix, Matrix)
def step_matrices(address: Address, dt: float, x: Vector, F: Matrix, Q: Matrix) -> None:
    dynamics = dynamics_at(address)
    call_linearise(dynamics.linearise, (dynamics, x, 0.0, dt, vector(len(x)), F, Q))
