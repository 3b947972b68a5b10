"""All of an Engine's state as plain records of named columns, and back.

Nothing in them depends on how tracks lie in memory: rings are unrolled, slots and addresses are left out, and each
column goes by name. A column that a release does not know is an error; one that a snapshot lacks starts as zero.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.config import ConfigError
from kalmand.tracking import inspection
from kalmand.tracking.compatibility import check_fit, fit_of, sensor_fits
from kalmand.tracking.engine import Engine
from kalmand.tracking.kernel.reporting import PIN_BEGUN, PIN_CHART, PIN_POINT, PIN_SERIAL, PIN_TIME
from kalmand.tracking.profile import Profile, Slots
from kalmand_protocols import KalmandError, Message

__all__ = ["export_state", "restore_state"]

_BYTES_A_RECORD = 8 * 2**20
_OF_THE_LAYOUT = ("head", "live", "residuals.head", "pin")
_LEARNED = ("noise", "health")


def export_state(engine: Engine) -> Iterator[Message]:
    yield {"kind": "engine", "clock": engine.clock}
    for name, profile in engine.profiles.items():
        sensors = profile.sensors.records[: len(profile.sensors.names)]
        yield {
            "kind": "profile",
            "name": name,
            "fit": fit_of(profile.plan),
            "tracks": len(profile),
            "measurements": profile.serial,
            "named_tracks": profile.named_tracks,
            "sensors": sensor_fits(profile),
            "learned": {key: column.copy() for key, column in _leaves(sensors[list(_LEARNED)])},
        }
        slots, step = profile.storage.by_age(), max(_BYTES_A_RECORD // profile.storage.dtype.itemsize, 1)
        for first in range(0, len(slots), step):
            yield _export_tracks(profile, slots[first : first + step])


def restore_state(engine: Engine, records: Iterable[Message]) -> None:
    """Into a new Engine. Raises `ConfigError` if its configuration does not fit, and `KalmandError` for bad records."""
    profile = None
    try:
        for record in records:
            if record["kind"] == "engine":
                engine.clock = float(record["clock"])
            elif record["kind"] == "profile":
                profile = _restore_profile(engine, record)
            elif profile is not None:
                _restore_tracks(profile, record)
    except KalmandError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise KalmandError(f"the stored state is not in a form that this release knows ({error!r})") from error


def _leaves(records: NDArray[Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """A view of each plain field, by its dotted name."""
    for name in records.dtype.names or ():
        column = records[name]
        yield from _leaves(column, f"{prefix}{name}.") if column.dtype.names else [(prefix + name, column)]


def _assign(records: NDArray[Any], where: Any, columns: Message) -> None:
    leaves = dict(_leaves(records))
    for name, column in columns.items():
        leaves[name][where] = column


def _entry_places(tracks: NDArray[Any], slots: Slots, capacity: int) -> tuple[Slots, Slots]:
    """The slot and place of every stored entry, track by track, oldest first."""
    row, index = np.nonzero(np.arange(capacity) < (tracks["count"] + tracks["jumped"])[:, np.newaxis])
    return slots[row], (tracks["head"][row] + index) % capacity


def _pin_parts(profile: Profile) -> dict[str, int | slice]:
    n = profile.table["size"]
    edges = np.cumsum([PIN_POINT, n, n * n, n * n]).tolist()
    parts: dict[str, int | slice] = {
        "serial": PIN_SERIAL,
        "t": PIN_TIME,
        "begun": PIN_BEGUN,
        "chart": slice(PIN_CHART, PIN_POINT),
    }
    return parts | {name: slice(*edges[i : i + 2]) for i, name in enumerate(("state", "covariance", "gain"))}


def _export_tracks(profile: Profile, slots: Slots) -> Message:
    rows = profile.storage.rows()
    tracks, window = rows["track"][slots], rows["residuals"].shape[1]
    places = _entry_places(tracks, slots, profile.table["capacity"])
    rings = rows["residuals"][slots]
    age, heads, counts = (
        np.arange(window)[:, np.newaxis],
        *(tracks["residuals"][key][:, np.newaxis, : rings.shape[2]] for key in ("head", "count")),
    )
    unrolled = np.where(age < counts, np.take_along_axis(rings, (heads - counts + age) % window, axis=1), np.float32(0))
    pinned = np.flatnonzero(tracks["pin"])
    pins = profile.pins[tracks["pin"][pinned] - 1]
    return {
        "kind": "tracks",
        "id": profile.storage.names(slots),
        "track": {name: column for name, column in _leaves(tracks) if name not in _OF_THE_LAYOUT},
        "residuals": unrolled,
        "entries": {name: column[places] for name, column in _leaves(rows["entries"])},
        "refined": pinned,
        "refinements": {name: pins[:, part] for name, part in _pin_parts(profile).items()},
    }


def _restore_profile(engine: Engine, record: Message) -> Profile | None:
    name = record["name"]
    try:
        check_fit(name, record["fit"], engine.plans.get(name), record["sensors"])
    except ConfigError:
        if record["tracks"]:
            raise
        return None
    profile = engine.profile(name)
    profile.resume(record["measurements"], record["named_tracks"], list(record["sensors"]))
    _assign(profile.sensors.records, slice(len(record["sensors"])), record["learned"])
    return profile


def _restore_tracks(profile: Profile, record: Message) -> None:
    slots = np.array([profile.storage.claim(identity) for identity in record["id"]], np.int64)
    rows, capacity = profile.storage.rows(), profile.table["capacity"]
    tracks, window = rows["track"], rows["residuals"].shape[1]
    _assign(tracks, slots, record["track"])
    counts, samples, sensors = (
        tracks["count"][slots],
        tracks["residuals"]["count"][slots],
        record["entries"]["entry.sensor"],
    )
    # Kernels index with these, unchecked.
    for values, least, most in (
        (counts, 1, capacity - 1),
        (samples, 0, window),
        (sensors, 0, len(profile.sensors.names) - 1),
    ):
        if values.min() < least or values.max() > most:
            raise ValueError("a count is out of range")
    tracks["live"][slots], tracks["residuals"]["head"][slots] = True, samples % window
    rows["residuals"][slots] = record["residuals"]
    _assign(rows["entries"], _entry_places(tracks[slots], slots, capacity), record["entries"])
    profile.table.set(tracks=profile.storage.address, live=len(profile))
    if len(record["refined"]):
        pins = np.zeros((len(record["refined"]), profile.pins.shape[1]))
        for name, part in _pin_parts(profile).items():
            pins[:, part] = record["refinements"][name]
        tracks["pin"][slots[record["refined"]]] = len(profile.pins) + 1 + np.arange(len(pins))
        profile.pins = np.vstack([profile.pins, pins])
        inspection.prepare_refinement(profile)
