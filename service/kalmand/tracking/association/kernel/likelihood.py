"""How likely a detection is to be a target's.

Its residual is a mixture of sixteen Gaussians. Four take the target's own covariance, scaled. The others add a
surprise: an unforeseen velocity, on a ladder of speeds that reaches from far below the noise to the spacing of the
detections. Each sensor learns the mixture's weights, for each stage of a track's life, by expectation and maximisation.
So no scale is assumed, and neither noise nor a filter's tuning has to be right.
"""

import math

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LANES, Lanes, exp, lanes_at, maximum, minimum, same, sqrt, total
from kalmand.jit.memory import address_of, vector
from kalmand.tracking.association.kernel.scan import (
    KNOWN,
    NEAREST,
    SIGHTED,
    TENTATIVE,
    YOUNG,
    Detection,
    Scan,
    Target,
    count,
    detection_in,
    learned_at,
    model_of,
    rate,
    settings_at,
    target_in,
)
from kalmand.tracking.association.kernel.space.points import is_sound, offset, residual, variance_of
from kalmand.tracking.scanners import STAGES, Traits

_FACTORS = (0.1, 0.35, 1.0, 3.0)
_SCALED = len(_FACTORS)
_RUNGS = LANES - _SCALED
Ladder = tuple[Lanes, Lanes]
"""For each Gaussian: the factor on the target's covariance, and the squared speed of the surprise."""


@kernel
def slide_ladder(scan: Scan) -> None:
    """By whole rungs, so that what has been learned of each speed stays with it."""
    learned, model = learned_at(scan.learned), model_of(scan)
    if not learned.spacing.chances:
        return
    wanted = min(math.exp(learned.spacing.events / learned.spacing.chances), settings_at(scan.settings).fastest)
    learned.top_speed = learned.top_speed or wanted
    rungs = int(math.log(wanted / learned.top_speed) / math.log(model.rung))
    learned.top_speed *= model.rung**rungs
    for stage in range(STAGES):
        counts = learned.surprises[stage]
        for k in range(_RUNGS if rungs else 0):
            to = _SCALED + (k if rungs > 0 else _RUNGS - 1 - k)
            counts[to] = counts[to + rungs] if _SCALED <= to + rungs < LANES else 0.0


@kernel
def usual_speed(scan: Scan) -> float:
    """The geometric mean over the known tracks, with what noise adds to a step. Infinite if there is none."""
    logs, tracks = 0.0, 0
    for index in range(scan.track_count):
        target = target_in(scan, index)
        point = target.point
        if is_sound(point) and target.span:
            blur = (variance_of(scan.level, point) + scan.noise) / target.span**2
            logs, tracks = logs + math.sqrt(point.velocity[0] ** 2 + point.velocity[1] ** 2 + blur + 1e-150), tracks + 1
    return logs / tracks if tracks else math.inf


@kernel
def ladder_of(scan: Scan) -> Ladder:
    """Also sets the scan's weights. A track's surprises are expected to be like the steps of new targets."""
    learned, model, factors, speeds = learned_at(scan.learned), model_of(scan), vector(LANES), vector(LANES)
    for k in range(LANES):
        factors[k] = _FACTORS[k] if k < _SCALED else 1.0
        speeds[k] = 0.0 if k < _SCALED else learned.top_speed * model.rung ** (k + 1 - LANES)
    usual, weights = usual_speed(scan), lanes_at(address_of(scan.surprises))
    speed = lanes_at(address_of(speeds))[0]
    scan.usual_speed = usual
    plausible = 1.0 / (1.0 + speed * speed * (1.0 / (model.beyond_usual * usual) ** 2))
    for stage in range(STAGES):
        surprises = model.surprises[0] if stage == KNOWN else 0.4 if stage == YOUNG else _RUNGS / (_RUNGS + 1.0)
        for k in range(LANES):
            like_steps = scan.surprises[SIGHTED, k] if stage > SIGHTED else 1.0 / _RUNGS
            size = like_steps + model.any_surprise * (1.0 / _RUNGS - like_steps)
            guess = (1.0 - surprises) * (0.1 + 0.6 * (k == 2)) if k < _SCALED else surprises * size
            scan.surprises[stage, k] = learned.surprises[stage, k] + model.surprises[1] * guess
        if stage > SIGHTED:
            weights[stage] *= plausible
        weights[stage] *= 1.0 / total(weights[stage])
    return lanes_at(address_of(factors))[0], speed * speed


