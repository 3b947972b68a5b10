"""The kernels of `imm` and `mmae`. An estimate is the probabilities, then each model's mean and covariance."""

import math

from kalmand.estimation.adaptation.first_speed import loosen_speed
from kalmand.estimation.diagnostics.gate import widening
from kalmand.estimation.gaussian import apply_gain, innovation_covariance, propagate_gaussian
from kalmand.estimation.interface import Innovation, Observation, Setup, Step, dynamics_at, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import add_scaled, cholesky, copy, divide, fill, multiply_transposed, whiten
from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.memory import (
    Address,
    Matrix,
    Vector,
    address_of,
    integers_at,
    matrix,
    matrix_at,
    record_at,
    vector,
    vector_at,
)

_LEAST_PROBABILITY = 1e-300
_HEARD_AT_THE_GATE = 0.01
"""However unlikely a model has become, the gate must let in the measurement that shows its turn has come."""


class Mode:
    dynamics: Address
    size: int
    offset: int
    """Of its mean in an estimate."""
    prior_mean: Address
    prior_cov: Address
    following: Address


class Modes:
    count: int
    widest: int
    first: Address
    places: Address
    """[target, source, i]: where the source model has the target's i-th state, or −1."""
    initial: Address
    transition: Address
    floor: float
    reseed: bool
    guessed_speed: float


mode_at, modes_at = record_at(Mode), record_at(Modes)


@inline
def mode_of(modes: Modes, index: int) -> Mode:
    address = modes.first
    for _ in range(index):
        address = mode_at(address).following
    return mode_at(address)


@view
def gaussian_of(mode: Mode, estimate: Vector) -> tuple[Vector, Matrix]:
    at, n = address_of(estimate) + 8 * mode.offset, mode.size
    return vector_at(at, n), matrix_at(at + 8 * n, n, n)


@kernel
def blend(modes: Modes, estimate: Vector, weights: Vector, target: int, x: Vector, P: Matrix) -> None:
    """The mixture's moments, in the first len(x) states of the target model.

    For a state that a model lacks, the target's own estimate stands in. Zeros would drag it towards 0 at every step.
    """
    own_x, own_P = gaussian_of(mode_of(modes, target), estimate)
    n = len(x)
    apart = vector(n)
    fill(x, 0.0)
    fill(P, 0.0)
    for source in range(modes.count):
        if weights[source] > 0.0:
            mean, covariance = gaussian_of(mode_of(modes, source), estimate)
            place = integers_at(modes.places + 8 * modes.widest * (target * modes.count + source), n)
            for i in range(n):
                apart[i] = mean[place[i]] - own_x[i] if place[i] >= 0 else 0.0
                x[i] += weights[source] * apart[i]
                for j in range(i + 1):
                    part = own_P[i, j] if place[i] < 0 and place[j] < 0 else 0.0
                    if place[i] >= 0 and place[j] >= 0:
                        part = covariance[place[i], place[j]]
                    P[i, j] += weights[source] * (part + apart[i] * apart[j])
    for i in range(n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] - x[i] * x[j]
    for i in range(n):
        x[i] += own_x[i]


@kernel
def moments(setup: Setup, estimate: Vector, x: Vector, P: Matrix) -> None:
    modes, likeliest = modes_at(setup.parameters), 0
    for index in range(modes.count):
        if estimate[index] > estimate[likeliest]:
            likeliest = index
    blend(modes, estimate, estimate, likeliest, x, P)


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    modes = modes_at(setup.parameters)
    copy(vector_at(modes.initial, modes.count), estimate)
    for index in range(modes.count):
        mode = mode_of(modes, index)
        mean, covariance = gaussian_of(mode, estimate)
        prior_mean, prior_cov = vector_at(mode.prior_mean, mode.size), matrix_at(mode.prior_cov, mode.size, mode.size)
        for i in range(mode.size):
            mean[i] = x[i] if i < setup.size else prior_mean[i]
            for j in range(i + 1):
                part = P[i, j] if i < setup.size else prior_cov[i, j] if j >= setup.size else 0.0
                covariance[i, j] = covariance[j, i] = part


