"""Writing one bank's part of a trace, from the step that led to it.

Once the measurement is in, it is known much better which hypothesis held during the step. The smoother takes the step
to be the linear one that fits them best with those probabilities, x' = A x + b + w, so it smooths a straight stretch
hard and does not smear a swerve.
"""

from kalmand.estimation.filters.auto.estimate import WEIGHT, Bank, bank_at, lanes_of, leading, states_of
from kalmand.estimation.filters.auto.model import ELSEWHERE, SWERVING, Rules
from kalmand.estimation.filters.auto.publishing import bank_moments, combine, sensors_share, target_mean
from kalmand.estimation.filters.auto.smoothing import afresh_of, parts_of, straight
from kalmand.estimation.numerics.linalg import (
    add_congruent,
    add_scaled,
    cholesky,
    copy,
    divide,
    fill,
    multiply,
    multiply_transposed,
)
from kalmand.jit.decorators import Routine, kernel
from kalmand.jit.lanes import Lanes, lane, lanes_at, total, with_lane
from kalmand.jit.memory import Address, Matrix, Vector, matrix, on_stack, vector, vector_at


class Passage:
    """Copies of a bank on its way through a step."""

    dt: float
    is_afresh: bool
    """It learned its velocity or its scale only now."""
    is_resting: bool
    before: Address
    mixed: Address
    predicted: Address
    cross: Address
    """The covariances of the mixed states with the predicted ones; 0 if no time has passed."""


new_passage = on_stack(Passage)
TRACE = Routine(None, Rules, Bank, int, int, Passage, int)  # (rules, bank, its index, n, passage, trace)
call_trace = TRACE.caller()


@kernel
def covariance_across(
    passage: Passage, n: int, share: Lanes, weight: Lanes, x: Vector, x_next: Vector, out: Matrix
) -> None:
    """Of the target's state after the step with its state before."""
    cross, size = lanes_at(passage.cross), 3 * n
    mixed, predicted = states_of(bank_at(passage.mixed), n)[0], states_of(bank_at(passage.predicted), n)[0]
    for i in range(2 * n):
        apart, own, third = target_mean(mixed, n, share, i) - x[i], size * i, size * (2 * n + i)
        for j in range(2 * n):
            value = cross[own + j] - share * cross[own + 2 * n + j] if j < n else cross[own + j]
            if i < n:
                value -= share * (cross[third + j] - share * cross[third + 2 * n + j] if j < n else cross[third + j])
            out[j, i] = total(weight * (value + apart * (target_mean(predicted, n, share, j) - x_next[j])))


@kernel
def trace_bank(rules: Rules, bank: Bank, index: int, n: int, passage: Passage, trace: Address) -> None:
    size = 2 * n
    dx, x, dP, C, P = parts_of(trace, index, size)
    bank_moments(rules, bank, n, 0.0, passage.is_resting, x, P)
    vector_at(trace, 1)[0], afresh_of(trace)[index] = 1.0, passage.is_afresh
    if passage.is_afresh:
        fill(dx, 0.0)
        fill(dP, 0.0)
        straight(n, -passage.dt, C)
        return
    share, weight, before = sensors_share(rules, bank), lanes_of(bank)[WEIGHT], bank_at(passage.before)
    x_last, P_last, x_next, P_next = vector(size), matrix(size, size), vector(size), matrix(size, size)
    x_mixed, P_mixed, A, L, work = (
        vector(size),
        matrix(size, size),
        matrix(size, size),
        matrix(size, size),
        matrix(size, size),
    )
    combine(bank, n, share, leading(bank), weight, dx, dP)
    combine(before, n, share, leading(before), lanes_of(before)[WEIGHT], x_last, P_last)
    straight(n, passage.dt, A)
    copy(x_last, x_next)
    copy(P_last, P_next)
    if passage.cross:
        if bank.has_new_source:  # a jump that begins here has come by way of the swerve
            weight = with_lane(
                with_lane(weight, lane(weight, SWERVING) + lane(weight, ELSEWHERE), SWERVING), 0.0, ELSEWHERE
            )
        combine(bank_at(passage.mixed), n, share, weight, weight, x_mixed, P_mixed)
        combine(bank_at(passage.predicted), n, share, weight, weight, x_next, P_next)
        covariance_across(passage, n, share, weight, x_mixed, x_next, C)
        # A state that had no variance, as a velocity at rest has none, is taken to go straight on.
        multiply(A, P_mixed, work)
        add_scaled(-1.0, work, C)
        cholesky(P_mixed, L)
        divide(C, L, work)
        add_scaled(1.0, work, A)
        for i in range(size):
            for j in range(size):
                x_next[i] += A[i, j] * (x_last[j] - x_mixed[j])
                P_mixed[i, j] = P_last[i, j] - P_mixed[i, j]
        add_congruent(A, P_mixed, P_next)
    add_scaled(-1.0, x_next, dx)
    add_scaled(-1.0, P_next, dP)
    add_scaled(-rules.model.wrong_in_hindsight, dP, dP)
    multiply_transposed(P_last, A, work)
    cholesky(P_next, L)
    divide(work, L, C)