@kernel
def gaussians(scan: Scan, ladder: Ladder, target: Target, found: Detection, stays: bool) -> tuple[Lanes, float]:
    """Each Gaussian's part of the density, as a level one; and the probability of a larger residual."""
    a, b, model, (x, y, z) = target.point, found.point, model_of(scan), residual(scan.kind, found.point, target.point)
    own, noise, stage = ladder[0], 1.0 + ladder[0] * target.leverage, SIGHTED if stays else target.stage
    if stays:
        (x, y), own, noise = offset(scan.kind, b, triple(target.last)), same(0.0), 1.0 + ladder[0]
    span = target.span if target.stage > TENTATIVE else abs(target.span + b.t - a.t)
    added = ladder[1] * (0.0 if target.is_held else span * span) + (target.spread + 1e-20 * (x * x + y * y) + 1e-100)
    # S = L D Lᵀ, one axis after another.
    xx = own * a.xx + noise * b.xx + added
    inverse = 1.0 / xx
    squared, determinant, xz = x * x * inverse, 2.0 * math.pi * xx, own * a.xz + noise * b.xz
    zz, rest = own * a.zz + noise * b.zz + added - xz * xz * inverse, z - xz * inverse * x
    if scan.level == 2:
        xy = own * a.xy + noise * b.xy
        yy, across = maximum(own * a.yy + noise * b.yy + added - xy * xy * inverse, 1e-12 * xx), y - xy * inverse * x
        yz, inverse = own * a.yz + noise * b.yz - xy * xz * inverse, 1.0 / yy
        squared, determinant = squared + across * across * inverse, determinant * yy * (2.0 * math.pi)
        zz, rest = zz - yz * yz * inverse, rest - yz * inverse * across
    if not math.isnan(z):
        zz = maximum(zz, 1e-12 * added)
        room = maximum(same(found.height_room**2), 2.0 * math.pi * zz)  # clutter is no thinner than a target
        squared, determinant = squared + rest * rest / zz, determinant * (2.0 * math.pi * zz) / room
    tails = lanes_at(address_of(scan.surprises))[stage] * exp(-0.5 * minimum(squared, same(1e3)))
    if stays:  # with no course to bear it out, a step is no likelier to be long than a surprise is
        tails *= 1.0 / (1.0 + ladder[1] * (1.0 / (model.beyond_usual * scan.usual_speed) ** 2))
    parts = tails / sqrt(determinant)
    if a.traits.rate_variance and b.traits.rate_variance:
        variance = (
            own * a.traits.rate_variance
            + b.traits.rate_variance
            + ladder[1] * (0.1 if target.stage == SIGHTED else 1.0)
        )
        alike = exp(-0.5 * (a.traits.rate - b.traits.rate) ** 2 / variance) / sqrt(2.0 * math.pi * variance)
        parts *= model.odd_trait + (1.0 - model.odd_trait) * scan.rate_room * alike
    return parts, total(tails)


@kernel
def densities(scan: Scan, ladder: Ladder, target: Target, found: Detection) -> tuple[Lanes, float, float]:
    """As `gaussians`, and the density if it has no course."""
    parts, tail = gaussians(scan, ladder, target, found, False)
    if not target.may_stay:
        return parts, tail, 0.0
    aimless = rate(learned_at(scan.learned).aimless, model_of(scan).aimless)
    steps, other_tail = gaussians(scan, ladder, target, found, True)
    return (1.0 - aimless) * parts, tail + aimless * (other_tail - tail), aimless * total(steps)


@inline
def trait_odds(scan: Scan, ours: Traits, theirs: Traits) -> float:
    """How much likelier a detection's size and class are for this target than for any."""
    model, odds = model_of(scan), 1.0
    for a in range(3):
        if ours.size[a] and theirs.size[a]:
            squared = math.log(ours.size[a] / theirs.size[a]) ** 2
            narrow, wide = model.size_error[0], model.size_error[1]
            alike = wide / narrow * math.exp(-0.5 * squared * (narrow**-2 - wide**-2))
            odds *= model.odd_trait + (1.0 - model.odd_trait) * alike
    if ours.label and theirs.label and ours.label != theirs.label:
        odds *= model.odd_trait**2
    return odds


@kernel
def weigh(scan: Scan, ladder: Ladder, index: int) -> None:
    """The odds of each of its candidates, against the detection's being clutter, a new target or another's extra."""
    target = target_in(scan, index)
    chance = target.existence * target.visible * scan.detection_probability
    target.missed, target.taken = 1.0 - chance * target.looked, -1
    for k in range(NEAREST):
        target.weights[k] = target.claims[k] = target.densities[k] = 0.0
        if target.candidates[k] >= 0:
            found = detection_in(scan, target.candidates[k])
            parts, tail, aimless = densities(scan, ladder, target, found)
            if scan.is_partial and target.stage <= TENTATIVE and found.is_foreseen:
                tail = 0.0  # a run of bearings is always sharper than a track, and is most likely that track's
            found.is_foreseen |= target.stage > TENTATIVE and tail > model_of(scan).surprises[0]
            if tail > settings_at(scan.settings).outside_gate * model_of(scan).surprises[0]:
                density = (total(parts) + aimless) * trait_odds(scan, target.point.traits, found.point.traits)
                extras = max(found.extras - found.parent_extras * (found.parent == index), 0.0)  # none without a first
                target.weights[k] = min(chance * density / (found.clutter / found.score_odds + extras), 1e12)
                target.densities[k] = density
        target.gains[k] = math.log(target.weights[k] / target.missed) if target.weights[k] > 0.0 else -1.0


@kernel
def learn_surprises(scan: Scan, ladder: Ladder) -> None:
    counts, new, memory = (
        lanes_at(address_of(learned_at(scan.learned).surprises)),
        lanes_at(address_of(scan.counted)),
        model_of(scan).memory,
    )
    for stage in range(STAGES):
        new[stage] = same(0.0)
    for index in range(scan.target_count):
        target = target_in(scan, index)
        for k in range(NEAREST if is_sound(target.point) else 0):
            if target.weights[k] > 0.02:
                parts, _, aimless = densities(scan, ladder, target, detection_in(scan, target.candidates[k]))
                share = target.weights[k] / (total(parts) + aimless)
                new[target.stage] += parts * share
                if target.stage == TENTATIVE:
                    count(learned_at(scan.learned).aimless, aimless * share, target.weights[k], memory)
    for stage in range(STAGES):
        counts[stage] = (counts[stage] + new[stage]) * (memory / (memory + total(new[stage])))
