"""One spell of owning a partition: fence, restore, replay, then answer the journal as it grows."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from functools import partial

from nats.aio.msg import Msg

from kalmand.cluster.broker import AWAY, Broker, reason, stop
from kalmand.cluster.formats import seal
from kalmand.cluster.kernels import Kernels
from kalmand.cluster.layout import Layout
from kalmand.cluster.owner_requests import respond
from kalmand.cluster.stream_reader import Stored, StreamReader, last_message
from kalmand.cluster.worker.archive import Archive
from kalmand.cluster.worker.leases import Lease
from kalmand.cluster.worker.ledger import Ledger
from kalmand.cluster.worker.pacing import Pacer
from kalmand.cluster.worker.partition_engine import PartitionEngine
from kalmand.config import Config
from kalmand.serving.memory import MemoryGuard, RestoreBudget, track_bytes
from kalmand.serving.monitoring.logs import log
from kalmand.tracking.engine import Engine
from kalmand_protocols import KalmandError, Message

_READ_BYTES = 256 * 1024  # bounds how long the other partitions, and the leases, wait for this one
_SNAPSHOTS_A_JOURNAL = 4
_RETRY_SECONDS, _NEWS_SECONDS = 2.0, 0.25


@dataclass
class Shared:
    """What the partitions of one worker share."""

    name: str
    config: Config
    broker: Broker
    layout: Layout
    kernels: Kernels
    memory: MemoryGuard
    measure_memory: Callable[[], None]
    pacer: Pacer = field(default_factory=Pacer)
    saving: asyncio.Task[Message] | None = None
    """One snapshot at a time, as each is a fork of the whole process."""
    snapshots: int = 0
    failed_snapshots: int = 0
    set_aside: int = 0


class Partition:
    def __init__(self, shared: Shared, number: int, lease: Lease) -> None:
        self.number, self.lease = number, lease
        self.is_leaving = False
        """Set this to have `run` write a last snapshot and return."""
        self.core: PartitionEngine | None = None
        """Set once the partition is live."""
        self.engine: Engine | None = None
        """Set from the restore on."""
        self._shared, self._broker = shared, shared.broker
        self._ledger = Ledger(shared.broker, shared.layout.results(number), shared.name)
        self._archive = Archive(shared.broker, shared.layout, number)
        self._reader: StreamReader | None = None
        self._saving: asyncio.Task[Message] | None = None
        self._trimming: asyncio.Task[None] | None = None
        self._unsaved_bytes = 0
        self._save_at = time.monotonic() + shared.config.cluster.snapshot_interval
        self._is_last_save = False
        self._told, self._tell_at = 0, 0.0

    @property
    def lag(self) -> int:
        """Messages of the journal that have no results yet."""
        return max(self._reader.end - self._ledger.through, 0) if self._reader else 0

    async def run(self) -> None:
        """Raises `Fenced` when another worker has taken over, and `KalmandError` when this one cannot go on."""
        shared, ledger, begun = self._shared, self._ledger, time.monotonic()
        await ledger.take_over(self.lease.renew)
        if ledger.rulings.careful_until > ledger.through:  # what ended the owners before is in the journal already
            journal = partial(last_message, self._broker, shared.layout.inputs(self.number))
            end, _ = await self._broker.persist("read the journal", journal)
            ledger.rulings.careful_until = min(ledger.rulings.careful_until, end)
        shared.measure_memory()
        budget = RestoreBudget(shared.memory.limit, shared.memory.used)
        engine, place = await self._archive.restore(ledger.snapshots, shared.kernels.new_engine, budget)
        core, restored = PartitionEngine(engine, place, shared.config.folder, self._broker.complaints), place.position
        async with AsyncExitStack() as cleanup:
            cleanup.push_async_callback(lambda: stop(filter(None, (self._saving, self._trimming))))
            reader = self._reader = StreamReader(self._broker, shared.layout.inputs(self.number), restored, _READ_BYTES)
            await cleanup.enter_async_context(reader)
            reader.end = ledger.through
            while True:
                if self.core is None and place.position == ledger.through:
                    await self._go_live(core, cleanup)
                    log.info(
                        "took partition %d in %.2f s: %d tracks, %d inputs replayed",
                        *(self.number, time.monotonic() - begun, len(core.engine or ()), place.position - restored),
                    )
                if self.core and self._told != ledger.last and time.monotonic() >= self._tell_at:
                    await self._tell_news(core, {})
                if self.core and await self._keep_snapshots(core):
                    return
                await self._take(core, reader, await reader.wait_and_read())

    async def _take(self, core: PartitionEngine, reader: StreamReader, messages: list[Stored]) -> None:
        ledger, place = self._ledger, core.place
        for stored in messages:
            if self.core is None and place.position == ledger.through:
                reader.position = place.position  # the replay is over; the rest is read again, live
                return
            if stored.sequence != place.position + 1:
                await ledger.commit(b"", ledger.through)  # most likely a later owner trimmed it, and this says so
                raise KalmandError(f"inputs {place.position + 1} to {stored.sequence - 1} are gone from the journal")
            self._unsaved_bytes += len(stored.payload)
            records = core.inputs_of(stored)
            self.engine = core.engine
            if self.core and core.engine is not None:
                self._rule_on_memory(core.engine, records, stored.sequence)
            core.ceilings = ledger.rulings.ceilings_at(stored.sequence)
            for index, record in enumerate(records):
                if record["op"] == "configure":
                    # Whether it compiles, and finds the files that it names, depends on the worker: so not in `apply`.
                    await self._shared.kernels.prepare(record["config"])
                if record["op"] == "batch":
                    await self._take_batch(core, record, [stored.sequence, index])
                else:
                    core.apply(record)
        if place.position > ledger.through:
            replies = core.report.replies if core.report else {}
            await ledger.commit(core.take_report(), place.position)
            if replies:
                await self._tell_news(core, replies)

    def _rule_on_memory(self, engine: Engine, records: list[Message], sequence: int) -> None:
        guard, rulings = self._shared.memory, self._ledger.rulings
        rows = sum(len(record["t"]) for record in records if record["op"] == "batch")
        sizes = {name: track_bytes(profile) for name, profile in engine.profiles.items()}
        if guard.expect(rows, max(sizes.values(), default=0)):
            self._shared.measure_memory()
        old, new = rulings.ceilings_at(sequence), guard.binding(engine, rows)
        # Each ruling is kept until a snapshot is past it, so one stands for as long as it is about right.
        if new.keys() - old.keys() or any(
            abs(guard.ceiling(engine.profiles[name]) - most) * sizes[name] > guard.step
            for name, most in old.items()
            if name in sizes
        ):
            named = new.keys() | (old.keys() & sizes.keys() if guard.alert else set())
            rulings.ceilings.append([sequence, {name: guard.ceiling(engine.profiles[name]) for name in sorted(named)}])

    async def _take_batch(self, core: PartitionEngine, record: Message, where: list[int]) -> None:
        ledger, rulings, pacer = self._ledger, self._ledger.rulings, self._shared.pacer
        if where in rulings.set_aside:
            core.refuse(record)
            if self.core:
                self._shared.set_aside += len(record["t"])
                text = "set aside %d measurement(s), input %d of partition %d: they ended several workers in a row"
                log.error(text, len(record["t"]), where[0], self.number)
        elif self.core and where[0] <= rulings.careful_until:
            async with pacer.alone():  # so that if this worker dies, no other input is blamed
                rulings.trying = where
                await ledger.commit(b"", ledger.through)
                await pacer.apply_alone(core, record)
                rulings.trying = None
                await ledger.commit(b"", ledger.through)
        else:
            await pacer.apply(core, record)

    async def _tell_news(self, core: PartitionEngine, replies: dict[str, bytes]) -> None:
        ledger, subject = self._ledger, self._shared.layout.news_subject(self.number)
        self._told, self._tell_at = ledger.last, time.monotonic() + _NEWS_SECONDS
        news = {"sequence": ledger.last, "worker": self._shared.name, "term": ledger.term, "through": ledger.through}
        with suppress(*AWAY):
            await self._broker.client.publish(subject, seal({**news, **core.summary(), "replies": replies}))

    async def _go_live(self, core: PartitionEngine, cleanup: AsyncExitStack) -> None:
        async def answer(message: Msg) -> None:
            engine = None if self._shared.pacer.is_busy_with(core) else core.engine
            await respond(self._broker, engine, self._shared.kernels, message)

        async def unsubscribe() -> None:
            with suppress(*AWAY):
                await subscription.unsubscribe()

        core.go_live()
        self.core = core
        subject = self._shared.layout.owner_subject(self.number, self._ledger.term)
        subscription = await self._broker.client.subscribe(subject, cb=answer)
        cleanup.push_async_callback(unsubscribe)

    async def _keep_snapshots(self, core: PartitionEngine) -> bool:
        """Called when all that was applied is committed. True when it is time to leave."""
        shared, kept = self._shared, self._ledger.snapshots
        if self._saving:
            if self._is_last_save:
                await asyncio.wait([self._saving], timeout=0.25)
            if not self._saving.done():
                return False
            saving, self._saving = self._saving, None
            await self._commit_snapshot(saving)
            return self._is_last_save
        # With no new input, a second snapshot still serves to let the journal be trimmed.
        is_saved = bool(kept) and kept[-1 if self.is_leaving else 0]["position"] == core.place.position
        if core.engine is None or (is_saved and (self.is_leaving or len(kept) > 1)):
            return self.is_leaving
        is_due = (
            time.monotonic() >= self._save_at
            or self._unsaved_bytes > shared.layout.journal_bytes / _SNAPSHOTS_A_JOURNAL
        )
        if self.is_leaving and shared.saving:
            await asyncio.wait([shared.saving], timeout=0.25)
        if (is_due or self.is_leaving) and (shared.saving is None or shared.saving.done()):
            self._unsaved_bytes, self._is_last_save = 0, self.is_leaving
            self._save_at = time.monotonic() + shared.config.cluster.snapshot_interval
            try:
                self._saving = shared.saving = self._archive.save(core.engine, core.place)
            except OSError as error:
                self._note_failure(error)
                return self.is_leaving
        return False

    async def _commit_snapshot(self, saving: asyncio.Task[Message]) -> None:
        ledger = self._ledger
        try:
            entry = saving.result()
        except (*AWAY, OSError) as error:
            self._note_failure(error)
            return
        await ledger.commit(b"", ledger.through, [*ledger.snapshots[-1:], entry])
        self._shared.snapshots += 1
        if self._trimming is None or self._trimming.done():
            self._trimming = asyncio.create_task(
                self._broker.persist("trim the journal", lambda: self._archive.trim(ledger.snapshots))
            )

    def _note_failure(self, error: BaseException) -> None:
        self._shared.failed_snapshots += 1
        self._save_at = min(self._save_at, time.monotonic() + _RETRY_SECONDS)
        self._broker.complaints.add("snapshot", f"no snapshot of partition {self.number} for now: {reason(error)}")
