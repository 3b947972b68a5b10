"""One Kalman filter over the offsets of all of a profile's sensors, run every few scans.

An offset is either about as small as the sensor's noise, or far larger. The small ones are followed from the targets
that sensors share. For a large one, which gives each sensor tracks of its own, whole sets of tracks are matched, and
the offsets are let go only when that explains them far better.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kalmand.tracking.association.alignment.causes import simplest
from kalmand.tracking.association.alignment.comparing import Sightings, pair_up, read_sightings, shift_of
from kalmand.tracking.association.alignment.matching import Pairs, best_match, judged
from kalmand.tracking.kernel import refiltering
from kalmand.tracking.kernel.layout import ALIGNED
from kalmand.tracking.kernel.sensors.sensor_conduct import MENDS
from kalmand.tracking.kernel_tables import variances_of
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats, Results
from kalmand.tracking.scanners import Alignment
from kalmand_protocols import EventKind

_MOST_SENSORS, _SOONEST, _LATEST = 12, 4, 32
_ODDS_TO_LET_GO, _FITS, _DRIFT = 7.0, 11.0, 0.02
_LARGE = 3.0
"""In σ of the noise: an offset that moves a sensor's detections this far is announced."""
_WIDE_AZIMUTH, _WIDE_CLOCK = 2.5, 1.0  # degrees, seconds


