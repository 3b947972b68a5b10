"""All of an Engine's state as plain records of named columns, and back.

Nothing in them depends on how tracks lie in memory: rings are unrolled, slots and addresses are left out, and each
column goes by name. A column that a release does not know is an error; one that a snapshot lacks starts as zero.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.config import ConfigError
from kalmand.estimation.filters.auto.estimate import PLACES
from kalmand.tracking import inspection
from kalmand.tracking.compatibility import check_fit, fit_of, sensor_fits
from kalmand.tracking.engine import Engine
from kalmand.tracking.kernel.layout import ALIGNED
from kalmand.tracking.kernel.reporting import PIN_BEGUN, PIN_CHART, PIN_POINT, PIN_SERIAL, PIN_TIME
from kalmand.tracking.profile import LEARNED, Profile, Slots
from kalmand.tracking.scanners import Alignment, Scanner
from kalmand.tracking.state import annotations, migrations
from kalmand_protocols import KalmandError, Message

__all__ = ["export_state", "restore_state"]

_BYTES_A_RECORD = 8 * 2**20
_OF_THE_LAYOUT = ("head", "live", "residuals.head", "pin", "checkpoint")


def export_state(engine: Engine) -> Iterator[Message]:
    yield {"kind": "engine", "clock": engine.clock}
    yield from annotations.export_labels("homeless", "waiting", engine.homeless)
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
            "learned": {key: column.copy() for key, column in _leaves(sensors[list(LEARNED)])},
        }
        for sensor, scanner in profile.scanners.items():
            parts = {
                name: {key: column.copy() for key, column in _leaves(part)} for name, part in vars(scanner).items()
            }
            yield {"kind": "scanner", "sensor": sensor, **parts}
        if len(profile.alignment.sensors):
            yield {"kind": "alignment", **{name: part.copy() for name, part in vars(profile.alignment).items()}}
        slots, step = profile.storage.by_age(), max(_BYTES_A_RECORD // profile.storage.dtype.itemsize, 1)
        for first in range(0, len(slots), step):
            yield _export_tracks(profile, slots[first : first + step])
        yield from annotations.export_annotations(profile)


def restore_state(engine: Engine, records: Iterable[Message]) -> None:
    """Into a new Engine. Raises `ConfigError` if its configuration does not fit, and `KalmandError` for bad records."""
    profile = None
    try:
        for record in records:
            if record["kind"] == "engine":
                engine.clock = float(record["clock"])
            elif record["kind"] == "homeless":
                annotations.restore_labels(engine.homeless, record)
            elif record["kind"] == "profile":
                profile = _restore_profile(engine, record)
            elif profile is not None:
                _RESTORERS[record["kind"]](profile, record)
        for profile in engine.profiles.values():
            annotations.finish_alerts(profile)
    except KalmandError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise KalmandError(f"the stored state is not in a form that this release knows ({error!r})") from error


def _leaves(records: NDArray[Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """A view of each plain field, by its dotted name."""
    for name in records.dtype.names or ():
        column = records[name]
        yield from [(prefix + name, column)] if column.dtype.names is None else _leaves(column, f"{prefix}{name}.")


def _assign(records: NDArray[Any], where: Any, columns: Message) -> None:
    leaves = dict(_leaves(records))
    for name, column in columns.items():
        leaves[name][where] = column


def _entry_places(tracks: NDArray[Any], slots: Slots, places: int) -> tuple[Slots, Slots]:
    """The slot and place of every stored entry, track by track, oldest first."""
    row, index = np.nonzero(np.arange(places) < (tracks["behind"] + tracks["count"] + tracks["jumped"])[:, np.newaxis])
    return slots[row], (tracks["head"][row] - tracks["behind"][row] + index) % places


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
    places = _entry_places(tracks, slots, profile.plan.places)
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
        **({"estimates": _working_estimates(profile, slots)} if profile.plan.spacing else {}),
        "refined": pinned,
        "refinements": {name: pins[:, part] for name, part in _pin_parts(profile).items()},
    }


def _working_estimates(profile: Profile, slots: Slots) -> Message:
    """The newest, then the checkpoints from the oldest on; zeros for those that are not in use."""
    plan, tracks, numbers = profile.plan, profile.tracks()[slots][:, np.newaxis], np.arange(profile.plan.checkpoints)
    order = np.insert(1 + (tracks["checkpoint"] + numbers) % plan.checkpoints, 0, 0, axis=1)
    estimates = profile.storage.rows()["estimates"][slots[:, np.newaxis], order]
    estimates[:, 1:][numbers * plan.spacing >= tracks["behind"] + tracks["count"]] = 0
    return dict(_leaves(estimates))


def _restore_profile(engine: Engine, record: Message) -> Profile | None:
    name = record["name"]
    fit, plan = record["fit"], engine.plans.get(name)
    if plan and plan.spacing and migrations.has_first_auto(fit):
        fit = {**fit, "estimate": fit_of(plan)["estimate"]}
    try:
        check_fit(name, fit, plan, record["sensors"])
    except ConfigError:
        if record["tracks"]:
            raise
        return None
    profile = engine.profile(name)
    profile.resume(record["measurements"], record["named_tracks"], list(record["sensors"]))
    _assign(profile.sensors.records, slice(len(record["sensors"])), record["learned"])
    return profile


def _check_places(estimates: NDArray[Any]) -> None:
    for name, column in _leaves(estimates):
        if name.endswith("last_place") and not ((column >= 0) & (column < PLACES)).all():
            raise ValueError("a place is out of range")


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
        (tracks["behind"][slots], 0, max(profile.plan.spacing - 1, 0)),
        (tracks["views"]["sensor"][slots], 0, len(profile.sensors.names)),
        (sensors, 0, len(profile.sensors.names) - 1),
    ):
        if values.min() < least or values.max() > most:
            raise ValueError("a count is out of range")
    tracks["live"][slots], tracks["residuals"]["head"][slots] = True, samples % window
    rows["residuals"][slots], entries = record["residuals"], record["entries"]
    is_first_auto = profile.plan.spacing and "estimates" not in record
    if is_first_auto:
        entries = {name: column for name, column in entries.items() if not name.startswith("estimate.")}
    elif profile.plan.spacing:
        _assign(rows["estimates"], slots, record["estimates"])
        _check_places(rows["estimates"][slots])
    _assign(rows["entries"], _entry_places(tracks[slots], slots, profile.plan.places), entries)
    profile.table.set(tracks=profile.storage.address, live=len(profile))
    if is_first_auto:
        migrations.refilter(profile, slots, record["entries"])
    if "existence" not in record["track"]:
        migrations.give_existence(profile, slots)
    if len(record["refined"]):
        pins = np.zeros((len(record["refined"]), profile.pins.shape[1]))
        for name, part in _pin_parts(profile).items():
            pins[:, part] = record["refinements"][name]
        tracks["pin"][slots[record["refined"]]] = len(profile.pins) + 1 + np.arange(len(pins))
        profile.pins = np.vstack([profile.pins, pins])
        inspection.prepare_refinement(profile)


def _restore_scanner(profile: Profile, record: Message) -> None:
    scanner = Scanner.new(profile.plan.widest_sensor)
    for name, empty in vars(scanner).items():
        part = np.zeros((len(next(iter(record[name].values()))), *empty.shape[1:]), empty.dtype)
        _assign(part, slice(None), record[name])
        setattr(scanner, name, part)
    is_whole = len(scanner.learned) == 1 and len(scanner.looks) == len(scanner.seeds)
    if not (is_whole and (scanner.seeds["hits"] > 0).all() and 0 <= record["sensor"] < len(profile.sensors.names)):
        raise ValueError("a scanner's counts are out of range")
    profile.scanners[record["sensor"]] = scanner


def _restore_alignment(profile: Profile, record: Message) -> None:
    sensors = np.array(record["sensors"], np.int64)
    if sensors.min() < 0 or sensors.max() >= len(profile.sensors.names):
        raise ValueError("an aligned sensor is out of range")
    covariance = np.array(record["covariance"], np.float64).reshape((len(ALIGNED) * len(sensors),) * 2)
    is_widened, shape = np.array(record["is_widened"], np.bool_).reshape(len(sensors)), (len(sensors), len(ALIGNED))
    withheld = np.array(record.get("withheld", np.zeros(shape)), np.float64).reshape(shape)
    profile.alignment = Alignment(sensors, covariance, is_widened, withheld)
    profile.forget_fixed_offsets()


_RESTORERS = {
    "tracks": _restore_tracks,
    "scanner": _restore_scanner,
    "alignment": _restore_alignment,
    "attributes": annotations.restore_attributes,
    "alerts": annotations.restore_alerts,
}
