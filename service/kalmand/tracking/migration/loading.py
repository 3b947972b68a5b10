"""Putting a record of tracks into a profile, whatever layout it was written from.

- The same layout: the tracks are copied, and go on bit for bit.
- The same filter in another ring: each oldest estimate is copied, and the later measurements are filtered again.
- Another filter: nothing of the old one is read. The stored measurements alone are filtered again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.tracking import inspection
from kalmand.tracking.kernel import refiltering
from kalmand.tracking.kernel.layout import FIRST, HAS_POSITION, SUSPECTED, UNGATED
from kalmand.tracking.migration.columns import assign, entry_counts, entry_owners, entry_places, leaves, pin_parts
from kalmand.tracking.migration.compatibility import fit_of
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats
from kalmand_protocols import Message

Mask = NDArray[np.bool_]
_OF_THE_FILTER = ("maneuvering", "detector", "resting", "conflicted", "agreement")
_UNJUDGED = 3
"""How many measurements a new filter needs before it can tell a wild one."""


@dataclass(frozen=True)
class OldestEstimates:
    """As the old filter published them, for tracks that their stored measurements cannot start."""

    names: tuple[str, ...]
    state: Floats
    cov: Floats


def load_tracks(
    profile: Profile, slots: Slots, record: Message, fit: Message, oldest: OldestEstimates | None = None
) -> None:
    """`fit` is that of the profile that wrote the record. Raises `ValueError` for a record that makes no sense."""
    tracks, entries, now = profile.tracks(), record["entries"], fit_of(profile.plan)
    assign(tracks, slots, record["track"])
    # Kernels index with these, unchecked.
    _check_range(tracks["count"][slots], 1, fit["history"])
    _check_range(tracks["behind"][slots], 0, fit["history"])
    _check_range(tracks["views"]["sensor"][slots], 0, len(profile.sensors.names))
    _check_range(entries["entry.sensor"], 0, len(profile.sensors.names) - 1)
    tracks["live"][slots] = True
    profile.has_sizes |= bool(tracks["size"][slots].any())
    profile.table.set(tracks=profile.storage.address, live=len(profile))
    is_alike = all(fit[key] == now[key] for key in ("filter", "model", "states")) and _has_own_estimates(
        profile, record
    )
    is_afresh = np.full(len(slots), not is_alike) | record.get("has_retired", False)
    if is_afresh.any() or any(fit.get(key) != value for key, value in now.items()):
        _refilter(profile, slots, record, fit, is_afresh, oldest)
    else:
        _copy(profile, slots, record)


def _check_range(values: NDArray[Any], least: int, most: int) -> None:
    if values.min() < least or values.max() > most:
        raise ValueError("a count is out of range")


def _has_own_estimates(profile: Profile, record: Message) -> bool:
    """Whether the stored estimates have just the parts of the running filter's, by name and shape."""

    def shapes(columns: Any, axes: int, prefix: str = "") -> dict[str, tuple[int, ...]]:
        return {name: column.shape[axes:] for name, column in columns if name.startswith(prefix)}

    rows = profile.storage.rows()
    working = shapes(leaves(rows["estimates"]), 2) if profile.plan.spacing else {}
    in_entries = shapes(leaves(rows["entries"]), 2, "estimate.")
    return (working, in_entries) == (
        shapes(record.get("estimates", {}).items(), 2),
        shapes(record["entries"].items(), 1, "estimate."),
    )


def _copy(profile: Profile, slots: Slots, record: Message) -> None:
    rows = profile.storage.rows()
    tracks, window = rows["track"], rows["residuals"].shape[1]
    _check_range(tracks["residuals"]["count"][slots], 0, window)
    _check_range(tracks["behind"][slots], 0, max(profile.plan.spacing - 1, 0))
    tracks["residuals"]["head"][slots] = tracks["residuals"]["count"][slots] % window
    rows["residuals"][slots] = record["residuals"]
    if profile.plan.spacing:
        assign(rows["estimates"], slots, record["estimates"])
    assign(rows["entries"], entry_places(profile, slots, record["track"]), record["entries"])
    if len(record["refined"]):
        pins = np.zeros((len(record["refined"]), profile.pins.shape[1]))
        for name, part in pin_parts(profile).items():
            pins[:, part] = record["refinements"][name]
        tracks["pin"][slots[record["refined"]]] = len(profile.pins) + 1 + np.arange(len(pins))
        profile.pins = np.vstack([profile.pins, pins])
        inspection.prepare_refinement(profile)


