"""`adaptive`: the Kalman filter for any model, with q and the noise of each component estimated as it runs.

Both are factors on matrices that are positive definite already, and are bounded, so they stay so.
"""

import math
from typing import Annotated, Literal

from pydantic import Field

from kalmand.estimation.adaptation.first_speed import guessed_speed, loosen_speed
from kalmand.estimation.adaptation.online_noise import (
    FIRST_MEMORY,
    METHODS,
    SCORING,
    Progress,
    carry_slopes,
    common_steps,
    component_step,
    memory_after,
)
from kalmand.estimation.gaussian import (
    apply_gain,
    covariance_of,
    extra_of,
    gaussian_filter,
    innovation_covariance,
    judge,
    mean_of,
)
from kalmand.estimation.gaussian import link as link_with_q
from kalmand.estimation.interface import Innovation, Observation, Setup, Step, call_linearise, dynamics_at, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import (
    add_congruent,
    add_scaled,
    add_symmetric_product,
    copy,
    divide,
    fill,
    set_identity,
    transform,
)
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.memory import (
    Block,
    Matrix,
    Vector,
    address_of,
    dtype_of,
    matrix,
    matrix_at,
    record_at,
    vector,
    vector_at,
)

_SENSORS_KEPT = 3
_KEY, _COUNT, _LEVELS = range(3)


class AdaptiveOptions(Options):
    estimate: Literal["both", "q", "r"] = "both"
    """The profile's q and sigma are first guesses at what is estimated, and hold for what is not."""
    method: Literal["scoring", "explicit", "matching"] = "scoring"
    window: Annotated[float, Field(ge=FIRST_MEMORY)] = 200.0
    """The measurements over which an estimate fades."""
    bound: Annotated[float, Field(gt=1, le=1e30)] = 1e8
    """No estimate strays further than this factor from its guess."""


class Rules:
    finds_q: bool
    finds_r: bool
    keeps_given: bool
    """A noise that was given is no guess."""
    method: int
    window: float
    bound: float
    width: int
    guessed_speed: float


rules_at, progress_at = record_at(Rules), record_at(Progress)
_PROGRESS_SIZE = dtype_of(Progress).itemsize // 8


def build(problem: Problem) -> Filter:
    options = problem.options(AdaptiveOptions)
    if options.estimate != "r" and not problem.q:
        raise problem.refuse("estimates q as a factor on its guess, which therefore cannot be 0")
    return _filter(problem, options, keeps_given=False)


def for_auto(problem: Problem) -> Filter:
    """What `auto` is for a model of the user's choice: it finds whatever was not given."""
    return _filter(problem, AdaptiveOptions(estimate="r" if problem.q_given else "both", bound=1e16), keeps_given=True)


def _filter(problem: Problem, options: AdaptiveOptions, keeps_given: bool) -> Filter:
    n, width = problem.motion.size, max(sensor.size for sensor in problem.sensors)
    rules = Block(
        Rules,
        finds_q=options.estimate != "r",
        finds_r=options.estimate != "q",
        keeps_given=keeps_given,
        method=METHODS.index(options.method),
        window=options.window,
        bound=options.bound,
        width=width,
        guessed_speed=guessed_speed(problem, problem.motion),
    )
    extra: dict[str, tuple[int, ...]] = {
        "progress": (_PROGRESS_SIZE,),
        "state_by_log_q": (n,),
        "covariance_by_log_q": (n, n),
        "last_q": (n, n),
        "last_variance": (width,),
        "sensors": (_SENSORS_KEPT, _LEVELS + width),
    }
    return gaussian_filter(
        problem.motion,
        extra,
        predict=predict,
        update=update,
        link=link,
        describe=describe,
        parameters=rules,
        columns={"q": (), "sigma": (width,)},
        estimates_noise=options.estimate != "q",
    )


@inline
def progress_of(setup: Setup, estimate: Vector) -> Progress:
    return progress_at(address_of(extra_of(setup, estimate)))


@view
def parts_of(setup: Setup, estimate: Vector) -> tuple[Vector, Matrix, Matrix, Vector, Matrix]:
    """What follows `progress` in the layout."""
    at, n, width = (
        address_of(progress_of(setup, estimate)) + 8 * _PROGRESS_SIZE,
        setup.size,
        rules_at(setup.parameters).width,
    )
    rest = at + 8 * n * (2 * n + 1)
    return (
        vector_at(at, n),
        matrix_at(at + 8 * n, n, n),
        matrix_at(at + 8 * n * (n + 1), n, n),
        vector_at(rest, width),
        matrix_at(rest + 8 * width, _SENSORS_KEPT, _LEVELS + width),
    )


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    n, dynamics = setup.size, dynamics_at(setup.dynamics)
    F, unit_Q = matrix(n, n), matrix(n, n)
    copy(extra_of(setup, before), extra_of(setup, after))
    call_linearise(dynamics.linearise, (dynamics, mean_of(setup, before), t, dt, mean_of(setup, after), F, unit_Q))
    dx_before, dP_before, _, _, _ = parts_of(setup, before)
    dx, dP, Q, _, _ = parts_of(setup, after)
    fill(Q, 0.0)
    add_scaled(boost * math.exp(progress_of(setup, before).log_factor), unit_Q, Q)
    copy(Q, covariance_of(setup, after))
    add_congruent(F, covariance_of(setup, before), covariance_of(setup, after))
    transform(F, dx_before, dx)
    copy(Q, dP)
    add_congruent(F, dP_before, dP)


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    before, after, t, dt, boost = step
    factor = boost * math.exp(progress_of(setup, before).log_factor)
    link_with_q(setup, (before, after, t, dt, factor), x_next, P_next, cross)


