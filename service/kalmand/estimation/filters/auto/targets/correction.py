"""The Kalman update of every mode, by a measurement that may be wild."""

import math

from kalmand.estimation.filters.auto.estimate import modes_at, packed
from kalmand.estimation.filters.auto.model import REST, STEADY, SUDDEN
from kalmand.estimation.filters.auto.targets.modes import MOVING
from kalmand.estimation.filters.auto.targets.rows import Rows
from kalmand.estimation.interface import MOST_COMPONENTS
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LANES, exp, lane, lanes_at, least, of, same, sqrt, total
from kalmand.jit.memory import Address, address_of, vector

# A measurement counts as no finer than this share of the prediction's variance, so rounding leaves P positive.
_FINEST = 1e-11
_LEAST_PROBABILITY = 1e-12
# A wild fix is as likely in each decade of distance, from this many variances out, over a range of so many e-folds.
_WILD_FROM, _WILD_RANGE = 9.0, 5.0
_LOUDEST = 9.0

# How a surprise that is believed may have come about, for each mode. Some are a jump of the position, and
# the others leave it with so many times the velocity and acceleration that would have covered the distance.
_SWERVE, _PUSH = (0.0, 0.0, 1.0, 2.0, 0.0, 2.0), (0.0, 0.0, 0.0, 2.0, 0.0, 0.0)
_SWERVE_DOUBT, _AFTER_A_SURPRISE = (0.0, 0.0, 0.0, 0.0, 0.0, 2.0), (0.3, 0.0, 0.3, 0.2, 0.0, 0.2)


@inline
def correct_axes(before: Address, after: Address, n: int, wild: float, rows: Rows) -> None:
    (prior, mean_before, covariance_before), (probability, mean, covariance) = modes_at(before, n), modes_at(after, n)
    size, m = 3 * n, rows.count
    PH, found = lanes_at(address_of(vector(6 * LANES))), lanes_at(address_of(vector(2 * MOST_COMPONENTS * LANES)))
    nis, density, distance, squares, x, P = same(0.0), same(1.0), 0.0, 0.0, mean_before, covariance_before
    for row in range(m):
        y, S = same(rows.y[row]), same(0.0)
        for i in range(size):
            PH[i] = P[packed(i, 0)] * rows.H[row, 0]
            for k in range(1, 2 * n):
                PH[i] += P[packed(i, k)] * rows.H[row, k]
        for k in range(n, 2 * n if rows.lead else 0):
            ahead = rows.lead * rows.H[row, k] * of(MOVING)
            y -= x[n + k] * ahead
            for i in range(size):
                PH[i] += P[packed(i, n + k)] * ahead
        for k in range(2 * n):
            y -= (x[k] - rows.origin[k]) * rows.H[row, k]
            S += PH[k] * rows.H[row, k]
        for k in range(n, 2 * n if rows.lead else 0):
            S += PH[n + k] * (rows.lead * rows.H[row, k]) * of(MOVING)
        inverse = 1.0 / (1.0 + S * (1.0 + _FINEST))
        for i in range(size):
            K = PH[i] * inverse
            mean[i] = x[i] + K * y
            for j in range(i + 1):
                covariance[packed(i, j)] = P[packed(i, j)] - K * PH[j]
        root, x, P = sqrt(inverse), mean, covariance
        w = y * root
        nis, density, found[2 * row], found[2 * row + 1] = nis + w * w, density * root, w, inverse
        rows.whitened[row] = total(prior[0] * w)
        squares += rows.whitened[row] ** 2
        distance += total(prior[0] * y) ** 2 + _WILD_FROM / total(prior[0] * inverse)

    best = least(nis)
    tail = prior[0] * exp(0.5 * (best - nis))
    rows.nis = max(best - 2.0 * math.log(total(tail)), 0.0)
    # Both densities leave out (2π)^(m/2), and that of the modes their best exponent too.
    otherwise = wild / (_WILD_RANGE * math.sqrt(distance) ** m)
    scale = math.exp(-0.5 * best) if wild else 1.0
    sound = tail * density * ((1.0 - wild) * scale)
    joint = sound + prior[0] * otherwise + 1e-300
    evidence, trust = total(joint), sound / joint
    posterior = joint * (1.0 / evidence)
    rows.log_density, rows.wild = math.log(evidence) - (0.0 if wild else 0.5 * best), otherwise / evidence
    probability[0] = (posterior + _LEAST_PROBABILITY) * (1.0 / (1.0 + LANES * _LEAST_PROBABILITY))
    # Each mode is the mixture of itself updated and itself untouched.
    for i in range(size):
        PH[i] = mean[i] - mean_before[i]
        mean[i] = mean_before[i] + trust * PH[i]
        for j in range(i + 1):
            untouched = covariance_before[packed(i, j)] + trust * PH[i] * PH[j]
            covariance[packed(i, j)] = trust * covariance[packed(i, j)] + (1.0 - trust) * untouched

    stretch = math.sqrt(rows.nis / squares) if squares > 0.0 else 0.0
    for row in range(m):
        w, share = found[2 * row], found[2 * row + 1]
        rows.whitened[row] *= stretch
        if row < 2:
            rows.steady[row], rows.steady[2 + row] = lane(w, STEADY), lane(share, STEADY)
        rows.share[row], rows.excess[row] = total(posterior * share), total(posterior * trust * share * (w * w - 1.0))
    rows.at_rest[0], rows.at_rest[1] = lane(posterior * trust, REST), lane(found[1], REST)
    rows.sudden[0] = lane(posterior * trust, SUDDEN) * (1.0 - lane(found[1], SUDDEN))
    rows.sudden[1] = min(lane(nis, SUDDEN) / m, _LOUDEST) - 1.0
    rows.steady[4] = lane(posterior * trust, STEADY)
    rows.at_rest[2] = min(lane(nis, REST) / m, _LOUDEST) - 1.0


@kernel
def correct(before: Address, after: Address, n: int, wild: float, rows: Rows) -> None:
    """From one set of modes to another. `wild` is the probability beforehand that the measurement means nothing."""
    if n == 2:
        correct_axes(before, after, 2, wild, rows)
    else:
        correct_axes(before, after, 1, wild, rows)


@kernel
def allow_surprise(modes: Address, n: int, squared_miss: float, unseen: float) -> None:
    """Widen the prediction to take a fix that far off, each mode for another cause. The next fix chooses among them."""
    probability, _, covariance = modes_at(modes, n)
    probability[0] = 0.3 * probability[0] + 0.7 * of(_AFTER_A_SURPRISE)
    rate = 1.0 / unseen if unseen > 0.0 else 0.0
    effect = lanes_at(address_of(vector(3 * LANES)))
    effect[0], effect[1], effect[2] = same(1.0), of(_SWERVE) * rate, of(_PUSH) * (rate * rate)
    for axis in range(n):
        for i in range(3):
            for j in range(i + 1):
                covariance[packed(n * i + axis, n * j + axis)] += squared_miss * effect[i] * effect[j]
        covariance[packed(n + axis, n + axis)] += squared_miss * rate * rate * of(_SWERVE_DOUBT)
