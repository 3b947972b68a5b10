"""A gateway: the daemon's sockets in front of the partitions. It holds no tracks."""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AsyncExitStack
from functools import partial

from nats.aio.msg import Msg
from prometheus_client.core import Metric

from kalmand.cluster.broker import Broker, stop
from kalmand.cluster.formats import digest, seal, settings_input
from kalmand.cluster.gateway.dispatching import Dispatcher
from kalmand.cluster.gateway.journal import Journal
from kalmand.cluster.gateway.overview import describe_partitions, partition_metrics
from kalmand.cluster.gateway.placement import check_alerts, note_profiles, noted_profiles
from kalmand.cluster.gateway.queries import Queries
from kalmand.cluster.gateway.relay import Relay
from kalmand.cluster.gateway.sensors import SensorPoll, join_sensors
from kalmand.cluster.layout import provide_layout
from kalmand.cluster.owner_requests import SITUATION
from kalmand.cluster.partitioning import whole_profiles
from kalmand.cluster.refusals import refused_verdicts
from kalmand.config import Config, ConfigError
from kalmand.serving.control.requests import describe_profiles
from kalmand.serving.control.situation import describe_zones, join_alerts
from kalmand.serving.journal.inputs import tracking_tables
from kalmand.serving.monitoring import metrics
from kalmand.serving.monitoring.logs import log
from kalmand.serving.monitoring.sensor_metrics import health_metrics, labelled
from kalmand.serving.preflight import check_startable
from kalmand.serving.reloading import changed_keys
from kalmand.serving.server import Server
from kalmand.serving.transport.ingest import Delivery
from kalmand.tracking.engine import Engine
from kalmand.tracking.operator.picture import Latest
from kalmand.tracking.plan import Plan
from kalmand_protocols import STATUS_NAMES, Batch, KalmandError, Message, decode

__all__ = ["Gateway"]

_STALLED_SECONDS, _DRAIN_SECONDS = 2.0, 5.0
_MOST_BACKLOG = 16


