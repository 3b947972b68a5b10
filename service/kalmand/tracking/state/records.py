"""All of an Engine's state as plain records of named columns, and back. See `migration.columns` for the rules."""

from collections.abc import Iterable, Iterator

import numpy as np

from kalmand.config import ConfigError
from kalmand.tracking.engine import Engine
from kalmand.tracking.kernel.layout import ALIGNED
from kalmand.tracking.migration.columns import assign, export_tracks, in_parts, leaves
from kalmand.tracking.migration.compatibility import check_fit, fit_of, sensor_fits
from kalmand.tracking.migration.growing import with_history
from kalmand.tracking.migration.loading import load_tracks
from kalmand.tracking.profile import LEARNED, Profile, Slots
from kalmand.tracking.scanners import Alignment, Scanner
from kalmand.tracking.state import annotations
from kalmand_protocols import KalmandError, Message

__all__ = ["export_state", "restore_state"]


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
            "least_history": profile.plan.least_history,
            "measurements": profile.serial,
            "named_tracks": profile.named_tracks,
            "sensors": sensor_fits(profile),
            "learned": {key: column.copy() for key, column in leaves(sensors[list(LEARNED)])},
        }
        for sensor, scanner in profile.scanners.items():
            parts = {name: {key: column.copy() for key, column in leaves(part)} for name, part in vars(scanner).items()}
            yield {"kind": "scanner", "sensor": sensor, **parts}
        if len(profile.alignment.sensors):
            yield {"kind": "alignment", **{name: part.copy() for name, part in vars(profile.alignment).items()}}
        for slots in in_parts(profile, profile.storage.dtype.itemsize):
            yield export_tracks(profile, slots)
        yield from annotations.export_annotations(profile)


def restore_state(engine: Engine, records: Iterable[Message]) -> None:
    """Into a new Engine. Raises `ConfigError` if its configuration does not fit, and `KalmandError` for bad records."""
    profile, fit = None, {}
    try:
        for record in records:
            if record["kind"] == "engine":
                engine.clock = float(record["clock"])
            elif record["kind"] == "homeless":
                annotations.restore_labels(engine.homeless, record)
            elif record["kind"] == "profile":
                profile, fit = _restore_profile(engine, record), record["fit"]
            elif profile is not None and record["kind"] == "tracks":
                _restore_tracks(profile, record, fit)
            elif profile is not None:
                _RESTORERS[record["kind"]](profile, record)
        for profile in engine.profiles.values():
            annotations.finish_alerts(profile)
    except KalmandError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise KalmandError(f"the stored state is not in a form that this release knows ({error!r})") from error


def _restore_profile(engine: Engine, record: Message) -> Profile | None:
    name = record["name"]
    try:
        check_fit(name, record["fit"], engine.plans.get(name), record["sensors"])
    except ConfigError:
        if record["tracks"]:
            raise
        return None
    engine.plans[name] = with_history(engine.plans[name], int(record.get("least_history", 0)))
    profile = engine.profile(name)
    profile.resume(record["measurements"], record["named_tracks"], list(record["sensors"]))
    assign(profile.sensors.records, slice(len(record["sensors"])), record["learned"])
    profile.table.set(has_overdue=True)
    if "conduct.heard" not in record["learned"]:
        profile.sensors.records["conduct"]["heard"] = engine.clock
    return profile


def _restore_tracks(profile: Profile, record: Message, fit: Message) -> None:
    slots = np.array([profile.storage.claim(identity) for identity in record["id"]], np.int64)
    load_tracks(profile, slots, record, fit)
    if "existence" not in record["track"]:
        _give_existence(profile, slots)


def _give_existence(profile: Profile, slots: Slots) -> None:
    """Format 1 counted a track's hits and misses, and let only the sensor that saw it last miss it."""
    tracks = profile.tracks()
    made = slots[tracks["scans"][slots] > 0]
    tracks["existence"][slots] = 1.0
    tracks["existence"][made] = np.where(tracks["tentative"][made], 0.5, 0.99)
    tracks["hits"][made] = np.maximum(tracks["hits"][made], np.minimum(tracks["updates"][made], 10_000))
    tracks["views"]["sensor"][made, 0] = profile.newest("entry", made)["sensor"] + 1
    tracks["views"]["visible"][made, 0] = 1.0


def _restore_scanner(profile: Profile, record: Message) -> None:
    scanner = Scanner.new(record["looks"]["z"].shape[-1])
    for name, empty in vars(scanner).items():
        part = np.zeros((len(next(iter(record[name].values()))), *empty.shape[1:]), empty.dtype)
        assign(part, slice(None), record[name])
        setattr(scanner, name, part)
    if "looks" not in record["learned"]:  # from before sectors, when every scan was a look all round
        scanner.learned["looks"] = scanner.learned["scans"]
    is_whole = len(scanner.learned) == 1 and len(scanner.looks) == len(scanner.seeds)
    if not (is_whole and (scanner.seeds["hits"] > 0).all() and 0 <= record["sensor"] < len(profile.sensors.names)):
        raise ValueError("a scanner's counts are out of range")
    profile.scanners[record["sensor"]] = scanner.for_width(profile.plan.widest_sensor)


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
    "scanner": _restore_scanner,
    "alignment": _restore_alignment,
    "attributes": annotations.restore_attributes,
    "aliases": annotations.restore_aliases,
    "alerts": annotations.restore_alerts,
}
