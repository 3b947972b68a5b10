"""A worker: holds its share of the partitions' leases, and runs an Engine for each."""

import asyncio
import gc
import os
import random
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, suppress
from functools import partial

from prometheus_client.core import Metric

from kalmand.cluster.broker import ANSWER_SECONDS, AWAY, Broker, stop
from kalmand.cluster.formats import unseal
from kalmand.cluster.kernels import Kernels
from kalmand.cluster.layout import Layout, read_layout
from kalmand.cluster.worker.leases import Leases, Members
from kalmand.cluster.worker.ledger import Fenced
from kalmand.cluster.worker.partition import Partition, Shared
from kalmand.config import Config
from kalmand.serving.memory import MemoryGuard, memory_limit
from kalmand.serving.monitoring import metrics
from kalmand.serving.monitoring.http import serving_http
from kalmand.serving.monitoring.logs import Complaints, log
from kalmand.serving.monitoring.sensor_metrics import labelled, reading_metrics
from kalmand.serving.monitoring.tracking_metrics import tracking_metrics
from kalmand.tracking.engine import Engine
from kalmand.tracking.profile import Profile
from kalmand_protocols import KalmandError

__all__ = ["Worker"]

_ROUNDS_A_LEASE = 6
_SETTINGS_SECONDS, _RETRY_SECONDS, _HANDOVER_SECONDS = 5.0, 10.0, 20.0

type _Figures = tuple[dict[str, int], list[Metric]]
"""A partition's bad rows by reason, and the metrics of its Engine."""