@kernel
def sensor_row(sensors: Matrix, observation: Observation) -> int:
    """A row holds a variance for each component, or a factor on it if the measurements bring their own."""
    key, weakest = 2.0 * observation.sensor + observation.noise_given + 1.0, 0
    for row in range(len(sensors)):
        if sensors[row, _KEY] == key:
            return row
        if sensors[row, _COUNT] < sensors[weakest, _COUNT]:
            weakest = row
    fill(vector_at(address_of(sensors) + sensors.strides[0] * weakest, sensors.shape[1]), 0.0)
    is_pooled = observation.noise_pooled and not observation.noise_given
    sensors[weakest, _KEY], sensors[weakest, _COUNT] = key, 100.0 if is_pooled else 1.0
    return weakest


@kernel
def rescale_noise(observation: Observation, sensors: Matrix, row: int, R: Matrix) -> None:
    for i in range(observation.size):
        if observation.component[i] < observation.full_size:
            column, unit = _LEVELS + observation.component[i], 1.0 if observation.noise_given else R[i, i]
            sensors[row, column] = sensors[row, column] or unit
            scale = math.sqrt(sensors[row, column] / unit)
            for j in range(observation.size):
                R[i, j] *= scale
                R[j, i] *= scale


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    rules, progress, m, n = rules_at(setup.parameters), progress_of(setup, estimate), observation.size, setup.size
    x, P = mean_of(setup, estimate), covariance_of(setup, estimate)
    dx, dP, Q, variance, sensors = parts_of(setup, estimate)
    y, u, H, PHt, K = vector(m), vector(m), matrix(m, n), matrix(n, m), matrix(n, m)
    R, S, L, unit, S_inverse = matrix(m, m), matrix(m, m), matrix(m, m), matrix(m, m), matrix(m, m)
    copy(noise(observation), R)
    row = -1
    if rules.finds_r and not (rules.keeps_given and observation.noise_given):
        row = sensor_row(sensors, observation)
        rescale_noise(observation, sensors, row, R)
    loosen_speed(rules.guessed_speed, setup.axes, observation, x, P)
    linearised_residual(observation, x, y, H)
    innovation_covariance(P, H, R, PHt, S)
    used = judge(y, S, observation.threshold, innovation, L)
    # One rejection is a wild point. From the second in a row they count, as if they lay on the gate.
    counts, progress.missed = used or progress.missed > 0.0, 0.0 if used else 1.0
    if not counts:
        return
    if not used:
        add_scaled(math.sqrt(observation.threshold / innovation.nis) - 1.0, y, y)
    set_identity(unit)
    divide(unit, L, S_inverse)
    transform(S_inverse, y, u)
    q_step, r_step = common_steps(rules.method, rules.window, progress, H, L, y, u, Q, dx, dP)
    if rules.finds_q:
        furthest = math.log(rules.bound)
        progress.log_factor = min(max(progress.log_factor + q_step, -furthest), furthest)
    for i in range(m):
        component, innovation.noise[i] = observation.component[i], 0.0
        if component < observation.full_size:
            variance[component] = R[i, i]
        if component < observation.full_size and row >= 0:
            memory = memory_after(rules.window, sensors[row, _COUNT])
            step = component_step(rules.method, memory, R[i, i], y[i], u[i], S[i, i], S_inverse[i, i])
            if rules.method == SCORING:  # the common slope cannot tell one component from another
                step = 0.5 * (step + r_step)
            guess = 1.0 if observation.noise_given else noise(observation)[i, i]
            level = sensors[row, _LEVELS + component] * math.exp(step)
            level = min(max(level, guess / rules.bound, 1e-60), guess * rules.bound)
            sensors[row, _LEVELS + component] = innovation.noise[i] = level
    if row >= 0:
        sensors[row, _COUNT] += 1.0
        innovation.noise_weight = 1.0 if sensors[row, _COUNT] > 4.0 * FIRST_MEMORY else 0.0
    divide(PHt, L, K)
    if used:
        apply_gain(x, P, y, H, R, PHt, K)
        carry_slopes(H, K, u, dx, dP)
    else:
        add_symmetric_product(observation.threshold / m - 1.0, K, PHt, P)


@kernel
def describe(setup: Setup, estimate: Vector, columns: Vector) -> None:
    columns[0] = dynamics_at(setup.dynamics).q * math.exp(progress_of(setup, estimate).log_factor)
    _, _, _, variance, _ = parts_of(setup, estimate)
    for component in range(len(variance)):
        columns[1 + component] = math.sqrt(variance[component]) if variance[component] else math.nan
