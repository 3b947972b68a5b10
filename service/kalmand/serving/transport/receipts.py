"""Acknowledgements: telling each sender that asks how far its messages are safe."""

import asyncio
import time

from kalmand.serving.journal.senders import MOST_SENDERS, remember
from kalmand.serving.transport.inlets import Inlets
from kalmand.serving.transport.publishing import Publisher
from kalmand_protocols.delivery import ACK_TOPIC, notice

_GATHER_SECONDS = 0.002
_SUBSCRIBE_SECONDS, _NOTICE_SECONDS = 1.0, 0.05


class Receipts:
    """They go by the results socket, to that sender alone. For one that does not listen there, they go as notices.

    A notice is the last resort as it reaches every sender, and resets a connection that has been closed at the far end
    with messages still on their way.
    """

    def __init__(self, publisher: Publisher, inlets: Inlets) -> None:
        self._publisher, self._inlets = publisher, inlets
        self._owed: dict[int, int] = {}
        self._unheard: dict[int, float] = {}
        """When each sender that does not listen is next due a notice."""
        self._timer: asyncio.TimerHandle | None = None
        self._sent_at = 0.0

    def add(self, numbers: dict[int, int]) -> None:
        """The last safe message of each sender."""
        if numbers:
            remember(self._owed, numbers)
            if time.monotonic() > self._sent_at + _GATHER_SECONDS:
                self.send()
            elif self._timer is None:
                self._timer = asyncio.get_running_loop().call_later(_GATHER_SECONDS, self.send)

    def send(self, is_last: bool = False) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, now, noticed = None, time.monotonic(), []
        self._sent_at = now
        self._publisher.read_subscriptions()
        if len(self._unheard) > MOST_SENDERS:
            self._unheard.clear()
        for sender, number in list(self._owed.items()):
            if self._publisher.tell(f"{ACK_TOPIC}{sender}/", {"number": number}):
                self._unheard.pop(sender, None)
            elif now >= self._unheard.setdefault(sender, now + _SUBSCRIBE_SECONDS) or is_last:
                self._unheard[sender] = now + _NOTICE_SECONDS
                noticed.append((sender, number))
            else:
                continue
            del self._owed[sender]
        if noticed:
            self._inlets.announce(acknowledgement := notice("ack", numbers=noticed))
            self._inlets.withdraw(acknowledgement)
        self._publisher.read_subscriptions()
        if self._owed and not is_last:
            self._timer = asyncio.get_running_loop().call_later(_NOTICE_SECONDS / 5, self.send)
