"""Clients of the daemon. Recordings, feeds, the simulator and the console are subpackages, loaded on demand."""

from kalmand_clients.connection import Keys, Unreachable
from kalmand_clients.control import AsyncControl, Control, Refused
from kalmand_clients.publisher import AsyncPublisher, Publisher
from kalmand_clients.subscriber import AsyncSubscriber, Result, Subscriber

__all__ = [
    "AsyncControl",
    "AsyncPublisher",
    "AsyncSubscriber",
    "Control",
    "Keys",
    "Publisher",
    "Refused",
    "Result",
    "Subscriber",
    "Unreachable",
]
