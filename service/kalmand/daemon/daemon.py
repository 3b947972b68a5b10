"""The daemon: one Engine behind the sockets, with its journal."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AsyncExitStack
from pathlib import Path

from prometheus_client.core import Metric

from kalmand.config import Config
from kalmand.daemon.persistence.folder import Folder
from kalmand.daemon.persistence.metrics import store_metrics
from kalmand.daemon.persistence.recovery import Recovered, recover
from kalmand.daemon.persistence.store import Store
from kalmand.daemon.slicing import Slicer
from kalmand.jit.pieces import Piece, allowed_cores, compile_aside
from kalmand.serving.control.changes import CHANGES, FORMS, change_input
from kalmand.serving.control.requests import (
    confirmed_tracks,
    describe_profiles,
    read_only_answer,
)
from kalmand.serving.control.situation import describe_situation, describe_zones, pause_after
from kalmand.serving.journal.inputs import process_within, received_input, tracking_tables
from kalmand.serving.memory import MemoryGuard, check_room, memory_limit, track_bytes
from kalmand.serving.monitoring import metrics
from kalmand.serving.monitoring.faults import FaultLog
from kalmand.serving.monitoring.logs import log
from kalmand.serving.monitoring.sensor_metrics import health_metrics, labelled, reading_metrics
from kalmand.serving.monitoring.tracking_metrics import tracking_metrics
from kalmand.serving.pictures import PAGE_ROWS
from kalmand.serving.preflight import check_startable
from kalmand.serving.server import Server
from kalmand.serving.transport.ingest import Delivery
from kalmand.serving.warming import deferrable_kernels, in_background, warm_up, warm_up_for_ids
from kalmand.tracking import inspection
from kalmand.tracking.engine import Engine
from kalmand.tracking.operator.picture import Latest, latest, picture
from kalmand.tracking.plan import Plan
from kalmand.tracking.profile import Profile
from kalmand.tracking.results import Columns, Results
from kalmand_protocols import BadMessage, Batch, Message

__all__ = ["Daemon"]

# A process that was suspended has not been listening, so its tracks have not been silent.
_LONGEST_TICK = 5.0
# Filters with large tracks are slow ones, so this many bytes of tracks are the first guess at a slice of a batch.
_BYTES_AT_ONCE = 2**27
# The first kernels keep two cores busy. With this many, the later ones are compiled beside them at no cost.
_CORES_FOR_BOTH = 4


class Daemon(Server):
    """`await Daemon(config).run()`."""

    def __init__(self, config: Config, read_config: Callable[[], Config] | None = None) -> None:
        self.engine = Engine(config)
        check_startable(config, self.engine.plans.values())
        super().__init__(config, self.engine.route, read_config)
        self.store: Store | None = None
        self.memory = MemoryGuard(config.limits)
        self._slicer = Slicer(self._process, self._first_guess, self._catch_up, self.complaints)
        self._ticked_at = self._publishing = self._sensors_due = 0.0
        self._sensors: list[Message] = []
        self._owes_receipts = self._is_tick_due = False
        self._faults = FaultLog(self.complaints)
        self._has_first_kernels, self._has_all_kernels = asyncio.Event(), asyncio.Event()

    async def start(self, cleanup: AsyncExitStack) -> None:
        for name, reason in self.engine.unusable.items():
            log.warning("the built-in profile %s is off: %s", name, reason)
        if self.config.daemon.state_dir is None:
            warm = await self._plan_warming(cleanup)
            await in_background(lambda: warm(self.engine))
            cleanup.callback(lambda: self._publish(self.engine.flush()))  # nothing will be continued
        else:
            folder = Folder(self.config.folder / Path(self.config.daemon.state_dir))
            cleanup.callback(folder.close)
            warm = await self._plan_warming(cleanup)
            state = await in_background(lambda: self._recover(folder, warm))
            self.engine, self.store = state.engine, Store(folder, state, self.config.daemon)
            self.ingest.senders = state.senders
            cleanup.callback(self._acknowledge, {})
            cleanup.callback(self.store.close)
        cleanup.callback(self._slicer.finish)
        self.memory.measure(self.engine.profiles.values())
        self.ingest.configure(self.engine.route, self.config.limits)
        self._ticked_at = time.monotonic()
        self._has_first_kernels.set()

    async def _plan_warming(self, cleanup: AsyncExitStack) -> Callable[[Engine], None]:
        """Gives what the start must do for its Engine. Kernels that can wait are compiled while the daemon serves."""
        if not (later := await in_background(lambda: deferrable_kernels(self.engine))):
            self._has_all_kernels.set()
            return warm_up
        self._slicer.hold_scans()
        cleanup.callback(asyncio.create_task(self._compile_later(later)).cancel)
        return warm_up_for_ids

    async def _compile_later(self, kernels: list[Piece]) -> None:
        if allowed_cores() < _CORES_FOR_BOTH:
            await self._has_first_kernels.wait()
        try:
            await in_background(lambda: compile_aside(kernels))
            await self._has_first_kernels.wait()
            await in_background(lambda: warm_up(Engine(self.config)))
            self.engine.warm()
            log.info("all kernels are compiled")
        except Exception:
            self.complaints.add("kernels", "cannot compile all kernels; what needs them will try again", trace=True)
        self._has_all_kernels.set()
        self._slicer.release_scans()

    def _recover(self, folder: Folder, warm: Callable[[Engine], None]) -> Recovered:
        state = recover(folder, self.config)
        warm(state.engine)
        for profile in state.engine.profiles.values():
            profile.zero_counters()  # the run before counted what was replayed
        return state

    def take(self, delivery: Delivery) -> float:
        self._publishing, batches, senders = 0.0, delivery.batches, delivery.senders
        ceilings = self.memory.ceilings(self.engine, self._slicer.held_rows + sum(map(len, batches)))
        if self.store and (batches or senders.seq or senders.numbers):
            self.store.append(received_input(batches, ceilings, senders.export()))
        self._slicer.add(batches, ceilings)
        if self._slicer.is_full:
            self.inlets.pause()
        if senders.numbers:
            self._acknowledge(senders.numbers)
        return self._publishing

    def _process(self, batch: Batch, ceilings: Mapping[str, int]) -> None:
        try:
            results = process_within(self.engine, batch, ceilings)
        except BadMessage as error:
            self.ingest.refuse(str(batch.sensor).encode(), error)
            return
        begun = time.perf_counter()
        self.publisher.publish_results(results)
        self._publishing += time.perf_counter() - begun

    def _first_guess(self, batch: Batch) -> tuple[str, int]:
        name = self.engine.route(
            batch.sensor if isinstance(batch.sensor, str) else batch.sensor[0], batch.geodetic, batch.width
        )
        return name, _BYTES_AT_ONCE // track_bytes(self.engine.profile(name))

    def _catch_up(self) -> None:
        self.inlets.resume()
        self.pulse(second_has_passed=False)
        self.publisher.read_subscriptions()

    def _acknowledge(self, numbers: dict[int, int]) -> None:
        """While the disk fails, senders keep their messages."""
        if self.store and not self.store.is_whole:
            self._owes_receipts = self._owes_receipts or bool(numbers)
        else:
            self.receipts.add(self.ingest.senders.numbers if self._owes_receipts else numbers)
            self._owes_receipts = False

    def pulse(self, second_has_passed: bool) -> None:
        self.memory.measure(self.engine.profiles.values())
        self._is_tick_due |= second_has_passed
        if self._is_tick_due and not self._slicer.is_busy:
            now, self._is_tick_due = time.monotonic(), False
            seconds = min(now - self._ticked_at, _LONGEST_TICK)
            self._commit({"op": "advance", "seconds": seconds}, self.engine.advance(seconds))
            self._ticked_at = now
            self._faults.update(self.engine.profiles.values())
        if self.store:
            self.store.maintain(may_snapshot=not self._slicer.is_busy)
            self._acknowledge({})

    def _commit(self, record: Message, gathered: list[Results]) -> None:
        """An input is journalled only if it worked, but before anything of it is published."""
        if self.store:
            self.store.append(record)
        self._publish(gathered)

    def _publish(self, gathered: list[Results]) -> None:
        for results in gathered:
            self.publisher.publish_results(results)

    async def full_status(self) -> Message:
        return {
            **self.status(),
            "received": sum(profile.serial for profile in self.engine.profiles.values()),
            "alerts": list(filter(None, (self.store and self.store.problem, self.memory.alert))),
            "profiles": describe_profiles(self.engine),
            "zones": describe_zones(self.engine),
            **describe_situation(self.engine),
        }

    async def answer_about_tracks(self, request: Message) -> Message:
        if request["op"] in FORMS:
            record = change_input(request)
            if record["op"] == "refine":
                await self._has_all_kernels.wait()
            await self._slicer.wait()
            gathered, reply = CHANGES[record["op"]](self.engine, record)
            self._commit(record, gathered)
            return reply
        return {"epoch": self.epoch, **(read_only_answer(self.engine, request) or {})}

    async def adopt(self, config: Config) -> None:
        trial = Engine(config)
        check_startable(config, trial.plans.values())
        await self._has_all_kernels.wait()
        await in_background(lambda: warm_up(trial))
        await self._slicer.wait()
        check_room(self.engine, config)
        cleared = self.engine.reconfigure(config)
        self.engine.warm()
        self.ingest.configure(self.engine.route, config.limits)
        self.memory.limit = memory_limit(config.limits)
        if self.store:
            self.store.settings = config.daemon
            self.store.append({"op": "configure", "config": tracking_tables(config)})
        self._publish(cleared)

    @property
    def plans(self) -> Mapping[str, Plan]:
        return self.engine.plans

    async def latest(self, profile: str) -> Latest | None:
        return latest(self.engine.profile(profile))

    async def picture_pages(self, profile: str, t: float) -> AsyncIterator[tuple[Columns, bool]]:
        ids = self.engine.profile(profile).storage.names(inspection.confirmed(self.engine.profile(profile)))
        for first in range(0, max(len(ids), 1), PAGE_ROWS):
            own = self.engine.profile(profile)  # between pages, tracks may end and settings be reloaded
            slots = inspection.confirmed(own, ids[first : first + PAGE_ROWS])
            yield picture(own, slots, t), first + PAGE_ROWS >= len(ids)

    def status_counts(self) -> dict[str, int]:
        return metrics.status_counts(self.engine.profiles.values())

    def track_counts(self) -> dict[str, int]:
        return {name: confirmed_tracks(profile) for name, profile in self.engine.profiles.items()}

    def recent_sensors(self) -> list[Message]:
        known = sum(len(profile.sensors.names) for profile in self.engine.profiles.values())
        if time.monotonic() >= self._sensors_due or known > 2 * len(self._sensors) + 2:
            begun, self._sensors = time.thread_time(), self.engine.sensors()
            self._sensors_due = time.monotonic() + pause_after(time.thread_time() - begun)
        return self._sensors

    def collect_metrics(self) -> Iterator[Metric]:
        profiles = self.engine.profiles if self.is_started else {}
        yield from super().collect_metrics()
        yield from metrics.input_metrics(self.ingest, self.latencies, metrics.fault_counts(profiles.values()))
        by_name: dict[tuple[str, ...], Profile] = {(name,): profile for name, profile in profiles.items()}
        yield from tracking_metrics(by_name)
        sensors = labelled(self.recent_sensors() if self.is_started else [], self.config.sensors)
        yield from reading_metrics(sensors)
        yield from health_metrics(sensors)
        yield from metrics.alert_metrics(by_name)
        yield from metrics.memory_metrics(self.memory)
        if self.store:
            yield from store_metrics(self.store)
