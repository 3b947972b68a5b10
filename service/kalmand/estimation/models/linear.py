"""Any linear model, from matrices: ẋ = A x + B u + G w, or x⁺ = F x + B u + G w, with z = H x + v."""

import math

import numpy as np
from pydantic import Field

from kalmand.estimation.interface import MOST_INPUTS, Dynamics, Observation
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.numerics.linalg import add_congruent, add_scaled, copy, fill, multiply, set_identity, transform
from kalmand.estimation.options import Options, Positive
from kalmand.estimation.parts import Floats, Motion, Request, SensorModel
from kalmand.jit.decorators import kernel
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

_SHORT_STEP, _SERIES_TERMS, _MOST_DOUBLINGS = 0.25, 14, 200
_MOST_STEPS = 2.0**60


class LinearOptions(Options):
    A: Written = None
    F: Written = None
    step: Positive | None = None
    """The seconds that F spans. Without it, F is applied once for each new time."""
    G: Written = None
    Q: Written = 1.0
    """Of w: a density with A, a covariance with F. The profile's `q` multiplies it."""
    B: Written = None
    u: Written = None
    """Without it, B applies the u of each measurement."""
    u_times: list[float] | None = None
    """When each row of `u` takes over. The input is 0 before the first."""
    H: Written = None
    states: list[str] | None = None
    axes: int | None = Field(default=None, ge=0, le=3)
    initial_state: Written = 0.0
    initial_covariance: Written = 1e6
    parameters: dict[str, float] = Field(default_factory=dict)


class SensorOptions(Options):
    H: Written


class Linear:
    A: Address
    """Or F."""
    noise: Address
    """G Q Gᵀ"""
    norm: float
    discrete: bool
    step: float
    pieces: int
    starts: Address
    drives: Address
    """B u, from each start on."""
    B: Address
    """0 unless measurements bring u."""
    inputs: Address
    input_count: int


linear_at = record_at(Linear)


def build(request: Request) -> Motion:
    options = request.options(LinearOptions)
    read, discrete = Matrices(request.where, options.parameters), options.F is not None
    if discrete == (options.A is not None):
        raise request.refuse("a linear model needs either A, for continuous time, or F, for discrete time")
    if options.step and not discrete:
        raise request.refuse("step belongs to F; a model with A takes any step")
    key, written = ("F", options.F) if discrete else ("A", options.A)
    n = len(read.matrix(key, written))
    A = read.matrix(key, written, n, n)
    G = np.eye(n) if options.G is None else read.matrix("G", options.G, n)
    names = read.names("states", options.states or [f"x{index + 1}" for index in range(n)])
    if len(names) != n:
        raise read.refuse("states", f"has {len(names)} names, but {key} has {n} rows")
    starts, drives = _input(options, read, n)
    B = read.matrix("B", options.B, n) if options.B is not None and options.u is None else None
    if B is not None and B.shape[1] > MOST_INPUTS:
        raise read.refuse("B", f"has {B.shape[1]} columns; a measurement brings at most {MOST_INPUTS} inputs")
    inputs = request.inputs[: 0 if B is None else B.shape[1]]
    model = Block(
        Linear,
        A=A,
        noise=G @ read.covariance("Q", options.Q, G.shape[1]) @ G.T,
        norm=np.linalg.norm(A),
        discrete=discrete,
        step=options.step,
        pieces=len(starts),
        starts=starts,
        drives=drives,
        B=B,
        inputs=inputs,
        input_count=len(inputs),
    )
    sensor = None if options.H is None else _sensor(read.matrix("H", options.H, columns=n))
    return Motion(
        "linear",
        names,
        position_axes(request, options.axes, n, sensor, "H"),
        propagate,
        linearise,
        request.q,
        read.vector("initial_state", options.initial_state, n),
        read.covariance("initial_covariance", options.initial_covariance, n),
        model,
        sensor=sensor,
        discrete=discrete,
        own_prior=gives_prior(options),
        inputs=inputs,
    )


def gives_prior(options: Options) -> bool:
    return bool({"initial_state", "initial_covariance"} & options.model_fields_set)


def position_axes(request: Request, given: int | None, size: int, sensor: SensorModel | None, key: str) -> int:
    """How many leading states of a user's model are a position, which the next as many states are the rate of."""
    axes = given if given is not None else 0 if sensor else request.axes
    if not axes and not sensor:
        raise request.refuse(f"the model needs {key}, or `axes` if its first states are a measured position")
    if 2 * axes > size:
        raise request.refuse(
            f"the model needs {key}: its {size} states cannot be a position and velocity on {axes} axes"
        )
    return axes


def build_sensor(request: Request) -> SensorModel:
    return _sensor(Matrices(request.where).matrix("H", request.options(SensorOptions).H, columns=len(request.states)))


def _sensor(H: Floats) -> SensorModel:
    return SensorModel(len(H), measure, parameters=np.append(H.shape[1], H), linear=True)


def _input(options: LinearOptions, read: Matrices, n: int) -> tuple[Floats, Floats]:
    if options.B is None and (options.u is not None or options.u_times is not None):
        raise read.refuse("B", "is needed to apply the input u")
    if options.u is None:
        if options.u_times is not None:
            raise read.refuse("u", "is needed with u_times")
        return np.array([-np.inf]), np.zeros((1, n))
    B = read.matrix("B", options.B, n)
    if options.u_times is None:
        return np.array([-np.inf]), (B @ read.vector("u", options.u, B.shape[1]))[np.newaxis]
    if not options.u_times or (np.diff(options.u_times) <= 0).any():
        raise read.refuse("u_times", "should be times that rise")
    u = read.matrix("u", options.u, len(options.u_times), B.shape[1])
    return np.array([-np.inf, *options.u_times]), np.vstack([np.zeros(n), u @ B.T])


