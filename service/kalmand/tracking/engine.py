"""The Engine: measurements and the passing of time in, results out.

It does no I/O and reads no clock. Equal inputs in equal order give equal results, however they are cut into batches.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib import import_module
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.config import Config, ConfigError
from kalmand.jit.pieces import together
from kalmand.tracking import health, inspection
from kalmand.tracking.alerts import monitor
from kalmand.tracking.alerts.rules import plan_with_alerts
from kalmand.tracking.attributes import WaitingRoom, said_by_row
from kalmand.tracking.kernel import queries, refiltering
from kalmand.tracking.migration.compatibility import check_change
from kalmand.tracking.migration.growing import grown, with_history
from kalmand.tracking.migration.handover import hand_over
from kalmand.tracking.operator import acts
from kalmand.tracking.operator.picture import picture, present
from kalmand.tracking.profile import Profile, bind_kernels
from kalmand.tracking.results import Columns, Results, Verdicts
from kalmand.tracking.storage import id_cache
from kalmand_protocols import BadMessage, Batch, Fault, KalmandError, Message
from kalmand_protocols.vocabulary import ALERT_KINDS

_BY_WIDTH = {1: "line", 2: "plane", 3: "space"}
_JUDGING_INTERVAL = 1.0
"""s. How often a change in a sensor's health is looked for."""


