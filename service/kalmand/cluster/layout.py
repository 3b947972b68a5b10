"""What a cluster keeps in JetStream, by name. A gateway creates it, and workers read the layout from it."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from nats.js import api
from nats.js.errors import APIError, NotFoundError

from kalmand.cluster.broker import Broker, reason
from kalmand.cluster.formats import FORMAT, check_format
from kalmand.config import ClusterConfig, ConfigError
from kalmand_protocols import KalmandError

_CREATION_SECONDS = 15.0
_NAME_IN_USE, _NOT_CLUSTERED = 10058, 10074
_NEEDS_SIZE, _NO_PEERS_YET = 10113, 10005
_LEASES_BYTES = 2**20
_NO_ROOM = (10028, 10047, 10122)
_NO_JETSTREAM = (10039, 10076)


@dataclass(frozen=True)
class Stream:
    name: str
    subject: str

    @property
    def bell(self) -> str:
        """The server repeats each stored message's headers here, which wakes the readers."""
        return f"{self.subject}.stored"


@dataclass(frozen=True)
class Layout:
    name: str
    partitions: int
    lease: float
    journal_bytes: int
    birth: str
    """Tells this cluster from an earlier one of the same name, whose sequence numbers meant other things."""

    def inputs(self, partition: int) -> Stream:
        return Stream(f"{self.name}_inputs_{partition}", f"{self.name}.inputs.{partition}")

    def results(self, partition: int) -> Stream:
        return Stream(f"{self.name}_results_{partition}", f"{self.name}.results.{partition}")

    def snapshots(self, partition: int) -> str:
        return f"{self.name}_snapshots_{partition}"

    @property
    def leases(self) -> str:
        return _leases(self.name)

    @property
    def settings_subject(self) -> str:
        return f"{self.name}.settings"

    def news_subject(self, partition: int) -> str:
        """Not stored: a summary for the gateways that do not read this partition's results."""
        return f"{self.name}.news.{partition}"

    def owner_subject(self, partition: int, term: str) -> str:
        """A former owner listens under another term, so it is never asked."""
        return f"{self.name}.owner.{partition}.{term}"


def _leases(name: str) -> str:
    return f"{name}_leases"


async def read_layout(broker: Broker, name: str) -> Layout | None:
    """None until a gateway has made the cluster. The bucket of leases comes last, and describes the rest."""
    try:
        config = (await broker.js.stream_info(f"KV_{_leases(name)}")).config
    except NotFoundError:
        return None
    notes = config.metadata or {}
    if not config.max_age or not {"format", "partitions", "journal_bytes", "birth"} <= notes.keys():
        raise ConfigError(f"the bucket {_leases(name)} is not kalmand's; choose another cluster.name")
    check_format(int(notes["format"]), f"the cluster {name!r}")
    return Layout(name, int(notes["partitions"]), config.max_age, int(notes["journal_bytes"]), notes["birth"])


async def provide_layout(broker: Broker, settings: ClusterConfig) -> Layout:
    """Create what is missing. A key that is not set keeps the value that an existing cluster has."""

    async def attempt() -> Layout:
        try:
            return await _Builder(broker, settings).build()
        except APIError as error:
            if error.err_code in _NO_ROOM:
                raise KalmandError(
                    f"NATS has {reason(error)}; each partition reserves cluster.journal_bytes, results_bytes "
                    "and snapshot_bytes"
                ) from None
            is_refusal = error.code == 400 and error.err_code not in (_NO_PEERS_YET, _NAME_IN_USE)
            if is_refusal or error.err_code in (_NOT_CLUSTERED, *_NO_JETSTREAM):
                raise KalmandError(f"NATS cannot hold the cluster: {reason(error)}") from None
            raise

    return await broker.persist("set up the streams (is JetStream on?)", attempt)