@kernel
def append_step(F2: Matrix, Q2: Matrix, d2: Vector, F: Matrix, Q: Matrix, d: Vector) -> None:
    """Follow the step x → F x + d, with noise Q, by a second one, which may be itself."""
    n = len(F)
    F_both, Q_both, d_both = matrix(n, n), matrix(n, n), vector(n)
    multiply(F2, F, F_both)
    copy(Q2, Q_both)
    add_congruent(F2, Q, Q_both)
    transform(F2, d, d_both)
    add_scaled(1.0, d2, d_both)
    copy(F_both, F)
    copy(Q_both, Q)
    copy(d_both, d)


@kernel
def exponential_step(A: Matrix, W: Matrix, b: Vector, norm: float, dt: float, F: Matrix, Q: Matrix, d: Vector) -> None:
    """Solve ẋ = A x + b + w, with density W: power series over a short step, which is then doubled.

    Unlike Van Loan's block exponential this never forms exp(−A Δt), which overflows for a stable model over a gap.
    """
    n, doublings = len(A), 0
    while dt * norm > _SHORT_STEP and doublings < _MOST_DOUBLINGS:
        dt, doublings = 0.5 * dt, doublings + 1
    AF, AQ, Ad = matrix(n, n), matrix(n, n), vector(n)
    set_identity(F)
    fill(Q, 0.0)
    fill(d, 0.0)
    for k in range(_SERIES_TERMS, 0, -1):  # Horner's rule
        multiply(A, F, AF)
        multiply(A, Q, AQ)
        transform(A, d, Ad)
        for i in range(n):
            d[i] = dt / k * (b[i] + Ad[i])
            for j in range(n):
                F[i, j] = dt / k * AF[i, j] + (i == j)
                Q[i, j] = dt / k * (W[i, j] + (AQ[i, j] + AQ[j, i]))
    for _ in range(doublings):
        append_step(F, Q, d, F, Q, d)


@kernel
def repeated_step(F1: Matrix, Q1: Matrix, d1: Vector, count: int, F: Matrix, Q: Matrix, d: Vector) -> None:
    set_identity(F)
    fill(Q, 0.0)
    fill(d, 0.0)
    bit = 1
    while 2 * bit <= count:
        bit *= 2
    while bit:
        if count >= 2 * bit:
            append_step(F, Q, d, F, Q, d)
        if count & bit:
            append_step(F1, Q1, d1, F, Q, d)
        bit //= 2


@kernel
def whole_steps(dt: float, step: float) -> int:
    """How often a discrete model is applied over dt. A step of 0 means once."""
    return int(min(dt / step + 0.5, _MOST_STEPS)) if step else int(dt > 0.0)


@kernel
def linearise(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector, F: Matrix, Q: Matrix) -> None:
    model, n = linear_at(dynamics.parameters), dynamics.size
    A, W, starts = matrix_at(model.A, n, n), matrix(n, n), vector_at(model.starts, model.pieces)
    fill(W, 0.0)
    add_scaled(dynamics.q, matrix_at(model.noise, n, n), W)
    piece, beyond = 0, model.pieces
    while beyond - piece > 1:
        middle = (piece + beyond) // 2
        piece, beyond = (middle, beyond) if starts[middle] <= t else (piece, middle)
    d, later_F, later_Q, later_d = vector(n), matrix(n, n), matrix(n, n), vector(n)
    first, done, sent = piece, 0.0, vector(n)
    if model.B:
        transform(matrix_at(model.B, n, model.input_count), vector_at(model.inputs, model.input_count), sent)
    while True:  # once for each value that the input takes during the step
        end = dt
        if piece + 1 < model.pieces and (model.step or not model.discrete):
            end = min(starts[piece + 1] - t, dt)
        drive = vector_at(address_of(sent) if model.B else model.drives + 8 * n * piece, n)
        F_part, Q_part, d_part = (F, Q, d) if piece == first else (later_F, later_Q, later_d)
        if model.discrete:
            count = whole_steps(end, model.step) - whole_steps(done, model.step)
            repeated_step(A, W, drive, count, F_part, Q_part, d_part)
        else:
            exponential_step(A, W, drive, model.norm, end - done, F_part, Q_part, d_part)
        if piece > first:
            append_step(F_part, Q_part, d_part, F, Q, d)
        if end >= dt or math.isnan(end):
            break
        piece, done = piece + 1, end
    transform(F, x, x_next)
    add_scaled(1.0, d, x_next)


@kernel
def propagate(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector) -> None:
    linearise(dynamics, x, t, dt, x_next, matrix(len(x), len(x)), matrix(len(x), len(x)))


@kernel
def measure(observation: Observation, x: Vector, z: Vector, H: Matrix) -> None:
    """The parameters are the number of columns, then H. A filter may have added states of its own after those."""
    columns = int(vector_at(observation.parameters, 1)[0])
    given = matrix_at(observation.parameters + 8, len(z), columns)
    transform(given, x, z)
    for i in range(len(H)):
        for j in range(columns):
            H[i, j] = given[i, j]
