"""A part of a measurement, and the Kalman update of every hypothesis by it.

A measurement has up to three parts for a bank: where the target is, how fast it moves, and a height that comes beside
a position in the plane. Each gets its own verdict, so a wild one costs only itself. A part's noise is ordinary, heavy
or wild. The update matches the moments of those three cases, as Masreliez does: x += P Hᵀ g and P −= P Hᵀ G H P.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.filters.auto.estimate import TINY, Bank, packed, state_index, states_of
from kalmand.estimation.interface import Observation, noise
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LaneArray, Lanes, maximum, same, scratch, sqrt, total
from kalmand.jit.memory import Matrix, Vector, on_stack

FIX, RATE, HEIGHT = range(3)
Triple = Annotated[NDArray[np.float64], "3f8"]
Square = Annotated[NDArray[np.float64], "(3,3)f8"]


class Part:
    """Its rows say y = H (x − centre) + noise, for the bank's positions and velocities x."""

    count: int
    columns: int
    """How many of H's can be other than 0."""
    row: Annotated[NDArray[np.int64], "3i8"]
    """Of the observation."""
    y: Triple
    H: Annotated[NDArray[np.float64], "(3,6)f8"]
    R: Square
    """Once it is whitened, the lower triangle has the Cholesky factor instead, and y and H are divided by that."""
    centre: Annotated[NDArray[np.float64], "6f8"]
    nis: float
    wild: float
    """The probability that it is."""
    excess: Square
    """By how much its residuals exceed their variance, and their share of noise: the score for a change of R."""
    share: Square


new_part = on_stack(Part)
# The lanes of an update: the residual, H P Hᵀ and P Hᵀ, then S⁻¹ and S⁻¹ y for ordinary noise, and for heavy noise.
Y, HPH, PH, ORDINARY, HEAVY, _SOLVED = 0, 3, 9, 36, 45, 6
new_work = scratch(54)
_new_gain = scratch(12)


@kernel
def select(
    observation: Observation, axes: int, index: int, n: int, kind: int, x: Vector, y: Vector, H: Matrix, part: Part
) -> None:
    """The rows of one kind, from the residual y and its slope H at x. What has no room in a fix joins the rates."""
    part.count, part.columns, part.nis, part.wild, fixes = 0, 2 * n if kind == RATE else n, 0.0, 0.0, 0
    for row in range(observation.size):
        component, is_rate = observation.component[row], False
        for a in range(axes):
            is_rate = is_rate or H[row, axes + a] != 0.0
        is_height = not observation.measure and axes == 3 and component % 3 == 2
        own = RATE if is_rate or fixes == 3 else HEIGHT if is_height and n == 3 else FIX
        fixes += own == FIX
        if own == kind and index == (is_height and n < 3) and part.count < 3:
            part.row[part.count], part.count = row, part.count + 1
    for i in range(part.count):
        part.y[i] = y[part.row[i]]
        for j in range(2 * n):
            part.H[i, j], part.centre[j] = (
                H[part.row[i], state_index(axes, index, n, j)],
                x[state_index(axes, index, n, j)],
            )
        for j in range(i + 1):
            part.R[i, j] = noise(observation)[part.row[i], part.row[j]]


@kernel
def whiten(part: Part) -> None:
    R = part.R
    for i in range(part.count):
        variance = R[i, i]
        for j in range(i):
            for k in range(j):
                R[i, j] -= R[i, k] * R[j, k]
            R[i, j] /= R[j, j]
            R[i, i] -= R[i, j] ** 2
            part.y[i] -= R[i, j] * part.y[j]
            for k in range(part.columns):
                part.H[i, k] -= R[i, j] * part.H[j, k]
        R[i, i] = math.sqrt(max(R[i, i], 1e-11 * variance))
        part.y[i] /= R[i, i]
        for k in range(part.columns):
            part.H[i, k] /= R[i, i]


@inline
def log_root_determinant(part: Part) -> float:
    product = 1.0
    for i in range(part.count):
        product *= part.R[i, i]
    return math.log(product)


@inline
def _project(bank: Bank, n: int, m: int, columns: int, part: Part, work: LaneArray) -> None:
    x, P = states_of(bank, n)
    for row in range(m):
        y = same(part.y[row])
        for k in range(columns):
            y -= part.H[row, k] * (x[k] - part.centre[k])
        work[Y + row] = y
        for i in range(3 * n):
            product = same(0.0)
            for k in range(columns):
                product += part.H[row, k] * P[packed(i, k)]
            work[PH + 3 * i + row] = product
        for other in range(row + 1):
            product = same(0.0)
            for k in range(columns):
                product += part.H[other, k] * work[PH + 3 * k + row]
            work[HPH + packed(row, other)] = product


@kernel
def project(bank: Bank, n: int, part: Part, work: LaneArray) -> None:
    if n == 2 and part.count == 2 and part.columns == 2:
        _project(bank, 2, 2, 2, part, work)
    else:
        _project(bank, n, part.count, part.columns, part, work)