class _Builder:
    def __init__(self, broker: Broker, settings: ClusterConfig) -> None:
        self._broker, self._settings = broker, settings
        self._js = broker.client.jetstream(timeout=_CREATION_SECONDS)
        self._replicas = settings.replicas
        self._notes: dict[str, str] = {}
        self._needs_sizes = False

    async def build(self) -> Layout:
        settings, given = self._settings, self._settings.model_fields_set
        found = await read_layout(self._broker, settings.name)
        partitions, lease, journal_bytes = (
            getattr(settings if key in given else found or settings, key)
            for key in ("partitions", "lease", "journal_bytes")
        )
        layout = Layout(settings.name, partitions, lease, journal_bytes, found.birth if found else secrets.token_hex(8))
        self._notes = {"format": str(FORMAT), "partitions": str(layout.partitions)}
        await self._partition(layout, 0)  # alone, so that gateways that disagree collide before they make more
        others = (self._partition(layout, number) for number in range(1, layout.partitions))
        for outcome in await asyncio.gather(*others, return_exceptions=True):
            if outcome is not None:
                raise outcome
        notes = self._notes | {"journal_bytes": str(layout.journal_bytes), "birth": layout.birth}
        await self._ensure(
            f"KV_{layout.leases}",
            lambda: self._js.create_key_value(
                bucket=layout.leases,
                ttl=layout.lease,
                replicas=self._replicas,
                metadata=notes,
                max_bytes=_LEASES_BYTES if self._needs_sizes else None,
            ),
            max_age=layout.lease,
            duplicate_window=min(layout.lease, 120),
            metadata=notes,
        )
        return layout

    async def _partition(self, layout: Layout, number: int) -> None:
        settings, bucket = self._settings, layout.snapshots(number)
        # A full journal refuses new inputs. Results make room instead, which always leaves the last one.
        await self._stream(layout.inputs(number), api.DiscardPolicy.NEW, layout.journal_bytes, True)
        is_given = "results_bytes" in settings.model_fields_set
        await self._stream(layout.results(number), api.DiscardPolicy.OLD, settings.results_bytes, is_given)

        def create() -> Awaitable[object]:
            size = settings.snapshot_bytes or (layout.journal_bytes if self._needs_sizes else -1)
            return self._js.create_object_store(bucket, replicas=self._replicas, max_bytes=size)

        await self._ensure(
            f"OBJ_{bucket}", create, **({"max_bytes": settings.snapshot_bytes} if settings.snapshot_bytes else {})
        )

    async def _stream(self, stream: Stream, discard: api.DiscardPolicy, size: int, resize: bool) -> None:
        await self._ensure(
            stream.name,
            lambda: self._js.add_stream(
                name=stream.name,
                subjects=[stream.subject],
                storage=api.StorageType.FILE,
                num_replicas=self._replicas,
                max_bytes=size,
                discard=discard,
                allow_direct=True,
                republish=api.RePublish(stream.subject, stream.bell, headers_only=True),
                metadata=self._notes,
            ),
            **({"max_bytes": size} if resize else {}),
        )

    async def _ensure(self, name: str, create: Callable[[], Awaitable[object]], **wanted: Any) -> None:
        has_replicas = "replicas" in self._settings.model_fields_set
        try:
            config = (await self._broker.js.stream_info(name)).config
        except NotFoundError:
            had_sizes, replicas = self._needs_sizes, self._replicas  # another partition may change them meanwhile
            try:
                await create()
            except APIError as error:
                if error.err_code == _NOT_CLUSTERED and not has_replicas and replicas > 1:
                    self._replicas = 1  # a lone server
                elif error.err_code == _NEEDS_SIZE and not had_sizes:
                    self._needs_sizes = True
                elif error.err_code != _NAME_IN_USE:
                    raise
                await self._ensure(name, create, **wanted)
            return
        notes = config.metadata or {}
        if notes.get("partitions", self._notes["partitions"]) != self._notes["partitions"]:
            raise ConfigError(
                f"cluster.partitions = {self._notes['partitions']}: the cluster {self._settings.name!r} has "
                f"{notes['partitions']}, and that cannot change; leave the key out, or choose another cluster.name"
            )
        if "metadata" in wanted:
            # Keep the server's own notes, and the birth of whichever gateway came first.
            wanted["metadata"] = wanted["metadata"] | notes | {"journal_bytes": wanted["metadata"]["journal_bytes"]}
        if has_replicas:
            wanted["num_replicas"] = self._replicas
        if any(getattr(config, key) != value for key, value in wanted.items()):
            await self._js.update_stream(config.evolve(**wanted))