def _refilter(
    profile: Profile, slots: Slots, record: Message, fit: Message, is_afresh: Mask, oldest: OldestEstimates | None
) -> None:
    rows, (owner, index) = profile.storage.rows(), entry_owners(record["track"])
    entries = _entries(profile, record["entries"], len(owner))
    header, afresh = entries["entry"], is_afresh[owner]
    newer = record["track"]["count"][owner] - 1 - index
    header["final"] |= (newer >= profile.plan.settings.lag) | (fit["lag"] == 0)
    # The new filter takes what the old one took, since a few measurements are too few to judge by.
    header["kind"][afresh & header["used"]] |= UNGATED
    header["kind"][afresh] &= ~np.uint8(SUSPECTED)
    header["boosted"][afresh] = False

    is_kept, is_seeded = _choose(profile, entries, record["track"], can_seed=oldest is not None)
    for name in _OF_THE_FILTER:
        rows["track"][name][slots[is_afresh]] = 0
    if profile.plan.spacing and not is_afresh.all():
        assign(rows["estimates"][:, 0], slots, {name: part[:, 1] for name, part in record["estimates"].items()})
    starts = np.where(is_afresh, np.where(is_seeded, refiltering.SEEDED, refiltering.AFRESH), refiltering.AS_STORED)
    is_kept |= ~afresh
    kept, counts = entries[is_kept], np.bincount(owner[is_kept], minlength=len(slots))
    seeds = _seeds(profile, oldest, np.flatnonzero(starts == refiltering.SEEDED))
    refiltering.rebuild_tracks()(profile.table.address, slots, counts, starts, kept.ctypes.data, *seeds)


def _entries(profile: Profile, stored: Message, count: int) -> NDArray[Any]:
    """In the profile's layout, which may have room for more components or fewer."""
    entries = np.zeros(count, profile.storage.dtype["entries"].base)
    assign(entries, slice(None), stored)
    for name, absent in (("z", np.nan), ("variance", 1.0), ("covariances", 0.0)):
        width = min(entries[name].shape[1], stored[name].shape[1])
        entries[name], entries[name][:, :width] = absent, stored[name][:, :width]
    sensors = profile.sensors.records[["measure", "size"]][entries["entry"]["sensor"]]
    most = np.where(
        sensors["measure"], sensors["size"], profile.plan.filter.motion.size
    )  # a model may have no velocity
    entries["z"][np.arange(entries["z"].shape[1]) >= most[:, np.newaxis]] = np.nan
    return entries


def _choose(profile: Profile, entries: NDArray[Any], track: Message, can_seed: bool) -> tuple[Mask, Mask]:
    """The entries that a new filter is to take, and the tracks that must start from their oldest estimate."""
    header, (owner, index), counts = entries["entry"], entry_owners(track), entry_counts(track)
    heads, is_jump = np.cumsum(counts) - counts, index == track["count"][owner]

    def first(mask: Mask, otherwise: Any) -> Slots:
        found = np.minimum.reduceat(np.where(mask & ~is_jump, index, counts.max()), heads)
        return np.asarray(np.where(found < counts.max(), found, otherwise))

    has_position = header["used"] & (header["kind"] & HAS_POSITION != 0)
    can_start = has_position & ~profile.sensors.records["is_partial"][header["sensor"]]
    if profile.plan.filter.motion.own_prior:  # it holds only where the track began
        can_start &= header["kind"] & FIRST != 0
    is_seeded = can_seed & (first(can_start, counts) == counts)
    start = np.where(is_seeded, 0, first(can_start, first(has_position, 0)))[owner]
    is_judged = header["used"] | is_seeded[owner] | (index >= start + _UNJUDGED)
    return (index == start) | ((index > start) & is_judged & ~np.isnan(entries["z"]).all(axis=1)), is_seeded


def _seeds(profile: Profile, oldest: OldestEstimates | None, which: Slots) -> tuple[Floats, Floats]:
    """The model's prior stands in for the states that the old filter did not have."""
    motion, names = profile.plan.filter.motion, profile.plan.names
    x, P = (np.repeat([part], len(which), axis=0).astype(float) for part in (motion.prior_mean, motion.prior_cov))
    if oldest:
        new = np.array([place for place, name in enumerate(names) if name in oldest.names], np.int64)
        old = np.array([oldest.names.index(names[place]) for place in new], np.int64)
        x[:, new], P[:, new], P[:, :, new] = oldest.state[which][:, old], 0.0, 0.0
        P[:, new[:, np.newaxis], new] = oldest.cov[which][:, old[:, np.newaxis], old]
    return x, P
