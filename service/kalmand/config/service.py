"""The tables that say how to run: `limits`, `daemon` and `cluster`."""

from typing import Annotated, Literal

from pydantic import Field

from kalmand.config.profiles import Count, Steps
from kalmand.estimation.options import NonNegative, Options, Positive
from kalmand_protocols import CONTROL_ENDPOINT, MEASUREMENTS_ENDPOINT, METRICS_ADDRESS, RESULTS_ENDPOINT


class Limits(Options):
    message_bytes: Annotated[int, Field(ge=256)] = 8 * 2**20
    batch_rows: Annotated[int, Field(ge=8)] = 100_000
    nesting: Annotated[int, Field(ge=4, le=1000)] = 16
    id_length: Count = 256
    tracks: Count = 2_000_000
    sensors: Annotated[int, Field(ge=1, le=30_000)] = 4096
    lag: Steps = 256
    scan_detections: Count = 50_000
    reply_bytes: Annotated[int, Field(ge=4096)] = 16 * 2**20
    refinements: Count = 256
    delay: Positive | None = None
    """Refuse messages whose `sent` is older than this many seconds."""


class DaemonConfig(Options):
    measurements: str = MEASUREMENTS_ENDPOINT
    connect: list[str] = Field(default_factory=list)
    results: str = RESULTS_ENDPOINT
    control: str = CONTROL_ENDPOINT
    http: str = METRICS_ADDRESS
    receive_queue: Count = 256
    publish_queue: Count = 2000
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
    topics: list[Literal["estimate", "smoothed", "gate", "whiteness", "event"]] | None = None
    relay: list[Annotated[int, Field(ge=0)]] | None = None
    """The partitions whose results this gateway publishes; all if not set."""
    journal_bytes: Annotated[int, Field(ge=4 * 2**20)] = 256 * 2**20
    results_bytes: Annotated[int, Field(ge=4 * 2**20)] = 128 * 2**20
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