class Engine:
    """Keeps the tracks of every profile. Not for use from two threads at once.

    `Engine(filter="kalman", q=0.5, sigma=10)` sets the defaults of every profile, as the filter flags do.
    """

    def __init__(self, config: Config | Mapping[str, Any] | None = None, **defaults: Any) -> None:
        config = config if isinstance(config, Config) else Config.of(config or {})
        self.config = config.changed(defaults=defaults) if defaults else config
        self.plans, self.unusable, self.alert_rules = plan_with_alerts(self.config)
        self.profiles: dict[str, Profile] = {}
        """Those in use so far."""
        self.clock = 0.0
        """The sum of what `advance` was given."""
        self.homeless = WaitingRoom()
        """Attributes that came before their track, and did not show its profile."""
        self._configured = {name: sensor.profile for name, sensor in self.config.sensors.items()}

    def __len__(self) -> int:
        """The number of tracks."""
        return sum(map(len, self.profiles.values()))

    def warm(self) -> None:
        """Compile, or load from the disk cache, all that any input or request could need."""
        together(self._ask_for_every_kernel)
        for name in self.plans:
            inspection.prepare_refinement(self.profile(name))

    def _ask_for_every_kernel(self) -> None:
        """It only asks, and makes no profile, so that all that is missing is compiled in one go."""
        for plan in self.plans.values():
            bind_kernels(plan)
            inspection.refinement_kernels(plan)
        if self.alert_rules:
            monitor.ask_for_kernels()
        import_module("kalmand.tracking.association.scans").ask_for_kernels()
        for load in (
            queries.judge_silence,
            queries.read_pin,
            refiltering.rebuild_tracks,
            id_cache.find_slots,
            id_cache.store_slots,
        ):
            load()

    def reconfigure(self, config: Config) -> list[Results]:
        """Go on with other settings, and the same tracks. If that cannot be, raises `ConfigError` and changes nothing.

        The results clear the alerts that no longer have a rule.
        """
        fresh, gathered = Engine(config), list[Results]()
        fresh.clock, fresh.homeless = self.clock, self.homeless
        for name, old in self.profiles.items():
            try:
                check_change(old, fresh.plans.get(name))
            except ConfigError:
                if len(old):
                    raise
            else:
                fresh.plans[name] = with_history(fresh.plans[name], old.plan.least_history)
                fresh.profile(name).resume(old.serial, old.named_tracks, old.sensors.names)
        for name, new in fresh.profiles.items():  # nothing is refused from here on
            gathered.append(new.new_results())
            hand_over(self.profiles[name], new, gathered[-1])
        vars(self).update(vars(fresh))
        return [results for results in gathered if results.alerts]

    def profile(self, name: str) -> Profile:
        if name not in self.profiles:
            if name not in self.plans:
                raise KalmandError(self.unusable.get(name) or f"no profile {name!r}; there are {', '.join(self.plans)}")
            self.profiles[name] = Profile(self.plans[name], self.alert_rules.get(name))
            self.profiles[name].attributes.homeless = self.homeless
            self.profiles[name].table.set(clock=self.clock)
        return self.profiles[name]

    def route(self, sensor: str, geodetic: bool, width: int) -> str:
        """The profile that this sensor feeds with measurements of this shape."""
        if sensor in self._configured:
            return self._configured[sensor]
        if not (width or geodetic):  # attributes alone, which go by their ids
            return next(iter(self.profiles), "plane" if "plane" in self.plans else next(iter(self.plans)))
        name = "geo" if geodetic else _BY_WIDTH.get(width)
        if name is None:
            raise BadMessage("shape", f"'z' has {width} numbers; a sensor that is not configured may send 1, 2 or 3")
        if name not in self.plans:
            raise BadMessage("profile", f"the profile {name!r} cannot run: {self.unusable[name]}")
        return name

    def routes(self, batch: Batch) -> dict[str, str]:
        """The profile for each sensor in a batch."""
        sensors = [batch.sensor] if isinstance(batch.sensor, str) else dict.fromkeys(batch.sensor)
        return {sensor: self.route(sensor, batch.geodetic, batch.width) for sensor in sensors}

    def split(self, batch: Batch) -> list[tuple[NDArray[np.intp], Batch]]:
        """A batch whose sensors feed several profiles, as one batch for each, with the rows that it took."""
        routes = self.routes(batch)
        if len(set(routes.values())) <= 1:
            return [(np.arange(len(batch)), batch)]
        profiles = np.array([routes[sensor] for sensor in batch.sensor])
        return [(rows := np.flatnonzero(profiles == name), batch.take(rows)) for name in dict.fromkeys(routes.values())]

    def process(self, batch: Batch) -> Results:
        """Take measurements for one profile. A bad row gets its status; a batch that fits none raises `BadMessage`."""
        if isinstance(batch.sensor, str):
            name = self.route(batch.sensor, batch.geodetic, batch.width)
        else:
            name, *others = set(self.routes(batch).values()) or [self.route("", batch.geodetic, batch.width)]
            if others:
                raise BadMessage("profile", "the batch feeds several profiles; take it apart with Engine.split")
        if batch.is_attributes_alone:
            return self._describe(batch, self.profile(name))
        if batch.id is None and not len(batch) and isinstance(batch.sensor, str):  # an empty scan has no shape to go by
            name = next((each.plan.name for each in self._in_use() if batch.sensor in each.sensors.indices), name)
        profile = self.profiles.get(name)
        if profile is None:
            profile = self.profile(name)
        if batch.id is None:
            profile = self._lengthened(profile)
        results = profile.new_results()
        if batch.id is None:
            from kalmand.tracking.association.scans import process_scan  # only now, for a quick start

            process_scan(profile, _with_fitting_sizes(batch, profile), results)
        else:
            profile.process(batch, results)
        if results.verdicts and (batch.id is None or profile.has_sizes):
            _describe_owners(profile, results.verdicts, is_scan=batch.id is None)
        return results

    def _lengthened(self, profile: Profile) -> Profile:
        """Only at a scan or as time passes, since where a batch ends must not matter."""
        if profile.table["has_overdue"]:
            profile = self.profiles[profile.plan.name] = grown(profile)
            self.plans[profile.plan.name] = profile.plan
        return profile

    def _describe(self, batch: Batch, routed: Profile) -> Results:
        """Attributes alone. A row that shows no profile goes to each that has its id, or to the first that will."""
        gathered, everyone = {routed: routed.new_results()}, self._in_use()
        sensors = [batch.sensor] * len(batch) if isinstance(batch.sensor, str) else batch.sensor
        faults = [Fault.NONE] * len(batch) if batch.fault is None else batch.fault.tolist()
        rows = zip(batch.id or (), batch.t.tolist(), said_by_row(batch), sensors, faults, strict=True)
        for identity, t, said, sensor, known in rows:
            if not (fault := known or _fault_of(identity, t, self.config.limits.id_length)) and said:
                is_placed = batch.geodetic or sensor in self._configured
                names = {each: each.aliases.get(identity, identity) for each in ([routed] if is_placed else everyone)}
                holders = [each for each, name in names.items() if name in each.storage.slots]
                room = routed.attributes.waiting if is_placed else self.homeless
                is_whole = bool(holders) or routed.attributes.keep(room, identity, said, t, self.clock)
                for holder in holders:
                    changes = (gathered.get(holder) or gathered.setdefault(holder, holder.new_results())).changes
                    is_whole &= holder.attributes.tell(names[holder], said, t, False, changes)
                fault = Fault.NONE if is_whole else Fault.ATTRIBUTES
            if fault:
                routed.table["fault_counts"][fault] += 1
        first, *others = [results for results in gathered.values() if results.changes] or [gathered[routed]]
        first.others = tuple(others)
        return first

    def advance(self, seconds: float) -> list[Results]:
        """Let time pass. Silent tracks coast and then end, and an approach that they have outlived is cleared."""
        if not 0 <= seconds < np.inf:
            raise KalmandError(f"time can only pass forwards, not by {seconds} s")
        is_due = (self.clock + seconds) // _JUDGING_INTERVAL > self.clock // _JUDGING_INTERVAL
        self.clock += seconds
        self.homeless.forget_before(self.clock - max(plan.settings.timeout for plan in self.plans.values()))
        gathered = []
        for profile in map(self._lengthened, self._in_use()):
            gathered.append(results := profile.new_results())
            profile.age(self.clock, results)
            if is_due:
                health.announce_changes(profile, results)
            if profile.monitor and profile.monitor.has_alerts:
                profile.monitor.clear_outlived(present(profile), results)
        return [results for results in gathered if results.outboxes or results.alerts]

    def expire(self, t: float) -> list[Results]:
        """End the tracks that no measurement from `t` on could continue. For recordings, which have no clock."""
        ended = []
        for profile in map(self._lengthened, self._in_use()):
            slots = profile.storage.by_age()
            ended += _end(profile, slots[t - profile.newest("entry", slots)["t"] > profile.plan.settings.timeout])
        return ended

    def flush(self) -> list[Results]:
        """End every track, which publishes the smoothed states that were waiting for more data."""
        return [results for profile in self._in_use() for results in _end(profile, profile.storage.by_age())]

    def drop(self, id: str, profile: str | None = None) -> list[Results]:
        """End a track now. There is one result for each profile that had the id."""
        holders = self._holders(id, profile)
        return [results for holder in holders for results in _end(holder, np.array([holder.storage.slots[id]]))]

    def merge(self, id: str, into: str, profile: str | None = None) -> list[Results]:
        """Join two tracks of one profile. `id` ends, and `into` gets its attributes and its later reports."""
        if id == into:
            raise KalmandError(f"the track {id[:80]!r} cannot be merged into itself")
        shared = [each.plan.name for each in self._holders(id, profile) if into in each.storage.slots]
        holder, other = (self.holder(name, shared[0] if len(shared) == 1 else profile) for name in (id, into))
        if holder is not other:
            raise KalmandError(f"{id[:80]!r} is in {holder.plan.name}, and {into[:80]!r} is in {other.plan.name}")
        return [acts.merge(holder, id, into)]

    def annotate(self, id: str, attributes: Mapping[str, Any], profile: str | None = None) -> list[Results]:
        """Set attributes that no later report overwrites. None removes one, and leaves its key to reports again."""
        return [acts.annotate(self.holder(id, profile), id, attributes)]

    def acknowledge(self, id: str, kind: str, other: str, profile: str | None = None) -> None:
        """Mark an active alert as seen, until it clears. The two tracks of an approach may come in either order."""
        monitors = [(each.monitor, each.storage.slots[id]) for each in self._holders(id, profile) if each.monitor]
        if kind not in ALERT_KINDS or not sum(monitor.acknowledge(slot, kind, other) for monitor, slot in monitors):
            raise KalmandError(f"{id[:80]!r} has no active {kind[:80]} alert with {other[:80]!r}")

    def active_alerts(self, profile: str | None = None) -> dict[str, Columns]:
        """By profile, the most urgent first: the topic's columns as they are now, and three flags."""
        return {each.plan.name: each.monitor.active(present(each)) for each in self._in_use(profile) if each.monitor}

    def sensors(self) -> list[Message]:
        """Each sensor's health, with the figures behind it."""
        return [sensor for profile in self.profiles.values() for sensor in health.describe(profile)]

    def picture(self, profile: str | None = None) -> dict[str, Columns]:
        """Every track with its `age`, predicted to the data's present time, by profile."""
        chosen = [each for each in self._in_use(profile) if len(each)]
        return {each.plan.name: _detached(picture(each, inspection.confirmed(each), present(each))) for each in chosen}

    def snapshot(self, profile: str | None = None) -> dict[str, Columns]:
        """The newest estimate of every track, by profile."""
        return {
            each.plan.name: _detached(inspection.snapshot(each, inspection.confirmed(each)))
            for each in self._in_use(profile)
        }

    def predict(self, t: float, ids: Iterable[str] | None = None, profile: str | None = None) -> dict[str, Columns]:
        """Tracks carried forward to `t`, with the 3σ gate for a measurement then, by profile. Changes nothing."""
        wanted = None if ids is None else [ids] if isinstance(ids, str) else list(ids)
        chosen = [(each, inspection.confirmed(each, wanted)) for each in self._in_use(profile)]
        return {
            each.plan.name: _detached(inspection.prediction(each, slots, t)) for each, slots in chosen if len(slots)
        }

    def history(self, id: str, profile: str | None = None) -> Columns:
        """One track's stored measurements and estimates, oldest first."""
        return inspection.history(holder := self.holder(id, profile), holder.storage.slots[id])

    def refine(self, id: str, t: float, profile: str | None = None) -> Columns:
        """Where a track was at the stored time nearest `t`, from all its data. It is refined from the first call on."""
        return inspection.refinement(holder := self.holder(id, profile), holder.storage.slots[id], t)

    def _in_use(self, profile: str | None = None) -> list[Profile]:
        if profile is not None:
            return [self.profile(profile)]
        return [self.profiles[name] for name in self.plans if name in self.profiles]

    def _holders(self, id: str, profile: str | None) -> list[Profile]:
        return [holder for holder in self._in_use(profile) if id in holder.storage.slots]

    def holder(self, id: str, profile: str | None) -> Profile:
        """The one profile that has this track."""
        holders = self._holders(id, profile)
        if not holders:
            raise KalmandError(f"no track has the id {id[:80]!r}")
        if len(holders) > 1:
            raise KalmandError(
                f"the id {id[:80]!r} is in {' and '.join(each.plan.name for each in holders)}; name a profile"
            )
        return holders[0]


