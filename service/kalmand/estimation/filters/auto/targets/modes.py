"""What the modes say together, and the scales that they stand around."""

import math

from kalmand.estimation.filters.auto.estimate import Bank, modes_at, packed
from kalmand.estimation.filters.auto.model import AGILE, REST, STEADY, SUDDEN, Rules, by_mode
from kalmand.estimation.filters.auto.targets.rows import Rows
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import Lanes, exp, lane, of, same, total, where_below, with_lane
from kalmand.jit.memory import Address, Matrix, Vector

MOVING = (1.0, 1.0, 1.0, 1.0, 0.0, 1.0)
_GENTLE, _HARD = (0.0, 1.0, 1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0, 0.0, 1.0)
_HEADING_DOUBT = 3.0
_WHITE_ENOUGH, _STANDS_OUT = 0.6, 0.3
# Of log(q · interval³ / r).
_LOWEST_LEVEL, _HIGHEST_LEVEL = -22.0, 20.0
_MOST_BACKGROUND = 3.0
_FIRST_AGE, _TIE = 4.0, 0.03


@inline
def blended(weight: Lanes, value: Lanes) -> float:
    """The weighted mean. Summing differences keeps it exact where the modes agree, however large the value."""
    first = lane(value, 0)
    return first + total(weight * (value - first))


@kernel
def combine(modes: Address, n: int, x: Vector, P: Matrix) -> None:
    """The mean and covariance over the modes, of as many leading states as x and P have."""
    probability, mean, covariance = modes_at(modes, n)
    weight = probability[0]
    for i in range(len(x)):
        x[i] = blended(weight, mean[i] if i < 2 * n else mean[i] * of(MOVING))
    for i in range(len(P)):
        share = weight if i < 2 * n else weight * of(MOVING)
        apart = (mean[i] if i < 2 * n else mean[i] * of(MOVING)) - x[i]
        for j in range(i + 1):
            other = (mean[j] if j < 2 * n else mean[j] * of(MOVING)) - x[j]
            P[i, j] = P[j, i] = total(share * covariance[packed(i, j)] + weight * apart * other)


@kernel
def heading(modes: Address, n: int) -> tuple[float, float, float]:
    """The velocity, and its square plus a multiple of its variance, by which to divide."""
    probability, mean, covariance = modes_at(modes, n)
    weight = probability[0]
    vx, vy = total(weight * mean[n]), total(weight * mean[2 * n - 1])
    dx, dy = mean[n] - vx, mean[2 * n - 1] - vy
    variance = total(weight * (covariance[packed(n, n)] + covariance[packed(2 * n - 1, 2 * n - 1)] + dx * dx + dy * dy))
    vy *= n - 1
    return vx, vy, vx * vx + vy * vy + _HEADING_DOUBT * variance + 1e-300


@kernel
def maneuver_chance(modes: Address, n: int) -> float:
    """Modes come and go on a straight course too, so a gentle one counts by how far its acceleration stands out."""
    probability, mean, covariance = modes_at(modes, n)
    squares = variance = same(1e-300)
    for a in range(2 * n, 3 * n):
        squares, variance = squares + mean[a] * mean[a], variance + covariance[packed(a, a)]
    clear = where_below(variance, 1e-200, same(0.0), squares / (squares + (_STANDS_OUT / n) * variance))
    return total(probability[0] * (clear * of(_GENTLE) + of(_HARD)))


@inline
def centre(bank: Bank) -> float:
    return math.exp(0.5 * (bank.along + bank.across))


@kernel
def response_time(bank: Bank, q: float) -> float:
    """Never under the interval: nothing quicker can be seen."""
    squared = bank.interval * bank.interval
    return math.sqrt(math.sqrt(bank.r * bank.interval / q + squared * squared)) or 1.0