def align_if_due(profile: Profile, sensor: int, results: Results) -> None:
    learned, plan = profile.scanners[sensor].learned[0], profile.plan
    waited = learned["scans"] - learned["aligned_at"]
    if len(profile.sensors.names) < 2 or waited < _SOONEST or not len(profile):
        return
    changed = _changed(profile, learned["t"])
    if waited < learned["align_after"] and not changed.any():
        return
    learned["aligned_at"], learned["align_after"] = learned["scans"], min(waited + 1, _LATEST)
    if plan.axes < 2 or len(plan.names) < 2 * plan.axes or profile.sensors.records["is_partial"][sensor]:
        return
    seen = read_sightings(profile)
    small, large = _admit(profile, seen, changed)
    state = profile.alignment
    if sensor not in state.sensors or len(state.sensors) < 2:
        return
    state.covariance += np.diag((_DRIFT * small.ravel()) ** 2)
    loosened = changed[state.sensors] if changed.any() else ~state.is_widened | (state.sensors == sensor)
    widest = state.covariance + np.diag((large * loosened[:, None]).ravel() ** 2)
    since = learned["t"] - min(waited, _SOONEST) * learned["interval"]
    pairs = pair_up(seen, sensor, since, learned["scans"] // _SOONEST, state.sensors, widest, plan.geodetic)
    pairs = replace(pairs, gap=pairs.gap - pairs.H @ state.withheld.ravel())
    squares = judged(pairs.gap, pairs.H @ state.covariance @ pairs.H.swapaxes(1, 2) + pairs.noise)[0]
    chosen = np.flatnonzero(pairs.is_one_track & (squares < _FITS))
    if len(chosen) < len(squares) or squares.sum() > 4.0 * len(squares):
        (odds, matched), (usual_odds, _) = best_match(pairs, widest), best_match(pairs, state.covariance)
        if odds > usual_odds + _ODDS_TO_LET_GO:
            state.covariance, chosen, learned["align_after"] = widest, matched, _SOONEST
            state.is_widened |= loosened
    if len(chosen):
        applied = profile.sensors.records["alignment"][state.sensors]
        offsets = estimate = applied + state.withheld + _update(state, pairs.where(chosen))
        if state.is_widened.any():
            offsets = simplest(estimate, state.covariance, small, large * state.is_widened[:, None])
        state.withheld = estimate - offsets
        _correct(profile, offsets - applied, seen, results)


def _changed(profile: Profile, t: float) -> NDArray[np.bool_]:
    """For each sensor: it was lately the first to stop fitting the tracks."""
    conduct = profile.sensors.records["conduct"][: len(profile.sensors.names)]
    return np.asarray(conduct["was_first"] & (np.abs(t - conduct["onset"]) < MENDS * conduct["revisit"]))


def _admit(profile: Profile, seen: Sightings, changed: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Take new sensors into the filter. Returns how large each offset may be, if it is small and if it is not."""
    state, records, width = profile.alignment, profile.sensors.records, len(ALIGNED)
    new = np.setdiff1d(seen.sensor, state.sensors)[: _MOST_SENSORS - len(state.sensors)]
    state.sensors, state.is_widened = (
        np.append(state.sensors, new),
        np.append(state.is_widened, np.zeros(len(new), bool)),
    )
    small, large = np.zeros((2, len(state.sensors), width))
    for place, sensor in enumerate(state.sensors.tolist()):
        own, record = seen.sensor == sensor, records[sensor]
        settings = profile.plan.sensors.get(profile.sensors.names[sensor], profile.plan.default_sensor).settings
        # Targets that report their own positions are the reference, unless another is named.
        is_trusted = sensor not in profile.scanners and not record["measure"] and not records["reference"].any()
        # One that has changed is not, though if others send the same ids, `offsets` sees to it.
        is_trusted &= not changed[sensor] or record["offsets"]["comparisons"] > 0
        if is_trusted or not settings.aligns or not own.any():
            continue
        sigma = np.sqrt(np.linalg.eigvalsh(seen.noise[own]).mean(axis=0))
        interval = profile.scanners[sensor].learned["interval"][0] if sensor in profile.scanners else 1.0
        clock = 0.05 * min(interval, 1.0), min(_WIDE_CLOCK, 5.0 * interval)
        small[place], large[place] = np.array(
            [[sigma[0]] * 2 + [clock[0], 0, 0], [20 * sigma[0]] * 2 + [clock[1], 0, 0]]
        )
        if record["range_at"] >= 0:
            spread = np.sqrt(variances_of(record))
            along, around = spread[record["range_at"]], spread[record["azimuth_at"]]
            small[place, :2], small[place, 3:] = 0.3 * along, (along, around)
            large[place, :2], large[place, 3:] = 5 * along, (15 * along, max(_WIDE_AZIMUTH, 5 * around))
    if len(new):
        state.withheld = np.pad(state.withheld, ((0, len(new)), (0, 0)))
        state.covariance = np.pad(state.covariance, (0, width * len(new)))
        state.covariance[-width * len(new) :, -width * len(new) :] = np.diag(small[-len(new) :].ravel() ** 2)
    return small, large


def _update(state: Alignment, pairs: Pairs) -> Floats:
    """Returns the change in the offsets."""
    n = len(pairs.gap)
    H, noise = pairs.H.reshape(2 * n, -1), np.zeros((n, 2, n, 2))
    noise[np.arange(n), :, np.arange(n)] = 1.5 * pairs.noise  # a sighting of theirs may serve again
    PH = state.covariance @ H.T
    gain = np.linalg.solve(H @ PH + noise.reshape(2 * n, -1), PH.T).T
    state.covariance -= 0.5 * (gain @ PH.T + PH @ gain.T)
    return (gain @ pairs.gap.ravel()).reshape(len(state.sensors), -1)


def _correct(profile: Profile, change: Floats, seen: Sightings, results: Results) -> None:
    state, offsets, moved = profile.alignment, profile.sensors.records["alignment"], []
    offsets[state.sensors] += change
    for sensor, own_change in zip(state.sensors.tolist(), change, strict=True):
        own = np.flatnonzero(seen.sensor == sensor)
        if len(own) and _in_sigmas(seen, own, own_change) > 1.0:
            moved.append(seen.slot[own])
        if len(own) and sensor in profile.scanners:
            learned, size = profile.scanners[sensor].learned[0], _in_sigmas(seen, own, offsets[sensor])
            if size > _LARGE and not learned["is_misaligned"]:
                profile.mention(seen.slot[own[:1]], EventKind.SENSOR_MISALIGNED, results, sensor=sensor)
            learned["is_misaligned"] = size > (0.5 * _LARGE if learned["is_misaligned"] else _LARGE)
    if moved:
        refiltering.refilter_tracks()(profile.table.address, np.unique(np.concatenate(moved)))


def _in_sigmas(seen: Sightings, rows: Slots, offsets: Floats) -> float:
    return float(np.sqrt(judged(shift_of(seen.away[rows], seen.velocity[rows]) @ offsets, seen.noise[rows])[0].mean()))
