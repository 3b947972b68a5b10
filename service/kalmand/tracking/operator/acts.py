"""An operator's corrections: joining two tracks, and saying what a target is."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kalmand.tracking.profile import Profile
from kalmand.tracking.results import Results
from kalmand_protocols import EventKind, KalmandError


def merge(profile: Profile, identity: str, into: str) -> Results:
    """The first ends, and later reports under its id go to the second."""
    storage, results = profile.storage, profile.new_results()
    ended, kept = (np.array([storage.slots[name]]) for name in (identity, into))
    profile.mention(ended, EventKind.MERGED, results, others=kept)
    aliases = {alias: into for alias, name in profile.aliases.items() if name == identity} | {identity: into}
    if _has_lost_its_target(profile, int(kept[0]), int(ended[0])):
        # The id goes on from the other's state, or it would stay lost and the target would get a third track.
        if profile.monitor:
            profile.monitor.forget(np.append(ended, kept), results)
        tracks = profile.tracks()
        for field in ("born",) if tracks["scans"][kept] else ("born", "scans", "existence"):
            tracks[field][ended], tracks[field][kept] = tracks[field][kept], tracks[field][ended]
        storage.swap_ids(identity, into)
        profile.end(kept, results)
        if "smoothed" in results.outboxes:  # these are of its own earlier path
            results.outboxes["smoothed"] = [([into], rows) for _, rows in results.outboxes["smoothed"]]
    else:
        profile.end(ended, results)
    profile.aliases |= aliases
    return results


def _has_lost_its_target(profile: Profile, slot: int, other: int) -> bool:
    tracks = profile.tracks()
    own, theirs = profile.newest("entry", np.array([slot, other]))["t"]
    their_first = profile.storage.rows()["entries"]["entry"]["t"][other, tracks["head"][other]]
    return bool(own < theirs and (tracks["coasting"][slot] or own < their_first))


def merge_away(profile: Profile, identity: str, into: str) -> Results:
    """For a cluster, where `into` lives in another partition."""
    slots, results = np.array([profile.storage.slots[identity]]), profile.new_results()
    profile.mention(slots, EventKind.MERGED, results, others=slots)
    results.outboxes["events"] = [([identity, into], rows) for _, rows in results.outboxes["events"]]
    profile.end(slots, results)
    return results


def annotate(profile: Profile, identity: str, attributes: Mapping[str, Any]) -> Results:
    results, limits = profile.new_results(), profile.plan.limits
    if not profile.attributes.annotate(identity, attributes, newest_time(profile, identity), results.changes):
        raise KalmandError(
            f"attributes must be text, finite numbers, booleans or nil, under keys that are not empty; a track has at "
            f"most {limits.attributes} (limits.attributes), of {limits.attribute_length} characters "
            "(limits.attribute_length)"
        )
    return results


def newest_time(profile: Profile, identity: str) -> float:
    return float(profile.newest("entry", np.array([profile.storage.slots[identity]]))["t"][0])
