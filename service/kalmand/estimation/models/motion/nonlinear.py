"""Motion from a function: dx = f(x, t) dt + G(x, t) dβ in Itô's sense, or x⁺ = f(x, t, Δt) + G(x, t) w."""

import math

import numpy as np

from kalmand.estimation.interface import Dynamics, dynamics_at
from kalmand.estimation.models.functions import differentiate, evaluate, function_at
from kalmand.estimation.models.linear import whole_steps
from kalmand.estimation.numerics.integrator import DERIVATIVE, integrate
from kalmand.estimation.numerics.linalg import (
    add_congruent,
    add_symmetric_product,
    copy,
    fill,
    multiply,
    set_identity,
)
from kalmand.estimation.parts import Floats, Motion, bound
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

_MOST_STEPS = 100_000  # bounds the work that one measurement can cause


class Model:
    f: Address
    G: Address
    """0 when the noise does not depend on the state."""
    root: Address
    """A square root of Q, with a row for each column of G, or else for each state."""
    noises: int
    state_rate: Address
    linearised_rate: Address
    tolerance: float
    step: float
    per_second: bool
    """The Q of a discrete model is multiplied by Δt."""


model_at = record_at(Model)


def bind_continuous(f: Block, Q: Floats, tolerance: float, G: Block | None = None) -> Block:
    rates = {"state_rate": DERIVATIVE.address(state_rate), "linearised_rate": DERIVATIVE.address(linearised_rate)}
    return Block(Model, f=f, G=G, root=_root(Q), noises=len(Q), tolerance=tolerance, **rates)


def bind_discrete(f: Block, Q: Floats, step: float | None, per_second: bool, G: Block | None = None) -> Block:
    return Block(Model, f=f, G=G, root=_root(Q), noises=len(Q), step=step, per_second=per_second)


def is_flow(motion: Motion) -> bool:
    """Whether the parameters of its `Dynamics` are a continuous `Model`."""
    return motion.propagate is flow


def has_state_noise(motion: Motion) -> bool:
    """Whether it is a `Model` with a G. This compiles the model."""
    model = bound(motion.parameters) if motion.propagate in (flow, steps) else None
    return isinstance(model, Block) and bool(model["G"])


def _root(Q: Floats) -> Floats:
    scale = np.sqrt(np.where(np.diag(Q) > 0, np.diag(Q), 1.0))
    values, vectors = np.linalg.eigh(Q / np.outer(scale, scale))
    return np.asarray(scale[:, np.newaxis] * vectors * np.sqrt(values.clip(0)))


@view
def square_in(y: Vector, n: int, index: int) -> Matrix:
    """For n numbers followed by n × n matrices."""
    return matrix_at(address_of(y) + 8 * n * (1 + index * n), n, n)


@kernel
def noise_root(dynamics: Dynamics, x: Vector, t: float, B: Matrix) -> None:
    """B Bᵀ = q G Q Gᵀ. B has a column for each noise."""
    model, n = model_at(dynamics.parameters), dynamics.size
    if model.G:
        G = matrix(n, model.noises)
        evaluate(function_at(model.G), x, t, 0.0, vector_at(address_of(G), G.size))
        multiply(G, matrix_at(model.root, model.noises, model.noises), B)
    else:
        copy(matrix_at(model.root, n, n), B)
    scale = math.sqrt(dynamics.q)
    for i in range(n):
        for j in range(model.noises):
            B[i, j] *= scale


@kernel
def add_noise(dynamics: Dynamics, x: Vector, t: float, scale: float, Q: Matrix) -> None:
    B = matrix(dynamics.size, model_at(dynamics.parameters).noises)
    noise_root(dynamics, x, t, B)
    add_symmetric_product(scale, B, B, Q)


@kernel
def add_transpose(A: Matrix) -> None:
    for i in range(len(A)):
        for j in range(i + 1):
            A[i, j] = A[j, i] = A[i, j] + A[j, i]


@kernel
def state_rate(context: Address, t: float, x: Vector, rate: Vector) -> None:
    evaluate(function_at(model_at(dynamics_at(context).parameters).f), x, t, 0.0, rate)


@kernel
def linearised_rate(context: Address, t: float, y: Vector, rate: Vector) -> None:
    """Of x, F and Q together: Ḟ = A F and Q̇ = A Q + Q Aᵀ + G Q Gᵀ, where A = ∂f/∂x."""
    dynamics = dynamics_at(context)
    f, n = function_at(model_at(dynamics.parameters).f), dynamics.size
    x, A = vector_at(address_of(y), n), matrix(n, n)
    evaluate(f, x, t, 0.0, vector_at(address_of(rate), n))
    differentiate(f, x, t, 0.0, A)
    multiply(A, square_in(y, n, 0), square_in(rate, n, 0))
    multiply(A, square_in(y, n, 1), square_in(rate, n, 1))
    add_transpose(square_in(rate, n, 1))
    add_noise(dynamics, x, t, 1.0, square_in(rate, n, 1))


@kernel
def flow(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector) -> None:
    model = model_at(dynamics.parameters)
    copy(x, x_next)
    integrate(model.state_rate, address_of(dynamics), x_next, t, dt, model.tolerance)


@kernel
def linearise_flow(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector, F: Matrix, Q: Matrix) -> None:
    model, n = model_at(dynamics.parameters), dynamics.size
    y = vector(n * (1 + 2 * n))
    copy(x, y)
    set_identity(square_in(y, n, 0))
    fill(square_in(y, n, 1), 0.0)
    integrate(model.linearised_rate, address_of(dynamics), y, t, dt, model.tolerance)
    copy(vector_at(address_of(y), n), x_next)
    copy(square_in(y, n, 0), F)
    copy(square_in(y, n, 1), Q)


@kernel
def steps_within(model: Model, dt: float, x: Vector) -> tuple[int, float]:
    """Their number and length. If they are too many there are none, and x becomes NaN."""
    count = whole_steps(dt, model.step)
    if count > _MOST_STEPS:
        fill(x, math.nan)
        count = 0
    return count, model.step if model.step else dt


@kernel
def linearise_steps(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector, F: Matrix, Q: Matrix) -> None:
    """F and Q have no rows when they are not wanted."""
    model, n = model_at(dynamics.parameters), dynamics.size
    f, before, A, earlier = function_at(model.f), vector(n), matrix(n, n), matrix(n, n)
    copy(x, x_next)
    set_identity(F)
    fill(Q, 0.0)
    count, length = steps_within(model, dt, x_next)
    for k in range(count):
        copy(x_next, before)
        evaluate(f, before, t + k * length, length, x_next)
        if len(F):
            differentiate(f, before, t + k * length, length, A)
            copy(F, earlier)
            multiply(A, earlier, F)
            copy(Q, earlier)
            fill(Q, 0.0)
            add_congruent(A, earlier, Q)
            add_noise(dynamics, before, t + k * length, length if model.per_second else 1.0, Q)


@kernel
def steps(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector) -> None:
    linearise_steps(dynamics, x, t, dt, x_next, matrix(0, 0), matrix(0, 0))
