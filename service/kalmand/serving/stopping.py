"""The last measurements before a stop. A sender that `pauses` loses none: it is told, and all it had sent is taken."""

import asyncio
import time
from collections.abc import Callable

from kalmand.serving.monitoring.logs import log
from kalmand.serving.transport.ingest import Ingest
from kalmand.serving.transport.inlets import Inlets
from kalmand_protocols.delivery import notice

_STEP = 0.02
_QUIET_SECONDS, _MOST_SECONDS = 0.15, 5.0
_PAUSING_QUIET_SECONDS, _PAUSING_MOST_SECONDS = 1.0, 45.0
_NOTICE_WITHIN = 2.0


async def take_the_rest(inlets: Inlets, ingest: Ingest, look_after_sockets: Callable[[], None]) -> None:
    begun = time.monotonic()
    # The notice would reset the connection of a sender that has closed it with messages still on their way.
    while inlets.is_behind and time.monotonic() < begun + _NOTICE_WITHIN:
        await asyncio.sleep(_STEP)
        look_after_sockets()
    inlets.announce(notice("stopping"))
    messages, pausing = ingest.messages, ingest.pausing_messages
    heard_at, pausing_until = time.monotonic(), 0.0
    while True:
        await asyncio.sleep(_STEP)
        look_after_sockets()
        now = time.monotonic()
        if messages != ingest.messages or inlets.is_behind:
            messages, heard_at = ingest.messages, now
        if pausing != ingest.pausing_messages or (pausing and inlets.is_paused):
            pausing, pausing_until = ingest.pausing_messages, now + _PAUSING_QUIET_SECONDS
        if now > pausing_until and now > heard_at + _QUIET_SECONDS:
            return
        if now > begun + (_MOST_SECONDS if now > pausing_until else _PAUSING_MOST_SECONDS):
            log.warning("stopping while measurements still come; those of senders that do not repeat them are lost")
            return


async def has_input_waiting(inlets: Inlets) -> bool:
    """For a stop during the start: senders that outlived the last daemon have handed over what they kept."""
    inlets.announce(b"")
    inlets.announce(notice("stopping"))
    await asyncio.sleep(_QUIET_SECONDS)
    return inlets.has_input