class Gateway(Server):
    """`await Gateway(config).run()`."""

    def __init__(self, config: Config, read_config: Callable[[], Config] | None = None) -> None:
        if config.daemon.state_dir is not None:
            raise ConfigError("daemon.state_dir: a cluster keeps its state in NATS; remove this key")
        self._router = Engine(config)  # it only says which profile a sensor feeds
        check_startable(config, self._router.plans.values())
        check_alerts(self._router)
        super().__init__(config, self._router.route, read_config)
        self.ingest.keeps_origins = True
        self.broker = Broker(config, self.complaints, "kalmand gateway", self.stopping.set)
        self.journals: list[Journal] = []
        self.relays: list[Relay] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._counts = Counter(dict.fromkeys(STATUS_NAMES, 0))
        self._lost_results = 0
        self._poll = SensorPoll()
        self._is_holding_back = False

    async def run(self, handle_signals: bool = True) -> None:
        await super().run(handle_signals)
        self.broker.raise_failure()
        for task in self._tasks:
            if not task.cancelled():
                task.result()

    async def start(self, cleanup: AsyncExitStack) -> None:
        for name, reason in self._router.unusable.items():
            log.warning("the built-in profile %s is off: %s", name, reason)
        broker, sender = self.broker, secrets.token_hex(8)
        cleanup.push_async_callback(broker.close)
        await broker.connect()
        await broker.client.subscribe(f"{self.config.cluster.name}.settings", "gateways", self._tell_settings)
        layout = self._layout = await provide_layout(broker, self.config.cluster)
        partitions = range(layout.partitions)
        relayed = set(partitions if self.config.cluster.relay is None else self.config.cluster.relay)
        if max(relayed, default=0) not in partitions:
            raise ConfigError(f"cluster.relay has {max(relayed)}, but the partitions are 0 to {partitions[-1]}")
        journals = [Journal(broker, layout.inputs(number), sender, self._acknowledge) for number in partitions]
        relays = [Relay(broker, layout.results(n), self._deliver, partial(self._note_loss, n)) for n in partitions]
        await asyncio.gather(*(relay.join() for relay in relays))
        self.journals, self.relays = journals, relays
        self._queries = Queries(broker, layout, journals, relays, self._router)
        self._dispatcher = Dispatcher(journals, self._router, self._refuse, self._regulate)
        await self._spread(self._router)
        for number in set(partitions) - relayed:
            await relays[number].listen(layout.news_subject(number))
        self._tasks = [asyncio.create_task(journal.run()) for journal in journals]
        self._tasks += [asyncio.create_task(relays[number].run()) for number in relayed]
        self._tasks.append(asyncio.create_task(self._poll.run(self._queries)))
        for task in self._tasks:
            task.add_done_callback(lambda _: self.stopping.set())
        cleanup.push_async_callback(stop, self._tasks)
        cleanup.push_async_callback(self._drain)

    async def adopt(self, config: Config) -> None:
        fixed = [key for key in changed_keys(self.config, config) if key.startswith("cluster.")]
        if fixed := [key for key in fixed if key.partition(".")[2] not in ("topics", "queue_bytes", "shed_after")]:
            raise ConfigError(f"{', '.join(fixed)} can change only with a restart")
        router = Engine(config)
        check_startable(config, router.plans.values())
        check_alerts(router)
        await self._spread(router)
        self._router = self._queries.router = self._dispatcher.router = router
        self.ingest.configure(router.route, config.limits)

    async def _spread(self, router: Engine) -> None:
        """The owners first check the settings against their tracks and compile for them, while they work on."""
        config, whole = router.config, whole_profiles(router)
        question = {"op": "check", "config": tracking_tables(config)}
        moved = sorted({*whole} ^ {*await noted_profiles(self.broker, self._layout)})
        try:
            replies = await self._queries.ask_the_live(question)
            while not all(reply["ready"] for reply in replies):
                await asyncio.sleep(0.25)
                replies = await self._queries.ask_the_live(question)
            if moved and len(replies) < sum(bool(relay.term) for relay in self.relays):
                raise KalmandError(
                    f"one_partition changes for {', '.join(moved)}, and a partition has no worker to say that it has "
                    "no such tracks"
                )
        except KalmandError as error:
            raise ConfigError(f"the settings do not fit the running cluster: {error}") from None
        if moved:
            await note_profiles(self.broker, self._layout, whole)
        self._dispatcher.flush()
        for journal in self.journals:
            journal.append(settings_input(config))

    async def _tell_settings(self, message: Msg) -> None:
        await message.respond(seal(settings_input(self.config)))

    async def _drain(self) -> None:
        """Wait for the verdicts on what was taken."""
        self._dispatcher.flush()
        deadline, stored = time.monotonic() + _DRAIN_SECONDS, sum(journal.stored_rows for journal in self.journals)
        while time.monotonic() < deadline and any(
            journal.waiting_rows or (journal.position > relay.through and relay.has_worker)
            for journal, relay in zip(self.journals, self.relays, strict=True)
        ):
            await asyncio.sleep(0.01)
            if stored < (stored := sum(journal.stored_rows for journal in self.journals)):
                deadline = time.monotonic() + _DRAIN_SECONDS
        if rows := sum(journal.waiting_rows for journal in self.journals):
            raise KalmandError(f"stopped with {rows} measurement(s) that NATS has not acknowledged")

    def take(self, delivery: Delivery) -> float:
        self._dispatcher.add(delivery)
        return 0.0

    def _acknowledge(self) -> None:
        self.receipts.add(self._dispatcher.take_stored())

    def _regulate(self) -> None:
        """Leave measurements with their senders while a journal is slow, or while results pile up."""
        self._acknowledge()
        self.ingest.takes_stamped = not self._dispatcher.is_shedding  # their senders keep them, so none is shed
        is_behind = any(relay.backlog > _MOST_BACKLOG and relay.has_worker for relay in self.relays)
        hold_back = (self._dispatcher.is_full or is_behind) and not self.stopping.is_set()
        if self.is_started and hold_back != self._is_holding_back:
            self._is_holding_back = hold_back
            (self.inlets.pause if hold_back else self.inlets.resume)()

    def _refuse(self, profile: str, batch: Batch) -> None:
        rows, plan = len(batch), self._router.plans[profile]
        if batch.is_attributes_alone:
            self.complaints.add("shed", f"shed {rows} row(s) of attributes", rows)
            return
        self._counts["refused"] += rows
        self.complaints.add("shed", f"shed {rows} measurement(s): {self._trouble() or 'NATS takes nothing'}", rows)
        if self.publisher.wants(topic := f"gate/{plan.name}/"):
            self.publisher.publish_columns(topic, refused_verdicts(plan, batch))

    def _deliver(self, report: Message) -> None:
        self._counts.update(report["counts"])
        for topic, labels, columns in report["results"]:
            if self.publisher.wants(topic):
                self.publisher.publish_columns(topic, decode(columns), tuple(labels))
        self.publisher.read_subscriptions()
        self._queries.take_replies(report["replies"])
        if self._is_holding_back and not self.stopping.is_set():
            self._regulate()

    def _note_loss(self, partition: int, messages: int) -> None:
        self._lost_results += messages
        self.publisher.skip()
        text = f"results of partition {partition} were dropped before they were relayed (cluster.results_bytes)"
        self.complaints.add("lost results", text, messages)

    def pulse(self, second_has_passed: bool) -> None:
        self._regulate()
        for journal, relay in zip(self.journals, self.relays, strict=True) if second_has_passed else ():
            if not journal.has_written:
                journal.tick()
            journal.has_written = False
            journal.lag_seconds(relay.through)  # forgets what is answered

    async def answer_about_tracks(self, request: Message) -> Message:
        return {"epoch": self.epoch, **await self._queries.answer(request)}

    async def full_status(self) -> Message:
        profiles, tracks = describe_profiles(self._router), self.track_counts()
        described = await self._queries.ask_the_live({"op": "describe", "situation": True}, timeout=1.0)
        parts = [each.pop(SITUATION) for each in described if SITUATION in each]
        situation = join_alerts(parts) | {"sensors": join_sensors(each for part in parts for each in part["sensors"])}
        for name, profile in profiles.items():
            seen = (sensor for each in described for sensor in each.get(name, {}).get("sensors", ()))
            profile.update(tracks=tracks.get(name, 0), sensors=list(dict.fromkeys([*profile["sensors"], *seen])))
            times = (each.get(name, {}).get("now") for each in described)
            profile["now"] = max((t for t in times if t is not None), default=None)
        partitions, alerts = describe_partitions(self.journals, self.relays, digest(tracking_tables(self.config)))
        alerts[:0] = filter(None, [self._trouble()])
        received = sum(relay.received for relay in self.relays)
        status = {
            **self.status(),
            "received": received,
            "alerts": alerts,
            "profiles": profiles,
            "partitions": partitions,
        }
        return status | {"zones": describe_zones(self._router), **situation}

    @property
    def plans(self) -> Mapping[str, Plan]:
        return self._router.plans

    async def latest(self, profile: str) -> Latest | None:
        return await self._queries.latest(profile)

    def picture_pages(self, profile: str, t: float) -> AsyncIterator[tuple[Message, bool]]:
        return self._queries.picture_pages(profile, t)

    def status_counts(self) -> dict[str, int]:
        return dict(self._counts)

    def track_counts(self) -> dict[str, int]:
        totals: Counter[str] = Counter()
        for relay in self.relays:
            totals.update(relay.tracks)
        return dict(totals)

    def recent_sensors(self) -> list[Message]:
        return self._poll.sensors

    def why_not_ready(self) -> str | None:
        return self._trouble() or super().why_not_ready()

    def _trouble(self) -> str | None:
        stalled = [str(n) for n, journal in enumerate(self.journals) if journal.stalled_seconds > _STALLED_SECONDS]
        return self.broker.problem or (f"NATS takes nothing for partition {', '.join(stalled)}" if stalled else None)

    def collect_metrics(self) -> Iterator[Metric]:
        yield from super().collect_metrics()
        yield from metrics.input_metrics(self.ingest, self.latencies, {})
        yield metrics.counter("broker_retries", "Calls to NATS that failed.", (), [((), self.broker.retries)])
        text = "Messages of results that NATS dropped before they were relayed."
        yield metrics.counter("lost_results", text, (), [((), self._lost_results)])
        yield from health_metrics(labelled(self._poll.sensors, self.config.sensors))
        yield from partition_metrics(self.journals, self.relays)
