"""A fix's white noise under each hypothesis, and learning what the scale leaves open.

The scale is the white noise of the bank's first sensor, and another sensor's is a multiple of it. A stated variance is
that of white and lasting error together, so the white part is at most that. A sensor's level, the shape of its noise
and the jitter of its stamps are learned by Fisher scoring.
"""

import math

from kalmand.estimation.filters.auto.estimate import (
    LOG_SCALE,
    SOURCES,
    Bank,
    Level,
    Source,
    lanes_of,
    leading,
    source_in,
)
from kalmand.estimation.filters.auto.measuring.parts import Part, whiten
from kalmand.estimation.filters.auto.model import Rules
from kalmand.estimation.interface import Observation
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import Lanes, exp, maximum, minimum, same, total
from kalmand.jit.memory import Vector, vector

_TRUST_IN_A_SUSPECT = 0.01
_SAME_KIND = 10.0
"""A stated variance over this many times the usual is from a poorer source, whose error need not last."""
# Input without noise has no scale of its own. These give it one: a share of the speed's step, and a length in metres.
_FINEST_OF_STEP, _FINEST_METRES = 1e-5, 1e-3


@kernel
def refine(level: Level, score: float, information: float, memory: float) -> None:
    """One step of Fisher scoring on the logarithm. The first guess counts as one measurement."""
    level.weight = min(level.weight + information, memory)
    level.value *= min(max(1.0 + score / (level.weight + 1.0), 1.0 / 3.0), 3.0)


@kernel
def find_source(rules: Rules, bank: Bank, observation: Observation, part: Part) -> Source:
    """A new sensor takes a free place, or else that of the sensor which has been silent longest."""
    own, idlest, variance = -1, 0, 0.0
    for index in range(SOURCES):
        source, other = source_in(bank, index), source_in(bank, idlest)
        source.idle = min(source.idle + 1, 1 << 30)
        own = index if source.sensor == observation.sensor + 1 else own
        idlest = index if other.sensor and (not source.sensor or source.idle > other.idle) else idlest
    for i in range(part.count):
        for k in range(part.columns):
            variance += part.H[i, k] ** 2 / part.R[i, i]
    variance = part.count / variance if variance else math.exp(total(leading(bank) * lanes_of(bank)[LOG_SCALE]))
    bank.source = idlest if own < 0 else own
    source = source_in(bank, bank.source)
    if own < 0:
        if not source_in(bank, 0).sensor:
            lanes_of(bank)[LOG_SCALE], bank.calm_scale = same(math.log(variance)), math.log(variance)
        is_crowded_out = source.sensor != 0
        source.sensor, source.fixes, source.is_stated = observation.sensor + 1, 0, False
        source.level.value, source.level.weight, source.shape_weight = 1.0, 0.0, 0.0
        source.shape[0], source.shape[1], source.shape[2], source.jitter.value, source.jitter.weight = (
            1.0,
            0.0,
            1.0,
            0.0,
            0.0,
        )
        # Where more take turns than there are places, the pool would undo what the scale learns at every fix.
        if observation.noise_given or observation.measure or (observation.noise_pooled and not is_crowded_out):
            source.level.value = variance / math.exp(total(leading(bank) * lanes_of(bank)[LOG_SCALE]))
    if observation.noise_given != source.is_stated:
        source.fixes, source.log_white_share = 0, 0.0
    source.idle, source.fixes, source.is_stated = 0, min(source.fixes + 1, 1 << 30), observation.noise_given
    source.latest = variance
    if source.is_stated and source.fixes > 1:
        ratio = min(variance / source.usual, _SAME_KIND)
        variance = source.usual * ratio ** (1.0 / min(source.fixes, rules.model.short_memory))
    source.usual = variance
    return source


@inline
def heaviness(rules: Rules) -> float:
    """The variance of ordinary and heavy noise together, over that of the ordinary."""
    return 1.0 + rules.model.heavy_share * (rules.model.heavy_variance - 1.0)


@inline
def least_noise(rules: Rules, bank: Bank, part: Part) -> float:
    """Rounding to a grain has a twelfth of its square, and shows in fixes that repeat."""
    finest = _FINEST_OF_STEP**2 * bank.speed_square * bank.interval**2 + (1e-13 * part.centre[0]) ** 2 + 1e-60
    return float(bank.grain / 12.0 * min(5.0 * bank.repeats, 1.0) ** 2 + finest + rules.in_metres * _FINEST_METRES**2)


@inline
def log_white(bank: Bank, source: Source) -> Lanes:
    white = lanes_of(bank)[LOG_SCALE] + math.log(source.level.value)
    return minimum(white, same(math.log(source.usual))) if source.is_stated else white