@kernel
def step_mode(
    modes: Modes, index: int, before: Vector, t: float, dt: float, after: Vector, mixed: Vector, cross: Matrix
) -> None:
    """Mix and predict one model. To smooth, `mixed` gets its starting mean, and `cross` its share of P Fᵀ."""
    mode, count = mode_of(modes, index), modes.count
    transition, weights, total = matrix_at(modes.transition, count, count), vector(count), 0.0
    for source in range(count):
        weights[source] = before[source] * (transition[source, index] if dt > 0.0 else 1.0 * (source == index))
        total += weights[source]
    after[index] = total
    for source in range(count):
        weights[source] = weights[source] / total if total > 0.0 else 1.0 * (source == index)
    if modes.reseed and before[index] <= modes.floor:
        copy(vector_at(address_of(before), count), weights)
    x, P, F = vector(mode.size), matrix(mode.size, mode.size), matrix(mode.size, mode.size)
    blend(modes, before, weights, index, x, P)
    x_next, P_next = gaussian_of(mode, after)
    propagate_gaussian(dynamics_at(mode.dynamics), x, P, t, dt, 1.0, x_next, P_next, F)
    if len(mixed):
        PFt = matrix(mode.size, mode.size)
        multiply_transposed(P, F, PFt)
        for i in range(len(mixed)):
            mixed[i] = x[i]
            for j in range(len(mixed)):
                cross[i, j] += total * PFt[i, j]


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    modes = modes_at(setup.parameters)
    for index in range(modes.count):
        step_mode(modes, index, before, t, dt, after, vector_at(0, 0), matrix_at(0, 0, 0))


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    before, _, t, dt, _ = step
    modes, n = modes_at(setup.parameters), setup.size
    predicted, mixed = vector(setup.estimate_size), matrix(modes.count, n)
    fill(cross, 0.0)
    for index in range(modes.count):
        step_mode(modes, index, before, t, dt, predicted, vector_at(address_of(mixed) + 8 * n * index, n), cross)
    moments(setup, predicted, x_next, P_next)
    for index in range(modes.count):
        mean, _ = gaussian_of(mode_of(modes, index), predicted)
        for i in range(n):
            for j in range(n):
                cross[i, j] += predicted[index] * (mixed[index, i] - mixed[0, i]) * (mean[j] - x_next[j])


@kernel
def correct_mode(x: Vector, P: Matrix, observation: Observation, whitened: Vector) -> tuple[float, float]:
    """The Kalman update. Returns the NIS, and log det S."""
    m, n = observation.size, len(x)
    y, H, PHt, K, S, L = vector(m), matrix(m, n), matrix(n, m), matrix(n, m), matrix(m, m), matrix(m, m)
    linearised_residual(observation, x, y, H)
    innovation_covariance(P, H, noise(observation), PHt, S)
    cholesky(S, L)
    divide(PHt, L, K)
    apply_gain(x, P, y, H, noise(observation), PHt, K)
    determinant = 0.0
    for i in range(m):
        determinant += 2.0 * math.log(max(L[i, i], _LEAST_PROBABILITY))
    return whiten(L, y, whitened), determinant


@kernel
def from_logs(logs: Vector) -> float:
    """Turn log weights into probabilities, in place. Returns the log of their sum."""
    peak, total = -math.inf, 0.0
    for i in range(len(logs)):
        peak = max(peak, logs[i])
    for i in range(len(logs)):
        logs[i] = math.exp(logs[i] - peak)
        total += logs[i]
    for i in range(len(logs)):
        logs[i] /= total
    return peak + math.log(total)


@kernel
def raise_to_floor(probabilities: Vector, floor: float) -> None:
    """What the lowest gain, the others give up in proportion to their height above the floor."""
    above = 0.0
    for i in range(len(probabilities)):
        above += max(probabilities[i] - floor, 0.0)
    scale = (1.0 - floor * len(probabilities)) / above
    for i in range(len(probabilities)):
        probabilities[i] = floor + scale * max(probabilities[i] - floor, 0.0)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    modes, m = modes_at(setup.parameters), observation.size
    trial, tails, own = vector(len(estimate)), vector(modes.count), vector(m)
    whitened, posterior = vector_at(address_of(innovation.whitened), m), vector_at(address_of(trial), modes.count)
    copy(estimate, trial)
    fill(whitened, 0.0)
    for index in range(modes.count):
        x, P = gaussian_of(mode_of(modes, index), trial)
        loosen_speed(modes.guessed_speed, setup.axes, observation, x, P)
        nis, determinant = correct_mode(x, P, observation, own)
        tails[index] = math.log(max(estimate[index], _HEARD_AT_THE_GATE)) - 0.5 * nis
        posterior[index] = math.log(max(estimate[index], _LEAST_PROBABILITY)) - 0.5 * (nis + determinant)
        add_scaled(estimate[index], own, whitened)
    # The NIS of the one Gaussian under which a residual this far out is as rare as under the mixture.
    innovation.nis = max(-2.0 * from_logs(tails), 0.0)
    innovation.used = innovation.nis <= observation.threshold
    if innovation.used:
        from_logs(posterior)
        raise_to_floor(posterior, modes.floor)
        copy(trial, estimate)
    else:
        scale = widening(innovation.nis, observation.threshold, m)
        for index in range(modes.count):
            _, P = gaussian_of(mode_of(modes, index), estimate)
            _, corrected = gaussian_of(mode_of(modes, index), trial)
            add_scaled(-1.0, P, corrected)  # −K S Kᵀ
            add_scaled(-scale, corrected, P)
    innovation.maneuver = 1.0 - estimate[0]


@kernel
def describe(setup: Setup, estimate: Vector, columns: Vector) -> None:
    copy(vector_at(address_of(estimate), len(columns)), columns)
