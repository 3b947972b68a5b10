"""Clients of the daemon. Recordings, feeds, the simulator and the console are subpackages, loaded on demand."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that reading a recording does not wait for ZeroMQ and asyncio."""
    for home in ("connection", "control", "publisher", "subscriber") if name in __all__ else ():
        if hasattr(module := import_module(f"{__name__}.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