@kernel
def set_noise(
    rules: Rules, bank: Bank, n: int, observation: Observation, source: Source, part: Part, rate: Vector
) -> Lanes:
    """Whiten the fix by the leading hypotheses' noise, and return each one's over that.

    `rate` gets how fast the whitened rows change, which is what a wrong stamp multiplies.
    """
    lanes, m, R, least = lanes_of(bank), part.count, part.R, least_noise(rules, bank, part)
    lanes[LOG_SCALE] = maximum(lanes[LOG_SCALE], same(math.log(least / source.level.value)))
    white = log_white(bank, source)
    usual = total(leading(bank) * white)
    if not (source.is_stated or observation.measure):
        for i in range(m):
            for j in range(i + 1):
                R[i, j] = source.usual * source.shape[i + j]
    factor = math.exp(usual) / source.usual
    factor += (1.0 - factor) * max(1.0 - _SAME_KIND * source.usual / source.latest, 0.0)
    factor /= _TRUST_IN_A_SUSPECT if observation.suspected else 1.0
    if n > 1 and not source.jitter.value:
        source.jitter.value = (rules.model.stamp_error * min(bank.interval, 1.0 if rules.in_metres else math.inf)) ** 2
    for i in range(m):
        rate[i] = 0.0
        for a in range(n):
            rate[i] += part.H[i, a] * part.centre[n + a]
        R[i, i] = R[i, i] if observation.measure else max(R[i, i], least / factor)
        for j in range(i + 1):
            R[i, j] = factor * R[i, j] + source.jitter.value * rate[i] * rate[j]
    whiten(part)
    for i in range(m):
        for j in range(i):
            rate[i] -= R[i, j] * rate[j]
        rate[i] /= R[i, i]
    return exp(white - usual)


@inline
def score_along(part: Part, u: Vector, v: Vector) -> tuple[float, float]:
    """For a change of the whitened R by u vᵀ: the score, and the share of the residual's variance that it is."""
    excess = share = 0.0
    for i in range(part.count):
        for j in range(part.count):
            excess, share = excess + u[i] * part.excess[i, j] * v[j], share + u[i] * part.share[i, j] * v[j]
    return excess, share


@kernel
def learn_shape(rules: Rules, source: Source, part: Part, white: float) -> None:
    """The shape is multiplied, between its Cholesky factors u and v, by a matrix of determinant 1."""
    R, shape, u, v = part.R, source.shape, vector(2), vector(2)
    xx = math.sqrt(shape[0])
    yx, yy = shape[1] / xx, 1.0 / xx
    u[0], v[0], v[1] = math.sqrt(white) * xx / R[0, 0], 0.0, math.sqrt(white) * yy / R[1, 1]
    u[1] = (math.sqrt(white) * yx - R[1, 0] * u[0]) / R[1, 1]
    (first, first_share), (second, second_share) = score_along(part, u, u), score_along(part, v, v)
    source.shape_weight = min(source.shape_weight + 0.5 * (first_share**2 + second_share**2), rules.model.long_memory)
    step = 1.0 / (source.shape_weight + rules.model.shape_weight)
    stretch, shear = 0.5 * step * (first - second), step * score_along(part, u, v)[0]
    diagonal = math.sqrt(1.0 + stretch * stretch + shear * shear)
    a, b = xx * xx * (diagonal + stretch), xx * (yx * (diagonal + stretch) + yy * shear)
    if a + (1.0 + b * b) / a < 1e4:  # an axis without any noise would stretch it for ever
        shape[0], shape[1], shape[2] = a, b, (1.0 + b * b) / a


@kernel
def learn_noise(
    rules: Rules, bank: Bank, observation: Observation, source: Source, part: Part, rate: Vector, white: float
) -> None:
    """From the scores in a fix's part. `white` is the variance that it was taken to have."""
    memory, (excess, share) = rules.model.long_memory, score_along(part, rate, rate)
    excess, share = source.jitter.value * excess, source.jitter.value * share
    if share:
        refine(source.jitter, excess, share * share, rules.model.short_memory)
        source.jitter.value = min(
            max(source.jitter.value, (1e-4 * bank.interval) ** 2), max(bank.interval, 1.0 * rules.in_metres) ** 2
        )
    if bank.source:
        excess, share = -excess, -share
        for i in range(part.count):
            excess, share = excess + part.excess[i, i], share + part.share[i, i]
        if excess < 0.0 or not source.is_stated or white < 0.99 * source.usual:
            refine(source.level, excess, share * share / part.count, memory)
    if part.count == 2 and not (source.is_stated or observation.measure):
        learn_shape(rules, source, part, white)


@kernel
def learn_lasting(rules: Rules, bank: Bank, observation: Observation, source: Source, rows: int) -> None:
    """What a stated variance has beyond the white noise lasts, unless the two are too alike to tell apart."""
    model = rules.model
    source.lasting = source.most_lasting = model.unstated_error**2 * (rules.in_metres and not observation.measure)
    if source.is_stated:
        weight = min(rows * source.fixes, 2.0 * model.short_memory)
        share = min(total(leading(bank) * lanes_of(bank)[LOG_SCALE]) + math.log(source.level.value / source.usual), 0.0)
        source.log_white_share += (share - source.log_white_share) * rows / weight
        all_white = model.all_white * math.exp(-0.25 * weight * source.log_white_share**2)
        source.lasting, source.most_lasting = (
            source.usual * -math.expm1(source.log_white_share) / (1.0 + all_white),
            source.usual,
        )
        source.lasting *= not (observation.noise_pooled or observation.measure)


@kernel
def lasting_error(rules: Rules, bank: Bank) -> tuple[float, float]:
    """The variance that the best of the sensors in use leaves, and the most that may be put down to them."""
    least, most = math.inf, 0.0
    for index in range(SOURCES):
        source = source_in(bank, index)
        if source.sensor and source.idle < rules.model.short_memory:
            least, most = min(least, source.lasting), max(most, source.most_lasting)
    return (least if least < math.inf else 0.0), most
