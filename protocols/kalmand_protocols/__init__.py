"""kalmand's wire messages and their codec. Needs only msgpack and NumPy."""

from kalmand_protocols.batch import Batch
from kalmand_protocols.codec import Message, decode, encode, pack_array, unpack_array
from kalmand_protocols.errors import BadMessage, KalmandError
from kalmand_protocols.vocabulary import (
    CONSOLE_ADDRESS,
    CONTROL_ENDPOINT,
    DEFAULT_SENSOR,
    EVENT_NAMES,
    MEASUREMENTS_ENDPOINT,
    METRICS_ADDRESS,
    NOT_GIVEN,
    RESULTS_ENDPOINT,
    STATUS_NAMES,
    VERSION,
    EventKind,
    Fault,
    Status,
)

__all__ = [
    "CONSOLE_ADDRESS",
    "CONTROL_ENDPOINT",
    "DEFAULT_SENSOR",
    "EVENT_NAMES",
    "MEASUREMENTS_ENDPOINT",
    "METRICS_ADDRESS",
    "NOT_GIVEN",
    "RESULTS_ENDPOINT",
    "STATUS_NAMES",
    "VERSION",
    "BadMessage",
    "Batch",
    "EventKind",
    "Fault",
    "KalmandError",
    "Message",
    "Status",
    "decode",
    "encode",
    "pack_array",
    "unpack_array",
]
