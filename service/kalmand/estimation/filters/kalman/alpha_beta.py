"""α-β and α-β-γ filters: the gain is [α, β/Δt, γ/(2Δt²)] on each axis.

Unless given, the gains are the Kalman filter's steady ones for each step's own Δt. The covariance is that of the
gains really used, so the gate and the whiteness test stay honest.
"""

import math
from dataclasses import replace
from typing import Literal

from kalmand.estimation import gaussian
from kalmand.estimation.gaussian import covariance_of, extra_of, gaussian_filter, mean_of
from kalmand.estimation.interface import Innovation, Observation, Setup, dynamics_at, noise
from kalmand.estimation.models import build_motion
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import fill
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Block, Vector, matrix, record_at, vector

STEP, UPDATES, INDEX, ALPHA, BETA, GAMMA = range(6)


class GainOptions(Options):
    alpha: float | None = None
    beta: float | None = None
    gamma: float | None = None
    index: Literal["continuous", "kalata"] = "continuous"
    """`kalata` takes the acceleration as constant over each step, with variance q/Δt."""


class Gains:
    alpha: float
    beta: float
    gamma: float
    kalata: bool


gains_at = record_at(Gains)


def build(problem: Problem) -> Filter:
    options = problem.options(GainOptions)
    has_gamma = problem.filter == "alpha-beta-gamma"
    model, motion = "constant-acceleration" if has_gamma else "constant-velocity", problem.motion
    if has_gamma and not problem.model_given:
        motion = build_motion(replace(problem, values={"name": model}))
    if motion.name != model or any(sensor.measure for sensor in problem.sensors):
        raise problem.refuse(f"works only with the {model} model and position sensors")
    if has_gamma and options.index == "kalata":
        raise problem.refuse("has no Kalata index")
    _check_gains(problem, options, has_gamma)
    gains = Block(Gains, alpha=options.alpha, beta=options.beta, gamma=options.gamma, kalata=options.index == "kalata")
    extra: dict[str, tuple[int, ...]] = dict.fromkeys(("step", "updates", "index", "alpha", "beta", "gamma"), ())
    return gaussian_filter(
        motion, extra, predict=predict, update=update, parameters=gains, takes_boost=not options.alpha
    )


def _check_gains(problem: Problem, options: GainOptions, has_gamma: bool) -> None:
    alpha, beta, gamma = options.alpha, options.beta, options.gamma
    if alpha is None and beta is None and gamma is None:
        return
    if alpha is None or beta is None or (gamma is not None) != has_gamma:
        raise problem.refuse(
            f"takes {'alpha, beta and gamma' if has_gamma else 'alpha and beta'} together, or no gains"
        )
    if not (0 < alpha <= 1 and 0 < beta < 2):
        raise problem.refuse(f"is stable for 0 < alpha ≤ 1 and 0 < beta < 2, not for alpha = {alpha}, beta = {beta}")
    if gamma is not None and not 0 < gamma < (most := 4 * alpha * beta / (2 - alpha)):
        raise problem.refuse(f"is stable for 0 < gamma < 4αβ/(2 − α) = {most:.6g}, not for gamma = {gamma}")


@kernel
def alpha_beta(index: float) -> tuple[float, float, float]:
    """For the tracking index √(q Δt³) / σ."""
    root = math.sqrt(4.0 + index * index / 12.0)
    w = 0.5 * (0.5 * index + root + math.sqrt(index * (index / 3.0 + root)))
    return 1.0 - 1.0 / (w * w), index / w, 0.0


@kernel
def kalata(index: float) -> tuple[float, float, float]:
    r = 4.0 / (4.0 + index + math.sqrt(index * (8.0 + index)))
    return 1.0 - r * r, 2.0 * (1.0 - r) ** 2, 0.0


@kernel
def alpha_beta_gamma(index: float) -> tuple[float, float, float]:
    """For the index √(q Δt⁵) / σ.

    With g = γ/2 the steady state has g = index · √(1 − α), β² = 2αg and α² + αβ − 2β + αg/2 = g²/120.
    The stable root has g < 2, and is found by bisection on α / (1 − α).
    """
    low, high, alpha, beta, g = 1e-30, 1e60, 0.0, 0.0, 0.0
    for _ in range(56):
        odds = math.sqrt(low * high)
        alpha, g = odds / (1.0 + odds), index / math.sqrt(1.0 + odds)
        beta = math.sqrt(2.0 * alpha * g)
        if g > 2.0 or alpha * (alpha + beta + 0.5 * g) < 2.0 * beta + g * g / 120.0:
            low = odds
        else:
            high = odds
    return alpha, beta, 2.0 * g


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    gaussian.predict(setup, before, t, dt, boost, after)
    kept = extra_of(setup, after)
    kept[STEP] = dt
    # The index for σ = 1; `update` knows the real σ.
    power = dt**3 if setup.size == 2 * setup.axes else dt**5
    kept[INDEX] = math.sqrt(boost * dynamics_at(setup.dynamics).q * power)


@kernel
def choose_gains(setup: Setup, kept: Vector, sigma: float) -> None:
    given, index = gains_at(setup.parameters), kept[INDEX] / sigma
    if given.alpha:
        kept[ALPHA], kept[BETA], kept[GAMMA] = given.alpha, given.beta, given.gamma
    elif setup.size == 3 * setup.axes:
        kept[ALPHA], kept[BETA], kept[GAMMA] = alpha_beta_gamma(index)
    else:
        kept[ALPHA], kept[BETA], kept[GAMMA] = kalata(index) if given.kalata else alpha_beta(index)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    x, P, kept, R = (
        mean_of(setup, estimate),
        covariance_of(setup, estimate),
        extra_of(setup, estimate),
        noise(observation),
    )
    n, m, axes, dt = setup.size, observation.size, setup.axes, kept[STEP]
    K = matrix(n, m)
    fill(K, 0.0)
    kept[UPDATES] += 1.0
    # Steady gains would take long to find the velocity of a new track, and are undefined for Δt = 0 and for velocity.
    steady = dt > 0.0 and observation.component[m - 1] < axes
    for i in range(m if steady else 0):
        axis = observation.component[i]
        if i == 0 or R[i, i] != R[i - 1, i - 1]:
            choose_gains(setup, kept, math.sqrt(R[i, i]))
        settling = (
            kept[UPDATES] * kept[ALPHA] < (n // axes) ** 2 or P[axis, axis] * (1.0 - kept[ALPHA]) > 100.0 * R[i, i]
        )
        if settling and not gains_at(setup.parameters).alpha:
            steady = False
        K[axis, i], K[axes + axis, i] = kept[ALPHA], kept[BETA] / dt
        if n == 3 * axes:
            K[2 * axes + axis, i] = kept[GAMMA] / (2.0 * dt * dt)
    if not steady:
        gaussian.observe(x, P, observation, innovation)
        return
    y, H, PHt, S = vector(m), matrix(m, n), matrix(n, m), matrix(m, m)
    linearised_residual(observation, x, y, H)
    gaussian.innovation_covariance(P, H, R, PHt, S)
    if gaussian.judge(y, S, observation.threshold, innovation, matrix(m, m)):
        gaussian.apply_gain(x, P, y, H, R, PHt, K)
    else:
        gaussian.observe(x, P, observation, innovation)  # rejects it too, and widens P after a near miss
