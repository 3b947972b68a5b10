"""The tables that say how to run: `limits`, `daemon` and `cluster`."""

import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from kalmand.config.profiles import LARGEST, Count, Steps
from kalmand.estimation.options import NonNegative, Options, Positive
from kalmand_protocols import CONTROL_ENDPOINT, MEASUREMENTS_ENDPOINT, METRICS_ADDRESS, RESULTS_ENDPOINT
from kalmand_protocols.delivery import DEFAULT_LIMITS


def _bytes_in(value: object) -> object:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if not isinstance(value, str):
        return value
    # Not "1,500 MB" or "1.500 GB", which mean different sizes in different countries.
    found = re.fullmatch(r"(\d{1,19}(?:\.\d\d?)?)\s*(?:([kmgt])(i?))?b?", value.strip().lower())
    if found is None:
        raise ValueError('should be a number of bytes, or text such as "600 MB" or "1.5 GiB"')
    return round(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))


Size = Annotated[int, Field(ge=10**6, lt=2**63), BeforeValidator(_bytes_in)]
QueueLength = Annotated[int, Field(ge=1, lt=2**31)]
"""ZeroMQ holds it in a C int."""


class Limits(Options):
    message_bytes: Annotated[int, Field(ge=256, le=LARGEST // 2)] = DEFAULT_LIMITS["message_bytes"]
    batch_rows: Annotated[int, Field(ge=8)] = DEFAULT_LIMITS["batch_rows"]
    elements: Annotated[int, Field(ge=256)] = DEFAULT_LIMITS["elements"]
    memory: Size | None = None
    """Of the whole process. By default a share of what the machine or its cgroup allows."""
    nesting: Annotated[int, Field(ge=4, le=1000)] = 16
    id_length: Count = 256
    attributes: Annotated[int, Field(ge=0, le=4096)] = 32
    """Keys of a track."""
    attribute_length: Count = 256
    waiting_attributes: Count = 20_000
    """Ids that have attributes and no track yet."""
    tracks: Count = 2_000_000
    sensors: Annotated[int, Field(ge=1, le=30_000)] = 4096
    lag: Steps = 256
    scan_detections: Count = 50_000
    reply_bytes: Annotated[int, Field(ge=4096)] = 16 * 2**20
    refinements: Count = 256
    delay: Annotated[float, Field(gt=1e-4)] | None = None
    """Refuse messages whose `sent` is older than this many seconds. None arrives sooner than the least."""


class DaemonConfig(Options):
    measurements: str = MEASUREMENTS_ENDPOINT
    connect: list[str] = Field(default_factory=list)
    results: str = RESULTS_ENDPOINT
    control: str = CONTROL_ENDPOINT
    http: str = METRICS_ADDRESS
    receive_queue: Count = 256
    publish_queue: QueueLength = 2000
    publish_bytes: Size = 128 * 2**20
    state_dir: str | None = None
    fsync_interval: NonNegative = 1.0
    snapshot_interval: Positive = 300.0
    journal_bytes: Annotated[int, Field(ge=1024)] = 256 * 2**20
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    key: str | None = None
    clients: list[str] = Field(default_factory=list)
    read_only_clients: list[str] = Field(default_factory=list)
    insecure: bool = False


class ClusterConfig(Options):
    """For `kalmand gateway` and `kalmand worker`."""

    servers: list[str] = Field(default_factory=lambda: ["nats://127.0.0.1:4222"], min_length=1)
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9-]{1,32}$")] = "kalmand"
    partitions: Annotated[int, Field(ge=1, le=1024)] = 8
    replicas: Annotated[int, Field(ge=1, le=5)] = 3
    lease: Annotated[float, Field(ge=1, le=3600)] = 3.0
    topics: list[Literal["estimate", "smoothed", "gate", "whiteness", "event", "attributes", "alert"]] | None = None
    relay: list[Annotated[int, Field(ge=0)]] | None = None
    """The partitions whose results this gateway publishes; all if not set."""
    journal_bytes: Annotated[int, Field(ge=4 * 2**20)] = 256 * 2**20
    results_bytes: Annotated[int, Field(ge=4 * 2**20)] = 128 * 2**20
    snapshot_bytes: Size | None = None
    """The room for a partition's snapshots, where the NATS account wants a size for every stream."""
    snapshot_interval: Positive = 30.0
    queue_bytes: Annotated[int, Field(ge=1024)] = 64 * 2**20
    shed_after: NonNegative = 15.0
    user: str | None = None
    password_file: str | None = None
    token_file: str | None = None
    credentials: str | None = None
    tls_ca: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
