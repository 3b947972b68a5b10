"""The most probable state, and the curvature of the density there.

Between measurements the mode of a continuous model obeys ẋ = f − Σ ∇(div f): it leans to where the flow crowds
together. That comes from the Fokker–Planck equation, without the density's third and higher derivatives.
"""

from typing import Any

from kalmand.estimation.filters.kalman.iterated import IteratedOptions, bind_search, update
from kalmand.estimation.filters.moments.moment_steps import link, passage_at, predict
from kalmand.estimation.gaussian import gaussian_filter
from kalmand.estimation.interface import dynamics_at
from kalmand.estimation.models.functions import differentiate, evaluate, function_at
from kalmand.estimation.models.motion.nonlinear import add_noise, add_transpose, is_flow, model_at, square_in
from kalmand.estimation.numerics.integrator import DERIVATIVE
from kalmand.estimation.numerics.linalg import cholesky, multiply, multiply_transposed
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Vector, address_of, matrix, vector, vector_at

_STEP = 0.1  # standard deviations


def build(problem: Problem) -> Filter:
    options, rate = problem.options(IteratedOptions), mode_rate if is_flow(problem.motion) else None
    changes: dict[str, Any] = {"predict": predict, "link": link} if rate else {}
    return gaussian_filter(
        problem.motion,
        update=update,
        parameters=lambda: bind_search(options, curvature=True, rate=DERIVATIVE.address(rate)),
        **changes,
    )


@kernel
def mode_rate(context: Address, t: float, y: Vector, rate: Vector) -> None:
    passage = passage_at(context)
    dynamics = dynamics_at(passage.dynamics)
    f, n = function_at(model_at(dynamics.parameters).f), dynamics.size
    x, spread, L, A, moved = vector_at(address_of(y), n), square_in(y, n, 0), matrix(n, n), matrix(n, n), vector(n)
    evaluate(f, x, t, 0.0, vector_at(address_of(rate), n))
    cholesky(spread, L)
    for k in range(2 * n):
        step, divergence = _STEP if k % 2 else -_STEP, 0.0
        for i in range(n):
            moved[i] = x[i] + step * L[i, k // 2]
        differentiate(f, moved, t, 0.0, A)
        for i in range(n):
            divergence += A[i, i]
        for i in range(n):
            rate[i] -= L[i, k // 2] * divergence / (2.0 * step)
    differentiate(f, x, t, 0.0, A)
    multiply(A, spread, square_in(rate, n, 0))
    add_transpose(square_in(rate, n, 0))
    add_noise(dynamics, x, t, passage.boost, square_in(rate, n, 0))
    if len(y) > n * (n + 1):
        multiply_transposed(square_in(y, n, 1), A, square_in(rate, n, 1))