def _with_fitting_sizes(scan: Batch, profile: Profile) -> Batch:
    """One number for each axis. On a map the height may be left out."""
    if scan.size is None:
        return scan
    axes, size = profile.plan.axes, np.zeros((len(scan), profile.plan.axes))
    if len(scan):
        if scan.size.shape not in (size.shape, (len(scan), 2 if profile.plan.geodetic else axes)):
            shape = list(scan.size.shape)
            raise BadMessage("shape", f"'size' has the shape {shape}, not {len(scan)} row(s) of {axes}, one an axis")
        size[:, : scan.size.shape[1]], profile.has_sizes = scan.size, True
    return replace(scan, size=size)


def _describe_owners(profile: Profile, rows: Verdicts, is_scan: bool) -> None:
    """Add what association keeps of the track that took each row."""
    slots = np.fromiter(map(profile.storage.slots.get, rows.id, repeat(-1)), np.int64, len(rows.id))
    if is_scan:
        rows.of_confirmed = slots >= 0
        rows.of_confirmed[slots >= 0] = ~profile.tracks()["tentative"][slots[slots >= 0]]
    if profile.has_sizes:
        rows.size = profile.sizes(slots)


def _detached(columns: Columns) -> Columns:
    """For a caller, who may change them."""
    return columns | {"attributes": list(map(dict, columns["attributes"]))}


def _fault_of(identity: object, t: float, longest: int) -> Fault:
    if type(identity) is not str or not identity:
        return Fault.BAD_ID
    if not abs(t) <= 1e15:
        return Fault.OUT_OF_RANGE if np.isfinite(t) else Fault.NOT_FINITE
    return Fault.ID_LENGTH if len(identity) > longest else Fault.NONE


def _end(profile: Profile, slots: NDArray[np.int64]) -> list[Results]:
    if not len(slots):
        return []
    results = profile.new_results()
    profile.end(slots, results)
    return [results]
