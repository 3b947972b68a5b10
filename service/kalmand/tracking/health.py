"""The verdict on each sensor, from the evidence in its record. docs/sensor-health.md has the rules in words."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.tracking.kernel import reporting
from kalmand.tracking.kernel.layout import ALIGNED, AZIMUTH_OFFSET, CLOCK_OFFSET, RANGE_OFFSET
from kalmand.tracking.kernel_tables import CROSSED, RETIRED, variances_of
from kalmand.tracking.profile import Profile
from kalmand.tracking.results import Floats, Results
from kalmand_protocols import STATUS_NAMES, EventKind, Message
from kalmand_protocols.vocabulary import HEALTHS

Mask = NDArray[np.bool_]
HEALTHY, SILENT, BLIND, NOISY, MISALIGNED, CLOCK, FAILED = range(len(HEALTHS))
_SILENCES, _EMPTY_LOOKS, _LEAST_HITS, _LEAST_SAMPLES, _TURNS = 5.0, 5.0, 2.5, 20, 4
# In pairs: from which a fault is declared, and down to which it then lasts.
_NOISE, _ZIGZAG, _OFFSET = (2.0 * math.log(3.0), 2.0 * math.log(2.0)), (0.6, 0.5), (3.0, 1.5)
_STANDS_OUT = 1.8
"""How many times another sensor's offset the culprit's must be, where none was seen to change."""


def judge(profile: Profile) -> tuple[NDArray[np.int64], Mask]:
    """Each sensor's place in `HEALTHS`, and whether it is one of those that disagree while none can be blamed."""
    records, options = profile.sensors.records[: len(profile.sensors.names)], profile.plan.settings.sensor_health
    conduct, clock = records["conduct"], records["clock"]
    was, silence = conduct["verdict"], float(profile.table["clock"]) - conduct["heard"]
    has_rhythm = conduct["silences"] > 3
    is_silent = has_rhythm & (silence > np.maximum(_SILENCES * conduct["longest_silence"], options.declare_after))
    is_blind = (conduct["empty_looks"] >= _EMPTY_LOOKS) & (conduct["usual_hits"] >= _LEAST_HITS)
    lasts = (was == NOISY).astype(np.intp)
    is_noisy = (conduct["log_excess"] > np.take(_NOISE, lasts)) & (conduct["zigzag"] > np.take(_ZIGZAG, lasts))
    is_noisy &= conduct["samples"] > _LEAST_SAMPLES
    has_stepped = (clock["step"] != 0) & ((clock["turns_stepped"] >= _TURNS) | records["scans"])

    onsets = np.where(conduct["was_first"], conduct["onset"], -np.inf)
    changed = conduct["was_first"] & (onsets == onsets.max(initial=-np.inf))
    size, excused = _offset_sizes(records), _any_other(is_noisy | has_stepped | (was == MISALIGNED))
    is_compared = (records["offsets"]["comparisons"] > 0) | np.isin(np.arange(len(size)), profile.alignment.sensors)
    stands_out = size > _STANDS_OUT * size[is_compared].min(initial=np.inf)
    is_culprit = stands_out & (changed | ~(excused | _any_other(changed & (size > _OFFSET[1]))))
    is_misaligned = np.where(was == MISALIGNED, size > _OFFSET[1], is_culprit & (size > _OFFSET[0]))
    has_failed = records["health"]["failed"] & ~_any_other(is_noisy | has_stepped | is_misaligned | changed)
    faults = [is_silent, is_blind, has_stepped, is_noisy, is_misaligned, has_failed]
    verdicts = np.select(faults, [SILENT, BLIND, CLOCK, NOISY, MISALIGNED, FAILED])
    is_judged = options.enabled & np.array([name not in (RETIRED, CROSSED) for name in profile.sensors.names], np.bool_)
    return verdicts * is_judged, (size > _OFFSET[1]) & (np.sort(size)[-2:].sum() > _OFFSET[0]) & ~is_misaligned.any()


def _any_other(mask: Mask) -> Mask:
    return np.asarray(mask.sum() > mask)


def _offset_sizes(records: NDArray[np.void]) -> Floats:
    """In standard deviations of the sensor's noise."""
    measured = np.exp(records["conduct"]["log_scatter"]) * (records["conduct"]["zigzag"] > _ZIGZAG[1])[:, np.newaxis]
    variance, offsets, rows = (
        np.maximum(variances_of(records)[:, :3], measured),
        records["alignment"],
        np.arange(len(records)),
    )
    along, around = (variance[rows, records[name].clip(0, 2)] for name in ("range_at", "azimuth_at"))
    shift = np.square(offsets[:, [0, 1, RANGE_OFFSET]]).sum(axis=1)
    return np.asarray(np.sqrt(shift / along + offsets[:, AZIMUTH_OFFSET] ** 2 / around))


def announce_changes(profile: Profile, results: Results) -> None:
    verdicts, was = judge(profile)[0], profile.sensors.records["conduct"]["verdict"][: len(profile.sensors.names)]
    if len(changed := np.flatnonzero(verdicts != was)):
        rows, clocks = np.zeros((len(changed), reporting.EVENT_WIDTH)), profile.sensors.records["clock"]
        rows[:, reporting.ROW], rows[:, reporting.TIME] = len(HEALTHS), clocks["latest"][clocks["serial"].argmax()]
        rows[:, reporting.KIND], rows[:, reporting.SINCE] = EventKind.SENSOR_HEALTH, np.nan
        rows[:, reporting.SENSOR], rows[:, reporting.OTHER], was[:] = changed, verdicts[changed], verdicts
        profile.table["event_counts"][EventKind.SENSOR_HEALTH] += len(changed)
        results.add("events", [*HEALTHS, ""], rows)


def offsets_of(sensor: np.void) -> dict[str, float]:
    """What is taken off its positions, and added to its stamps. Nothing is taken off a height."""
    offsets = dict(zip(ALIGNED, sensor["alignment"].tolist(), strict=True)) | {"z": 0.0}
    return offsets | {"clock": float(sensor["alignment"][CLOCK_OFFSET] - sensor["clock"]["step"])}


def describe(profile: Profile) -> list[Message]:
    described, (verdicts, disputed) = [], judge(profile)
    for name, record, verdict, is_disputed in zip(
        profile.sensors.names, profile.sensors.records, verdicts, disputed, strict=False
    ):
        if name == CROSSED:
            continue
        own, conduct = profile.plan.sensor(name), record["conduct"]
        scatter = conduct["log_scatter"][: record["size"]].tolist()
        described.append(
            {
                "profile": profile.plan.name,
                "name": name,
                "sigma": np.sqrt(variances_of(record)[: record["size"]]).tolist(),
                "measures": own.measures or (None if own.model.measure else []),
                "failed": bool(record["health"]["failed"]),
                "offsets": offsets_of(record),
                "health": HEALTHS[verdict],
                "disputed": bool(is_disputed),
                "rows": dict(zip(STATUS_NAMES, conduct["rows"].tolist(), strict=False)),
                "silence": float(profile.table["clock"] - conduct["heard"]),
                "mean_nis": float(conduct["mean_nis"]) if conduct["judged"] else None,
                "measured_sigma": [math.exp(0.5 * each) if each else None for each in scatter],
            }
        )
    return described
