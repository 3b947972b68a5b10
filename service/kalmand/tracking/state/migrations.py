"""Tracks of format 1, as they are kept now.

Its `auto` had another model, and kept an estimate in every entry. The oldest of those seeds the new filter, which then
runs over the stored measurements and takes every one that the old filter took.
"""

import numpy as np

from kalmand.estimation.filters.auto.sensors.noise import POOLED_WEIGHT
from kalmand.tracking.kernel import refiltering
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats
from kalmand_protocols import Message

# Places in a bank's `scales`.
_ALONG, _ACROSS, _R, _INTERVAL, _POSITIONS, _UNAIMED = 0, 1, 2, 3, 19, 20
_SETTLED = 8


def has_first_auto(fit: Message) -> bool:
    return any(name.endswith("_scales") for name in fit["estimate"])


def refilter(profile: Profile, slots: Slots, entries: Message) -> None:
    """`entries` are the stored columns, of which all but the estimates are in place."""
    axes, tracks = profile.plan.axes, profile.tracks()[slots]
    sizes = tracks["count"].astype(np.int64) + tracks["jumped"]
    oldest = np.cumsum(sizes) - sizes
    x, P = np.zeros((len(slots), 3 * axes)), np.zeros((len(slots), 3 * axes, 3 * axes))
    banks = {
        name: {
            part: entries[f"estimate.{name}_{part}"][oldest]
            for part in ("scales", "probabilities", "means", "covariances")
        }
        for name in ("line", "plane", "height")
        if f"estimate.{name}_scales" in entries
    }
    for name, bank in banks.items():
        own = [2] if name == "height" else list(range(min(axes, 2)))
        states = np.array([order * axes + axis for order in range(3) for axis in own])
        x[:, states], P[:, states[:, None], states] = _moments(bank)
        for rate in states[len(own) : 2 * len(own)]:
            P[bank["scales"][:, _UNAIMED] > 0, rate, rate] = profile.plan.filter.motion.prior_cov[rate, rate]
    refiltering.seed_tracks()(profile.table.address, slots, x, P)
    for name, bank in banks.items():
        stored, known = bank["scales"], bank["scales"][:, _POSITIONS] > 1
        seeded = profile.storage.rows()["estimates"][name][:, 1]
        scales, first, own = seeded["scales"], seeded["places"][:, 0]["white"], slots[known]
        for field, place in (("along", _ALONG), ("across", _ACROSS), ("r", _R), ("interval", _INTERVAL)):
            scales[field][own] = stored[known, place]
        scales["stated"][own] = np.where(scales["stated"][own] > 0, stored[known, _R], 0.0)
        scales["fixes"][own], scales["unscaled"][own] = np.minimum(stored[known, _POSITIONS], _SETTLED), False
        first["value"][own], first["weight"][own] = stored[known, _R], POOLED_WEIGHT
    refiltering.refilter_tracks()(profile.table.address, slots, False)


def _moments(bank: dict[str, Floats]) -> tuple[Floats, Floats]:
    """Over the four modes, which are the last axis."""
    weights, means = bank["probabilities"][:, None], bank["means"]
    mean, (row, column) = (weights * means).sum(axis=2), np.tril_indices(means.shape[1])
    apart, P = means - mean[..., None], np.empty((*mean.shape, mean.shape[1]))
    P[:, row, column] = P[:, column, row] = (weights * (bank["covariances"] + apart[:, row] * apart[:, column])).sum(2)
    return mean, P


def give_existence(profile: Profile, slots: Slots) -> None:
    """Format 1 counted a track's hits and misses, and let only the sensor that saw it last miss it."""
    tracks = profile.tracks()
    made = slots[tracks["scans"][slots] > 0]
    tracks["existence"][slots] = 1.0
    tracks["existence"][made] = np.where(tracks["tentative"][made], 0.5, 0.99)
    tracks["hits"][made] = np.maximum(tracks["hits"][made], np.minimum(tracks["updates"][made], 10_000))
    tracks["views"]["sensor"][made, 0] = profile.newest("entry", made)["sensor"] + 1
    tracks["views"]["visible"][made, 0] = 1.0
