"""The Engine: measurements and the passing of time in, results out.

It does no I/O and reads no clock. Equal inputs in equal order give equal results, however they are cut into batches.
"""

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.config import Config, ConfigError
from kalmand.jit.pieces import together
from kalmand.tracking import inspection
from kalmand.tracking.alerts import monitor
from kalmand.tracking.alerts.rules import plan_with_alerts
from kalmand.tracking.attributes import WaitingRoom, said_by_row
from kalmand.tracking.kernel import queries, refiltering
from kalmand.tracking.migration.compatibility import check_change
from kalmand.tracking.migration.handover import hand_over
from kalmand.tracking.profile import Profile, bind_kernels
from kalmand.tracking.results import Columns, Results
from kalmand.tracking.storage import id_cache
from kalmand_protocols import BadMessage, Batch, Fault, KalmandError

_BY_WIDTH = {1: "line", 2: "plane", 3: "space"}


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
        results = profile.new_results()
        if batch.id is None:
            from kalmand.tracking.association.scans import process_scan  # only now, for a quick start

            process_scan(profile, batch, results)
        else:
            profile.process(batch, results)
        return results

    def _describe(self, batch: Batch, routed: Profile) -> Results:
        """Attributes alone. A row that shows no profile goes to each that has its id, or to the first that will."""
        gathered, everyone = {routed: routed.new_results()}, self._in_use()
        sensors = [batch.sensor] * len(batch) if isinstance(batch.sensor, str) else batch.sensor
        faults = [Fault.NONE] * len(batch) if batch.fault is None else batch.fault.tolist()
        rows = zip(batch.id or (), batch.t.tolist(), said_by_row(batch), sensors, faults, strict=True)
        for identity, t, said, sensor, known in rows:
            if not (fault := known or _fault_of(identity, t, self.config.limits.id_length)) and said:
                is_placed = batch.geodetic or sensor in self._configured
                holders = [each for each in ([routed] if is_placed else everyone) if identity in each.storage.slots]
                room = routed.attributes.waiting if is_placed else self.homeless
                is_whole = bool(holders) or routed.attributes.keep(room, identity, said, t, self.clock)
                for holder in holders:
                    changes = (gathered.get(holder) or gathered.setdefault(holder, holder.new_results())).changes
                    is_whole &= holder.attributes.tell(identity, said, t, False, changes)
                fault = Fault.NONE if is_whole else Fault.ATTRIBUTES
            if fault:
                routed.table["fault_counts"][fault] += 1
        first, *others = [results for results in gathered.values() if results.changes] or [gathered[routed]]
        first.others = tuple(others)
        return first

    def advance(self, seconds: float) -> list[Results]:
        """Let time pass. Tracks that have had no measurement for long enough coast, and then end."""
        if not 0 <= seconds < np.inf:
            raise KalmandError(f"time can only pass forwards, not by {seconds} s")
        self.clock += seconds
        self.homeless.forget_before(self.clock - max(plan.settings.timeout for plan in self.plans.values()))
        gathered = []
        for profile in self._in_use():
            gathered.append(results := profile.new_results())
            profile.age(self.clock, results)
        return [results for results in gathered if results.outboxes]

    def expire(self, t: float) -> list[Results]:
        """End the tracks that no measurement from `t` on could continue. For recordings, which have no clock."""
        ended = []
        for profile in self._in_use():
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

    def active_alerts(self, profile: str | None = None) -> dict[str, Columns]:
        """By profile, soonest first, with the columns of the topic as they are now."""
        return {each.plan.name: each.monitor.active() for each in self._in_use(profile) if each.monitor}

    def snapshot(self, profile: str | None = None) -> dict[str, Columns]:
        """The newest estimate of every track, by profile."""
        return {each.plan.name: inspection.snapshot(each, inspection.confirmed(each)) for each in self._in_use(profile)}

    def predict(self, t: float, ids: Iterable[str] | None = None, profile: str | None = None) -> dict[str, Columns]:
        """Tracks carried forward to `t`, with the 3σ gate for a measurement then, by profile. Changes nothing."""
        wanted = None if ids is None else [ids] if isinstance(ids, str) else list(ids)
        chosen = [(each, inspection.confirmed(each, wanted)) for each in self._in_use(profile)]
        return {each.plan.name: inspection.prediction(each, slots, t) for each, slots in chosen if len(slots)}

    def history(self, id: str, profile: str | None = None) -> Columns:
        """One track's stored measurements and estimates, oldest first."""
        return inspection.history(*self._find(id, profile))

    def refine(self, id: str, t: float, profile: str | None = None) -> Columns:
        """Where a track was at the stored time nearest `t`, from all its data. It is refined from the first call on."""
        return inspection.refinement(*self._find(id, profile), t)

    def _in_use(self, profile: str | None = None) -> list[Profile]:
        if profile is not None:
            return [self.profile(profile)]
        return [self.profiles[name] for name in self.plans if name in self.profiles]

    def _holders(self, id: str, profile: str | None) -> list[Profile]:
        return [holder for holder in self._in_use(profile) if id in holder.storage.slots]

    def _find(self, id: str, profile: str | None) -> tuple[Profile, int]:
        holders = self._holders(id, profile)
        if not holders:
            raise KalmandError(f"no track has the id {id[:80]!r}")
        if len(holders) > 1:
            raise KalmandError(
                f"the id {id[:80]!r} is in {' and '.join(each.plan.name for each in holders)}; name a profile"
            )
        return holders[0], holders[0].storage.slots[id]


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
