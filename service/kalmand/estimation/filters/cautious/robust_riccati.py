"""The Riccati form of the robust filter, after Xie, Soh and de Souza, for a model that is stable however it errs.

With Y = (P⁻¹ − ε EᵀE)⁻¹, the prediction x becomes x + ε Y EᵀE x. A Kalman step follows, for Y and for noises that are
larger by [H₁; H₂] [H₁; H₂]ᵀ / ε, and so correlated. A step for which Y does not exist is reported, and keeps P.
"""

from kalmand.estimation import gaussian
from kalmand.estimation.filters.cautious.inflation import describe_extra, remove_information
from kalmand.estimation.gaussian import (
    correct,
    covariance_of,
    extra_of,
    gaussian_filter,
    innovation_covariance,
    mean_of,
)
from kalmand.estimation.interface import Innovation, Observation, Setup, dynamics_at, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import (
    add_scaled,
    add_symmetric_product,
    cholesky,
    copy,
    divide,
    fill,
    multiply_transposed,
    transform,
)
from kalmand.estimation.parts import Filter, Floats, Motion
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import (
    Address,
    Block,
    Matrix,
    Vector,
    address_of,
    matrix,
    matrix_at,
    record_at,
    vector,
    vector_at,
)


class Game:
    weight: Address
    """ε EᵀE"""
    process: Address
    measurement: Address
    cross: Address
    """These three are the blocks of the added noise."""
    width: int
    discrete: bool


game_at = record_at(Game)


def riccati_filter(motion: Motion, epsilon: float, E: Floats, H1: Floats, H2: Floats) -> Filter:
    n, cross = motion.size, H1 @ H2.T if H1.shape[1] == H2.shape[1] else 0 * H1[:, :1] * H2[:, 0]
    noises = {"process": H1 @ H1.T / epsilon, "measurement": H2 @ H2.T / epsilon, "cross": cross / epsilon}
    return gaussian_filter(
        motion,
        {"condition_failed": (), "drift": (n,), "shared": (n, n), "explained": (n, n)},
        predict=predict,
        update=update,
        link=None,
        parameters=Block(Game, weight=epsilon * E.T @ E, width=len(H2), discrete=motion.discrete, **noises),
        describe=describe_extra,
        columns={"condition_failed": ()},
        tabulated=("condition_failed",),
    )


@view
def parts_of(setup: Setup, estimate: Vector) -> tuple[Vector, Matrix, Matrix]:
    """What the residual y says of the next step's noise, whose covariance with it is C: C S⁻¹ y, C Kᵀ and C S⁻¹ Cᵀ."""
    at, n = address_of(extra_of(setup, estimate)) + 8, setup.size
    return vector_at(at, n), matrix_at(at + 8 * n, n, n), matrix_at(at + 8 * n * (n + 1), n, n)


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    game, n, (drift, shared, explained) = game_at(setup.parameters), setup.size, parts_of(setup, before)
    x, P, F, moved = mean_of(setup, after), covariance_of(setup, after), matrix(n, n), matrix(n, n)
    dynamics, span = dynamics_at(setup.dynamics), 1.0 if game.discrete and dt > 0.0 else dt
    gaussian.propagate_gaussian(dynamics, mean_of(setup, before), covariance_of(setup, before), t, dt, boost, x, P, F)
    multiply_transposed(F, shared, moved)
    add_scaled(span, drift, x)
    for i in range(n):
        for j in range(n):
            added = matrix_at(game.process, n, n)[i, j] - explained[i, j]
            P[i, j] += span * (span * added - (moved[i, j] + moved[j, i]))
    fill(extra_of(setup, after), 0.0)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    game, n, m = game_at(setup.parameters), setup.size, observation.size
    x, P, weight = mean_of(setup, estimate), covariance_of(setup, estimate), matrix_at(game.weight, n, n)
    y, H, R, C, S, L, PHt = (
        vector(m),
        matrix(m, n),
        matrix(m, m),
        matrix(n, m),
        matrix(m, m),
        matrix(m, m),
        matrix(n, m),
    )
    pull, step, gain = vector(n), vector(n), matrix(n, m)
    if remove_information(weight, 0.0, P):
        transform(weight, x, pull)
        transform(P, pull, step)
        add_scaled(1.0, step, x)
    else:
        extra_of(setup, estimate)[0] = 1.0
    copy(noise(observation), R)
    for k in range(m):
        a = observation.component[k]
        for i in range(n):
            C[i, k] = matrix_at(game.cross, n, game.width)[i, a] if a < game.width else 0.0
        for i in range(m):
            b = observation.component[i]
            R[k, i] += matrix_at(game.measurement, game.width, game.width)[a, b] if max(a, b) < game.width else 0.0
    linearised_residual(observation, x, y, H)
    innovation_covariance(P, H, R, PHt, S)
    correct(x, P, y, H, R, observation.threshold, innovation)
    if innovation.used:
        drift, shared, explained = parts_of(setup, estimate)
        cholesky(S, L)
        divide(C, L, gain)
        transform(gain, y, drift)
        multiply_transposed(gain, PHt, shared)
        add_symmetric_product(1.0, gain, C, explained)
