"""A partition's snapshots in the object store. One counts only once the ledger names it.

A snapshot is two objects: the daemon's snapshot file as an LZ4 frame, and the partition's `Place`. The ledger's entry
has its `name`, its `position` in the journal, and a `floor`: a sequence number of the bucket's stream before all of it.
"""

import asyncio
import io
import secrets
import shutil
import tempfile
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import BinaryIO

import pyarrow
from nats.js import api
from nats.js.errors import NotFoundError

from kalmand.cluster.broker import Broker
from kalmand.cluster.formats import seal, unseal
from kalmand.cluster.layout import Layout, Stream
from kalmand.cluster.stream_reader import StreamReader
from kalmand.cluster.worker.partition_engine import Place
from kalmand.serving.journal.records import Damaged
from kalmand.serving.journal.snapshots import BackgroundSnapshot, read_snapshot
from kalmand.serving.memory import RestoreBudget
from kalmand.serving.monitoring.logs import log
from kalmand.serving.warming import in_background
from kalmand.tracking.engine import Engine
from kalmand.tracking.state import restore_state
from kalmand_protocols import KalmandError, Message

_READ_BYTES = 8 * 2**20
_POLL_SECONDS, _EMPTY_READS = 0.02, 100


class _Missing(KalmandError):
    pass


class Archive:
    def __init__(self, broker: Broker, layout: Layout, partition: int) -> None:
        self._broker, self._bucket = broker, layout.snapshots(partition)
        self._stream, self._journal = f"OBJ_{self._bucket}", layout.inputs(partition).name

    def save(self, engine: Engine, place: Place) -> asyncio.Task[Message]:
        """Forks at once, so the caller can go on. The task gives the entry for the ledger."""
        folder = tempfile.TemporaryDirectory(prefix="kalmand-")
        try:
            writer = BackgroundSnapshot(Path(folder.name, "snapshot"), engine, place.position)
        except OSError:
            folder.cleanup()
            raise
        entry = {"name": f"{place.position}-{secrets.token_hex(8)}", "position": place.position}
        sealed, is_reaped = seal(asdict(place) | {"numbers": list(place.numbers.items())}), False

        async def upload() -> Message:
            nonlocal is_reaped
            while not is_reaped:
                await asyncio.sleep(_POLL_SECONDS)
                is_reaped = True  # also if this raises
                is_reaped = writer.finished()
            squeezed = await in_background(lambda: _compress(writer.path))
            floor = (await self._broker.js.stream_info(self._stream)).state.last_seq
            with squeezed.open("rb") as file:
                await self._put(f"{entry['name']}.state", file)
            await self._put(f"{entry['name']}.place", sealed)
            return {**entry, "floor": floor}

        def clean_up(_task: object) -> None:
            if not is_reaped:
                writer.abandon()
            folder.cleanup()

        task = asyncio.create_task(upload())
        task.add_done_callback(clean_up)
        return task

    async def trim(self, snapshots: list[Message]) -> None:
        """Drop what precedes the older of two. That is safe however late it comes: later snapshots need even less."""
        if len(snapshots) > 1:
            for stream, last in ((self._stream, snapshots[0]["floor"]), (self._journal, snapshots[0]["position"])):
                if last:  # up to NATS 2.14.0, a purge before sequence 1 empties the stream
                    await self._broker.js.purge_stream(stream, seq=last + 1)

    async def restore(
        self, snapshots: list[Message], new_engine: Callable[[Message], Awaitable[Engine]], budget: RestoreBudget
    ) -> tuple[Engine | None, Place]:
        """The newest that is whole. Until there are two, the journal still reaches back to its start."""
        for entry in reversed(snapshots):
            try:
                return await self._load(entry, new_engine, budget)
            except Damaged, _Missing:
                log.warning("the snapshot %s in %s is damaged or missing", entry["name"], self._bucket)
        if len(snapshots) > 1:
            raise KalmandError(f"neither snapshot in {self._bucket} can be read")
        return None, Place()

    async def _load(
        self, entry: Message, new_engine: Callable[[Message], Awaitable[Engine]], budget: RestoreBudget
    ) -> tuple[Engine, Place]:
        await self._get(f"{entry['name']}.place", entry["floor"], sealed := io.BytesIO())
        place = unseal(sealed.getvalue(), f"the snapshot {entry['name']}")
        with tempfile.TemporaryDirectory(prefix="kalmand-") as folder:
            squeezed = Path(folder, "snapshot.lz4")
            with squeezed.open("wb") as file:
                await self._get(f"{entry['name']}.state", entry["floor"], file)
            header, records = read_snapshot(await in_background(lambda: _decompress(squeezed)))
            engine = await new_engine(header["config"])
            await in_background(lambda: restore_state(engine, budget.checking(engine, records)))
        engine.warm()
        return engine, Place(
            place["position"], place["second"], place["topics"], place["senders"], dict(place.get("numbers", ()))
        )

    async def _put(self, name: str, data: bytes | io.BufferedIOBase) -> None:
        options = api.ObjectMetaOptions(max_chunk_size=self._broker.part_bytes)
        store = await self._broker.js.object_store(self._bucket)
        await store.put(name, data, api.ObjectMeta(name=name, options=options))

    async def _get(self, name: str, floor: int, file: BinaryIO) -> None:
        """Not `ObjectStore.get`, which needs a new consumer and waits for ever if that one's server dies."""
        info = await self._broker.persist("read a snapshot", partial(self._describe, name))
        chunks, left, empty_reads = Stream(self._stream, f"$O.{self._bucket}.C.{info.nuid}"), info.chunks or 0, 0
        async with StreamReader(self._broker, chunks, floor, _READ_BYTES, follow=False) as reader:
            while left > 0:
                stored = await reader.read()
                file.writelines(each.payload for each in stored)
                left -= len(stored)
                if not stored:  # a replica may be behind
                    if (empty_reads := empty_reads + 1) > _EMPTY_READS:
                        raise _Missing
                    await asyncio.sleep(_POLL_SECONDS)

    async def _describe(self, name: str) -> api.ObjectInfo:
        try:
            return await (await self._broker.js.object_store(self._bucket)).get_info(name)
        except NotFoundError:
            raise _Missing from None


def _compress(path: Path) -> Path:
    target = path.with_suffix(".lz4")
    with path.open("rb") as plain, pyarrow.output_stream(target, "lz4") as squeezed:
        shutil.copyfileobj(plain, squeezed, _READ_BYTES)
    return target


def _decompress(path: Path) -> Path:
    target = path.with_suffix("")
    with pyarrow.input_stream(path, "lz4") as squeezed, target.open("wb") as plain:
        try:
            shutil.copyfileobj(squeezed, plain, _READ_BYTES)
        except OSError as error:
            raise error if error.errno else _Missing from None  # without a number, it is the decoder's
    return target