@inline
def _solve(m: int, variance: Lanes, work: LaneArray, at: int) -> tuple[Lanes, Lanes]:
    for i in range(m):
        for j in range(i + 1):
            work[at + packed(i, j)] = work[HPH + packed(i, j)] + (variance if i == j else same(0.0))
    inverse_determinant, nis = same(1.0), same(0.0)
    for k in range(m):  # sweeping every pivot leaves −S⁻¹
        inverse = 1.0 / maximum(work[at + packed(k, k)], variance)
        for i in range(m):
            for j in range(i + 1 if i != k else 0):
                if j != k:
                    work[at + packed(i, j)] -= work[at + packed(i, k)] * inverse * work[at + packed(j, k)]
        for i in range(m):
            work[at + packed(i, k)] = -inverse if i == k else work[at + packed(i, k)] * inverse
        inverse_determinant *= inverse
    for i in range(m * (m + 1) >> 1):
        work[at + i] = -work[at + i]
    for i in range(m):
        solved = same(0.0)
        for j in range(m):
            solved += work[at + packed(i, j)] * work[Y + j]
        work[at + _SOLVED + i], nis = solved, nis + solved * work[Y + i]
    return maximum(nis, same(0.0)), sqrt(inverse_determinant)


@kernel
def solve(m: int, variance: Lanes, work: LaneArray, at: int) -> tuple[Lanes, Lanes]:
    """For noise of that variance on each row: the NIS and 1 / √det S."""
    return _solve(2, variance, work, at) if m == 2 else _solve(m, variance, work, at)


@inline
def _correct(bank: Bank, n: int, m: int, ordinary: Lanes, heavy: Lanes, growth: Lanes, work: LaneArray) -> None:
    (x, P), gain, wild, shrink = (
        states_of(bank, n),
        _new_gain(),
        maximum(1.0 - ordinary - heavy, same(0.0)),
        1.0 / growth,
    )
    near, far, G, row = ORDINARY + _SOLVED, HEAVY + _SOLVED, 3, 9
    for a in range(m):
        gain[a] = ordinary * work[near + a] + heavy * work[far + a]
        for b in range(a + 1):
            spread = wild * gain[a] * gain[b] + ordinary * (work[near + a] - gain[a]) * (work[near + b] - gain[b])
            spread += heavy * (work[far + a] - gain[a]) * (work[far + b] - gain[b])
            at = packed(a, b)
            gain[G + at] = ordinary * work[ORDINARY + at] + heavy * work[HEAVY + at] - shrink * spread
    for i in range(3 * n):
        for a in range(m):
            x[i] += work[PH + 3 * i + a] * gain[a]
            gain[row + a] = same(0.0)
            for b in range(m):
                gain[row + a] += work[PH + 3 * i + b] * gain[G + packed(a, b)]
        for j in range(i + 1):
            value = P[packed(i, j)] * (1.0 + 1e-12) if i == j else P[packed(i, j)]  # more than rounding can take
            for a in range(m):
                value -= gain[row + a] * work[PH + 3 * j + a]
            P[packed(i, j)] = growth * value


@kernel
def correct(bank: Bank, n: int, m: int, ordinary: Lanes, heavy: Lanes, growth: Lanes, work: LaneArray) -> None:
    """With the probabilities of ordinary and heavy noise. `growth` is that of the scale, which P follows."""
    if n == 2 and m == 2:
        _correct(bank, 2, 2, ordinary, heavy, growth, work)
    else:
        _correct(bank, n, m, ordinary, heavy, growth, work)


@kernel
def add_score(part: Part, work: LaneArray, at: int, weight: Lanes, shrink: Lanes) -> None:
    """For one case of the noise. `weight` is its probability times its variance."""
    for a in range(part.count):
        for b in range(a + 1):
            share = total(weight * work[at + packed(a, b)])
            excess = total(weight * shrink * work[at + _SOLVED + a] * work[at + _SOLVED + b]) - share
            part.share[a, b] = part.share[b, a] = share + (0.0 if at == ORDINARY else part.share[a, b])
            part.excess[a, b] = part.excess[b, a] = excess + (0.0 if at == ORDINARY else part.excess[a, b])


@kernel
def wild_density(m: int, work: LaneArray, variance: float, start: float, span: float) -> Lanes:
    """As likely in every decade of distance, from `start` times the usual variance on. Like all here, times √(2π)ᵐ."""
    square = same(start * variance)
    for row in range(m):
        square += work[Y + row] * work[Y + row]
    return 1.0 / (span * (square if m == 2 else sqrt(square) * (square if m == 3 else same(1.0))))


@kernel
def summarise(part: Part, work: LaneArray, weight: Lanes, variance: Lanes, tail: float) -> None:
    """Set the part's NIS from the probability of a larger residual, and its y to a white residual of that size."""
    m, S, square = part.count, part.share, TINY
    part.nis = -2.0 * math.log(min(tail + TINY * TINY, 1.0))
    for i in range(m):
        y = total(weight * work[Y + i])
        for j in range(i + 1):
            S[i, j] = total(weight * (work[HPH + packed(i, j)] + (variance if i == j else same(0.0))))
            for k in range(j):
                S[i, j] -= S[i, k] * S[j, k]
            S[i, j] = S[i, j] / S[j, j] if j < i else math.sqrt(max(S[i, i], TINY))
            y -= S[i, j] * part.y[j] if j < i else 0.0
        part.y[i] = y / S[i, i]
        square += part.y[i] ** 2
    for i in range(m):
        part.y[i] *= math.sqrt(part.nis / square)