@kernel
def mode_scales(rules: Rules, bank: Bank, dt: float, speed: float) -> tuple[Lanes, Lanes, Lanes]:
    """Each mode's q along the track and across it, and the time that its rates and memories are measured in."""
    model, most, sudden = rules.model, math.inf, bank.believed_q
    along, across = exp(bank.along + by_mode(model.along_level)), exp(bank.across + by_mode(model.across_level))
    along, across = along + math.exp(bank.background[0]), across + math.exp(bank.background[1])
    if rules.in_metres:
        most = (speed + model.sprint) ** 2 / max(dt, 1e-9)
        sudden = max(sudden, min(bank.suddenness.value * model.sudden_q * (1.0 + speed / model.sudden_speed), most))
    along, across = where_below(along, most, along, same(most)), where_below(across, most, across, same(most))
    along = with_lane(along, max(lane(along, SUDDEN), sudden), SUDDEN)
    across = with_lane(across, max(lane(across, SUDDEN), sudden), SUDDEN)
    T = with_lane(same(response_time(bank, centre(bank))), response_time(bank, lane(across, SUDDEN)), SUDDEN)
    return along * of(MOVING), across * of(MOVING), T


@inline
def white_share(bank: Bank) -> float:
    """Of a stated variance. A share that cannot be told from the whole is the whole."""
    return min(bank.white_share.value * max(1.0, bank.white_share.value / _WHITE_ENOUGH**2), 1.0)


@kernel
def slow_error(rules: Rules, bank: Bank) -> tuple[float, float, float]:
    """Its variance and its memory, and the share of it that is known to be there: only a rest shows it."""
    memory = rules.model.slow_memory * (1.0 if rules.in_metres else bank.interval) or 1.0
    if bank.stated:
        return bank.stated * (1.0 - white_share(bank)), memory / bank.wander.value, 1.0
    return bank.r * bank.wander.value, memory, bank.wander.weight / (bank.wander.weight + 10.0)


@kernel
def recentre(rules: Rules, bank: Bank, modes: Address, n: int) -> None:
    """Move q after a fix, until the modes are used as often as the model says. A rest says nothing of it."""
    model, probability = rules.model, modes_at(modes, n)[0][0]
    moving = 1.0 - lane(probability, REST)
    haste = 1.0 + model.q_haste * (lane(probability, AGILE) + lane(probability, SUDDEN))
    step = haste * bank.unseen / response_time(bank, centre(bank))
    step *= moving / (1.0 + step)
    bank.age = (bank.age + step) / (1.0 + lane(probability, SUDDEN))
    usual = of(MOVING) * by_mode(model.entering) / by_mode(model.leaving)
    excess = with_lane(probability - usual * (moving / total(usual)), 0.0, REST)
    along = across = total(excess * by_mode(model.along_level))
    aimed = 0.0
    if n == 2:  # without a heading, along and across cannot be told apart
        vx, vy, norm = heading(modes, n)
        across, aimed = total(excess * by_mode(model.across_level)), (vx * vx + vy * vy) / norm
    gain = step * (model.q_gain + model.q_first_gain / (bank.age + _FIRST_AGE))
    common, apart = 0.5 * (along + across), 0.5 * aimed * (along - across) - _TIE * (bank.along - bank.across)
    unit = math.log(bank.r / bank.interval**3)
    bank.along = max(min(bank.along + gain * (common + apart), unit + _HIGHEST_LEVEL), unit + _LOWEST_LEVEL)
    bank.across = max(min(bank.across + gain * (common - apart), unit + _HIGHEST_LEVEL), unit + _LOWEST_LEVEL)


@kernel
def learn_background(rules: Rules, bank: Bank, n: int, rows: Rows) -> None:
    """By the slope of the steady mode's likelihood. It lies between that mode's own level and the centre."""
    model = rules.model
    for row in range(n):
        w, share = rows.steady[row], rows.steady[2 + row]
        slope = (1.0 - share) * (min(w * w, 9.0) - 1.0) + 2.0 * share * w * bank.echo.residual[row] * math.sqrt(
            bank.echo.gain
        )
        own, least = (bank.across, model.across_level[STEADY]) if row else (bank.along, model.along_level[STEADY])
        moved = bank.background[row] + model.calm_gain * math.sqrt(1.0 - share) * rows.steady[4] * slope
        bank.background[row] = min(max(moved, own + least), own + _MOST_BACKGROUND)