class Worker:
    """`await Worker(config).run()`. Of `config` it uses the connection, `snapshot_interval`, HTTP and the folder."""

    def __init__(self, config: Config, name: str | None = None) -> None:
        self.config, self.name = config, name or f"{socket.gethostname()}-{os.getpid()}"
        self.stopping = asyncio.Event()
        self.broker = Broker(config, Complaints(), f"kalmand worker {self.name}", self.stopping.set)
        self.partitions: dict[int, Partition] = {}
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._failures: dict[int, tuple[float, str]] = {}
        self._figures: dict[Partition, _Figures] = {}
        self._shared: Shared | None = None
        self._leases: Leases | None = None
        self._waiting_for: str | None = "starting"
        self._kernels = Kernels(config.folder)
        self._memory = MemoryGuard(config.limits)
        self._shared_limit: int | None = None
        self._takeovers = self._losses = self._workers = 0
        self._in_touch_at = self._claim_after = 0.0

    async def run(self, handle_signals: bool = True) -> None:
        """Work until `stopping` is set, as SIGTERM and SIGINT do, then hand the partitions over."""
        for number in (signal.SIGTERM, signal.SIGINT) if handle_signals else ():
            asyncio.get_running_loop().add_signal_handler(number, self.stopping.set)
        async with AsyncExitStack() as cleanup:
            await cleanup.enter_async_context(
                serving_http(self.config.daemon.http, self.collect_metrics, self.why_not_ready)
            )
            cleanup.push_async_callback(self.broker.close)
            working, stopped = asyncio.create_task(self._work()), asyncio.create_task(self.stopping.wait())
            cleanup.push_async_callback(lambda: stop([working, stopped, *self._tasks.values()]))
            await asyncio.wait((working, stopped), return_when=asyncio.FIRST_COMPLETED)
            if working.done():
                working.result()
            await self._hand_over()
        self.broker.raise_failure()
        log.info("stopped")

    def why_not_ready(self) -> str | None:
        """The HTTP thread calls this too."""
        if reason := ("stopping" if self.stopping.is_set() else self.broker.problem or self._waiting_for):
            return reason
        if self._leases and time.monotonic() - self._in_touch_at > self._leases.seconds:
            return "cannot renew the leases"
        return next((reason for _, reason in self._failures.copy().values()), None)

    async def _work(self) -> None:
        await self.broker.connect()
        layout = await self._find_cluster()
        self._waiting_for = "loading the kernels"
        await self._warm_up(layout)
        gc.collect()
        gc.freeze()  # the compiler's objects would make each full collection a long pause
        self._shared = shared = Shared(
            self.name, self.config, self.broker, layout, self._kernels, self._memory, self._measure_memory
        )
        self._leases = leases = Leases(self.broker, layout)
        following = asyncio.create_task(self._follow_settings(layout))
        try:
            while True:
                self._measure_memory()
                await self._round(shared, leases)
                await asyncio.sleep(leases.seconds / _ROUNDS_A_LEASE)
        finally:
            await stop([following])

    def _measure_memory(self) -> None:
        """The limit is the one in this worker's own file, or else the gateways'."""
        engines = [each.engine for each in self.partitions.values() if each.engine is not None]
        if engines and not self.config.limits.memory and engines[0].config.limits.memory != self._shared_limit:
            self._shared_limit = engines[0].config.limits.memory
            self._memory.limit = memory_limit(engines[0].config.limits)
        self._memory.measure([profile for engine in engines for profile in list(engine.profiles.values())])

    async def _find_cluster(self) -> Layout:
        name = self.config.cluster.name
        while not (layout := await self.broker.persist("find the cluster", partial(read_layout, self.broker, name))):
            if self._waiting_for != (text := f"waiting for a gateway to create the cluster {name!r}"):
                log.info(text)
            self._waiting_for = text
            await asyncio.sleep(0.25)
        return layout

    async def _follow_settings(self, layout: Layout) -> None:
        while True:
            await asyncio.sleep(_SETTINGS_SECONDS)
            await self._warm_up(layout)

    async def _warm_up(self, layout: Layout) -> None:
        """Compile for the settings that some gateway has, so that a takeover does not wait for that."""
        try:
            reply = await self.broker.client.request(layout.settings_subject, timeout=ANSWER_SECONDS)
            await self._kernels.prepare(unseal(reply.data, "a gateway's settings")["config"])
        except AWAY:
            return
        except (KalmandError, OSError) as error:
            self.broker.complaints.add("settings", f"cannot use a gateway's settings here: {error}")

    async def _round(self, shared: Shared, leases: Leases) -> None:
        try:
            if self.broker.problem:
                raise ConnectionError(self.broker.problem)
            membership = leases.membership.release if self.stopping.is_set() else leases.membership.renew
            renewals = map(self._renew, list(self.partitions.values()))
            for outcome in await asyncio.gather(membership(), *renewals, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome
            members, now = await leases.read_members(), time.monotonic()
            if now - self._in_touch_at > leases.seconds:
                # Every lease may have run out while NATS was away. Let the holders and the members come back first.
                self._claim_after = now + (leases.seconds if self._in_touch_at else leases.seconds / _ROUNDS_A_LEASE)
            self._in_touch_at, self._workers = now, len(members.workers)
            if self._waiting_for:
                self._waiting_for = None
                log.info("ready: worker %s, metrics http://%s/metrics", self.name, self.config.daemon.http)
            if now >= self._claim_after and not self.stopping.is_set():
                await self._balance(shared, leases, members)
        except AWAY as error:  # partitions carry on meanwhile: the ledger, not the lease, keeps them safe
            self.broker.complain("renew the leases", error)

    async def _renew(self, partition: Partition) -> None:
        if not await partition.lease.renew() and self.partitions.get(partition.number) is partition:
            self._note_loss(partition.number)
            await stop([self._tasks[partition.number]])

    async def _balance(self, shared: Shared, leases: Leases, members: Members) -> None:
        share, now = members.share(leases.membership.key, shared.layout.partitions), time.monotonic()
        staying = [partition for partition in self.partitions.values() if not partition.is_leaving]
        for partition in staying[share:]:
            partition.is_leaving = True
        for number in members.taken & self._failures.keys():
            if self._failures[number][0] < now and (number not in self.partitions or self.partitions[number].core):
                del self._failures[number]
        resting = {number for number, (until, _) in self._failures.items() if until > now}
        free = list(set(range(shared.layout.partitions)) - members.taken - self.partitions.keys() - resting)
        random.shuffle(free)  # so that workers seldom go for the same one
        for number in free:
            if len(self.partitions) < share and await (lease := leases.of_partition(number)).renew():
                self.partitions[number] = partition = Partition(shared, number, lease)
                self._tasks[number] = task = asyncio.create_task(self._own(partition))
                task.add_done_callback(partial(self._forget, partition))
                self._takeovers += 1

    async def _own(self, partition: Partition) -> None:
        number = partition.number
        try:
            await partition.run()
            log.info("handed over partition %d", number)
        except Fenced:
            self._note_loss(number)
        except Exception as error:
            is_expected = isinstance(error, KalmandError | OSError | MemoryError)
            text = f"cannot run partition {number}: {error or type(error).__name__}"
            self._failures[number] = time.monotonic() + _RETRY_SECONDS, text
            log.error("%s", text, exc_info=not is_expected)
        del self.partitions[number]  # before the release, or a renewal could take the lease again
        with suppress(*AWAY):
            await partition.lease.release()

    def _forget(self, partition: Partition, task: asyncio.Task[None]) -> None:
        if self._tasks.get(partition.number) is task:
            del self._tasks[partition.number]
            self.partitions.pop(partition.number, None)
        self._figures.pop(partition, None)

    def _note_loss(self, number: int) -> None:
        self._losses += 1
        log.warning("lost partition %d to another worker", number)

    async def _hand_over(self) -> None:
        """End the membership, so that the others' shares grow, and give up each partition after a last snapshot."""
        deadline = time.monotonic() + _HANDOVER_SECONDS
        for partition in self.partitions.values():
            partition.is_leaving = True
        if self._leases and not self.broker.problem:
            with suppress(*AWAY):
                await self._leases.membership.release()
        while self._tasks and not self.broker.problem and time.monotonic() < deadline:
            await asyncio.wait(self._tasks.values(), timeout=0.1)

    def collect_metrics(self) -> Iterator[Metric]:
        held = {(str(number),): partition for number, partition in sorted(self.partitions.items())}
        engines = {key: each.core.engine for key, each in held.items() if each.core}
        shared, partition = self._shared, ("partition",)
        yield metrics.gauge("ready", "1 while this worker can take partitions.", (), [((), not self.why_not_ready())])
        yield metrics.gauge("workers", "Workers in the cluster.", (), [((), self._workers)])
        owned = ((key, key in engines) for key in held)
        yield metrics.gauge("partition_owned", "1 when live here, 0 while it is restored.", partition, owned)
        lags = ((key, each.lag) for key, each in held.items())
        yield metrics.gauge("partition_backlog_messages", "Journal messages not yet answered.", partition, lags)
        for name, text, count in (
            ("partition_takeovers", "Partitions taken.", self._takeovers),
            ("partition_losses", "Partitions that another worker took from this one.", self._losses),
            ("snapshots", "Snapshots written.", shared.snapshots if shared else 0),
            ("failed_snapshots", "Snapshots that could not be written.", shared.failed_snapshots if shared else 0),
            ("broker_retries", "Calls to NATS that failed.", self.broker.retries),
        ):
            yield metrics.counter(name, text, (), [((), count)])
        text, rows = "Refused because they kept ending workers.", shared.set_aside if shared else 0
        yield metrics.counter("set_aside_measurements", text, (), [((), rows)])
        yield from metrics.memory_metrics(self._memory)
        self._figures = {each: self._figures_of(each) for each in held.values()}
        figures = self._figures.values()
        totals = {reason: sum(faults[reason] for faults, _ in figures) for reason in metrics.fault_counts(())}
        faults = (((reason,), count) for reason, count in totals.items() if reason != "none")
        yield metrics.counter("bad_messages", "Rows that were invalid or refused.", ("reason",), faults)
        families = list(_engine_metrics(None, ""))
        for _, own in figures:
            for family, part in zip(families, own, strict=True):
                family.samples += part.samples
        yield from families

    def _figures_of(self, partition: Partition) -> _Figures:
        """An Engine that works in a thread is not read: its last figures stand in."""
        engine = partition.core.engine if partition.core else None
        if self._shared and self._shared.pacer.is_busy_with(partition.core):
            if partition in self._figures:
                return self._figures[partition]
            engine = None
        faults = metrics.fault_counts(() if engine is None else engine.profiles.values())
        return faults, list(_engine_metrics(engine, str(partition.number)))


def _engine_metrics(engine: Engine | None, partition: str) -> Iterator[Metric]:
    """Always the same families, in the same order."""
    own = {} if engine is None else engine.profiles
    profiles: dict[tuple[str, ...], Profile] = {(name, partition): profile for name, profile in own.items()}
    yield from tracking_metrics(profiles, ("profile", "partition"))
    sensors = [] if engine is None else labelled(engine.sensors(), engine.config.sensors, partition)
    yield from reading_metrics(sensors, ("profile", "partition", "sensor"))
    yield from metrics.alert_metrics(profiles, ("profile", "partition"))
