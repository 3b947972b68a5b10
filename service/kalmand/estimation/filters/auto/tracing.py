"""Writing one bank's part of a trace, from the workings of the step that led to it."""

from kalmand.estimation.filters.auto.estimate import Bank, Head, modes_at, own_modes
from kalmand.estimation.filters.auto.model import Rules
from kalmand.estimation.filters.auto.publishing import bank_moments
from kalmand.estimation.filters.auto.smoothing import afresh_of, parts_of, straight
from kalmand.estimation.filters.auto.targets.modes import MOVING, blended, combine
from kalmand.estimation.filters.auto.targets.time_step import FP_AT, MIXED_AT
from kalmand.estimation.numerics.linalg import add_scaled, cholesky, divide, fill
from kalmand.jit.decorators import Routine, kernel
from kalmand.jit.lanes import lanes_at, of, same, total
from kalmand.jit.memory import Address, matrix, vector, vector_at

# (rules, head, bank, its index, n, dt, the predicted modes or 0 if it started afresh, the step's workings, trace)
TRACE = Routine(None, Rules, Head, Bank, int, int, float, int, int, int)
call_trace = TRACE.caller()


@kernel
def trace_bank(
    rules: Rules,
    head: Head,
    bank: Bank,
    index: int,
    n: int,
    dt: float,
    predicted: Address,
    work: Address,
    trace: Address,
) -> None:
    size = 3 * n
    dx, dP, C, x, P = parts_of(trace, index, size)
    x_next, P_next, cross, L = vector(size), matrix(size, size), matrix(size, size), matrix(size, size)
    bank_moments(rules, head, bank, n, index == 0, x, P)
    vector_at(trace, 1)[0], afresh_of(trace)[index] = 1.0, not predicted
    if not predicted:
        fill(dx, 0.0)
        fill(dP, 0.0)
        straight(n, -dt, C)
        return
    combine(own_modes(bank), n, dx, dP)
    combine(predicted, n, x_next, P_next)
    add_scaled(-1.0, x_next, dx)
    add_scaled(-1.0, P_next, dP)
    (probability, mean, _), mixed, FP = modes_at(predicted, n), lanes_at(work + MIXED_AT), lanes_at(work + FP_AT)
    for i in range(size):
        own = same(1.0) if i < 2 * n else of(MOVING)
        apart = own * mixed[i] - blended(probability[0], own * mixed[i])
        for j in range(size):
            other = same(1.0) if j < 2 * n else of(MOVING)
            cross[i, j] = total(
                probability[0] * (own * other * FP[size * j + i] + apart * (other * mean[j] - x_next[j]))
            )
    cholesky(P_next, L)
    divide(cross, L, C)
